"""Whether the shares treated agree with a propensity that the user gave."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from cfimp.base.arrays import Floats, Mask
from cfimp.base.fact import Fact
from cfimp.study.parts import Column
from cfimp.study.study import Study
from cfimp.study.units import unit_variances, varies_within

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


def propensity_mismatch(study: Study, contrasted: Mask) -> Iterator[Fact]:
    """Test the `contrasted` rows, and if they agree, the subgroups by propensity and by covariate."""
    propensity = study.sampling.given_propensity
    if propensity is None:
        return
    columns: list[tuple[str | None, Column, Floats]] = [(None, Column("", ""), propensity)]
    columns += [(c.name, c, values) for c, values in zip(study.names.columns, study.X.T, strict=True)]
    overall = [_test(study, propensity, Where(None, None), contrasted)]
    by_subgroup = (
        _test(study, propensity, Where(name, value), rows & contrasted)
        for name, column, values in columns
        for value, rows in _subgroups(column, values)
        if (rows & contrasted).any()
    )
    for tests in (overall, by_subgroup):
        results = list(tests)
        p_value, fact = min(results, key=lambda result: result[0])
        if p_value * len(results) < MISMATCH_LEVEL / 2:
            yield fact
            return


def _subgroups(column: Column, values: Floats) -> Iterator[tuple[Any, Mask]]:
    yield from column.subgroups(values)
    if not column.is_discrete(values):
        edges = [-np.inf, *np.unique(np.nanquantile(values, QUARTILES)).tolist(), np.inf]
        yield from (((low, high), (values > low) & (values <= high)) for low, high in pairwise(edges))


def _test(study: Study, propensity: Floats, where: Where, rows: Mask) -> tuple[float, PropensityMismatch]:
    """Return a binomial test's p-value, on as many independent draws as the clusters are worth."""
    w, cluster = study.w[rows], None if study.sampling.cluster is None else study.sampling.cluster[rows]
    seen, expected = float(w.mean()), float(propensity[rows].mean())
    fact = PropensityMismatch(where, len(w), seen, expected, serious=True)
    if abs(seen - expected) < MISMATCH_SHARE * min(expected, 1 - expected):
        return 1.0, fact
    if cluster is not None and not varies_within(w, cluster).any():  # each cluster was one draw
        first = np.unique(cluster, return_index=True)[1]
        draws, seen, expected = len(first), w[first].mean(), propensity[rows][first].mean()
    else:
        draws = len(w) ** 2 / unit_variances(np.ones(len(w)), w - seen, cluster).sum()
    count = scipy.stats.binom(round(draws), expected)
    treated = round(seen * round(draws))
    return 2 * min(count.cdf(treated), count.sf(treated - 1)), fact
