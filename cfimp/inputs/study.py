"""From a formula and a table to a study."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfimp.errors import CfimpError
from cfimp.inputs import arms, design
from cfimp.inputs.covariates import encode, encode_like, variable_columns
from cfimp.inputs.evaluation import Evaluator
from cfimp.inputs.formula import Entry, parse_formula
from cfimp.inputs.record import Column, Floats, Study
from cfimp.inputs.source import Span, listing
from cfimp.inputs.table import Table
from cfimp.inputs.terms import Layout, lay_out
from cfimp.inputs.values import Values

__all__ = ["Column", "Study", "build_study", "encode_new"]

MAX_ROWS = 100_000_000  # rows are numbered in 32 bits, and memory runs out long before that does
MAX_NAMED_ARMS = 10  # more arms than this outside a contrast are doses, and are counted together


def build_study(
    formula: str,
    frame: pd.DataFrame,
    *,
    weights: str | None = None,
    cluster: str | None = None,
    propensity: float | str | None = None,
    contrast: Sequence[object] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    context: Mapping[str, Any] | None = None,
) -> Study:
    """Check a table against a formula, and encode it.

    Parameters
    ----------
    formula
        ``outcome ~ treatment | modifiers``, optionally followed by ``| adjust-only covariates``.
    frame
        The data. It is not modified.
    weights, cluster, propensity, contrast, groups, labels, context
        As in `cfimp.fit`.

    Returns
    -------
    Study
        The rows that have an outcome, a treatment, a positive weight and a cluster.

    Raises
    ------
    CfimpError
        If the formula or the data cannot be used, with the cause and a remedy.

    Examples
    --------
    >>> frame = pd.DataFrame({"y": range(40), "w": [0, 1] * 20, "age": range(20, 60)})
    >>> build_study("y ~ w | age + log(age)", frame).variables
    {'age': (0, 1)}
    """
    parsed = parse_formula(formula)
    table = Table(frame, context)
    if not 0 < len(frame) <= MAX_ROWS:
        raise CfimpError(f"The data has {len(frame):,} rows; it must have some, and at most {MAX_ROWS:,}.")
    design.require_column(table, "weights", weights)
    design.require_column(table, "cluster", cluster)
    design.require_column(table, "propensity", propensity if isinstance(propensity, str) else None)
    layout = lay_out(parsed, table, groups)
    evaluator = Evaluator(table)

    # Rows of zero weight go first, so that nothing at all is learnt from them.
    given_weights = np.ones(len(frame)) if weights is None else design.read_weights(table, weights)
    table.rows = np.flatnonzero(given_weights != 0)
    left_out = {"zero weight": len(frame) - len(table.rows)}
    treatment = evaluator.evaluate(parsed.treatment, "infer" if contrast is None else "factor")
    outcome = evaluator.evaluate(parsed.outcome)
    clusters = np.zeros(len(table.rows)) if cluster is None else design.read_clusters(table, cluster)
    pair = arms.choose_contrast(treatment, parsed.treatment.name, contrast)
    dose = pair is None
    w = treatment.data if pair is None else arms.indicator(treatment, pair)

    other_arms = _other_arms(treatment, w)
    reasons = {
        "missing treatment": treatment.missing,
        **other_arms,
        "missing outcome": outcome.missing,
        "missing weight": np.isnan(given_weights[table.rows]),
        "missing cluster": np.isnan(clusters),
    }
    keep = np.ones(len(w), dtype=bool)
    for reason, applies in reasons.items():
        left_out[reason] = int((keep & applies).sum())
        keep &= ~applies
    left_out = {reason: count for reason, count in left_out.items() if count}
    by_arm = {
        level: int((~keep & (w == code)).sum()) for level, code in zip(pair or (), (1, 0), strict=False)
    }
    table.rows, w = table.rows[keep], w[keep]

    try:
        arms.check_treatment(w, parsed.treatment.name, pair, table.remarks)
    except CfimpError as error:
        lost = "".join(f" Left out for {reason}: {count:,}." for reason, count in left_out.items())
        raise CfimpError(f"{error}{lost}") from None
    y, event = arms.code_outcome(
        replace(outcome, data=outcome.data[keep]), parsed.outcome.name, table.remarks
    )
    if other_arms and propensity is not None:
        table.remarks.note("The propensity is taken as the chance of treatment within the two arms compared.")
    X, columns = encode(layout, evaluator)
    study = Study(
        formula=formula,
        outcome=parsed.outcome.name,
        treatment=parsed.treatment.name,
        y=y,
        w=w,
        binary_outcome=event is not None,
        outcome_event=event,
        dose=dose,
        contrast=pair,
        X=X,
        columns=columns,
        n_modifiers=len(layout.modifiers),
        variables=variable_columns(layout.modifiers),
        adjust_only=variable_columns(layout.adjust_only, len(layout.modifiers)),
        terms=layout.terms,
        groups=layout.groups,
        weights=None if weights is None else design.normalize_weights(given_weights[table.rows]),
        cluster=None if cluster is None else design.code_clusters(clusters[keep], w, cluster, dose=dose),
        propensity=None if propensity is None else design.read_propensity(table, propensity, dose=dose),
        weights_name=weights,
        cluster_name=cluster,
        index=table.index,
        n_read=len(frame),
        left_out=left_out,
        left_out_by_arm=by_arm if any(by_arm.values()) else {},
        labels=_labels(frame, labels, table, layout, (parsed.outcome.name, parsed.treatment.name)),
        notes=(*map(str, frame.attrs.get("notes", ())), *table.remarks.notes),
        warnings=tuple(table.remarks.warnings),
        checksum="",
        scalings=evaluator.scalings,
    )
    return replace(study, checksum=_checksum(study))


def encode_new(study: Study, frame: pd.DataFrame, context: Mapping[str, Any] | None = None) -> Floats:
    """Encode the modifiers of new rows as the study's were.

    Parameters
    ----------
    study
        The fitted study.
    frame
        The new rows. Columns are matched by name, and others are ignored.
    context
        The names, beyond columns, that the formula's expressions use.

    Returns
    -------
    numpy.ndarray
        One row for each of ``frame``'s, and ``study.n_modifiers`` columns.

    Warns
    -----
    UserWarning
        Of an unseen level, which is taken as missing, and of a missing value where the study had none.
    """
    table = Table(frame, context)
    evaluator = Evaluator(table, study.scalings)
    written = {e.name: e for e in parse_formula(study.formula).modifiers if not e.removed}
    encoded = np.empty((len(frame), study.n_modifiers))
    for at, column in enumerate(study.columns[: study.n_modifiers]):
        entry = written.get(column.name)
        if entry is None:  # brought in by the dot, so it has no place of its own in the formula
            table.require(column.name)
            entry = Entry(Span(study.formula, 0, 0), column.name)
        encoded[:, at] = encode_like(column, study.X[:, at], entry, evaluator)
    for message in table.remarks.warnings:
        warnings.warn(message, stacklevel=3)
    return encoded


def _other_arms(treatment: Values, w: Floats) -> dict[str, NDArray[np.bool_]]:
    """Return the rows of each arm that the contrast does not compare."""
    outside = np.isnan(w) & ~treatment.missing
    others = replace(treatment, data=np.where(outside, treatment.data, np.nan)).as_factor()
    levels = others.levels or ()
    if len(levels) > MAX_NAMED_ARMS:
        return {"treatment outside the contrast": outside}
    return {
        f"treatment {level!r}, outside the contrast": others.data == at for at, level in enumerate(levels)
    }


def _labels(
    frame: pd.DataFrame,
    given: Mapping[str, str] | None,
    table: Table,
    layout: Layout,
    roles: tuple[str, str],
) -> dict[str, str]:
    """Return the file's labels under the formula's spellings, overridden by the caller's."""
    if given is not None and not isinstance(given, Mapping):
        raise CfimpError("labels must be a dict such as {'wt71': 'Weight in 1971 (kg)'}.")
    names = {c.entry.name for c in (*layout.modifiers, *layout.adjust_only)}
    known = {*table.positions, *table.spellings.values(), *layout.terms, *names, *roles}
    if unknown := [str(name) for name in given or () if str(name) not in known]:
        table.remarks.note(f"The labels for {listing(unknown)} match no column or term, and are not used.")
    merged = [*frame.attrs.get("labels", {}).items(), *(given or {}).items()]
    return {table.spellings.get(str(name), str(name)): str(label) for name, label in merged if label}


def _checksum(study: Study) -> str:
    names = [
        study.outcome,
        study.treatment,
        [astuple(column) for column in study.columns],
    ]
    digest = hashlib.sha256(json.dumps(names).encode())
    for array in (
        study.y,
        study.w,
        *study.X.T,
        study.weights,
        study.cluster,
        study.propensity,
    ):
        if array is not None:  # NaN has many bit patterns
            digest.update(np.where(np.isnan(array), np.nan, array).astype("<f8").tobytes())
    return digest.hexdigest()
