"""The checked and encoded study that every later stage reads."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Column:
    """One column of the covariate matrix.

    Attributes
    ----------
    name
        The data's column, or the expression as written in the formula.
    variable
        The variable that it is dropped with: ``x`` for ``log(x)``.
    levels
        A factor's levels, in the order of their codes; None for a number.
    ordered
        Whether that order means something.
    """

    name: str
    variable: str
    levels: tuple[str, ...] | None = None
    ordered: bool = False


@dataclass(frozen=True, eq=False)
class Study:
    """The rows used, as arrays, with their names and what was decided on the way.

    Attributes
    ----------
    y, w
        Outcome and treatment. ``w`` is 0/1 unless ``dose``.
    outcome_event
        For a binary outcome, the value coded 1.
    contrast
        The (treated, control) levels; None for a dose.
    X, columns, n_modifiers
        Covariates, NaN where missing, factors as codes. The first ``n_modifiers`` columns are the
        modifiers and the rest are for adjustment only.
    variables, adjust_only
        Each variable's columns of ``X``.
    terms, groups
        The variables behind each row of the importance table, and behind each group.
    weights, cluster, propensity
        Weights with mean 1, cluster codes from 0, and known probabilities of treatment.
    index, n_read, left_out, left_out_by_arm
        Labels of the rows used, the number of rows read, and the rows left out: by reason, and, where
        they belong to a compared arm, by that arm's level.
    checksum
        SHA-256 of the arrays and their names.
    scalings
        The (mean, standard deviation) learnt by each ``scale`` or ``center`` call, for new data.
    """

    formula: str
    outcome: str
    treatment: str
    y: Floats
    w: Floats
    binary_outcome: bool
    outcome_event: str | None
    dose: bool
    contrast: tuple[str, str] | None
    X: Floats
    columns: tuple[Column, ...]
    n_modifiers: int
    variables: dict[str, tuple[int, ...]]
    adjust_only: dict[str, tuple[int, ...]]
    terms: dict[str, tuple[str, ...]]
    groups: dict[str, tuple[str, ...]]
    weights: Floats | None
    cluster: NDArray[np.int64] | None
    propensity: Floats | None
    weights_name: str | None
    cluster_name: str | None
    index: pd.Index
    n_read: int
    left_out: dict[str, int]
    left_out_by_arm: dict[str, int]
    labels: dict[str, str]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    checksum: str
    scalings: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.y)

    @property
    def categorical(self) -> NDArray[np.bool_]:
        """Which columns of ``X`` are unordered factors."""
        return np.array([c.levels is not None and not c.ordered for c in self.columns], dtype=bool)

    def label(self, name: str) -> str:
        """Return the display name of a column or term: its label, or else the name itself."""
        return self.labels.get(name, name)
