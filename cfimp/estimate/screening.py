"""Measurements of the covariates that show when a study is not what its formula assumes."""

import re
from collections.abc import Iterator

import numpy as np

from cfimp.estimate.folds import unit_codes
from cfimp.estimate.grouping import column_associations
from cfimp.inputs.record import Column, Study

MAX_DISCRETE_VALUES = 20  # a number with more values than this is close enough to continuous
# A stratum that should hold 10 units of an arm holds none by chance about once in 20,000.
MIN_EXPECTED_UNITS = 10
# Distinct whole numbers that fill this much of their range were counted off, not measured.
IDENTIFIER_DENSITY = 0.5
IDENTIFIER_NAME = re.compile(r"(^|[\W_])(?i:id|seqn|row|index|key)($|[\W_])|[a-z]I[dD]$")


def is_discrete(column: Column, values: np.ndarray) -> bool:
    """Say whether a column is a factor, or a number with few values."""
    return column.levels is not None or len(np.unique(values[~np.isnan(values)])) <= MAX_DISCRETE_VALUES


def is_identifier(column: Column, values: np.ndarray) -> bool:
    """Say whether a column looks like a label for each row."""
    present = values[~np.isnan(values)]
    distinct = len(np.unique(present))
    if distinct <= MAX_DISCRETE_VALUES:
        return False
    if column.levels is not None:
        return distinct > len(values) / 2
    if (present != np.round(present)).any():
        return False
    if IDENTIFIER_NAME.search(column.name):
        return distinct > len(values) / 2
    counted = distinct > IDENTIFIER_DENSITY * np.ptp(present) or (np.diff(present) > 0).all()
    return distinct == len(present) and bool(counted)


def association_with(study: Study, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each column's association, from 0 to 1, with a number."""
    # In blocks, because the measure is computed for every pair in a block; a costly factor goes alone.
    categorical, strength = study.categorical, np.zeros(len(study.columns))
    numeric = np.flatnonzero(~categorical)
    blocks = [*np.array_split(numeric, len(numeric) // 32 + 1), *np.flatnonzero(categorical)[:, None]]
    for block in blocks:
        columns = np.column_stack([target, study.X[:, block]])
        strength[block] = column_associations(columns, np.append(False, categorical[block]), weights)[0, 1:]
    return strength


def one_arm_strata(study: Study) -> Iterator[tuple[str, str, int, int]]:
    """Yield (column, value, rows, arm) for each stratum that, beyond chance, has only that arm."""
    units = unit_codes(study.n, study.cluster)
    for column, values in zip(study.columns, study.X.T, strict=True):
        strata = {"missing": np.isnan(values)}
        if is_discrete(column, values):
            for value in np.unique(values[~np.isnan(values)]):
                strata[repr(column.levels[int(value)]) if column.levels else f"{value:g}"] = values == value
        for text, rows in strata.items():
            if rows.any() and np.ptp(study.w[rows]) == 0:
                arm = int(study.w[rows][0])
                if len(np.unique(units[rows])) * np.mean(study.w != arm) >= MIN_EXPECTED_UNITS:
                    yield column.name, text, int(rows.sum()), arm


def effective_rows(weights: np.ndarray) -> float:
    """Return Kish's number of equally weighted rows that carry as much information."""
    return float(weights.sum() ** 2 / np.sum(weights**2))
