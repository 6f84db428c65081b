"""Everything that is costly to compute, from which a `Fit` derives the rest."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cfimp.estimate.centering import Centering
from cfimp.estimate.importance import Importances
from cfimp.estimate.sequential import Sequential
from cfimp.forest import Sample, Settings
from cfimp.inputs.record import Study

Columns = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Results:
    """Arrays and plain values only. Without inference there is no ``debiased`` and no ``shapley``."""

    study: Study
    settings: Settings
    centering: Centering
    centering_name: str
    effects: np.ndarray
    split_frequency: np.ndarray
    importances: Importances
    sequential: Sequential | None
    debiased: dict[Columns, tuple[float, float]] | None
    shapley: dict[str, dict[str, float]]
    call: str
    versions: dict[str, str]


def columns_of(study: Study, variables: Iterable[str]) -> Columns:
    """Return the columns that are dropped with these variables."""
    return tuple(sorted({column for variable in variables for column in study.variables[variable]}))


def tested_columns(study: Study) -> list[Columns]:
    """Return the columns of every term, and of every variable on its own."""
    rows = [*study.terms.values(), *((variable,) for variable in study.variables)]
    return list(dict.fromkeys(columns_of(study, variables) for variables in rows))


def modifier_sample(study: Study) -> Sample:
    """Return the modifiers, as the causal forests read them."""
    count = study.n_modifiers
    return Sample(study.X[:, :count], study.categorical[:count], study.weights, study.cluster)
