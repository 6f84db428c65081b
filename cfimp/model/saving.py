"""Format 1 of a saved fit. Its fields are listed here, so that a change to a class cannot change it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cfimp.estimate.centering import Centering
from cfimp.estimate.importance import Importances, Row
from cfimp.estimate.sequential import Sequential
from cfimp.forest import Settings
from cfimp.forest.sample import MAX_MAGNITUDE
from cfimp.inputs.arms import check_treatment
from cfimp.inputs.design import MIN_CLUSTERS
from cfimp.inputs.formula import parse_formula
from cfimp.inputs.record import Column, Study
from cfimp.inputs.values import Remarks
from cfimp.model.archive import damaged, read_archive, write_archive
from cfimp.model.results import Columns, Results, tested_columns
from cfimp.model.schema import conform

Names = tuple[str, ...]
STUDY = {
    "formula": str,
    "outcome": str,
    "treatment": str,
    "binary_outcome": bool,
    "outcome_event": str | None,
    "dose": bool,
    "contrast": tuple[str, str] | None,
    "n_modifiers": int,
    "variables": dict[str, Columns],
    "adjust_only": dict[str, Columns],
    "terms": dict[str, Names],
    "groups": dict[str, Names],
    "weights_name": str | None,
    "cluster_name": str | None,
    "n_read": int,
    "left_out": dict[str, int],
    "left_out_by_arm": dict[str, int],
    "labels": dict[str, str],
    "notes": Names,
    "warnings": Names,
    "checksum": str,
    "scalings": dict[str, tuple[float, float]],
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
LEARNER = ("target", "learner", "r2", "weight")
DOCUMENT = {
    "study": STUDY,
    "settings": SETTINGS,
    "columns": tuple[tuple[str, str, Names | None, bool], ...],  # name, variable, levels, ordered
    "index": tuple[tuple[str | None, str, list], ...],  # name, kind and labels of each level
    "centering": str,
    "learners": tuple[tuple[str, str, float, float], ...],
    "split_frequency": tuple[float, ...],
    "importance": tuple[tuple[Columns, float, float, float], ...],  # importance, uncorrected, bias
    "forest_noise": float,
    "verdict": tuple[float, float],  # z, p
    "term_p": tuple[tuple[Columns, float], ...],
    "debiased": tuple[tuple[Columns, float, float], ...] | None,  # estimate, standard error
    "shapley": dict[str, dict[str, float]],
    "call": str,
    "versions": dict[str, str],
}
LABEL_KINDS = {"integer": int, "float": float | None, "text": str | None, "time": str}


def write_results(results: Results, path: str | os.PathLike[str]) -> Path:
    """Save results whose verdict has been computed."""
    study, centering, tests, debiased = results.study, results.centering, results.sequential, results.debiased
    assert tests is not None
    document = {
        "study": {name: getattr(study, name) for name in STUDY},
        "settings": {name: getattr(results.settings, name) for name in SETTINGS},
        "columns": [(c.name, c.variable, c.levels, bool(c.ordered)) for c in study.columns],
        "index": [_write_labels(study.index.get_level_values(k)) for k in range(study.index.nlevels)],
        "centering": results.centering_name,
        "learners": [[learner[key] for key in LEARNER] for learner in centering.learners],
        "split_frequency": results.split_frequency.tolist(),
        "importance": [(columns, *row) for columns, row in results.importances.values.items()],
        "forest_noise": results.importances.forest_noise,
        "verdict": (tests.z, tests.p_value),
        "term_p": list(tests.term_p.items()),
        "debiased": None if debiased is None else [(columns, *row) for columns, row in debiased.items()],
        "shapley": results.shapley,
        "call": results.call,
        "versions": results.versions,
    }
    arrays = {name: getattr(study, name) for name in ("y", "w", "X", "weights", "cluster", "propensity")}
    arrays |= {name: getattr(centering, name) for name in ("y_hat", "w_hat", "w_variance")}
    arrays |= {"effects": results.effects, "held_out_effect": tests.held_out_effect, "fold": tests.fold}
    return write_archive(path, document, {name: array for name, array in arrays.items() if array is not None})


def read_results(path: str | os.PathLike[str]) -> Results:
    """Load results, and check every type, shape and cross-reference that later code relies on."""
    document, arrays = read_archive(path)
    try:
        return _results(conform(document, DOCUMENT, "the document"), arrays)
    except (KeyError, OverflowError, ValueError) as error:
        raise damaged(path, error) from None


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"invalid {what}")


def _write_labels(labels: pd.Index) -> tuple[str | None, str, list[Any]]:
    name = None if labels.name is None else str(labels.name)
    kind = labels.dtype.kind
    if kind in "iu" and not labels.hasnans:
        return name, "integer", [int(label) for label in labels]
    if kind == "f" and not np.isinf(labels.dropna()).any():
        return name, "float", [None if pd.isna(label) else float(label) for label in labels]
    if kind == "M" and isinstance(labels.dtype, np.dtype):
        return name, "time", np.datetime_as_string(labels.to_numpy()).tolist()
    return (
        name,
        "text",
        [None if gone else str(label) for label, gone in zip(labels, labels.isna(), strict=True)],
    )


def _read_index(levels: tuple[tuple[str | None, str, list[Any]], ...], n: int) -> pd.Index:
    _require(levels and all(len(labels) == n for _, _, labels in levels), "row labels")
    parts = []
    for name, kind, labels in levels:
        values = [conform(label, LABEL_KINDS[kind], "index") for label in labels]
        dtype = {"float": "float64", "time": "datetime64"}.get(kind)
        parts.append(pd.Index(values if dtype is None else np.array(values, dtype), name=name))
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


def _vector(arrays: Mapping[str, np.ndarray], name: str, missing: bool = False) -> np.ndarray:
    values = arrays[name]
    usable = (np.abs(values) < MAX_MAGNITUDE) | (missing & np.isnan(values))
    _require(len(values) == len(arrays["y"]) and usable.all(), name)
    return values


def _codes(values: np.ndarray, count: int, what: str) -> np.ndarray:
    _require(((values >= 0) & (values < count) & (values == np.round(values))).all(), what)
    return values.astype(np.int64)


def _study(saved: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Study:
    n, columns = len(arrays["y"]), tuple(Column(*column) for column in saved["columns"])
    weights, cluster, propensity = (
        _vector(arrays, name) if name in arrays else None for name in ("weights", "cluster", "propensity")
    )
    study = Study(
        **saved["study"],
        y=_vector(arrays, "y"),
        w=_vector(arrays, "w"),
        X=arrays["X"].reshape(n, len(columns)),
        columns=columns,
        weights=weights,
        cluster=None if cluster is None else _codes(cluster, n, "cluster"),
        propensity=propensity,
        index=_read_index(saved["index"], n),
    )
    _check_names(study)
    _check_rows(study)
    return study


def _check_names(study: Study) -> None:
    parse_formula(study.formula)
    modifiers, width = study.n_modifiers, len(study.columns)
    _require(0 < modifiers <= width and study.variables and study.terms, "modifiers")
    for variables, allowed in (
        (study.variables, range(modifiers)),
        (study.adjust_only, range(modifiers, width)),
    ):
        _require(all(own and all(j in allowed for j in own) for own in variables.values()), "variables")
    _require(all(own and set(own) <= study.variables.keys() for own in study.terms.values()), "terms")
    _require(all(study.terms.get(name) == own for name, own in study.groups.items()), "groups")
    _require(study.dose == (study.contrast is None), "contrast")
    counts = [*study.left_out.values(), *study.left_out_by_arm.values()]
    _require(min(counts, default=0) >= 0 and study.n_read == study.n + sum(study.left_out.values()), "counts")


def _check_rows(study: Study) -> None:
    _require(study.n and np.ptp(study.y) > 0, "outcome")
    if study.binary_outcome:
        _codes(study.y, 2, "outcome")
    if not study.dose:
        _codes(study.w, 2, "treatment")
    check_treatment(study.w, study.treatment, study.contrast, Remarks())
    _require(not np.isinf(study.X).any(), "covariates")
    for column, values in zip(study.columns, study.X.T, strict=True):
        if column.levels is not None:
            _require(column.levels, "levels")
            _codes(values[~np.isnan(values)], len(column.levels), "levels")
    _require(study.weights is None or (study.weights > 0).all(), "weights")
    _require(study.cluster is None or len(np.unique(study.cluster)) >= MIN_CLUSTERS, "cluster")
    _require(
        study.propensity is None or ((study.propensity > 0) & (study.propensity < 1)).all(), "propensity"
    )


def _results(saved: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Results:
    study = _study(saved, arrays)
    y_hat, w_hat, w_variance, effects = (
        _vector(arrays, x) for x in ("y_hat", "w_hat", "w_variance", "effects")
    )
    _require(study.propensity is None or np.array_equal(w_hat, study.propensity), "propensity")
    held_out, fold = _vector(arrays, "held_out_effect", missing=True), _vector(arrays, "fold")
    _require(fold.any() and np.array_equal(np.isnan(held_out), fold == 0), "folds")
    _require(np.ptp(effects) > 0 and len(saved["split_frequency"]) == study.n_modifiers, "forest")

    z, p_value = saved["verdict"]
    tests = Sequential(z, p_value, dict(saved["term_p"]), held_out, _codes(fold, study.n, "folds"))
    _require(all(0 <= p <= 1 for p in (p_value, *tests.term_p.values())), "p-values")
    rows = {columns: Row(*row) for columns, *row in saved["importance"]}
    tested, debiased = set(tested_columns(study)), None
    _require(tested <= rows.keys(), "importances")
    if saved["debiased"] is not None:
        debiased = {columns: (estimate, error) for columns, estimate, error in saved["debiased"]}
        _require(tested <= debiased.keys() & tests.term_p.keys(), "tests")
        _require(
            all(saved["shapley"][name].keys() == set(own) for name, own in study.groups.items()), "shares"
        )
    learners = [dict(zip(LEARNER, learner, strict=True)) for learner in saved["learners"]]
    return Results(
        study=study,
        settings=Settings(**saved["settings"]),
        centering=Centering(y_hat, w_hat, w_variance, learners),
        centering_name=saved["centering"],
        effects=effects,
        split_frequency=np.array(saved["split_frequency"]),
        importances=Importances(rows, saved["forest_noise"]),
        sequential=tests,
        debiased=debiased,
        shapley=saved["shapley"],
        call=saved["call"],
        versions=saved["versions"],
    )
