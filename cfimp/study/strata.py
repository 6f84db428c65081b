"""Strata: groups of rows within which treatments are compared, and which no learner is asked to learn.

A learner never sees the level of a held-out cluster, and sees too little of a small level. With pairs it
does worse: one member tells it the other's treatment. So each stratum's own mean is taken out instead.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.base.weighted import (
    effective_units,
    group_means,
    joined_units,
    joint_codes,
    unit_codes,
    varies_within,
)
from cfimp.study.sampling import MIN_CLUSTERS
from cfimp.study.study import Study

# A factor has few rows a level if it has this many levels, and their mean size is at most the lesser of
# MAX_LEVEL_ROWS and ROWS_PER_LEVEL times their number: 30 rows for 10 levels, and 100 from 34 levels.
MIN_LEVELS, ROWS_PER_LEVEL, MAX_LEVEL_ROWS = 10, 3, 100
# Clusters that are treated whole count in place of their rows. A study may have few, and so few such levels.
MIN_LEVELS_OF_CLUSTERS = 3
# Taking out the mean of k units correlates their residuals by -1 / (k - 1). Up to this k, that is enough
# to mislead a test, so the stratum is kept whole.
SMALL_STRATUM = 12
LARGE_STRATUM = 50  # rows; from here on, a stratum's mean owes little to any one of them
MIN_UNITS = 20  # keeping strata whole must leave this many units, or intervals would be needlessly wide
MIN_COMPARED = 20  # rows in strata where the treatment varies
MIN_WITHIN_SHARE = 0.25  # of the treatment's variance; with less inside clusters, they were treated whole
BALANCED = 0.1  # of the variance that chance would give the clusters' shares treated
# The effective rows that the median row's stratum needs. See benchmarks/sweep.py.
LEAST_WORTH = 3.0
KEPT_BY_CROSSING = 0.8  # a further factor joins the strata only if this share of those rows remains


def with_strata(study: Study) -> Study:
    """Return the study with the units that follow from its strata, and with more strata where it needs them.

    Those are the `unlearnable_factors`, and any groups that may confound. Such a factor is the cluster if its
    levels were treated whole.
    """
    for name, values in unlearnable_factors(study).items():
        codes = joint_codes(values)
        has_units = study.sampling.cluster is not None or study.sampling.survey_strata is not None
        if not has_units and not varies_within(study.w, codes).any():
            study = study.noting(f"The levels of {name!r} were treated whole, so they are the clusters.")
            study = replace(study, sampling=replace(study.sampling, cluster=codes, cluster_name=name))
    strata, names, wider = study.sampling.strata, study.strata_names, None
    if strata is not None and not can_compare(study, strata):
        _refuse(study, strata)
    factors = unlearnable_factors(study)
    for name, values in (factors | _confounding_groups(study)).items():
        finer = joint_codes(values) if strata is None else joint_codes(strata, values)
        if strata is not None and finer.max() == strata.max() and name not in factors:
            continue
        before = 0 if strata is None else _compared(study, strata).sum()
        if can_compare(study, finer) and _compared(study, finer).sum() >= KEPT_BY_CROSSING * before:
            if name == study.sampling.cluster_name and name not in factors:
                wider = np.zeros(study.n, int) if strata is None else strata
            strata, names = finer, tuple(dict.fromkeys((*names, name)))
    return _within(study, strata, names, wider)


def across_clusters(study: Study) -> Study:
    """Return the study in its wider strata."""
    names = tuple(name for name in study.strata_names if name != study.sampling.cluster_name)
    return _within(study, study.sampling.wider_strata if names else None, names, None)


def _within(study: Study, strata: Codes | None, names: tuple[str, ...], wider: Codes | None) -> Study:
    units = None if strata is None else _whole_strata(study, strata)
    sampling = replace(
        study.sampling, strata=strata, strata_names=names, strata_units=units, wider_strata=wider
    )
    return replace(study, sampling=sampling)


def unlearnable_factors(study: Study) -> dict[str, Floats]:
    """Return the covariates that are the cluster, lie within clusters or have few units a level.

    The one with most levels comes first. A factor that labels single rows is an identifier, and not one.
    """
    found = {}
    for column, values in zip(study.names.columns, study.X.T, strict=True):
        if column.levels is None and column.name != study.sampling.cluster_name:
            continue
        codes = joint_codes(values)
        sizes = np.bincount(codes)
        nested = study.sampling.cluster is not None and not varies_within(study.sampling.cluster, codes).any()
        if (nested or _has_small_levels(study, codes)) and (sizes == 1).sum() <= study.n / 2:
            alone = sum(other.variable == column.variable for other in study.names.columns) == 1
            found[column.variable if alone else column.name] = len(sizes), values
    return {name: found[name][1] for name in sorted(found, key=lambda name: -found[name][0])}


def _confounding_groups(study: Study) -> dict[str, Floats]:
    """Return the people whose treatment changes, or else the clusters within which it was not randomised.

    Those that are treated more may differ in what no covariate shows, and a test would miss a moderate bias.
    There is none to fear if their shares treated were made alike, as by matching.
    """
    sampling, found = study.sampling, {}
    for name, codes in ((sampling.cluster_name, sampling.cluster), (sampling.id_name, sampling.person)):
        if name is None or codes is None or codes.max() + 1 == study.n:
            continue
        arms = study.design.treatment.every_arm
        w = np.column_stack([1.0 * (study.w == arm.code) for arm in arms] or [study.w])
        total, count = np.sum((w - w.mean(axis=0)) ** 2), codes.max() + 1
        within = np.sum((w - group_means(w, codes, np.ones(study.n))) ** 2) / total
        left, between = within * (study.n - 1) / (study.n - count), (1 - within) * (study.n - 1) / (count - 1)
        # Under uneven weights, a small cluster is worth too few rows to compare.
        is_thin = (
            varies_within(study.row_weights, codes).any()
            and np.median(Strata(codes, study.row_weights).worth) < LEAST_WORTH
        )
        may_confound = sampling.propensity is None and between > BALANCED and not is_thin
        # If most rows are alone, to compare within would leave out most of the study.
        has_company = np.median(np.bincount(codes)[codes]) > 1
        if left > MIN_WITHIN_SHARE and has_company and (may_confound or codes is sampling.person):
            found = {name: codes.astype(float)}
    return found


def _has_small_levels(study: Study, codes: Codes) -> bool:
    """Say whether a factor's levels have few rows, or few of the clusters that were treated whole."""
    levels, cluster = codes.max() + 1, study.sampling.cluster
    units, least = study.n, MIN_LEVELS
    if cluster is not None and not varies_within(joint_codes(codes, study.w), cluster).any():
        units, least = len(np.unique(cluster)), MIN_LEVELS_OF_CLUSTERS
    return bool(levels >= least and units / levels <= min(ROWS_PER_LEVEL * levels, MAX_LEVEL_ROWS))


