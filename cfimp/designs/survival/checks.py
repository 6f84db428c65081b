"""How much of the follow-up is censored."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.fact import Fact
from cfimp.designs.survival.life_table import CENSORED, runs_out
from cfimp.designs.survival.risk_sets import kaplan_meier
from cfimp.study.study import Study

FEW_FOLLOWED = 10  # in an arm at the horizon; with fewer, the end of its curve is hardly known
# A warning needs this share of the rows to have under this chance of being seen.
SMALL_CHANCE, MANY_ROWS = 0.05, 0.02
# A curve's end is in doubt if more than this share of the arm is at stake there.
NEGLIGIBLE_SHARE = 0.02
# A last row that stands for no more rows than this says about as much as it would with no censoring.
FEW_REPRESENTED = 2


class ArmFollowUp(NamedTuple):
    """An arm's ``rows``, those ``censored`` before the horizon, and those still ``followed`` at it.

    If its curve reaches 0 before the horizon, that is at the time ``end``. If so much was censored that this
    is in doubt, ``last_share`` is the share of the arm that each of its last rows stands for.
    """

    rows: int
    censored: int
    followed: int
    end: float | None = None
    last_share: float | None = None


@dataclass(frozen=True)
class Censoring(Fact):
    """Follow-up by level of the treatment (empty for a dose), and the chances of being followed to the end.

    ``least`` is the smallest of those chances, and ``unlikely`` counts the rows with a small one.
    """

    code = "censoring"
    arms: dict[str, ArmFollowUp]
    least: float
    unlikely: int


def censoring(study: Study, time: Floats, status: Codes, horizon: float, chance: Floats) -> Censoring:
    """Describe the follow-up, given each row's `chance` of being followed to the end."""
    hidden, arms, thin = np.isnan(study.seen), {}, False
    for level, rows in study.design.groups_by_level(study.w).items():
        arm = ArmFollowUp(int(rows.sum()), int(hidden[rows].sum()), int(np.sum(time[rows] >= horizon)))
        if not arm.followed:
            arm = arm._replace(end=float(time[rows].max()), last_share=doubtful_end(time[rows], status[rows]))
            thin |= arm.last_share is not None
        elif arm.followed < min(FEW_FOLLOWED, arm.censored):
            thin |= (
                arm.followed / (arm.rows * _uncensored(time[rows], status[rows], horizon)) > NEGLIGIBLE_SHARE
            )
        arms[level] = arm
    unlikely = int(np.sum(chance < SMALL_CHANCE))
    return Censoring(arms, float(chance.min()), unlikely, serious=thin or unlikely >= MANY_ROWS * study.n)


def ends_firmly(time: Floats, status: Codes) -> bool:
    """Say whether an arm's curve reaches 0, and there is little doubt of that."""
    return runs_out(time, status) and doubtful_end(time, status) is None


def doubtful_end(time: Floats, status: Codes) -> float | None:
    """Return the share of an arm that each of its last rows stands for, if censoring has made that large.

    By the rule of three, up to three times that share could outlast the last rows unseen.
    """
    represented = 1 / _uncensored(time, status, time.max())
    share = represented / len(time)
    return share if represented > FEW_REPRESENTED and share > NEGLIGIBLE_SHARE else None


def _uncensored(time: Floats, status: Codes, until: float) -> float:
    """Return the Kaplan-Meier chance of not being censored before a time that some row reaches."""
    times, followed = kaplan_meier(time, status == CENSORED, others_first=True)
    return float(followed[times < until].min(initial=1))
