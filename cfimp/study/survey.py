"""A survey's design strata: the groups within which its clusters, or else its rows, were drawn."""

from dataclasses import replace

import numpy as np

from cfimp.base.arrays import Codes, Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.study.study import Study
from cfimp.study.units import joint_codes, unit_codes, varies_within


def units_in(strata: Codes, cluster: np.ndarray | None) -> Floats:
    """Return the number of units in each row's stratum."""
    first = np.unique(unit_codes(len(strata), cluster), return_index=True)[1]
    return np.bincount(strata[first], minlength=strata.max() + 1)[strata].astype(float)


def units_drawn(strata: Floats, cluster: Floats | None) -> Floats:
    """Do the same for codes that are NaN where missing. A row that lacks either has 0."""
    known, counts = ~np.isnan(strata if cluster is None else cluster), np.zeros(len(strata))
    if known.any():
        counts[known] = units_in(joint_codes(strata[known]), None if cluster is None else cluster[known])
    return counts


def with_survey_units(study: Study) -> Study:
    """Count the study's own units in each design stratum, and note those that have only one."""
    sampling = study.sampling
    if sampling.survey_strata is None or sampling.survey_units is None:
        return study
    strata, name = sampling.survey_strata, sampling.survey_name
    if sampling.units is not None and varies_within(strata, sampling.units).any():
        raise CfimpError(
            f"Some small strata of {listing(study.strata_names)} cross the design strata of {name!r}, so "
            f"they "
            "cannot be kept whole within those. Leave out survey_strata=, which errs toward wider intervals."
        )
    counts = sampling.survey_units - units_in(strata, sampling.cluster) + units_in(strata, sampling.units)
    if counts.max() < 2:
        raise CfimpError(
            f"Each design stratum of {name!r} has a single sampling unit, so none shows any variance. If "
            f"these "
            "are the clusters, give them as cluster=. Otherwise merge strata in pairs."
        )
    study = replace(study, sampling=replace(sampling, survey_units=counts))
    if lonely := len(np.unique(strata[counts == 1])):
        return study.noting(
            f"In {lonely:,} of the design strata of {name!r}, there is a single sampling unit. Each of those "
            "was compared with the mean of the whole study, which errs toward wider intervals."
        )
    return study
