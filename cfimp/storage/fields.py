"""The fields of the saved format. They are listed here, so that a change to a class cannot change it."""

from collections.abc import Iterable
from typing import Any

from cfimp.base.arrays import Columns
from cfimp.learn.mean_model import Score
from cfimp.storage.row_labels import Level

Texts = tuple[str, ...]
NAMES = {
    "formula": str,
    "outcome": str,
    "treatment": str,
    "treatment_type": str,
    "n_modifiers": int,
    "variables": dict[str, Columns],
    "adjust_only": dict[str, Columns],
    "terms": dict[str, Texts],
    "groups": dict[str, Texts],
    "labels": dict[str, str],
    "level_labels": dict[str, dict[str, str]],
    "dates": Texts,
    "scalings": dict[str, tuple[float, float]],
    "missing": dict[str, Texts],
}
SAMPLING = {
    "weights_name": str | None,
    "cluster_name": str | None,
    "strata_names": Texts,
    "survey_name": str | None,
    "prevalence": float | None,
    "id_name": str | None,
    "frequency_name": str | None,
    "matched": bool | None,
    "site_levels": dict[str, Texts],
}
PROVENANCE = {
    "n_read": int,
    "subset": str | None,
    "left_out": dict[str, int],
    "left_out_by_arm": dict[str, int],
    "notes": Texts,
    "warnings": Texts,
    "checksum": str,
    "copies": int,
    "imputed": dict[str, int],
}
SETTINGS = {
    "trees": int,
    "seed": int,
    "min_node_size": int,
    "mtry": int | None,
    "sample_fraction": float,
    "honesty_fraction": float,
    "alpha": float,
}
CENTERING = (
    "y_hat",
    "w_hat",
    "w_variance",
    "differences",
    "calibrated",
    "common_overlap",
    "stratum_weights",
    "constant_odds",
    "curve",
    "taken_hat",
    "uptake",
)
LEARNER = ("target", "learner", "r2", "weight")
Learners = tuple[tuple[str, str, float, float], ...]
Sizes = tuple[tuple[int, int], ...]  # each predictor's numbers of terms and of trees
STUDY = {
    "names": NAMES,
    "sampling": SAMPLING,
    "provenance": PROVENANCE,
    # Each has its "kind", and the fields that the class of that kind lists as `saved`.
    "outcome": dict,
    "treatment": dict,
    "scale": str,
    "benefit": str | None,
    "target": str | None,
    "is_named": bool,
    "member": tuple[str, str, Texts, str, str, str] | None,  # level, key, keys, formula, column, outcome
    "uptake": tuple[str, str, str] | None,  # name, level, formula
    "predicts_everyone": bool,
    "columns": tuple[tuple[str, str, Texts | None, bool], ...],  # name, variable, levels, ordered
    "index": tuple[Level, ...],
}
NUISANCE = {
    "settings": SETTINGS,
    "centering": str,
    "across": bool,
    "learners": Learners,
    # Of an outcome that is censored or missing: the ends of the hazards' periods, if any, and the learners.
    "unseen": tuple[tuple[float, ...] | None, Learners] | None,
}
RESULTS = {
    "split_frequency": tuple[float, ...],
    "importance": tuple[tuple[Columns, float, float, float], ...],  # importance, uncorrected, bias
    "forest_noise": float,
    "verdict": tuple[float, float] | None,  # the sequential test's z and p, if it was run
    "term_p": tuple[tuple[Columns, float], ...],
    # The estimate, and the standard error of its angle.
    "debiased": tuple[tuple[Columns, float, float], ...] | None,
    "shapley": dict[str, dict[str, float]],
    "call": str,
    "versions": dict[str, str],
    # The forest's weight, the leaves of a tree, the predictors' sizes, and the learners.
    "effect_model": tuple[float, int, Sizes, Learners] | None,
    # These two also end with leaves and sizes.
    "implied": tuple[tuple[float, float, int, Sizes], ...],  # the multiples of a mean, and of its slope
    "baseline": tuple[float, int, Sizes] | None,  # the share treated
    "uses_ensemble": bool,
    "other_p": float | None,  # the sequential test's, on the scale that was not chosen
}
# A saved fit has all three. Beside them, "other_arms" is null, or lists the further contrasts of a study with
# a reference arm, or the further members of a family. Each has the entries above that differ from the first
# contrast's, and under "arrays" the names of its arrays.
# "leads" lists, in the same way, each contrast in the population with which the summary leads, if a fit of
# release 0.3.0 has another.
# "copies" lists, for each of all those in turn, its results in every imputed copy but the first.


def write_learners(scores: Iterable[Score]) -> list[list[Any]]:
    """Return the learners' scores as `Learners`."""
    return [[score[key] for key in LEARNER] for score in scores]


def read_learners(rows: Learners) -> list[Score]:
    """Return the scores that were written."""
    return [dict(zip(LEARNER, row, strict=True)) for row in rows]
