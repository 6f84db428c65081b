"""Refine the data of a scale that is not linear, when the rows' effects are far apart."""

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.designs.centred import Centred
from cfimp.designs.scales import MAX_LOG_RATIO, Scale
from cfimp.effects.ensemble import Ensemble

# Log ratios that move by less than this, as a standard deviation, change the next estimate by about 1%.
SETTLED = 0.15
MAX_ROUNDS = 3


def refine(scale: Scale, data: Centred, ensemble: Ensemble) -> Floats | None:
    """Return held-out effects at which to linearise `data`; None if a constant is near enough."""
    expansion_point, linear = None, scale.centred(data)
    before = np.full(data.n, linear.pooled_effect)
    for _ in range(MAX_ROUNDS):
        effects = ensemble.held_out(linear).clip(-MAX_LOG_RATIO, MAX_LOG_RATIO)
        if np.average((effects - before) ** 2, weights=linear.precision) < SETTLED**2:
            break
        expansion_point = before = effects
        linear = scale.centred(data, expansion_point)
    return expansion_point