def stratum_columns(study: Study) -> Mask:
    """Return the covariates that the strata stand for."""
    return np.array(
        [
            study.sampling.strata is not None
            and not {column.name, column.variable}.isdisjoint(study.strata_names)
            and not varies_within(joint_codes(values), study.sampling.strata).any()
            for column, values in zip(study.names.columns, study.X.T, strict=True)
        ]
    )


class Strata(NamedTuple):
    """Each row's stratum, and its weight in that stratum's means."""

    codes: Codes
    weights: Floats

    def means(self, values: Floats) -> Floats:
        """Return, for each row, the mean of its stratum."""
        return group_means(values, self.codes, self.weights)

    def within(self, values: Floats) -> Floats:
        """Return values less the mean of their stratum."""
        return values - self.means(values)

    def subset(self, rows: Mask) -> "Strata":
        """Return the strata of some rows."""
        return Strata(self.codes[rows], self.weights[rows])

    def shares(self, cells: Codes | None = None) -> Floats:
        """Return the part of its stratum's weight that each row has, or that its cell has."""
        total = np.bincount(self.codes, self.weights)[self.codes]
        part = self.weights if cells is None else np.bincount(cells, self.weights)[cells]
        return part / np.where(total > 0, total, 1)

    @property
    def worth(self) -> Floats:
        """Kish's effective number of rows in each row's stratum."""
        return 1 / self.means(self.shares())

    def inflation(self, units: Codes | None) -> Floats:
        """Return the leverage correction 1 / sqrt(1 - h), where h is a unit's share of its stratum."""
        cells = np.arange(len(self.codes)) if units is None else joint_codes(self.codes, units)
        share = self.shares(cells)
        # A stratum within one unit loses nothing that the unit's sum had.
        return 1 / np.sqrt(1 - np.where(varies_within(cells, self.codes) & (share < 1), share, 0))


