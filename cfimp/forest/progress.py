"""One progress bar for a fit's many forests. Work is counted in rows times trees."""

import math
import threading

from tqdm.auto import tqdm

FORESTS_PER_DOUBLING = 0.8  # what each doubling of the variants adds, from profiles of 100,000 rows
# One fit of a learner is as much work as this many trees, and as these further ones on its first rows.
LEARNER_TREES, SEARCH_TREES, SEARCHED_ROWS = 25, 40, 20_000
NEARLY_ALL = 0.99  # the bar waits here if there proves to be more work than was foreseen


def tree_work(rows: float, variants: int = 1) -> float:
    """Return the work of one tree, for some variants that share their growth."""
    return rows * (1 + FORESTS_PER_DOUBLING * math.log2(variants))


def learner_work(rows: int, fits: int) -> float:
    """Return the work of some learners' fits."""
    return fits * (LEARNER_TREES * rows + SEARCH_TREES * min(rows, SEARCHED_ROWS))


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
