"""Release 0.2.0: its saved format and pickles, its averages, and what its programs and templates read."""

from operator import attrgetter
from typing import Any

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.compatibility import edition_of
from cfimp.designs.centred import Centred
from cfimp.designs.design import OUTCOMES, TREATMENTS, Design
from cfimp.designs.kind import Kind
from cfimp.designs.scores import Scores
from cfimp.designs.treatment import Arm
from cfimp.effects.averages import slope_on
from cfimp.effects.bounded import MAX_SHIFT, weighted_outcome
from cfimp.effects.few_events import guard_difference
from cfimp.effects.standard_errors import DECIDED, from_influence, mean_and_influence, unusual_rows
from cfimp.effects.uncertainty import Estimate
from cfimp.legacy.release import Release
from cfimp.study.parts import Names, Provenance, Sampling
from cfimp.study.strata import LARGE_STRATUM
from cfimp.study.study import Study
from cfimp.study.units import unit_sums

BASE = ("arrays", "atomic", "blas", "errors", "extras", "fact", "machine", "names", "seeds")
#: The fields of its flat `Study` that are now in each part.
PARTS = {
    "names": (
        *("formula", "outcome", "treatment", "treatment_type", "columns", "n_modifiers", "variables"),
        *("adjust_only", "terms", "groups", "labels", "level_labels", "dates", "scalings"),
    ),
    "sampling": (
        *("weights", "cluster", "weights_name", "cluster_name", "strata", "strata_names", "strata_units"),
        *("propensity", "supplied_propensity", "arm_chances"),
    ),
    "provenance": (
        *("index", "n_read", "subset", "left_out", "left_out_by_arm", "notes", "warnings", "lookalikes"),
        *("loss_predictors", "repeating_ids", "checksum"),
    ),
}


#: The saved fields of the tests and the models that it did not have.
ABSENT: dict[str, Any] = {"risk": {}, "term_scores": [], "implied": [], "missed": None, "baseline": None}


def _version(state: dict[str, Any]) -> str:
    """It marked the fits of the release before it with a flag."""
    return "0.1.0" if state["first_release"] else release.version


def _regrouped(study: dict[str, Any]) -> dict[str, Any]:
    """Return a flat study's fields as format 3 has them. Each kind takes from its entry what it needs."""
    treated, control = study["contrast"] or (None, None)
    outcome = {"event": study["outcome_event"], "horizon": study["horizon"], "names": study["surv_names"]}
    treatment = {"treated": treated, "control": control, "levels": study["arms"]}
    parts = {part: {name: study[name] for name in names if name in study} for part, names in PARTS.items()}
    return {
        **parts,
        "sampling": parts["sampling"] | {"survey_name": None, "prevalence": None},
        "provenance": parts["provenance"] | {"copies": 1, "imputed": {}, "stacked_by": None},
        "outcome": {"kind": study["outcome_kind"], **outcome},
        "treatment": {"kind": study["treatment_kind"], **treatment},
        "scale": study["scale"],
        "benefit": study["benefit"],
        "target": None,
        "edition": _version(study),
    }


def _to_format_3(document: dict[str, Any]) -> dict[str, Any]:
    arms = document["other_arms"] and [arm | _regrouped(arm["study"]) for arm in document["other_arms"]]
    # It chose the paper's method by the name of the centring, which left out a propensity that was given.
    uses_ensemble = document["effect_model"] is not None and document["centering"] != "forest"
    return (
        document
        | _regrouped(document["study"])
        | {"other_arms": arms, "leads": [], "copies": [], "uses_ensemble": uses_ensemble}
        | ABSENT
    )


release = Release(
    "0.2.0",
    format=2,
    migration=_to_format_3,
    template_names={"account": "narrative"},
    moved={
        **{f"cfimp.{name}": f"cfimp.base.{name}" for name in BASE},
        **{f"cfimp.{name}": f"cfimp.cli.{name}" for name in ("arguments", "commands", "export")},
        "cfimp.garbage": "cfimp.base.process",
        "cfimp.designs.time_to_event": "cfimp.designs.survival.outcomes",
        "cfimp.designs.life_table": "cfimp.designs.survival.life_table",
    },
)

