"""The keywords of `cfimp.fit`, for type checkers."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict


class FitOptions(TypedDict, total=False):
    """All but ``reference``, which decides the type of the result."""

    trees: int | None
    seed: int
    centering: Any
    inference: bool
    propensity: float | str | Mapping[Any, float | str] | None
    propensity_known: bool | None
    frequency: str | None
    id: str | None
    matched: bool | None
    missing: Sequence[Any] | Mapping[str, Any] | None
    weights: str | None
    cluster: str | None
    strata: str | Sequence[str] | None
    survey_strata: str | None
    prevalence: float | None
    imputation: str | None
    subset: str | None
    contrast: Sequence[object] | None
    scale: str
    horizon: float | None
    measure: str
    missing_outcome: str
    benefit: str | None
    target: str | None
    groups: Mapping[str, Sequence[str]] | str | None
    labels: Mapping[str, str] | None
    level_labels: Mapping[str, Mapping[Any, str]] | None
    context: Mapping[str, Any] | None
    threads: int | None
    executor: Any
    progress: bool | str
    min_node_size: int | None
    mtry: int | None
    sample_fraction: float | None
    honesty_fraction: float
    alpha: float
