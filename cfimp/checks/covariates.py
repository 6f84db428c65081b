"""Covariates that are not what the formula, or the method, takes them to be."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cfimp.base.fact import Fact
from cfimp.results import Results
from cfimp.study.association import associations, dummy_sets

CORRELATED = 0.7  # a proxy this close hides half of a linear modifier's importance


@dataclass(frozen=True)
class CorrelatedModifiers(Fact):
    """Pairs of modifiers and their association. They may be ``grouped``."""

    code = "correlated_inputs"
    pairs: tuple[tuple[str, str, float], ...]
    grouped: bool


@dataclass(frozen=True)
class DiscreteModifiers(Fact):
    """The modifiers that are factors or have few values."""

    code = "discrete_inputs"
    names: tuple[str, ...]


@dataclass(frozen=True)
class DummyColumns(Fact):
    """Sets of 0/1 modifiers that code one factor."""

    code = "dummy_columns"
    sets: tuple[tuple[str, ...], ...]
    grouped: bool


@dataclass(frozen=True)
class AdjustOnly(Fact):
    """The covariates that are adjusted for and not ranked."""

    code = "adjust_only"
    names: tuple[str, ...]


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
        yield CorrelatedModifiers(tuple(apart or together), not apart)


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
        yield DummyColumns(tuple(sets), groups.issuperset(map(frozenset, sets)))


def adjust_only(results: Results) -> Iterator[Fact]:
    """Record the formula's third part."""
    if results.study.names.adjust_only:
        yield AdjustOnly(tuple(results.study.names.adjust_only))