# Pickles


@release.unpickles("Study")
def _study(state: dict[str, Any]) -> dict[str, Any]:
    if "design" in state:
        return state
    parts = _regrouped(state)

    def kind(known: tuple[type[Kind], ...], entry: dict[str, Any]) -> Any:
        found = next(kind for kind in known if kind.kind == entry["kind"])
        return found(**{name: (state | entry)[name] for name in (*found.saved, *found.saved_arrays)})

    study = Study(
        state["y"],
        state["w"],
        state["X"],
        state.get("y_seen"),
        Design(kind(OUTCOMES, parts["outcome"]), kind(TREATMENTS, parts["treatment"])),
        state["scale"],
        state["benefit"],
        None,
        Names(**parts["names"]),
        Sampling(**parts["sampling"]),
        Provenance(**parts["provenance"], edition=edition_of(parts["edition"])),
    )
    return vars(study)


@release.unpickles("Centred")
def _centred(state: dict[str, Any]) -> dict[str, Any]:
    if "first_release" not in state:
        return state
    rest = {name: value for name, value in state.items() if name != "first_release"}
    n, seen = len(state["y"]), state["seen"]
    return rest | {
        "edition": edition_of(_version(state)),
        "target": "all",
        "dispersion": np.ones(n),
        "sampling_weights": state["weights"],
        "presence": np.ones(n),
        "extrapolated": np.zeros((n, 2), bool),
        "outcome_range": (np.nanmin(seen), np.nanmax(seen)),
        "stratum_weights": state["weights"]
        if state["strata"] is None
        else _even_in_small_strata(state["strata"], state["weights"]),
    }


@release.unpickles("Policy")
def _policy(state: dict[str, Any]) -> dict[str, Any]:
    return {"_extrapolated": np.zeros(state["_outcomes"].shape, bool)} | state


@release.unpickles("TimeToEvent")
def _time_to_event(state: dict[str, Any]) -> dict[str, Any]:
    """In the design of pickled scores. The times were the study's, and scores never read them."""
    return {"time": np.empty(0), "status": np.empty(0, np.int64)} | state


# Average effects: always of all, with nothing allowed for extrapolation, and not kept within range


@release.replaces("weights_of_means")
def _even_in_small_strata(strata: Codes, weights: Floats, *_: Any) -> Floats:
    return np.where(np.bincount(strata)[strata] >= LARGE_STRATUM, weights, weights > 0)


@release.replaces("sandwich_variance")
def _by_size_alone(sums: Floats, cluster: Codes | None, data: Centred) -> float:
    """A cluster's leverage was its share of the weight, whatever its share of an arm."""
    units = len(sums)
    if cluster is None:
        return np.sum(sums**2) * units / (units - 1)
    leverage = unit_sums(data.population[data.compared], cluster) / data.population.sum()
    return (
        np.nan if leverage.max() > 1 - DECIDED else np.sum((sums / (1 - leverage)) ** 2) * (units - 1) / units
    )


@release.replaces("clusters_needed")
def _ten_clusters(*_: Any) -> int:
    return 10


@release.replaces("has_ranking")
def _always_ranked(*_: Any) -> bool:
    return True


@release.replaces("deal_seeds")
def _one_deal(data: Centred, seed: int) -> list[int]:
    return [seed]


@release.replaces("dispersion")
def _no_dispersion(seen: Floats, *_: Any) -> Floats:
    return np.ones(len(seen))


@release.replaces("leading_target")
def _all(*_: Any) -> str:
    return "all"


@release.replaces("extrapolation_doubt")
def _no_doubt(*_: Any) -> float:
    return 0.0


@release.replaces("mean_range")
def _any_mean(scores: Scores) -> tuple[float, float]:
    return -np.inf, np.inf


