"""How much of the follow-up is censored."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.fact import Fact
from cfimp.study.study import Study

FEW_FOLLOWED = 10  # in an arm at the horizon; with fewer, the end of its curve is hardly known
# A warning needs this share of the rows to have under this chance of being seen.
SMALL_CHANCE, MANY_ROWS = 0.05, 0.02


class ArmFollowUp(NamedTuple):
    """An arm's ``rows``, those ``censored`` before the horizon, and those still ``followed`` at it."""

    rows: int
    censored: int
    followed: int


@dataclass(frozen=True)
class Censoring(Fact):
    """Follow-up by level of the treatment (empty for a dose), and the chances of being followed to the end.

    ``least`` is the smallest of those chances, and ``unlikely`` counts the rows with a small one.
    """

    code = "censoring"
    arms: dict[str, ArmFollowUp]
    least: float
    unlikely: int


def censoring(study: Study, followed: Mask, chance: Floats) -> Censoring:
    """Describe the follow-up, given the rows that were `followed` to the horizon and each one's `chance`."""
    hidden = np.isnan(study.seen)
    arms = {
        level: ArmFollowUp(int(rows.sum()), int(hidden[rows].sum()), int(followed[rows].sum()))
        for level, rows in study.design.groups_by_level(study.w).items()
    }
    unlikely = int(np.sum(chance < SMALL_CHANCE))
    thin = any(arm.followed < min(FEW_FOLLOWED, arm.censored) for arm in arms.values())
    return Censoring(arms, float(chance.min()), unlikely, serious=thin or unlikely >= MANY_ROWS * study.n)
