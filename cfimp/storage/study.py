"""A study as entries of the document and as arrays, and back."""

from collections.abc import Iterable, Mapping
from dataclasses import astuple
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cfimp.base.names import NUMBER
from cfimp.columns.values import Column
from cfimp.designs import kinds
from cfimp.designs.scales import SCALES
from cfimp.formula.parser import parse_formula
from cfimp.storage.fields import NAMES, PROVENANCE, SAMPLING, STUDY
from cfimp.storage.row_labels import read_index, write_index
from cfimp.storage.schema import conform, require_valid, valid_codes, valid_vector
from cfimp.study.design import Design
from cfimp.study.kind import Kind
from cfimp.study.parts import Member, Names, Provenance, Sampling, Uptake
from cfimp.study.sampling import MIN_CLUSTERS
from cfimp.study.strata import comparable_rows
from cfimp.study.study import Study
from cfimp.study.treatment import COMPLIERS, TARGETS

K = TypeVar("K", bound=Kind)

#: The arrays of `Sampling`, each of which a study may lack, and whether they are numbers or codes.
SAMPLING_ARRAYS = {
    **dict.fromkeys(("weights", "propensity", "supplied_propensity", "survey_units"), float),
    **dict.fromkeys(("cluster", "strata", "strata_units", "wider_strata", "survey_strata", "person"), int),
}


