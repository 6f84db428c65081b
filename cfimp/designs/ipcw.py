"""What an outcome that is censored or missing asks of the learners, and the model that they return.

Inverse-probability-of-censoring weighting (IPCW), augmented by a model of the outcome, gives each row a
pseudo-outcome. The rest of a fit then treats that as any other outcome.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from cfimp.base.arrays import Floats
from cfimp.designs.survival.life_table import Hazards, LifeTable


@dataclass(frozen=True, eq=False)
class LossModel:
    """Each row's ``chance`` that its outcome is seen, any ``hazards``, and how well the ``learners`` did."""

    chance: Floats
    hazards: Hazards | None
    learners: list[dict[str, Any]]


class LossLearner(Protocol):
    """Cross-fits models on one study's covariates and treatment."""

    def for_exposure(self, time: Floats | None) -> tuple[Floats, LossModel]:
        """Return the pseudo-outcomes and their model, if some outcomes are missing or all have a `time`."""

    def with_levels(self, y: Floats, mean: Floats, exposure: Floats) -> Floats:
        """Return pseudo-outcomes whose predicted `mean` has been given a level for each stratum."""

    def hazards(self, tables: Sequence[LifeTable], cuts: Floats) -> tuple[Hazards, list[dict[str, Any]]]:
        """Return the relative hazards in each arm's life table, and how well each learner did."""

    def each(self, function: Callable[[LifeTable], Any], tables: Sequence[LifeTable]) -> list[Any]:
        """Return a function of each life table, on the fit's threads."""
