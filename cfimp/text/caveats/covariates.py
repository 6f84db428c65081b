"""Words for the facts about covariates."""

from cfimp.checks.covariates import (
    AdjustOnly,
    CorrelatedModifiers,
    DiscreteModifiers,
    DummyColumns,
)
from cfimp.text.caveats.voice import Voice, first_few, wording_of


@wording_of(CorrelatedModifiers, "Related variables")
def _correlated(fact: CorrelatedModifiers, voice: Voice) -> str:
    pairs = first_few(
        (f"{voice.name(a)} and {voice.name(b)} ({size:.2f})" for a, b, size in fact.pairs), "; "
    )
    advice = "Read their group's importance." if fact.grouped else "A finding measures them together."
    return (
        f"Some modifiers are closely associated: {pairs}. Each can stand in for the other, so each can look "
        f"unimportant alone. {advice}"
    )


@wording_of(DiscreteModifiers, "Discrete variables")
def _discrete(fact: DiscreteModifiers, voice: Voice) -> str:
    return (
        f"Discrete modifiers ({len(fact.names)} of {len(voice.study.variables)}): "
        f"{first_few(voice.names(fact.names))}. The proof of consistency assumes continuous ones, and a "
        "forest has fewer ways to divide by these."
        + voice.either(" Check those that matter to you with subgroups().")
    )


@wording_of(AdjustOnly, "Adjustment only")
def _adjust_only(fact: AdjustOnly, voice: Voice) -> str:
    return (
        f"Used for adjustment only: {first_few(voice.names(fact.names))}. Effects are averaged over "
        "these, with more weight where the treatment varies most, and variation with them is neither tested "
        "nor ranked." + voice.either(" Move one among the modifiers to rank it.")
    )


@wording_of(DummyColumns, "One factor in several columns")
def _dummies(fact: DummyColumns, voice: Voice) -> str:
    sets = first_few((f"({first_few(voice.names(members))})" for members in fact.sets), "; ")
    advice = (
        "Each set is grouped: read the group's importance."
        if fact.grouped
        else voice.either("Refit, to have them grouped.", "They were not grouped.")
    )
    return (
        f"Some 0/1 columns exclude each other, as the levels of one factor do: {sets}. The others stand in "
        f"for any one of them, so each can look unimportant alone. {advice}"
    )
