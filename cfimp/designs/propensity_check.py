"""Whether the shares treated agree with a propensity that the user gave."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.weighted import effective_rows, group_means, unit_variances, varies_within
from cfimp.columns.values import Column
from cfimp.study.study import Study

MISMATCH_LEVEL = 1e-3  # the chance that a right propensity is called wrong
MISMATCH_SHARE = 0.1  # of the rarer arm; a smaller gap does little harm
QUARTILES = (0.25, 0.5, 0.75)


class Misfit(NamedTuple):
    """In some rows, the share treated is ``seen`` where the propensity ``expected`` another.

    They are all rows, or have some values of a ``column``.
    """

    column: str | None
    seen: float
    expected: float


class Agreement(NamedTuple):
    """The ``p_value`` of a given propensity, allowing for the number of tests, and its ``worst`` misfit."""

    p_value: float
    worst: Misfit


def with_checked_propensity(study: Study, selection: str = "") -> Study:
    """Return the study without a given propensity that the data contradict, so that it is estimated.

    With weights, it may describe the rows either with or without. Any `selection` of the rows voids it too.
    """
    sampling, given = study.sampling, study.sampling.given_propensity
    if given is None:
        return study
    chances = np.column_stack([1 - given, given]) if sampling.arm_chances is None else sampling.arm_chances
    weightings = [study.row_weights] + ([np.ones(study.n)] if sampling.weights is not None else [])
    reasons = [selection] if bool(selection) and sampling.propensity is not None else []
    for code in range(int(chances.shape[1] == 2), chances.shape[1]):
        found = [agreement(study, study.w == code, chances[:, code], weights) for weights in weightings]
        if all(p_value < MISMATCH_LEVEL for p_value, _ in found):
            column, seen, expected = found[0].worst
            where = f" at some values of {column!r}" if column is not None else ""
            reasons.append(
                f"The propensity that was given is {expected:.2f}{where}, but the arm's share is {seen:.2f}."
            )
    if not reasons:
        return study
    estimated = replace(sampling, propensity=None, supplied_propensity=None, arm_chances=None)
    return replace(study, sampling=estimated).noting(
        f"{reasons[0]} So the propensity is estimated, and the study is taken as observational."
    )


def agreement(study: Study, treated: Mask, propensity: Floats, weights: Floats) -> Agreement:
    """Test the rows that have weight, and if they agree, the subgroups by propensity and by covariate."""
    columns: list[tuple[str | None, Column, Floats]] = [(None, Column("", ""), propensity)]
    columns += [(c.name, c, values) for c, values in zip(study.names.columns, study.X.T, strict=True)]
    test = partial(_test, treated.astype(float), propensity, weights, study.sampling.cluster)
    p_value, fact = test(None, weights > 0)
    if 2 * p_value < MISMATCH_LEVEL:
        return Agreement(2 * p_value, fact)
    by_subgroup = [
        test(name, rows & (weights > 0))
        for name, column, values in columns
        for rows in _subgroups(column, values)
        if weights[rows].any()
    ]
    least, worst = min(by_subgroup, key=lambda result: result[0])
    return Agreement(2 * min(p_value, least * len(by_subgroup)), worst)


def _subgroups(column: Column, values: Floats) -> Iterator[Mask]:
    yield from (rows for _, rows in column.subgroups(values))
    if not column.is_discrete(values):
        edges = [-np.inf, *np.unique(np.nanquantile(values, QUARTILES)).tolist(), np.inf]
        yield from ((values > low) & (values <= high) for low, high in pairwise(edges))


def _test(
    w: Floats, propensity: Floats, weights: Floats, cluster: Codes | None, column: str | None, rows: Mask
) -> tuple[float, Misfit]:
    """Return a binomial test's p-value, on as many independent draws as the rows are worth."""
    w, propensity, weights = w[rows], propensity[rows], weights[rows]
    cluster = None if cluster is None else cluster[rows]
    seen, expected = (float(np.average(values, weights=weights)) for values in (w, propensity))
    fact = Misfit(column, seen, expected)
    if abs(seen - expected) < MISMATCH_SHARE * min(expected, 1 - expected):
        return 1.0, fact
    if cluster is not None and not varies_within(w, cluster).any():  # each cluster was one draw
        first = np.unique(cluster, return_index=True)[1]
        weights = group_means(weights, cluster, np.ones(len(w)))[first]
        seen, expected = (float(np.average(values[first], weights=weights)) for values in (w, propensity))
        draws = effective_rows(weights)
    else:
        draws = weights.sum() ** 2 / unit_variances(weights, weights * (w - seen), cluster).sum()
    count, treated = round(draws), round(seen * round(draws))
    return 2 * min(bdtr(treated, count, expected), bdtrc(treated - 1, count, expected)), fact
