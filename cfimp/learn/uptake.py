"""Held-out models of the treatment taken: its mean, and how far the instrument raises it."""

from dataclasses import replace

import numpy as np

from cfimp.learn.centering import Centering
from cfimp.learn.mean_model import MeanModel
from cfimp.learn.stacking import closest_mix
from cfimp.study.study import Study

LEAST_UPTAKE = 0.1  # of the mean share of compliers; scores are divided by a row's own
MOST_SLOPE = 1.5  # of the true shares of compliers on the predicted ones


def with_uptake_models(study: Study, centering: Centering, model: MeanModel) -> Centering:
    """Add each row's chance of taking the treatment, and that of being a complier."""
    assert study.uptake is not None
    taken, data = study.uptake.taken, centering.apply(study)
    control, treated = (model.among(taken, study.w == code, True) for code in (0, 1))
    mean = control + data.w_hat * (treated - control)
    mean += data.stratum_means(taken - mean)
    data = replace(data, y=taken, y_hat=mean)
    share, gap = data.pooled_effect, treated - control - np.average(treated - control, weights=data.precision)
    slope = closest_mix((gap * data.w_c)[:, None], data.residual(share), data.weights, MOST_SLOPE)[0]
    uptake = (share + slope * gap).clip(LEAST_UPTAKE * max(share, 1 / study.n), 1)
    return replace(centering, taken_hat=mean, uptake=uptake)
