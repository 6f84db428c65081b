"""Reading the columns that say how rows were sampled and assigned."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from cfimp.base.arrays import Codes, Floats
from cfimp.base.errors import CfimpError, Mistakes
from cfimp.base.names import level_name, listing, suggestion
from cfimp.base.weighted import joint_codes, unit_codes, varies_within
from cfimp.columns.codes import checked_missing
from cfimp.columns.identifiers import PERSON_NAME
from cfimp.columns.scope import NUMERIC, Scope
from cfimp.columns.values import MAX_DISCRETE_VALUES, Values, rows_phrase
from cfimp.formula.parser import Formula
from cfimp.study.ranges import LEAST_NAMED
from cfimp.study.study import Study

MIN_CLUSTERS = 4  # a tree draws half of the clusters, and halves them again for honesty
MAX_SITES = 200  # strata or clusters whose labels a fit keeps
EQUAL = "equal"  # as a propensity: every arm has the same chance
MAX_COUNTED = 5_000_000  # people; each gets a row
ROWS_PER_CHANCE = 100
WEIGHT_BITS = 32  # nine digits: more than any weight means, and coarser than the error of rescaling it


def _require_column(scope: Scope, argument: str, name: object) -> None:
    """Check that an argument, if given, names a column."""
    if name is None:
        return
    if not isinstance(name, str):
        raise CfimpError(f"{argument} must be the name of a column, not {type(name).__name__}.")
    try:
        scope.require(name)
        scope.refuse_repeated(name)
    except CfimpError as error:
        raise CfimpError(f"Cannot use {argument}={name!r}. {error}") from None


def _numbers(scope: Scope, argument: str, name: str) -> Floats:
    if (data := scope.read(name).numbers()) is None:
        raise CfimpError(f"The {argument} column {name!r} must hold numbers, but holds text.")
    return data


def read_weights(scope: Scope, name: str) -> Floats:
    """Return the weights as given, NaN where missing."""
    weights = _numbers(scope, "weights", name)
    if (weights < 0).any():
        raise CfimpError(
            f"The weights {name!r} are negative in {rows_phrase(scope.index, weights < 0)}. "
            "Sampling weights must be zero or more."
        )
    if not (weights > 0).any():
        raise CfimpError(f"The weights {name!r} are all zero or missing, so no row is left.")
    return weights


def normalize_weights(weights: Floats) -> Floats:
    """Scale to mean 1, after a rounding that keeps the weights' unit from breaking ties between splits."""
    mantissa, exponent = np.frexp(weights / weights.max())
    rounded = np.ldexp(np.round(mantissa * 2.0**WEIGHT_BITS), exponent - WEIGHT_BITS)
    return rounded / rounded.mean()


