"""The typed parts of a study: its names, how it was sampled, and where it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from cfimp.base.arrays import Codes, Columns, Floats
from cfimp.columns.values import Column

OVERALL = "overall"  # the member of a family that is each person's mean over the visits
#: The keys of ``left_out`` that count rows which lack a value, by what they lack.
MISSING_REASONS = {
    role: f"missing {role}"
    for role in ("treatment", "outcome", "weight", "cluster", "stratum", "survey stratum", "id", "confounder")
}
MISSING_REASONS["subset"] = "missing value in the subset's condition"


@dataclass(frozen=True)
class Names:
    """What everything is called, and how new rows are read. It holds no row's values.

    Attributes
    ----------
    formula, outcome, treatment
        The formula, and the names of its first two parts.
    treatment_type
        Whether the data has the treatment as a ``"number"``, a ``"boolean"`` or ``"text"``.
    columns, n_modifiers
        The columns of the covariates. The first ``n_modifiers`` are the modifiers, and the rest are for
        adjustment only.
    variables, adjust_only
        Each variable's columns.
    terms, groups
        The variables behind each row of the importance table, and behind each group.
    labels, level_labels, dates
        Display names of columns and of their values; and the covariates that are days since 1970.
    scalings
        What calls such as ``scale`` and ``cut`` learnt from the fitted rows.
    missing
        The codes for a missing value, by column.
    """

    formula: str
    outcome: str
    treatment: str
    treatment_type: str
    columns: tuple[Column, ...]
    n_modifiers: int
    variables: dict[str, Columns]
    adjust_only: dict[str, Columns]
    terms: dict[str, tuple[str, ...]]
    groups: dict[str, tuple[str, ...]]
    labels: dict[str, str]
    level_labels: dict[str, dict[str, str]]
    dates: tuple[str, ...]
    scalings: dict[str, tuple[float, float]]
    missing: dict[str, tuple[str, ...]]

    def as_stored(self, levels: Sequence[str]) -> list[Any]:
        """Return levels of the treatment as the data has them: numbers, booleans or text."""
        if self.treatment_type == "boolean":
            return [level == "True" for level in levels]
        return pd.to_numeric(list(levels)).tolist() if self.treatment_type == "number" else list(levels)


@dataclass(frozen=True)
class Member:
    """A study's place in a family of outcomes or visits.

    ``level`` is ``"outcome"`` or ``"visit"``, and ``key`` is its own among the ``keys``. ``formula`` is that
    of the whole family. With visits, ``column`` labels them, and ``outcome`` labels what is measured at each.
    """

    level: str
    key: str
    keys: tuple[str, ...]
    formula: str
    column: str = ""
    outcome: str = ""


@dataclass(frozen=True, eq=False)
class Uptake:
    """With an instrument: the treatment's ``name``, its treated ``level``, and whether each row has ``taken``
    it.

    ``formula`` is the user's. The study's own has the instrument in the treatment's place.
    """

    name: str
    level: str
    formula: str
    taken: Floats


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the rows were sampled, and their treatments assigned.

    Attributes
    ----------
    weights, cluster, weights_name, cluster_name
        Sampling weights with mean 1, cluster codes from 0, and the columns that they came from.
    strata, strata_names, strata_units
        Codes from 0 of the strata within which treatments are compared, and the columns that define them.
        If small strata are kept whole, ``strata_units`` has the units that result.
    propensity, supplied_propensity
        Probabilities of treatment that are known by design; or else, that the user estimated.
    arm_chances
        Until a study of several arms is divided into contrasts, any given probabilities by row and arm.
    survey_strata, survey_units, survey_name
        Codes from 0 of the strata within which units were drawn; the number drawn in each row's own, which
        counts those with no row left; and the column that defines them.
    prevalence
        The share of cases in the source population, to which ``weights`` restore a case-control sample.
    person, id_name, frequency_name
        Codes from 0 of the people, and the column that names them; and any that counted the rows.
    wider_strata
        If the clusters divide the strata though the user did not ask for that, the strata without them.
    matched
        Whether cases were matched with controls, if the user said.
    site_levels, sites
        The levels of each column of the strata or clusters that has few enough to name; and their codes.
    """

    weights: Floats | None = None
    cluster: Codes | None = None
    weights_name: str | None = None
    cluster_name: str | None = None
    strata: Codes | None = None
    strata_names: tuple[str, ...] = ()
    strata_units: Codes | None = None
    propensity: Floats | None = None
    supplied_propensity: Floats | None = None
    arm_chances: Floats | None = None
    survey_strata: Codes | None = None
    survey_units: Floats | None = None
    survey_name: str | None = None
    prevalence: float | None = None
    person: Codes | None = None
    id_name: str | None = None
    frequency_name: str | None = None
    wider_strata: Codes | None = None
    matched: bool | None = None
    site_levels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    sites: Floats | None = None

    @property
    def given_propensity(self) -> Floats | None:
        """The probabilities of treatment that the user gave, whether known or estimated."""
        return self.supplied_propensity if self.propensity is None else self.propensity

    @property
    def units(self) -> Codes | None:
        """The independent units, which folds and standard errors keep whole; None if they are the rows."""
        return self.cluster if self.strata_units is None else self.strata_units


@dataclass(frozen=True, eq=False)
class Provenance:
    """Where the rows came from, and what was noticed in the data while it was at hand.

    Attributes
    ----------
    index, n_read, subset
        Labels of the rows used, the number of rows read, and the condition that they had to meet.
    left_out, left_out_by_arm
        The rows left out: by reason, and, where they belong to a compared arm, by that arm's level.
    notes, warnings
        What was decided in reading the input; and any faults that were not mended.
    copies, imputed
        The number of imputed copies, of which this study is one; and by column, the rows that differ in them.
    checksum
        SHA-256 of the arrays and their names.
    """

    index: pd.Index
    n_read: int
    subset: str | None
    left_out: dict[str, int]
    left_out_by_arm: dict[str, int]
    notes: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    checksum: str = ""
    copies: int = 1
    imputed: dict[str, int] = field(default_factory=dict)
