"""The covariates together with the treatment, for models of an outcome or of its loss given both."""

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.learn.covariates import Covariates
from cfimp.learn.linear import linear_columns
from cfimp.study.strata import stratum_columns
from cfimp.study.study import Study

MAX_LEARNT_STRATA, MIN_STRATUM_ROWS = 200, 15  # more strata, or smaller ones, teach a learner nothing


def with_treatment(study: Study) -> tuple[Floats, Mask]:
    """Return the covariates, any strata that can be learnt, and last the treatment; and which are factors."""
    kept = ~stratum_columns(study)
    columns, categorical = [study.X[:, kept]], list(study.categorical[kept])
    if study.sampling.strata is not None and _are_few(study.sampling.strata):
        columns.append(study.sampling.strata[:, None].astype(float))
        categorical.append(True)
    if study.uptake is not None:  # those who do not adhere are often lost too
        columns.append(study.uptake.taken[:, None])
        categorical.append(False)
    return np.column_stack([*columns, study.w]), np.array(
        [*categorical, len(study.design.treatment.levels) > 2]
    )


def _are_few(strata: Codes) -> bool:
    return bool(strata.max() < min(MAX_LEARNT_STRATA, len(strata) / MIN_STRATUM_ROWS))


def linear_covariates(study: Study) -> Floats:
    """Return the columns of a linear model of the covariates, without those that the strata stand for."""
    return linear_columns(Covariates.of(np.where(stratum_columns(study), 0, study.X), study.categorical))
