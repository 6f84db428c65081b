"""Score tests that the effect is constant along each of some features."""

from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.designs import Centred
from cfimp.importance.features import Features
from cfimp.study.units import unit_codes

# A feature's variance is at least this share of what equally spread outcomes would give it. Without events,
# or without treated rows, where the feature is large, its own terms show too little. The verdict's size in
# benchmarks/sweep.py shows its effect.
LEAST_VARIANCE = 0.5
ROUNDING = 1e-9


class ScoreTests(NamedTuple):
    """Each feature's sum of the rows' ``terms`` times its departure from its mean, and its variance."""

    terms: Floats
    means: Floats
    sums: Floats
    variances: Floats

    @property
    def z(self) -> Floats:
        """The statistics."""
        return self.sums / np.sqrt(self.variances)


def score_tests(features: Features, data: Centred, residual: Floats) -> ScoreTests:
    """Test the `residual`, which has no mean along the centred treatment, against that times each feature."""
    terms = data.weights * data.w_c * residual
    scale = np.sqrt(np.mean(terms**2)) or 1.0
    unit, even = terms / scale, data.weights**2 * data.w_variance
    means = features.sums(data.precision / (data.precision.sum() or 1))
    sums, ones = features.sums(unit) - means * unit.sum(), data.compared.astype(float)
    if data.cluster is None:
        variances = features.moment(unit**2, means, 2)
    else:
        variances = features.squares_by(unit_codes(data.n, data.cluster), unit, means)
    # Where the terms are skewed, as with rare events, a sum that is low by chance has a low variance too.
    skew = np.average(unit**3, weights=ones) * features.moment(ones, means, 3)
    skew /= features.moment(ones, means, 2).clip(ROUNDING)
    expected = features.moment(even * np.sum(unit**2) / (even.sum() or 1), means, 2)
    variances = np.max([variances, variances - skew * sums, LEAST_VARIANCE * expected], axis=0)
    return ScoreTests(terms, means, scale * sums, scale**2 * variances.clip(ROUNDING * data.n))
