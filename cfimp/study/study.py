"""The checked and encoded study that every later stage reads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfimp.base.arrays import Codes, Columns, Floats, Mask
from cfimp.base.compatibility import CURRENT, Edition, Lasting

MAX_DISCRETE_VALUES = 20  # a number with more values than this is close enough to continuous
#: The keys of ``left_out`` that count rows which lack a value, by what they lack.
MISSING_REASONS = {
    role: f"missing {role}" for role in ("treatment", "outcome", "weight", "cluster", "stratum")
}
MISSING_REASONS["subset"] = "missing value in the subset's condition"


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

    def is_discrete(self, values: Floats) -> bool:
        """Say whether this column, with these values, is a factor or a number with few values."""
        return self.levels is not None or len(np.unique(values[~np.isnan(values)])) <= MAX_DISCRETE_VALUES

    def subgroups(self, values: Floats) -> Iterator[tuple[str | float | None, Mask]]:
        """Yield None with the rows that lack a value, and each value of a discrete column with its rows."""
        yield None, np.isnan(values)
        if self.is_discrete(values):
            for value in np.unique(values[~np.isnan(values)]):
                yield self.levels[int(value)] if self.levels else float(value), values == value


class Feature(NamedTuple):
    """A numeric covariate, whose ``level`` is empty, or the indicator of one level of a factor."""

    column: str
    level: str
    values: Floats


@dataclass(frozen=True, eq=False)
class Study(Lasting):
    """The rows used, as arrays, with their names and what was decided on the way.

    Attributes
    ----------
    outcome, treatment, y, w
        The names of the outcome and the treatment, and their values as numbers.
    outcome_kind, treatment_kind
        The keys of their classes in `cfimp.designs`.
    binary_outcome, outcome_event, dose, contrast
        What those classes record: the value of a binary outcome that is coded 1, and the (treated,
        control) levels of two arms. Users may read these; the package asks the design instead.
    arms, arm_chances
        With a reference arm, the levels of all arms. Until the study is divided into contrasts, also any
        probabilities that the user gave, by row and arm.
    scale
        ``"difference"`` or ``"ratio"``: the scale on which the effect's variation is measured.
    X, columns, n_modifiers
        Covariates, NaN where missing, factors as codes. The first ``n_modifiers`` columns are the
        modifiers and the rest are for adjustment only.
    variables, adjust_only
        Each variable's columns of ``X``.
    terms, groups
        The variables behind each row of the importance table, and behind each group.
    weights, cluster, propensity
        Weights with mean 1, cluster codes from 0, and known probabilities of treatment.
    supplied_propensity
        Probabilities of treatment that the user estimated. ``propensity`` is then None.
    strata, strata_names, strata_units
        Codes from 0 of the strata within which treatments are compared, and the columns that define them.
        If small strata are kept whole, ``strata_units`` has the units that result.
    subset
        The condition that the rows had to meet.
    y_seen
        If some outcomes are not known, those that are, and NaN for the rest. Once the study is fitted, ``y``
        is then an adjusted outcome, which has the mean that the full outcome would have had.
    time, status, horizon, surv_names
        For a time to an event: each row's time, and 0 if it was censored then, 1 for the event or 2 for a
        competing one; the time up to which effects are measured; and the arguments of ``Surv`` as written,
        with the columns that they read.
    benefit, treatment_type
        Whether a ``"higher"`` or a ``"lower"`` outcome is better, if that is known; and whether the data has
        the treatment as a ``"number"``, a ``"boolean"`` or ``"text"``.
    lookalikes
        The data's columns that look like a follow-up ``"time"`` or its ``"status"``.
    loss_predictors
        The covariates that predict which rows were left out for a missing outcome.
    repeating_ids
        Columns of the data that seem to label people or sites with several rows, though no cluster says so.
    edition
        The version that made the fit, whose way of computing its tables is kept.
    index, n_read, left_out, left_out_by_arm
        Labels of the rows used, the number of rows read, and the rows left out: by reason, and, where
        they belong to a compared arm, by that arm's level.
    labels, level_labels, dates
        Display names of columns and of their values; and the covariates that are days since 1970.
    checksum
        SHA-256 of the arrays and their names.
    scalings
        What calls such as ``scale`` and ``cut`` learnt from the fitted rows, for new data.
    """

    formula: str
    outcome: str
    treatment: str
    y: Floats
    w: Floats
    outcome_kind: str
    treatment_kind: str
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
    binary_outcome: bool = False
    outcome_event: str | None = None
    dose: bool = False
    contrast: tuple[str, str] | None = None
    strata: Codes | None = None
    strata_names: tuple[str, ...] = ()
    strata_units: Codes | None = None
    supplied_propensity: Floats | None = None
    subset: str | None = None
    repeating_ids: tuple[str, ...] = ()
    edition: Edition = CURRENT
    y_seen: Floats | None = None
    time: Floats | None = None
    status: Codes | None = None
    horizon: float | None = None
    surv_names: dict[str, str] = field(default_factory=dict)
    lookalikes: dict[str, str] = field(default_factory=dict)
    loss_predictors: tuple[str, ...] = ()
    benefit: str | None = None
    treatment_type: str = "text"
    arms: tuple[str, ...] = ()
    arm_chances: Floats | None = None
    scale: str = "difference"
    level_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    dates: tuple[str, ...] = ()

    @property
    def better(self) -> int:
        """The sign of an effect that is a benefit; 1 if that is not known."""
        return -1 if self.benefit == "lower" else 1

    @property
    def contrasts(self) -> int:
        """The number of arms that are compared with a reference or a control."""
        return max(len(self.arms) - 1, 1)

    @property
    def seen(self) -> Floats:
        """The outcomes that are known, and NaN for the rest."""
        return self.y if self.y_seen is None else self.y_seen

    @property
    def given_propensity(self) -> Floats | None:
        """The probabilities of treatment that the user gave, whether known or estimated."""
        return self.supplied_propensity if self.propensity is None else self.propensity

    @property
    def units(self) -> Codes | None:
        """The independent units, which folds and standard errors keep whole; None if they are the rows."""
        return self.cluster if self.strata_units is None else self.strata_units

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.y)

    @property
    def categorical(self) -> NDArray[np.bool_]:
        """Which columns of ``X`` are unordered factors."""
        return np.array([c.levels is not None and not c.ordered for c in self.columns], dtype=bool)

    def as_stored(self, levels: Sequence[str]) -> list[Any]:
        """Return levels of the treatment as the data has them: numbers, booleans or text."""
        if self.treatment_type == "boolean":
            return [level == "True" for level in levels]
        return pd.to_numeric(list(levels)).tolist() if self.treatment_type == "number" else list(levels)

    def label(self, name: str) -> str:
        """Return the display name of a column or term: its label, or else the name itself."""
        return self.labels.get(name, name)

    def is_unnamed_group(self, term: str) -> bool:
        """Say whether a term is a group that is known only by its members."""
        return term in self.groups and term == group_name(self.groups[term])

    def columns_of(self, variables: Iterable[str]) -> Columns:
        """Return the columns that are dropped with these variables."""
        return tuple(sorted({column for variable in variables for column in self.variables[variable]}))

    @property
    def tested_columns(self) -> list[Columns]:
        """The columns of every term, and of every variable on its own."""
        terms = [*self.terms.values(), *((variable,) for variable in self.variables)]
        return list(dict.fromkeys(map(self.columns_of, terms)))

    def features(self) -> Iterator[Feature]:
        """Yield each numeric covariate, and an indicator of each level of each factor."""
        for column, values in zip(self.columns, self.X.T, strict=True):
            if column.levels is None:
                yield Feature(column.name, "", values)
            for code, level in enumerate(column.levels or ()):
                yield Feature(column.name, level, np.where(np.isnan(values), np.nan, values == code))


def group_name(members: Iterable[str]) -> str:
    """Return the name of a group that the user did not name, as a formula writes it: ``(a + b)``."""
    return f"({' + '.join(members)})"