@release.replaces("counted_mean")
def _shifted_mean(scores: Scores, code: int, weights: Floats, target: Floats) -> float:
    """An arm's weighted mean, with the outcome model's correction for the imbalance that is left."""
    data, rows, bounds = scores.data, weights > 0, scores.design.outcome.bounds
    y, seen, weights = data.y[rows], data.seen[rows], weights[rows]
    is_bounded = np.isnan(seen).any() and np.isfinite(bounds).all()
    mean = weighted_outcome(y, seen, weights, bounds) if is_bounded else float(np.average(y, weights=weights))
    if not unusual_rows(seen).any() or not target.any():
        return mean
    predicted = scores.predicted(code)
    shift = np.average(predicted, weights=target) - np.average(predicted[rows], weights=weights)
    down, up = (MAX_SHIFT * (bound - mean) for bound in bounds)
    return mean + min(max(float(shift), down), up)


@release.replaces("overlap_effect")
def _overlap_effect(scores: Scores) -> Estimate:
    data = scores.data
    slope = slope_on(data.y_c, data.w_c, data)
    return guard_difference(slope, scores, data.weights * data.w_c, data.weights * data.w_variance)


@release.replaces("effect_in_arm")
def _effect_in_arm(scores: Scores, whose: Arm) -> Estimate:
    """Compare an arm with its prediction in the other, whose error the other arm's rows measure."""
    data, arm = scores.data, whose.code
    in_arm = data.w == arm
    chance, other = (
        scores.design.treatment.chance_of(code, data.propensity, data) for code in (arm, 1 - arm)
    )
    loading = data.weights * chance * data.balancing
    if data.strata is None:
        gap = data.y - scores.predicted(1 - arm)
        seen, seen_influence = mean_and_influence(gap, data.weights * in_arm)
        error, error_influence = mean_and_influence(gap, data.weights * (data.w == 1 - arm) * chance / other)
        value, influence = (1 if arm else -1) * (seen - error), seen_influence - error_influence
    else:  # a stratum with one treatment has a propensity of 0 or 1, and no odds
        value, influence = mean_and_influence(scores.tau, data.weights * in_arm)
        correction = loading * scores.residual / np.sum(loading * data.w_c)
        value += float(correction.sum())
        influence += correction - loading * data.w_c * correction.sum() / np.sum(loading * data.w_c)
    return guard_difference(
        from_influence(value, influence, data, loading), scores, loading, data.weights * chance
    )


# The fields of its `Study`

for _part, _names in PARTS.items():
    for _name in (*_names, *("units", "given_propensity") * (_part == "sampling")):
        release.members["Study", _name] = attrgetter(f"{_part}.{_name}")

for _name, _path in {
    "outcome_kind": "outcome.kind",
    "treatment_kind": "treatment.kind",
    "arms": "treatment.levels",
}.items():
    release.members["Study", _name] = attrgetter(f"design.{_path}")


def _of_outcome(field: str) -> Any:
    return lambda study: vars(study.design.outcome).get(field)


for _name, _field in {
    "time": "time",
    "status": "status",
    "horizon": "horizon",
    "outcome_event": "event",
}.items():
    release.members["Study", _name] = _of_outcome(_field)


@release.member_of("Study")
def surv_names(study: Study) -> dict[str, str]:
    return vars(study.design.outcome).get("names", {})


@release.member_of("Study")
def binary_outcome(study: Study) -> bool:
    return study.design.outcome.kind == "binary"


@release.member_of("Study")
def dose(study: Study) -> bool:
    return study.design.treatment.kind == "dose"


@release.member_of("Study")
@release.member_of("Scores")
@release.member_of("Centred")
def first_release(holder: Any) -> bool:
    return holder.edition.version == "0.1.0"


# Its report's words for its tests

for _name, _value in {
    "Variation.verdict_tests": ("overall", "scan", "sequential"),
    "Variation.along_risk": "",
    "Methods.test_described": "We tested for variation in the effect at the 5% level by a weighted Simes "
    "combination of two tests: a scan of score statistics, calibrated by sign flips, and sequential "
    "validation over four folds (after Wager 2024), averaged over five splits.",
    "Methods.term_test": "sequential validation",
}.items():
    release.replaces(_name)(lambda _, value=_value: value)

# What its templates read

release.members["Content", "account"] = attrgetter("narrative")
release.members["Findings", "unseen"] = attrgetter("unknown_outcomes")
release.members["Wording", "own"] = attrgetter("effect_scale")
