"""Release 0.1.0: its saved format and pickles, its intervals and verdict, and what its templates read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cfimp.base.arrays import Codes, Columns, Floats
from cfimp.base.compatibility import Edition, edition_of
from cfimp.designs import Centred, Design, Scores
from cfimp.designs.continuous import Continuous
from cfimp.designs.dose import Dose
from cfimp.designs.outcome import Outcome
from cfimp.designs.two_arms import TwoArms
from cfimp.effects.standard_errors import hc3_errors
from cfimp.effects.uncertainty import degrees_of_freedom
from cfimp.forest import Runner, Sample, Settings
from cfimp.formula.parser import parse_formula
from cfimp.importance.sequential import Sequential, sequential_tests
from cfimp.legacy.release import Release
from cfimp.results import Basis, Deferred, ForestFit, Inference, Nuisance, Results
from cfimp.text.caveats.voice import Voice, first_few
from cfimp.text.numbers import interval

if TYPE_CHECKING:  # the report loads Matplotlib, which a fit that only predicts does without
    from cfimp.checks.strata import UnadjustedFactors
    from cfimp.report.exhibits import Picture
    from cfimp.report.sections import Findings, Importance, Participants, Subgroups, Variation

PROPENSITY_LIMITS = (0.01, 0.99)
NAMED_MEMBERS = 5  # of the leading group, on page one


def _study_fields(study: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that release 0.2.0 brought. This one had flags in place of kinds."""
    return study | {
        "outcome_kind": "binary" if study["binary_outcome"] else "continuous",
        "treatment_kind": "dose" if study["dose"] else "two_arms",
        "first_release": True,
        "treatment_type": "text",
        "scale": "difference",
        **dict.fromkeys(("subset", "horizon", "benefit")),
        **{name: {} for name in ("surv_names", "lookalikes", "level_labels")},
        **{name: [] for name in ("strata_names", "repeating_ids", "loss_predictors", "arms", "dates")},
    }


def _to_format_2(document: dict[str, Any]) -> dict[str, Any]:
    absent = dict.fromkeys(("scan", "effect_model", "unseen", "other_scale", "other_arms"))
    return document | {"study": _study_fields(document["study"])} | absent


release = Release(
    "0.1.0",
    format=1,
    migration=_to_format_2,
    moved={
        "cfimp.estimate": {},
        "cfimp.estimate.centering": "cfimp.learn.centering",
        "cfimp.estimate.importance": {
            "Importances": "cfimp.importance.relearn:Importances",
            "Row": "cfimp.importance.relearn:Shares",
        },
        "cfimp.estimate.scores": "cfimp.designs.scores",
        "cfimp.estimate.sequential": "cfimp.importance.sequential",
        "cfimp.inputs": {},
        "cfimp.inputs.record": {"Column": "cfimp.study.parts:Column", "Study": "cfimp.study.study:Study"},
        "cfimp.inputs.source": "cfimp.formula.span",
        "cfimp.model.caveats": "cfimp",
        "cfimp.model.fitted": "cfimp",
        "cfimp.model.results": "cfimp.results",
        "cfimp.model.summary": "cfimp.text.summary",
    },
)

# Pickles


@release.unpickles("Study")
def _study(state: dict[str, Any]) -> dict[str, Any]:
    if "outcome_kind" in state or "design" in state:
        return state
    return {name: tuple(v) if isinstance(v, list) else v for name, v in _study_fields(state).items()}


@release.unpickles("Scores")
def _scores(state: dict[str, Any]) -> dict[str, Any]:
    """They held no names, so their design has none."""
    if "dose_variance" not in state:
        return state
    y, w, y_hat, w_hat, variance = (state[name] for name in ("y", "w", "y_hat", "w_hat", "dose_variance"))
    design = Design(Continuous(), TwoArms("1", "0") if variance is None else Dose())
    variance = design.treatment.variance(w, w_hat, lambda _: variance)
    known, edition = state["known_propensity"], edition_of(release.version)
    data = design.centre(
        y, w, y_hat, w_hat, variance, state["weights"], state["cluster"], known, edition=edition
    )
    return vars(Scores(design, data, state["tau"], known))


