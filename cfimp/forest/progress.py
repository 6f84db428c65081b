"""One progress bar for a fit's many forests and learners. Work is counted in rows times trees."""

import math
import threading

from tqdm.auto import tqdm

# From profiles of 100,000 rows. Each doubling of the variants adds this many forests, and one learner on one
# fold costs as much as this many trees.
FORESTS_PER_DOUBLING, TREES_PER_LEARNER = 0.8, 18
NEARLY_ALL = 0.99  # the bar waits here if there proves to be more work than was foreseen


def tree_work(rows: float, variants: int = 1) -> float:
    """Return the work of one tree, for some variants that share their growth."""
    return rows * (1 + FORESTS_PER_DOUBLING * math.log2(variants))


def learner_work(rows: float, fits: float) -> float:
    """Return the work of some fits of a learner."""
    return rows * fits * TREES_PER_LEARNER


class Progress:
    """A bar for some `work`, which any thread may advance. The time left follows from the mean pace."""

    def __init__(self, work: float, shown: bool) -> None:
        self._left, self._lock = NEARLY_ALL * work, threading.Lock()
        layout = "{l_bar}{bar}| {elapsed}, about {remaining} left"
        self._bar = tqdm(
            total=work, leave=False, disable=not shown, smoothing=0, miniters=0, bar_format=layout
        )

    def advance(self, work: float, label: str) -> None:
        """Count some work as done, and say what it was."""
        with self._lock:
            work = min(work, self._left)
            self._left -= work
            self._bar.set_description(label, refresh=False)
            self._bar.update(work)

    def close(self) -> None:
        """Remove the bar."""
        self._bar.close()


class Allowance:
    """A stage's part of a `bar`. The stage counts as this much `work`, however much it proves to need."""

    def __init__(self, bar: "Progress | Allowance", work: float) -> None:
        self._bar, self._left, self._lock = bar, work, threading.Lock()

    def advance(self, work: float, label: str) -> None:
        """Count some work as done, as far as the allowance goes."""
        with self._lock:
            work = min(work, self._left)
            self._left -= work
        self._bar.advance(work, label)

    def close(self) -> None:
        """Count what is left as done."""
        if self._left:
            self.advance(self._left, "Learners")
