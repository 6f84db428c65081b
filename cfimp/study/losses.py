"""Which covariates predict that a row lacks its outcome."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from pandas.api import types
from scipy.special import chdtrc, ndtr

from cfimp.base.arrays import Mask

FALSE_ALARMS = 0.01  # the chance that any covariate is named when the loss is at random
MIN_LOST = 10
MIN_EXPECTED = 3  # lost rows in a level; with fewer, the chi-squared test is too ready to reject
BANDS = 4


def loss_predictors(columns: Mapping[str, pd.Series], lost: Mask, arms: Sequence[Mask]) -> tuple[str, ...]:
    """Name the columns that go with the loss in all rows or in one of the `arms`, strongest first."""
    parts = [rows for rows in (np.ones(len(lost), bool), *arms) if lost[rows].sum() >= MIN_LOST]
    p_values = {
        name: min(p for rows in parts for p in _tests(column[rows], lost[rows]))
        for name, column in columns.items()
        if parts
    }
    limit = FALSE_ALARMS / max(2 * len(parts) * len(columns), 1)
    return tuple(sorted((name for name, p in p_values.items() if p < limit), key=p_values.__getitem__))


def _tests(column: pd.Series, lost: Mask) -> list[float]:
    """Return the p-values of a trend, and of differences between levels or quarters."""
    if lost.all():
        return [1.0]
    tests = [1.0]
    if types.is_any_real_numeric_dtype(column.dtype) and column.nunique() > BANDS:
        ranks = column.astype(float).rank(pct=True).to_numpy()
        centred = np.nan_to_num(ranks - np.nanmean(ranks))
        tests.append(2 * ndtr(-abs(centred @ lost) / np.linalg.norm(centred) / lost.std()))
        column = pd.Series(np.ceil(ranks * BANDS))
    codes = pd.factorize(column.astype(str), use_na_sentinel=False)[0]
    sizes, losses = np.bincount(codes), np.bincount(codes, lost)
    if (common := sizes * min(lost.mean(), 1 - lost.mean()) >= MIN_EXPECTED).sum() > 1:
        squares = (losses - sizes * lost.mean()) ** 2 / (sizes * lost.var())
        tests.append(chdtrc(common.sum() - common.all(), squares[common].sum()))
    return tests
