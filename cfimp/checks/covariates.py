"""Covariates that are not what the formula, or the method, takes them to be."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfimp.base.fact import Fact
from cfimp.results import Results
from cfimp.study.association import association_with, associations
from cfimp.study.dummies import dummy_sets
from cfimp.study.parts import MAX_DISCRETE_VALUES, Column

CORRELATED = 0.7  # a proxy this close hides half of a linear modifier's importance
NEAR_COPY = 0.95  # a baseline measurement seldom predicts this well
# Distinct whole numbers that fill this much of their range were counted off, not measured.
IDENTIFIER_DENSITY = 0.5
# "deprivation_index" and "index_year" are measurements, so such words count only alone or after a row's name.
IDENTIFIER_NAME = re.compile(
    r"(^|[\W_])(?i:id|seqn)($|[\W_])|[a-z]I[dD]$"
    r"|^[\W_]*(?i:((row|record|patient|person|subject)[\W_]?)?(row|index|key)|row[\W_](no|num|number))[\W_\d]*$"
)


class NearCopy(NamedTuple):
    """A column's association with the outcome or the treatment, which ``role`` names."""

    role: str
    strength: float


@dataclass(frozen=True)
class SuspectCovariates(Fact):
    """By column, what it nearly copies; None for a column that looks like an identifier."""

    code = "suspect_covariate"
    suspects: dict[str, NearCopy | None]


@dataclass(frozen=True)
class CorrelatedModifiers(Fact):
    """Pairs of modifiers and their association. It is serious if they share no group."""

    code = "correlated_inputs"
    pairs: tuple[tuple[str, str, float], ...]


@dataclass(frozen=True)
class DiscreteModifiers(Fact):
    """The modifiers that are factors or have few values."""

    code = "discrete_inputs"
    names: tuple[str, ...]


@dataclass(frozen=True)
class DummyColumns(Fact):
    """Sets of 0/1 modifiers that code one factor. It is serious if the members also stand alone."""

    code = "dummy_columns"
    sets: tuple[tuple[str, ...], ...]
    grouped: bool


@dataclass(frozen=True)
class AdjustOnly(Fact):
    """The covariates that are adjusted for and not ranked."""

    code = "adjust_only"
    names: tuple[str, ...]


def suspect_covariates(results: Results) -> Iterator[Fact]:
    """Look for identifiers, and for near copies of the outcome or the treatment."""
    study = results.study
    suspects: dict[str, NearCopy | None] = {
        column.name: None
        for column, values in zip(study.names.columns, study.X.T, strict=True)
        if _is_identifier(column, values)
    }
    for role, target, rows in (
        ("outcome", study.y, True),
        ("treatment", study.w, results.basis.data.contrasted),
    ):
        strengths = association_with(study, target, study.row_weights * rows)
        for column, strength in zip(study.names.columns, strengths, strict=True):
            if strength >= NEAR_COPY:
                suspects[column.name] = NearCopy(role, strength)
    if suspects:
        yield SuspectCovariates(suspects, serious=True)


def correlated_modifiers(results: Results) -> Iterator[Fact]:
    """Look for modifiers that can stand in for each other. Pairs that share no group take precedence."""
    table = associations(results.study)
    strength, names = np.triu(table.to_numpy(), 1), list(table.index)
    apart: list[tuple[str, str, float]] = []
    together: list[tuple[str, str, float]] = []
    for i, j in sorted(np.argwhere(strength >= CORRELATED), key=lambda pair: -strength[tuple(pair)]):
        grouped = any({names[i], names[j]} <= set(members) for members in results.study.names.groups.values())
        (together if grouped else apart).append((names[i], names[j], strength[i, j]))
    if apart or together:
        yield CorrelatedModifiers(tuple(apart or together), serious=bool(apart))


def discrete_modifiers(results: Results) -> Iterator[Fact]:
    """Look for modifiers that the proof of consistency does not cover."""
    study = results.study
    first = {name: columns[0] for name, columns in study.variables.items()}
    if names := tuple(name for name, j in first.items() if study.names.columns[j].is_discrete(study.X[:, j])):
        yield DiscreteModifiers(names)


def dummy_columns(results: Results) -> Iterator[Fact]:
    """Look for a factor that was given as one column for each level."""
    study = results.study
    if sets := dummy_sets(study):
        groups = set(map(frozenset, study.names.groups.values()))
        alone = any(name in study.terms for members in sets for name in members)
        yield DummyColumns(tuple(sets), groups.issuperset(map(frozenset, sets)), serious=alone)


def adjust_only(results: Results) -> Iterator[Fact]:
    """Record the formula's third part."""
    if results.study.names.adjust_only:
        yield AdjustOnly(tuple(results.study.names.adjust_only))


def _is_identifier(column: Column, values: np.ndarray) -> bool:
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
