"""How alike groups of rows are in their covariates: above all the arms, before and after weighting."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cfimp.base.arrays import Floats
from cfimp.base.weighted import effective_units, moments, standardize
from cfimp.study.scores import Scores
from cfimp.study.strata import stratum_columns
from cfimp.study.study import Study

IMBALANCE = 0.1  # the usual limit for a standardised difference
FALSE_ALARMS = 0.01  # the chance that any covariate of a balanced study is named


class Imbalance(NamedTuple):
    """How far a ``column``, or one ``level`` of it, is still related to the treatment after adjustment."""

    column: str
    level: str
    size: float


def table_weights(study: Study, scores: Scores) -> Floats:
    """Return the sampling weights; or for a target other than all, those that take each arm to it."""
    data = scores.data
    if data.target == "all":
        return study.row_weights
    return data.weights * (np.abs(data.balancing) if scores.design.treatment.arms else 1)


def baseline_table(study: Study, scores: Scores) -> pd.DataFrame:
    """Describe each covariate in the treatment's two halves, under the `table_weights`."""
    weights, upper = (
        table_weights(study, scores) * scores.data.contrasted,
        scores.design.treatment.upper_half(study.w),
    )
    rows = []
    for name, level, values in study.features(study.recorded):
        (mean1, sd1), (mean0, sd0) = moments(values, weights * upper), moments(values, weights * ~upper)
        difference = standardize(mean1 - mean0, sd1, sd0)
        rows.append((name, level, mean1, sd1, mean0, sd0, int(np.isnan(values).sum()), difference))
    columns = "variable level treated_mean treated_sd control_mean control_sd missing std_difference"
    return pd.DataFrame(rows, columns=columns.split())


def profile_table(study: Study, groups: Mapping[str, Floats]) -> pd.DataFrame:
    """Describe each covariate under the weights of each group, and compare the last group with the first."""
    rows = []
    for name, level, values in study.features(study.recorded):
        means, sds = zip(*(moments(values, weights) for weights in groups.values()), strict=True)
        rows.append((name, level, *means, *sds, standardize(means[-1] - means[0], sds[-1], sds[0])))
    columns = ["variable", "level", *groups, *(f"{group}_sd" for group in groups), "std_difference"]
    return pd.DataFrame(rows, columns=columns)


def balance_table(study: Study, scores: Scores) -> pd.DataFrame:
    """Return each covariate's imbalance before and after adjustment."""
    names, rows = [], []
    for name, level, values in study.features(study.X):
        names.append(f"{name}: {level}" if level else name)
        rows.append(scores.design.treatment.imbalance(values, scores.data))
    return pd.DataFrame(rows, index=pd.Index(names, name="covariate"), columns=["before", "after"])


def remaining_imbalances(study: Study, scores: Scores) -> tuple[Imbalance, ...]:
    """If a large imbalance after adjustment is beyond chance, return all large ones, largest first.

    A factor is given once, by its worst level.
    """
    treatment = scores.design.treatment
    variance = treatment.imbalance_variance(scores.data)
    if study.sampling.cluster is not None:  # at worst, a cluster is worth one row
        variance *= study.n / effective_units(np.ones(study.n), study.sampling.cluster)
    fixed = {
        column.name for column, held in zip(study.names.columns, stratum_columns(study), strict=True) if held
    }
    tested = sum(len(column.levels or ("",)) for column in study.names.columns if column.name not in fixed)
    errors, beyond_chance = -ndtri(FALSE_ALARMS / 2 / max(tested, 1)), False
    found: dict[str, Imbalance] = {}
    for name, level, values in study.features(study.X):
        if name in fixed:
            continue
        size, observed = abs(treatment.imbalance(values, scores.data)[1]), 1 - np.isnan(values).mean()
        if IMBALANCE < size < np.inf:
            beyond_chance |= size * np.sqrt(observed) > errors * np.sqrt(variance)
            if name not in found or size > found[name].size:
                found[name] = Imbalance(name, level, size)
    return tuple(sorted(found.values(), key=lambda imbalance: -imbalance.size)) if beyond_chance else ()