def write_study(study: Study) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the entries, and the arrays."""
    outcome, treatment = study.design.outcome, study.design.treatment
    entries = {
        "names": _fields(study.names, NAMES),
        "sampling": _fields(study.sampling, SAMPLING),
        "provenance": _fields(study.provenance, PROVENANCE),
        "outcome": _fields(outcome, ["kind", *outcome.saved]),
        "treatment": _fields(treatment, ["kind", *treatment.saved]),
        "scale": study.scale,
        "benefit": study.benefit,
        "target": study.target,
        "is_named": study.is_named,
        "member": study.member and astuple(study.member),
        "uptake": study.uptake and (study.uptake.name, study.uptake.level, study.uptake.formula),
        "predicts_everyone": study.predicts_everyone,
        "columns": [(c.name, c.variable, c.levels, bool(c.ordered)) for c in study.names.columns],
        "index": write_index(study.index),
    }
    arrays = _fields(study, ("y", "w", "X", "y_seen", "drawn", "visits")) | _fields(
        study.sampling, [*SAMPLING_ARRAYS, "sites"]
    )
    arrays["taken"] = study.uptake and study.uptake.taken
    arrays = dict(**arrays, **outcome.arrays, **treatment.arrays)  # which refuses a name used twice
    return entries, {name: array for name, array in arrays.items() if array is not None}


def read_study(
    document: Mapping[str, Any], arrays: Mapping[str, np.ndarray], index: pd.Index | None
) -> Study:
    """Return the study, or raise ValueError if it is not one that `write_study` can have been given.

    Any `index` replaces the saved row labels.
    """
    saved = conform(document, STUDY)
    n, columns = len(arrays["y"]), tuple(Column(*column) for column in saved["columns"])
    present = {name: kind for name, kind in SAMPLING_ARRAYS.items() if name in arrays}
    study = Study(
        y=valid_vector(arrays, "y"),
        w=valid_vector(arrays, "w"),
        X=np.asfortranarray(arrays["X"].reshape(n, len(columns))),
        y_seen=valid_vector(arrays, "y_seen", missing=True) if "y_seen" in arrays else None,
        design=Design(
            _read_kind(kinds.OUTCOMES, saved["outcome"], arrays),
            _read_kind(kinds.TREATMENTS, saved["treatment"], arrays),
        ),
        scale=saved["scale"],
        benefit=saved["benefit"],
        target=saved["target"],
        is_named=saved["is_named"],
        predicts_everyone=saved["predicts_everyone"],
        drawn=arrays["drawn"].reshape(n, len(columns)) > 0 if "drawn" in arrays else None,
        member=saved["member"] and Member(*saved["member"]),
        uptake=saved["uptake"] and _uptake(saved["uptake"], arrays),
        visits=arrays["visits"].reshape(n, -1) if "visits" in arrays else None,
        names=Names(**saved["names"], columns=columns),
        sampling=Sampling(
            **saved["sampling"],
            **_vectors(present, arrays),
            sites=arrays["sites"].reshape(n, -1) if "sites" in arrays else None,
        ),
        provenance=Provenance(
            **saved["provenance"], index=read_index(saved["index"], n) if index is None else index
        ),
    )
    _check_names(study)
    _check_rows(study)
    _check_family(study)
    return study


def _fields(record: object, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def _vectors(types: Mapping[str, type], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    found = {name: valid_vector(arrays, name) for name in types}
    return {name: valid_codes(v, len(v), name) if types[name] is int else v for name, v in found.items()}


def _uptake(entry: tuple[str, str, str], arrays: Mapping[str, np.ndarray]) -> Uptake:
    return Uptake(*entry, 1.0 * valid_codes(valid_vector(arrays, "taken"), 2, "uptake"))


def _read_kind(known: Iterable[type[K]], entry: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> K:
    kind = {kind.kind: kind for kind in known}[entry["kind"]]
    return kind(**conform(entry, dict(kind.saved)), **_vectors(kind.saved_arrays, arrays))


def _check_names(study: Study) -> None:
    parse_formula(study.formula)
    modifiers, width = study.names.n_modifiers, len(study.names.columns)
    require_valid(0 < modifiers <= width and study.variables and study.terms, "modifiers")
    for variables, allowed in (
        (study.variables, range(modifiers)),
        (study.names.adjust_only, range(modifiers, width)),
    ):
        require_valid(
            all(places and all(j in allowed for j in places) for places in variables.values()), "variables"
        )
    require_valid(
        all(members and set(members) <= study.variables.keys() for members in study.terms.values()), "terms"
    )
    require_valid(
        all(study.terms.get(name) == members for name, members in study.names.groups.items()), "groups"
    )
    counts = [*study.left_out.values(), *study.provenance.left_out_by_arm.values()]
    require_valid(
        min(counts, default=0) >= 0 and study.n_read == study.n + sum(study.left_out.values()), "counts"
    )


def _check_rows(study: Study) -> None:
    require_valid(study.n and np.ptp(study.y) > 0, "outcome")
    design = study.design
    require_valid(design.treatment.accepts(study.w), "treatment")
    require_valid(design.outcome.accepts(study), "outcome")
    design.treatment.check(study.w, study.treatment)
    require_valid(study.scale in SCALES and not SCALES[study.scale].refusal(study), "scale")
    target = study.target or "all"
    require_valid(
        target == COMPLIERS
        if study.uptake
        else target in TARGETS and not design.treatment.target_refusal(target),
        "target",
    )
    require_valid(study.benefit in (None, "higher", "lower"), "benefit")
    levels = [arm.level for arm in design.treatment.every_arm]
    require_valid(study.names.treatment_type != "number" or all(map(NUMBER.fullmatch, levels)), "treatment")
    require_valid(not np.isinf(study.X).any(), "covariates")
    for column, values in zip(study.names.columns, study.X.T, strict=True):
        if column.levels is not None:
            require_valid(column.levels, "levels")
            valid_codes(values[~np.isnan(values)], len(column.levels), "levels")
    require_valid(study.sampling.weights is None or (study.sampling.weights > 0).all(), "weights")
    for units in (study.sampling.cluster, study.sampling.strata_units):
        require_valid(units is None or len(np.unique(units)) >= MIN_CLUSTERS, "cluster")
    for chance in (study.sampling.propensity, study.sampling.supplied_propensity):
        require_valid(chance is None or ((chance > 0) & (chance < 1)).all(), "propensity")
    drawn = study.sampling.survey_units
    require_valid((drawn is None) == (study.sampling.survey_strata is None), "survey")
    require_valid(drawn is None or (drawn >= 1).all(), "survey")
    require_valid((study.sampling.strata is None) == (not study.strata_names), "strata")
    require_valid(
        study.sampling.strata is None
        or comparable_rows(study.w, study.sampling.strata, len(study.design.treatment.levels)).any(),
        "strata",
    )


def _check_family(study: Study) -> None:
    member, sampling = study.member, study.sampling
    require_valid(
        member is None or (member.level in ("outcome", "visit") and member.key in member.keys), "family"
    )
    if study.visits is not None:
        require_valid(
            member and study.visits.shape[1] == len(member.keys) - 1 and not np.isinf(study.visits).any(),
            "visits",
        )
    for levels, codes in zip(
        sampling.site_levels.values(), [] if sampling.sites is None else sampling.sites.T, strict=True
    ):
        valid_codes(codes, len(levels), "sites")