@release.unpickles("Results")
def _results(state: dict[str, Any]) -> dict[str, Any]:
    if "basis" in state:
        return state
    nuisance = Nuisance.of(state["study"], state["centering"], state["centering_name"], None)
    forest, tests = ForestFit(state["effects"], state["split_frequency"], None), state["sequential"]
    basis, inference = Basis(state["study"], state["settings"], nuisance, forest), None
    if state["debiased"] is not None:
        inference = Inference(state["debiased"], state["shapley"], None, False, tests.held_out_effect, {})
    deferred = Deferred(basis, Runner(), sequential=tests, risk={})
    return vars(Results(basis, state["importances"], inference, deferred, state["call"], state["versions"]))


# Intervals: they allowed for neither unequal clusters nor few events


@release.replaces("propensity_limits")
def _fixed_limits(w: Floats, weights: Floats, edition: Edition) -> tuple[float, float]:
    return PROPENSITY_LIMITS


@release.replaces("sandwich_variance")
def _cr1_variance(sums: Floats, cluster: Codes | None, data: Centred) -> float:
    return np.sum(sums**2) * len(sums) / (len(sums) - 1)


@release.replaces("regression_errors")
def _cr1_errors(
    y: Floats, regressors: Floats, presence: Floats, solver: Floats, points: Floats, data: Centred
) -> Floats:
    if data.cluster is None:
        return hc3_errors(y, regressors, presence, solver, points)
    from statsmodels.regression.linear_model import WLS  # slow to load

    result = WLS(y, regressors, weights=data.weights).fit("pinv", "cluster", {"groups": data.cluster})
    return np.sqrt(np.sum(points @ result.cov_params() * points, axis=1))


@release.replaces("satterthwaite_degrees")
def _clusters_less_one(loading: Floats, errors: Floats, cluster: Codes | None, data: Centred) -> float:
    return degrees_of_freedom(cluster)


@release.replaces("least_error", "least_spread")
def _no_floor(*_: Any) -> float:
    return 0.0


@release.replaces("guard_difference", "guard_ratio", "guard_means")
def _unguarded(usual: Any, *_: Any) -> Any:
    return usual


@release.replaces("rank_bands")
def _one_band(data: Centred) -> int:
    return 1


@release.replaces("log_ratio_per_unit")
def _standardised(outcome: Outcome, y: Floats, weights: Floats, edition: Edition) -> float:
    return Outcome.log_ratio_per_unit(outcome, y, weights)


@release.replaces("importance_limits")
def _wald_limits(share: Floats, error: Floats, multiple: float, edition: Edition) -> tuple[Floats, Floats]:
    """Its fits hold the standard error of the share, and not that of its angle."""
    return share - multiple * error, share + multiple * error


# The verdict: the sequential test alone, on one split and one scale


@release.replaces("averaged_tests")
def _one_split(
    sample: Sample, data: Centred, dropped: Sequence[Columns], settings: Settings, runner: Runner
) -> Sequential:
    return sequential_tests(sample, data, dropped, settings, runner)


@release.replaces("Results.p_value")
def _sequential_p(results: Results) -> float:
    return results.deferred.sequential.p_value


@release.replaces("other_scale")
def _no_other_scale(*_: Any) -> None:
    return None


# What is said of its fits


@release.replaces("why_no_ensemble")
def _this_release(results: Results) -> str:
    return f"release {release.version}"


@release.replaces("few_events_remedy")
def _too_short(voice: Voice) -> str:
    return "This fit was saved by an earlier release, whose intervals are then too short: refit."


@release.replaces("unadjusted_factors_text")
def _no_strata(fact: UnadjustedFactors, voice: Voice) -> str:
    return (
        "This fit was saved by an earlier release, which could not adjust for "
        f"{first_few(map(voice.name, fact.names))}. The effect may be biased. Refit, to compare treatments "
        "within the levels."
    )


for _name, _value in {
    "Variation.verdict_tests": ("sequential",),
    "Variation.test_described": "The test of a constant effect asks whether a model of who responds, built "
    "on part of the study, predicts the differences in effect in the rest.",
    "Methods.test_described": "We tested for variation in the effect by sequential validation over four "
    "folds (after Wager 2024), one-sided at the 5% level.",
    "Methods.debiasing_refinements": "",
    "Methods.sparse": False,
    "Importance.interval_notes": (
        "The interval is not valid at a true value of 0, and is too short in a small study.",
    ),
}.items():
    release.replaces(_name)(lambda _, value=_value: value)

