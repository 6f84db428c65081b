"""Whether the shares treated agree with a propensity that the user gave."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.fact import Fact
from cfimp.study.parts import Column
from cfimp.study.study import Study
from cfimp.study.units import effective_rows, group_means, unit_variances, varies_within

MISMATCH_LEVEL = 1e-3  # the chance that a right propensity is called wrong
MISMATCH_SHARE = 0.1  # of the rarer arm; a smaller gap does little harm
QUARTILES = (0.25, 0.5, 0.75)


class Where(NamedTuple):
    """Rows with one ``value`` of a ``column``: a level, a number, (low, high), or None for missing.

    If ``column`` is None, the value is that of the propensity itself, or None for all rows.
    """

    column: str | None
    value: str | float | tuple[float, float] | None


@dataclass(frozen=True)
class PropensityMismatch(Fact):
    """In some ``rows``, the share treated is ``seen`` where the propensity ``expected`` another."""

    code = "propensity_mismatch"
    where: Where
    rows: int
    seen: float
    expected: float


class Agreement(NamedTuple):
    """The ``p_value`` of a given propensity, allowing for the number of tests, and its ``worst`` misfit."""

    p_value: float
    worst: PropensityMismatch


def propensity_mismatch(study: Study, contrasted: Mask) -> Iterator[Fact]:
    """Test the `contrasted` rows. With weights, the propensity may describe them either with or without."""
    if (propensity := study.sampling.given_propensity) is not None:
        weights = [study.row_weights] + [np.ones(study.n)] * (study.sampling.weights is not None)
        found = [agreement(study, study.w == 1, propensity, k * contrasted) for k in weights]
        if all(p_value < MISMATCH_LEVEL for p_value, _ in found):
            yield found[0].worst


def agreement(study: Study, treated: Mask, propensity: Floats, weights: Floats) -> Agreement:
    """Test the rows that have weight, and if they agree, the subgroups by propensity and by covariate."""
    columns: list[tuple[str | None, Column, Floats]] = [(None, Column("", ""), propensity)]
    columns += [(c.name, c, values) for c, values in zip(study.names.columns, study.X.T, strict=True)]
    test = partial(_test, treated.astype(float), propensity, weights, study.sampling.cluster)
    p_value, fact = test(Where(None, None), weights > 0)
    if 2 * p_value < MISMATCH_LEVEL:
        return Agreement(2 * p_value, fact)
    by_subgroup = [
        test(Where(name, value), rows & (weights > 0))
        for name, column, values in columns
        for value, rows in _subgroups(column, values)
        if weights[rows].any()
    ]
    least, worst = min(by_subgroup, key=lambda result: result[0])
    return Agreement(2 * min(p_value, least * len(by_subgroup)), worst)


def _subgroups(column: Column, values: Floats) -> Iterator[tuple[Any, Mask]]:
    yield from column.subgroups(values)
    if not column.is_discrete(values):
        edges = [-np.inf, *np.unique(np.nanquantile(values, QUARTILES)).tolist(), np.inf]
        yield from (((low, high), (values > low) & (values <= high)) for low, high in pairwise(edges))


def _test(
    w: Floats, propensity: Floats, weights: Floats, cluster: Codes | None, where: Where, rows: Mask
) -> tuple[float, PropensityMismatch]:
    """Return a binomial test's p-value, on as many independent draws as the rows are worth."""
    w, propensity, weights = w[rows], propensity[rows], weights[rows]
    cluster = None if cluster is None else cluster[rows]
    seen, expected = (float(np.average(values, weights=weights)) for values in (w, propensity))
    fact = PropensityMismatch(where, len(w), seen, expected, serious=True)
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
