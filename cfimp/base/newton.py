"""Newton's method, with step halving."""

from collections.abc import Callable

import numpy as np

from cfimp.base.arrays import Floats


def newton(
    step_at: Callable[[Floats], tuple[Floats, float]],
    start: Floats,
    tolerance: float,
    loss: Callable[[Floats], float] | None = None,
    steps: int = 100,
) -> Floats:
    """Take the steps that `step_at` gives, each with its size, until one is within the `tolerance`.

    With a `loss`, a step is halved until it does not raise that.
    """
    point = start
    for _ in range(steps):
        step, size = step_at(point)
        if loss is not None:
            before = loss(point)
            while size > tolerance and not loss(point + step) <= before:
                step, size = step / 2, size / 2
        point = point + step
        if size <= tolerance:
            break
    return point


def limited(step: Floats | float, most: float = 1.0) -> tuple[Floats, float]:
    """Return a step that is cut short enough not to overshoot, and its size."""
    return np.clip(np.asarray(step, float), -most, most), float(np.abs(step).max())