def expanded(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return a frame with a row for each person, given the column that counts those of each row."""
    scope = Scope(frame, None)
    counts = _numbers(scope, "frequency", name)
    if (bad := ~((counts >= 0) & (counts % 1 == 0))).any():
        raise CfimpError(
            f"The frequency {name!r} is missing, negative or not a whole number in "
            f"{rows_phrase(scope.index, bad)}. Correct it. If these are sampling weights, give them as "
            "weights=."
        )
    if (total := counts.sum()) > MAX_COUNTED:
        raise CfimpError(
            f"The frequency {name!r} adds up to {total:,.0f} people; the limit is {MAX_COUNTED:,}."
        )
    return frame.iloc[np.repeat(np.arange(len(frame)), counts.astype(int))]


def is_known(chances: Floats) -> bool:
    """Say whether chances of treatment have the few values of a design, and not the many of an estimate."""
    return len(np.unique(chances, axis=0)) <= max(MAX_DISCRETE_VALUES, len(chances) / ROWS_PER_CHANCE)


def read_labels(scope: Scope, name: str) -> Floats:
    """Return a code for each row's cluster or stratum, NaN where missing."""
    series = scope.series(name)
    if types.is_integer_dtype(series.dtype):  # long identifiers would run together as floats
        codes = pd.factorize(series, sort=True)[0]
        return np.where(codes < 0, np.nan, codes)
    return scope.read(name, parsing="factor").data


def code_clusters(clusters: Floats, name: str) -> NDArray[np.int64]:
    """Number the clusters of the rows used from 0, and check that there are enough."""
    distinct, codes = np.unique(clusters, return_inverse=True)
    if len(distinct) < MIN_CLUSTERS:
        raise CfimpError(
            f"Too few clusters: {name!r} has {len(distinct)}, and at least {MIN_CLUSTERS} are needed. "
            "If these labels repeat within a survey's design strata, name those in survey_strata=. "
            "Otherwise use "
            "it as a covariate instead."
        )
    return codes.astype(np.int64)


def read_propensity(scope: Scope, propensity: float | str) -> Floats:
    """Return the given probability of treatment for each row used."""
    if isinstance(propensity, str):
        known = _numbers(scope, "propensity", propensity)
        if (bad := ~((known > 0) & (known < 1))).any():
            raise CfimpError(
                f"The propensity {propensity!r} is missing or not strictly between 0 and 1 in "
                f"{rows_phrase(scope.index, bad)}. Correct these rows or leave them out."
            )
        return known.copy()
    return np.full(len(scope.rows), float(propensity))


def named_sites(scope: Scope, names: Iterable[str]) -> dict[str, Values]:
    """Return those of some columns of labels that have few levels, and do not name people."""
    sites = {}
    for name in names:
        column = scope.series(name)
        if not PERSON_NAME.fullmatch(name) and column.nunique() <= min(MAX_SITES, len(column) / LEAST_NAMED):
            codes, levels = pd.factorize(
                column.map(level_name) if column.dtype == object else column, sort=True
            )
            sites[name] = Values(codes.astype(float), tuple(map(level_name, levels)))
    return sites


@dataclass(frozen=True)
class SamplingArguments:
    """The arguments of `cfimp.fit` that say which rows count, and how they were sampled and assigned."""

    weights: str | None = None
    cluster: str | None = None
    strata: str | Sequence[str] | None = None
    survey_strata: str | None = None
    prevalence: float | None = None
    subset: str | None = None
    propensity: float | str | Mapping[Any, float | str] | None = None
    propensity_known: bool | None = None
    id: str | None = None
    frequency: str | None = None
    matched: bool | None = None
    missing: Any = None

    @property
    def weights_name(self) -> str | None:
        """The column of the weights, which may be written within ``numeric()``."""
        declared = isinstance(self.weights, str) and NUMERIC.fullmatch(self.weights)
        return declared[1].strip("` ") if declared else self.weights

    @property
    def strata_names(self) -> tuple[str, ...]:
        """The columns of the strata, each once."""
        if isinstance(self.strata, list | tuple | pd.Index) and all(isinstance(s, str) for s in self.strata):
            return tuple(dict.fromkeys(self.strata))
        if self.strata is not None and not isinstance(self.strata, str):
            raise CfimpError(
                f"strata must be a column's name or a list of names, not {type(self.strata).__name__}."
            )
        return () if self.strata is None else (self.strata,)

    def follows_strata(self, scope: Scope) -> bool:
        """Say whether the propensity is each stratum's share treated, and not a column called strata."""
        return (
            isinstance(self.propensity, str)
            and self.propensity == "strata"
            and (bool(self.strata_names) or not scope.has("strata"))
        )

    def joined_with(self, formula: Formula) -> SamplingArguments:
        """Return these arguments, with the columns of the formula's ``strata()`` and ``cluster()``."""
        if formula.cluster is not None and self.cluster not in (None, formula.cluster):
            raise CfimpError(
                f"The formula has cluster({formula.cluster}), but the call has cluster={self.cluster!r}. "
                "Give one cluster: the larger, if one lies within the other."
            )
        return replace(
            self, strata=(*self.strata_names, *formula.strata), cluster=self.cluster or formula.cluster
        )

    def check(self, scope: Scope, mistakes: Mistakes, by_arm: bool = False) -> None:
        """Record each argument that names no column or has no usable value. `by_arm`: with a reference."""
        columns = [
            ("weights", self.weights_name),
            *((name, getattr(self, name)) for name in ("cluster", "survey_strata", "id", "frequency")),
        ]
        with mistakes.collect():
            for name in filter(None, map(str, checked_missing(self.missing))):
                if not scope.has(name):
                    raise CfimpError(
                        f"missing names {name!r}, which is no column. {suggestion(name, scope.positions)}"
                    )
        with mistakes.collect():
            columns += [("strata", name) for name in self.strata_names]
        chances = []
        with mistakes.collect():
            chances = [] if self.follows_strata(scope) else self._chances(mistakes, by_arm)
        columns += [("propensity", chance) for chance in chances if isinstance(chance, str)]
        if not all(isinstance(p, str) or (isinstance(p, numbers.Real) and 0 < float(p) < 1) for p in chances):
            mistakes.add("propensity must be a number strictly between 0 and 1, or the name of a column.")
        for argument, column in columns:
            with mistakes.collect():
                _require_column(scope, argument, column)
        share = self.prevalence
        if share is not None and not (isinstance(share, numbers.Real) and 0 < float(share) < 1):
            mistakes.add(
                "prevalence must be the share of cases in the source population, strictly between 0 and 1, "
                f"such as 0.02 for 2%, not {share!r}."
            )
        if not isinstance(self.subset, str | None):
            mistakes.add(
                "subset must be a condition written as text, such as 'age >= 50', not "
                f"{type(self.subset).__name__}."
            )
        for name in ("propensity_known", "matched"):
            if not isinstance(value := getattr(self, name), bool | np.bool_ | None):
                mistakes.add(f"{name} must be True or False, not {value!r}.")
        if self.propensity_known is False and not any(isinstance(chance, str) for chance in chances):
            mistakes.add(
                "propensity_known=False describes a column of your own estimates. Name it in propensity=."
            )

    def _chances(self, mistakes: Mistakes, by_arm: bool) -> list[Any]:
        """Return each number or column that `propensity` gives."""
        given = self.propensity
        if given is None or (by_arm and isinstance(given, str) and given == EQUAL):
            return []
        if by_arm != isinstance(given, Mapping):
            mistakes.add(
                f"With reference=, propensity must be {EQUAL!r}, or a dict with each arm's number or column."
                if by_arm
                else "propensity as a dict by arm needs reference=. For two arms, give one number or column."
            )
            return []
        return list(given.values()) if isinstance(given, Mapping) else [given]


def units_in(strata: Codes, cluster: np.ndarray | None) -> Floats:
    """Return the number of units in each row's stratum."""
    first = np.unique(unit_codes(len(strata), cluster), return_index=True)[1]
    return np.bincount(strata[first], minlength=strata.max() + 1)[strata].astype(float)


def units_drawn(strata: Floats, cluster: Floats | None) -> Floats:
    """Do the same for codes that are NaN where missing. A row that lacks either has 0."""
    known, counts = ~np.isnan(strata if cluster is None else cluster), np.zeros(len(strata))
    if known.any():
        counts[known] = units_in(joint_codes(strata[known]), None if cluster is None else cluster[known])
    return counts


def with_survey_units(study: Study) -> Study:
    """Count the study's own units in each design stratum, and note those that have only one."""
    sampling = study.sampling
    if sampling.survey_strata is None or sampling.survey_units is None:
        return study
    strata, name = sampling.survey_strata, sampling.survey_name
    if sampling.units is not None and varies_within(strata, sampling.units).any():
        raise CfimpError(
            f"Some small strata of {listing(study.strata_names)} cross the design strata of {name!r}, so "
            f"they "
            "cannot be kept whole within those. Leave out survey_strata=, which errs toward wider intervals."
        )
    counts = sampling.survey_units - units_in(strata, sampling.cluster) + units_in(strata, sampling.units)
    if counts.max() < 2:
        raise CfimpError(
            f"Each design stratum of {name!r} has a single sampling unit, so none shows any variance. If "
            f"these "
            "are the clusters, give them as cluster=. Otherwise merge strata in pairs."
        )
    study = replace(study, sampling=replace(sampling, survey_units=counts))
    if lonely := len(np.unique(strata[counts == 1])):
        return study.noting(
            f"In {lonely:,} of the design strata of {name!r}, there is a single sampling unit. Each of those "
            "was compared with the mean of the whole study, which errs toward wider intervals."
        )
    return study