# What its templates read


@release.member_of("Findings")
def average(findings: Findings) -> str:
    return " ".join(findings.narrative.averages)


@release.member_of("Findings")
def risks(findings: Findings) -> str:
    return findings.narrative.observed


@release.member_of("Findings")
def strays(findings: Findings) -> bool:
    return not findings.contrast.importance[findings.contrast.lead].round(2).between(0, 1).all()


@release.member_of("Findings")
def ranking(findings: Findings) -> str:
    if findings.narrative.several:
        return " ".join(findings.narrative.variation)
    return (
        findings.contrast.along or f"Since {findings.narrative.verdict.clause}, the ranking is exploratory."
    )


@release.member_of("Findings")
def leader(findings: Findings) -> str:
    return findings.words.mention(str(findings.contrast.importance.index[0]))


@release.member_of("Findings")
def members(findings: Findings) -> str:
    study, group = findings.study, str(findings.contrast.importance.index[0])
    is_named = group in study.names.groups and not study.is_unnamed_group(group)
    return findings.words.mentions(study.names.groups[group], NAMED_MEMBERS) if is_named else ""


@release.member_of("Findings")
def direction(findings: Findings) -> str:
    return "" if findings.narrative.several else findings.contrast.direction


@release.member_of("Findings")
def dissent(findings: Findings) -> int:
    return 0 if findings.narrative.several else len(findings.contrast.dissent)


@release.member_of("Participants")
def left_out_by_arm(section: Participants) -> list[str]:
    counts = section.study.provenance.left_out_by_arm.items()
    return [f"{rows:,} had {section.words.treatment} = {arm}" for arm, rows in counts]


@release.member_of("Participants")
def has_dot(section: Participants) -> bool:
    formula = parse_formula(section.study.formula)
    return any(entry.is_dot for entry in (*formula.modifiers, *formula.adjust_only))


@release.member_of("Variation")
def middle(section: Variation) -> str:
    shown = section.words.effect_scale
    low, high = np.quantile(section.fit.predicted_effects * shown.factor, [0.05, 0.95])
    decimals = 2 if shown.logged else section.words.decimals(section.contrast.sizes["std_error"]["sd"])
    return f"{interval(low, high, decimals)} {shown.unit}".strip()


@release.member_of("Variation")
def targeting(section: Variation) -> Picture:
    from cfimp.report import curves
    from cfimp.report.sections.policy import targeting_text

    return section.make_picture(
        "variation-targeting", lambda: curves.targeting([section.contrast]), *targeting_text(section)
    )


@release.member_of("Variation")
def effects(section: Variation) -> Picture:
    from cfimp.report import figures

    return section.make_picture(
        "effects",
        lambda: figures.effects(section.contrast),
        "Predicted effects.",
        "A prediction is the average effect expected in those with the same covariates.",
        f"Histogram. The middle 90% of predicted effects run from {middle(section)}.",
    )


@release.member_of("Importance")
def most_split(section: Importance) -> str:
    """The variable split on most, unless it is the most important."""
    variables = section.fit.importance(by="variable")
    name = str(variables["split_frequency"].idxmax())
    return section.words.mention(name) if name != variables.index[0] else ""


@release.member_of("Subgroups")
def projection_refusal(section: Subgroups) -> str:
    return section.linear_summary[1]


@release.member_of("Subgroups")
def risk_figure(section: Subgroups) -> Picture | None:
    from cfimp.report.forest_plot import quarters_plot

    if not section.risk_quarters:
        return None
    plan = quarters_plot(
        section.contrast, section.risk_quarters[section.words.effect_scale.kind], "Baseline risk"
    )
    title = "The effect by quarter of baseline risk."
    return section.make_picture("baseline-risk", plan, title, "The dashed line is the average effect.")


# What programs read from `Fit.scores`


@release.member_of("Scores")
def dose(scores: Scores) -> bool:
    return isinstance(scores.design.treatment, Dose)


@release.member_of("Scores")
def dose_variance(scores: Scores) -> Floats | None:
    return scores.data.w_variance if dose(scores) else None


@release.member_of("Scores")
def cluster_of(scores: Scores) -> Any:
    return lambda rows: scores.data.subset(rows).cluster
