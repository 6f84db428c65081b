"""The variance of a stratified survey, by Taylor linearisation: that between units within design strata.

Units are taken to be drawn with replacement. These are the formulas of R's survey package, with
``survey.lonely.psu = "adjust"``.

References
----------
Lumley (2004). Analysis of complex survey samples. Journal of Statistical Software 9(8).
"""

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.designs.centred import Centred
from cfimp.study.parts import Sampling
from cfimp.study.units import unit_codes


def survey_variance(influence: Floats, data: Centred | Sampling) -> float:
    """Return the variance of a sum of the rows' influences. A unit that has no row here counts as 0."""
    assert data.survey_strata is not None and data.survey_units is not None
    units = unit_codes(len(influence), data.cluster if isinstance(data, Centred) else data.units)
    first = np.unique(units, return_index=True)[1]
    sums, strata, drawn = np.bincount(units, influence), data.survey_strata[first], data.survey_units[first]
    means = np.bincount(strata, sums)[strata] / drawn
    return max(
        float(np.sum(np.where(drawn > 1, drawn / np.maximum(drawn - 1, 1) * (sums - means), sums) * sums)), 0
    )


def survey_degrees(design: Centred | Sampling) -> float:
    """Return the units less the strata, of those that have a row, as R's degf; infinity outside a survey."""
    if (strata := design.survey_strata) is None:
        return np.inf
    units = unit_codes(len(strata), design.cluster if isinstance(design, Centred) else design.units)
    return float(max(len(np.unique(units)) - len(np.unique(strata)), 1))