def comparable_rows(w: Floats, strata: Codes, arms: int) -> Mask:
    """Return the rows of the strata in which the treatment varies, and that have each of any `arms`."""
    if arms <= 2:
        return varies_within(w, strata)
    first = np.unique(joint_codes(strata, w), return_index=True)[1]
    return (np.bincount(strata[first]) == arms)[strata]


def _compared(study: Study, strata: Codes) -> Mask:
    return comparable_rows(study.w, strata, len(study.design.treatment.levels))


def can_compare(study: Study, strata: Codes) -> bool:
    """Say whether enough rows lie in strata where the treatment varies, and the outcome varies in any."""
    rows = _compared(study, strata)
    if rows.sum() < MIN_COMPARED or not varies_within(study.y, strata)[rows].any():
        return False
    if study.sampling.cluster is not None and len(np.unique(study.sampling.cluster[rows])) < MIN_CLUSTERS:
        return False
    return bool(rows.sum() - np.unique(study.w[rows], return_counts=True)[1].max() >= MIN_COMPARED / 2)


def _refuse(study: Study, strata: Codes) -> None:
    names, rows = listing(study.strata_names), int(varies_within(study.w, strata).sum())
    if not rows:
        raise CfimpError(
            f"The treatment {study.treatment!r} is constant within every stratum of {names}, so nothing can "
            "be compared within strata. If whole groups were treated together, give them as cluster= and "
            "not as strata."
        )
    if not (varies_within(study.y, strata) & varies_within(study.w, strata)).any():
        raise CfimpError(
            f"The outcome {study.outcome!r} is constant within every stratum of {names} that has two "
            "treatments, so there is no difference to analyse. Check the outcome, or use coarser strata."
        )
    if (whole := int(_compared(study, strata).sum())) < rows:
        raise CfimpError(
            f"Only {whole:,} rows lie in strata of {names} that have all "
            f"{len(study.design.treatment.levels)} arms, which is "
            "too few to compare the arms in one population. Use coarser strata, or compare two arms with "
            "contrast=."
        )
    raise CfimpError(
        f"Too little can be compared within the strata of {names}: the treatment varies within those of only "
        f"{rows:,} rows. It takes {MIN_COMPARED // 2} such rows in each arm, and {MIN_CLUSTERS} clusters if "
        "there are any. Use coarser strata."
    )


def _whole_strata(study: Study, strata: Codes) -> Codes | None:
    """Join the units of each small stratum, unless too few units would be left."""
    units = unit_codes(study.n, study.sampling.cluster)
    first = np.unique(joint_codes(strata, units), return_index=True)[1]
    small = (np.bincount(strata[first]) <= SMALL_STRATUM)[strata]
    count, joined = units.max() + 1, joined_units(units, np.where(small, strata, -1))
    compared = _compared(study, strata)
    if joined.max() + 1 == count or effective_units(np.ones(compared.sum()), joined[compared]) < MIN_UNITS:
        return None
    return joined
