"""Every way in which one seed gives rise to others.

There are two, and both stay: saved fits and pickled forests regrow their trees from the seed, so a change
to either would change their predictions.
"""

from enum import IntEnum

import numpy as np

MAX_SEED = 2**63 - 1
GOLDEN_STEP = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio, whose multiples lie far apart


class Stream(IntEnum):
    """The steps that draw folds. Each has its own stream, so its folds say nothing about another's."""

    CENTERING = 0
    SEQUENTIAL = 1
    EFFECT = 2
    LEARNER = 3
    FURTHER_SPLITS = 4
    IPCW = 5
    REPEATS = 6
    RULE = 7
    DOSE = 8
    BASELINE = 9
    TRANSPORT = 10


class Shift(IntEnum):
    """The forests that are grown beside a main forest, and must not share its draws."""

    OUTCOME = 1
    TREATMENT = 2
    IMPORTANCE = 101


def derived_seed(seed: int, *keys: int) -> int:
    """Return a seed of its own for the step that `keys` names."""
    return int(np.random.SeedSequence([seed, *keys]).generate_state(1)[0] >> 1)


def shifted_seed(seed: int, shift: Shift) -> int:
    """Return a seed for a companion forest, which no nearby seed of the user's shares."""
    return (seed + shift * GOLDEN_STEP) % MAX_SEED
