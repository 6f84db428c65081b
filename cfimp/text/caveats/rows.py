"""Words for the facts about rows, events and clusters."""

from cfimp.checks.rows import FEW_CLUSTERS_IN_ARM, FewClusters, FewEvents, SmallSample
from cfimp.study.outcome import FewEventsByHorizon, FewRows, NoEvent, RareOutcome, Shortfall, SmallArm
from cfimp.text.caveats.voice import Voice, wording_of
from cfimp.text.numbers import count


@wording_of(
    SmallSample,
    "Small sample",
    "The study is small, so its tests are weak and its intervals approximate.",
)
def _small_sample(fact: SmallSample, voice: Voice) -> str:
    has = "; ".join(_shortfall(shortfall, voice) for shortfall in fact.shortfalls)
    has += " (strata with one treatment do not count)" if voice.study.strata_names else ""
    return (
        f"The study is small for this method: it has {has}. Tests have little power, intervals may be too "
        "short, and the ranking is unstable."
        + voice.either(" Prefer a few modifiers chosen beforehand, with projection().")
    )


def _shortfall(shortfall: Shortfall, voice: Voice) -> str:
    match shortfall:
        case FewRows(rows, effective):
            return f"{voice.count(rows)}{_worth(effective)}"
        case SmallArm(level, rows, effective):
            return f"{voice.count(rows)}{voice.where(level)}{_worth(effective)}"
        case NoEvent(level):
            return f"no event{voice.where(level)}, and so no risk ratio"
        case FewEventsByHorizon(events):
            return f"{count(events, 'event')} by the horizon"
        case RareOutcome(rows):
            return f"{voice.count(rows)} with the rarer value of {voice.outcome}"


def _worth(effective: float | None) -> str:
    return "" if effective is None else f", worth {effective:,.0f} once weighted"


@wording_of(FewClusters, "Few clusters")
def _few_clusters(fact: FewClusters, voice: Voice) -> str:
    def worth(count: int, effective: float) -> str:
        return (
            f" (an effective number of {effective:.1f}, given their sizes)"
            if round(effective) < count
            else ""
        )

    doubt = "Intervals may be too short and tests" if fact.serious else "Intervals allow for that, but tests"
    doubt, arm = f"{doubt} have little power.", ""
    if fact.in_arm < fact.count or round(fact.effective_in_arm) < round(fact.effective):
        arm = f", and one arm is found in {fact.in_arm} of them{worth(fact.in_arm, fact.effective_in_arm)}"
    return (
        f"{voice.name(str(voice.study.sampling.cluster_name))} has only {fact.count} clusters"
        f"{worth(fact.count, fact.effective)}{arm}. {doubt}"
        + voice.either(" Confirm the average effect with an analysis of the clusters' means.")
        + voice.either(
            " If their labels repeat within a survey's design strata, name those in survey_strata=."
        )
        * (fact.count < FEW_CLUSTERS_IN_ARM and voice.study.sampling.survey_name is None)
    )


@wording_of(
    FewEvents,
    "Few events",
    "An arm has very few events, so little can be said of the effect or how it varies.",
)
def _few_events(fact: FewEvents, voice: Voice) -> str:
    counts = " and ".join(
        f"{unusual:,} of the {voice.count(rows)}{voice.where(level)}"
        for level, (unusual, rows) in fact.counts.items()
    )
    worth = ""
    if round(fact.worth) < min(unusual for unusual, _ in fact.counts.values()):
        worth = (
            f" Once weighted and compared like with like, those of one arm are worth only {fact.worth:.0f}."
        )
    return (
        f"{voice.outcome} differs from its commonest value in {counts}.{worth} The usual interval would "
        "be too short, so the effects have wider ones that allow for this."
    )
