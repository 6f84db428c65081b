"""How far Kish's count of effective rows misjudges a sample whose weights follow its outcomes.

That count takes heavy rows to vary as much as light ones. In a case-control sample the variance is in the
cases, who are light, so 640 of them would be counted as a handful.

References
----------
Korn and Graubard (1998). Confidence intervals for proportions with small expected number of positive counts
    estimated from survey data. Survey Methodology 24(2).
"""

from collections.abc import Sequence

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.study.moments import centred_ranks, correlation

RELATED_ERRORS = 4  # standard errors of a correlation


def dispersion(seen: Floats, arms: Sequence[Mask], weights: Floats) -> Floats:
    """Return, by row, the variance of its arm's weighted mean over what Kish's count would make it.

    That is 1 unless the weights clearly go with the outcomes' distance from their mean.
    """
    factors, known = np.ones(len(seen)), ~np.isnan(seen) & (weights > 0)
    if not known.any() or np.ptp(weights[known]) == 0 or np.ptp(seen[known]) == 0:
        return factors

    def squares(rows: Mask) -> Floats:
        return (seen[rows] - np.average(seen[rows], weights=weights[rows])) ** 2

    link = correlation(centred_ranks(squares(known)), np.log(weights[known]), factors[known])
    if abs(link) * np.sqrt(known.sum()) > RELATED_ERRORS:
        for arm in arms:
            rows = arm & known if len(np.unique(seen[arm & known])) > 1 else known
            k = weights[rows]
            factors[arm] = np.average(squares(rows), weights=k**2) / np.average(squares(rows), weights=k)
    return factors
