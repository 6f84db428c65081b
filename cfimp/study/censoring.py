"""What an outcome that is censored or missing asks of the learners, and the model that they return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from cfimp.base.arrays import Floats


class Hazards(NamedTuple):
    """``relative[cause, arm, period, row]`` is the log of a row's hazard over its arm's, were it in that arm.

    The periods end at the ``cuts``, and the last at the horizon.
    """

    cuts: Floats
    relative: Floats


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

    def hazards(self, tables: Sequence[Any], cuts: Floats) -> tuple[Hazards, list[dict[str, Any]]]:
        """Return the relative hazards in each arm's life table, and how well each learner did."""

    def each(self, function: Callable[[Any], Any], tables: Sequence[Any]) -> list[Any]:
        """Return a function of each life table, on the fit's threads."""
