"""Confounders with gaps. Taking a gap as a value of its own would leave those rows unadjusted.

Where that matters, their outcomes are set aside, as if they were missing, so that they lend nothing to the
comparison. Each gap gets the value of a similar row, so that averages still describe everyone. That is right
if the gaps owe nothing to the outcome, and also if being missing is itself what confounds.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.names import listing, quoted
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import centred_ranks, group_means
from cfimp.columns.doubts import Reading
from cfimp.columns.values import Remarks
from cfimp.formula.parser import parse_formula
from cfimp.formula.span import Span
from cfimp.study.parts import MISSING_REASONS
from cfimp.study.study import Study

# Gaps matter if they would shift their own rows' effect by this many of its standard errors, and the
# covariate goes with both treatment and outcome at this p-value. benchmarks/gaps.py shows the effect of
# these.
BIAS_ERRORS, RELATED_P = 0.5, 0.05
LEAST_COMPLETE = 0.25  # of each arm's rows; and no one column may be missing in most
GROSS_ERRORS = 3.0  # with fewer complete, the fit stops if the average effect may be off by so many
MOST_LEVELS, DONORS, MOST_CELLS = 10, 10, 20_000_000


def with_gaps_set_aside(study: Study, remarks: Remarks) -> Study:
    """Return the study in which rows that lack a confounder have no outcome. A trial is left as it is."""
    gaps = np.isnan(study.X)
    if study.sampling.propensity is not None or not gaps.any():
        return study
    with one_blas_thread():
        regression = _Regression(study)
        declared = [
            f"isna({quoted(c.variable)})" in study.formula.replace("is.na(", "isna(")
            for c in study.names.columns
        ]
        biases = {
            j: regression.bias(j)
            for j in np.argsort(gaps.sum(axis=0), kind="stable").tolist()
            if gaps[:, j].any() and not declared[j]
        }
        confounders, sparse, lacking = [], [], np.zeros(study.n, bool)
        for j in (j for j, bias in biases.items() if bias > BIAS_ERRORS):
            complete = min(np.mean(~(lacking | gaps[:, j])[rows]) for rows in study.design.groups(study.w))
            if complete < LEAST_COMPLETE or gaps[:, j].mean() > 0.5:
                sparse.append(j)
            else:
                confounders.append(j)
                lacking |= gaps[:, j]
        if sparse:
            names = list(dict.fromkeys(study.names.columns[j].variable for j in sparse))
            if max(biases[j] * np.sqrt(gaps[:, j].mean()) for j in sparse) > GROSS_ERRORS:
                _doubt(study, names, lacking | gaps[:, sparse].max(axis=1), remarks)
            study = study.noting(
                f"Too few rows have {listing(names)} to stand for the rest. Such gaps are taken to mean "
                "that it was not measured, and so played no part in choosing the treatment."
            )
        if not confounders:
            return study
        if study.matched_sets:
            return study.part(~lacking, MISSING_REASONS["confounder"])
        X, drawn = study.X.copy(), gaps & np.isin(np.arange(gaps.shape[1]), confounders)
        for j in confounders:
            X[gaps[:, j], j] = X[regression.donors(j), j]
    seen = np.where(lacking, np.nan, study.seen)
    design = replace(study.design, outcome=study.design.outcome.without(lacking))
    y = np.where(lacking, np.nanquantile(seen, 0.5, method="lower"), study.y)
    return replace(study, y=y, X=X, y_seen=seen, design=design, drawn=drawn)


def _doubt(study: Study, names: list[str], lacking: Mask, remarks: Remarks) -> None:
    formula, parsed = study.formula, parse_formula(study.formula)
    end, terms = len(formula.rstrip()), " + ".join(f"isna({quoted(name)})" for name in names)
    remarks.doubt(
        f"The effect is confounded by {listing(names)}, but only {np.sum(~lacking):,} of {study.n:,} rows "
        "are complete in that: too few, in all or in an arm, to stand for the rest. If the missing values "
        "influenced the treatment, impute them several times, and give the copies with imputation=.",
        Reading(
            "a missing value was never measured, and so played no part in choosing the treatment",
            Span(formula, end, end),
            f" {'+' if parsed.adjust_part.steps else '|'} {terms}",
        ),
    )


class _Regression:
    """Of the treatment and the outcome on all covariates, and their gaps, within any strata."""

    def __init__(self, study: Study) -> None:
        self._gaps, blocks = np.isnan(study.X), list(map(_shapes, study.X.T, study.categorical))
        self._counts = self._gaps.sum(axis=0)
        self._owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        indicators = np.unique(self._gaps[:, self._gaps.any(axis=0)], axis=1)
        arms = study.design.treatment.every_arm[1:]
        self._w = np.column_stack([1.0 * (study.w == arm.code) for arm in arms] or [study.w])
        self._columns = np.column_stack([*blocks, indicators])
        rows = np.flatnonzero(~np.isnan(y := study.design.outcome.unadjusted(study)))
        rows = np.random.default_rng(0).permutation(rows)[: max(MOST_CELLS // self._columns.shape[1], 5000)]
        strata = study.stratum_codes
        table = np.column_stack([self._columns, self._w, y])[rows]
        table -= group_means(table, strata[rows], np.ones(len(rows)))
        table /= np.where(table.std(axis=0) > 1e-9, table.std(axis=0), np.inf)
        count, gram = self._columns.shape[1], table.T @ table
        self._rows, self._inverse = rows, np.linalg.inv(gram[:count, :count] + np.eye(count))
        self._slopes = self._inverse @ gram[:count, count:]
        self._left = (gram[count:, count:] - gram[count:, :count] @ self._slopes) / max(len(rows) - count, 1)

    def bias(self, j: int) -> float:
        """Return any clear bias of the rows that lack a column, in standard errors, as for an omitted
        variable.
        """
        gap = self._gaps[self._rows, j]
        both = self._gaps[self._gaps[:, j]].sum(axis=0)
        together = np.flatnonzero(both > np.maximum(self._counts, self._counts[j]) / 2)
        own = np.flatnonzero(np.isin(self._owner, together))
        if not gap.any() or gap.all() or not (self._owner == j).any():
            return 0.0
        spread, left = np.linalg.inv(self._inverse[np.ix_(own, own)]), self._left
        on_w, effects = self._slopes[own, :-1], np.linalg.lstsq(left[:-1, :-1], left[:-1, -1], rcond=None)[0]
        on_y, noise = self._slopes[own, -1] - on_w @ effects, left[-1, -1] - left[:-1, -1] @ effects
        by_w, by_y, shared = np.diag(on_w.T @ spread @ on_w), on_y @ spread @ on_y, on_y @ spread @ on_w
        variance, seen = np.diag(left)[:-1], np.sum(~gap)
        bias = shared / seen / (variance + by_w / seen)
        error = np.sqrt((noise + by_y / seen) / (variance + by_w / seen) / gap.sum())
        is_related = shared**2 > chdtri(1, RELATED_P) * (by_w * noise + by_y * variance)
        return float(np.max(is_related * np.abs(bias) / error))

    def donors(self, j: int) -> Codes:
        """Return a donor for each row that lacks a column, by predictive mean matching."""
        gap, own = self._gaps[:, j], np.flatnonzero(self._owner == j)
        others = np.column_stack([self._columns[:, np.flatnonzero(self._owner != j)], self._w])
        others = (others - others[~gap].mean(axis=0)) / np.where(
            others.std(axis=0) > 0, others.std(axis=0), 1
        )
        known, rng = others[~gap], np.random.default_rng(j)
        penalty = np.eye(known.shape[1]) * known.shape[1]
        predicted = others @ np.linalg.solve(known.T @ known + penalty, known.T @ self._columns[~gap, own[0]])
        predicted += 1e-9 * rng.random(len(gap))  # so that ties are broken at random
        order = np.flatnonzero(~gap)[np.argsort(predicted[~gap])]
        near = np.searchsorted(predicted[order], predicted[gap]) + rng.integers(-DONORS, DONORS, gap.sum())
        return order[near.clip(0, len(order) - 1)]


def _shapes(x: Floats, categorical: bool) -> Floats:
    """Return a factor's commonest levels, or a number's value and its bend. They are 0 at a gap."""
    known = ~np.isnan(x)
    values, counts = np.unique(x[known], return_counts=True)
    if categorical or len(values) <= 2:
        shapes = 1.0 * (x[:, None] == values[np.argsort(-counts, kind="stable")[:-1][:MOST_LEVELS]])
    else:
        ranks = centred_ranks(x)
        shapes = np.column_stack([np.nan_to_num(x).clip(*np.quantile(x[known], [0.005, 0.995])), ranks**2])
    return (shapes - shapes[known].sum(axis=0) / max(known.sum(), 1)) * known[:, None]
