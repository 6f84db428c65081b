"""The words for a study with an instrument."""

from cfimp.checks.instrument import Instrumented, WeakInstrument
from cfimp.text import numbers
from cfimp.text.caveats.voice import Voice, wording_of


@wording_of(Instrumented, "The instrument")
def _instrumented(fact: Instrumented, voice: Voice) -> str:
    assert voice.study.uptake is not None
    instrument, taken = voice.treatment, voice.name(voice.study.uptake.name)
    return (
        f"The effects are those in compliers, for whom {instrument} decided {taken}. They hold only if "
        f"{instrument} affects {voice.outcome} in no other way (exclusion), and never turns anyone away from "
        "the treatment (no defiers)."
        + ("" if fact.is_randomised else " Given the covariates, it must also be as good as randomised.")
        + " The data cannot test this."
    )


@wording_of(WeakInstrument, "Weak instrument", "Few are compliers, so the study says little of their effect.")
def _weak(fact: WeakInstrument, voice: Voice) -> str:
    return (
        f"The instrument is weak: about {numbers.percent(fact.share)} are compliers (F = {fact.f:.1f}). The "
        "intervals of the average effect and of subgroups allow for that, but individual effects and "
        "importances are unreliable." + voice.either(" The row assignment of ate() is unaffected.")
    )
