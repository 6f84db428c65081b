"""Words for the facts about covariates."""

from cfimp.checks.covariates import (
    AdjustOnly,
    CorrelatedModifiers,
    DiscreteModifiers,
    DummyColumns,
    SuspectCovariates,
)
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice, first_few


@wording_of(SuspectCovariates, "Suspect covariate")
def _suspects(fact: SuspectCovariates, voice: Voice) -> str:
    suspects = [
        f"{voice.name(name)} looks like an identifier"
        if copy is None
        else f"{voice.name(name)} is nearly a copy of the {copy.role} (association {copy.strength:.2f})"
        for name, copy in fact.suspects.items()
    ]
    return (
        f"{first_few(suspects, '; ')}. Unless such a column is a real measurement from before treatment, "
        + voice.either("take it out of the formula and refit.", "it distorts the results.")
    )


@wording_of(
    CorrelatedModifiers,
    "Related variables",
    "Some variables stand in for each other, so each can look unimportant alone.",
)
def _correlated(fact: CorrelatedModifiers, voice: Voice) -> str:
    pairs = first_few(
        (f"{voice.name(a)} and {voice.name(b)} ({size:.2f})" for a, b, size in fact.pairs), "; "
    )
    advice = (
        voice.either("Group them, in parentheses or with groups='auto'.", "They were not grouped.")
        if fact.serious
        else "They are grouped: read the group's importance, not the members' own."
    )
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


@wording_of(
    DummyColumns,
    "One factor in several columns",
    "Some columns are the levels of one factor. Only the importance of their group has a meaning.",
)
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
