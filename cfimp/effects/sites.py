"""How far the effect differs between sites: a random-effects analysis of their own AIPW estimates.

References
----------
Hartung and Knapp (2001). A refined method for the meta-analysis of controlled clinical trials with binary
    outcome. Statistics in Medicine 20(24).
Nagashima, Noma and Furukawa (2019). Prediction intervals for random-effects meta-analysis: a confidence
    distribution approach. Statistical Methods in Medical Research 28(6).
Viechtbauer (2007). Confidence intervals for the amount of heterogeneity in meta-analysis. Statistics in
    Medicine 26(1).
"""

import numpy as np
import pandas as pd
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtrc, chdtri, ndtr

from cfimp.base.arrays import Floats
from cfimp.effects.estimates import Estimate, estimate_table, exponentiated

MIN_SITES = 3
QUANTILES = 400


def random_effects(effects: Floats, errors: Floats, logged: bool, level: float) -> pd.DataFrame:
    """Return the table of `Fit.between_sites`. The variance between sites, tau^2, is estimated by REML.

    statsmodels has neither that estimator nor its interval, which inverts Cochran's Q.
    """
    unit, k = np.median(errors), len(effects)
    effects, variances = effects / unit, (errors / unit) ** 2

    def weighed(tau2: float) -> tuple[Floats, float, float]:
        weights = 1 / (variances + tau2)
        mean = float(np.average(effects, weights=weights))
        return weights, mean, float(weights @ (effects - mean) ** 2)

    def deviance(tau: float) -> float:
        weights, _, q = weighed(tau**2)
        return q - np.log(weights).sum() + np.log(weights.sum())

    def limit(tail: float) -> float:
        q = chdtri(k - 1, tail)
        return (
            brentq(lambda tau2: weighed(tau2)[2] - q, 0, k * np.ptp(effects) ** 2 / q)
            if weighed(0)[2] > q
            else 0.0
        )

    tau = minimize_scalar(deviance, bounds=(0, np.ptp(effects) + 1), options={"xatol": 1e-8}).x
    tau2 = tau**2 if deviance(tau) < deviance(0) else 0.0
    weights, mean, q = weighed(tau2)
    error = np.sqrt(max(q / (k - 1), 1) / weights.sum())  # Hartung and Knapp's, never under the usual one
    # A new site's effect is a mixture over the confidence distribution of tau^2. With the estimate of tau^2
    # alone, which is often 0, the prediction interval is too short.
    possible = [(own, *weighed(own)[:2]) for own in map(limit, (np.arange(QUANTILES) + 0.5) / QUANTILES)]
    means, sds = np.transpose([(centre, np.sqrt(own + 1 / sizes.sum())) for own, sizes, centre in possible])

    def quantile(share: float) -> float:
        reach = np.ptp(effects) + 10 * sds.max()
        return unit * brentq(lambda x: ndtr((x - means) / sds).mean() - share, mean - reach, mean + reach)

    rows = {
        "mean": Estimate(unit * mean, unit * error, k - 1),
        "new_site": Estimate(unit * mean, unit * np.sqrt(tau2 + error**2))._replace(
            limits=lambda level: (quantile((1 - level) / 2), quantile((1 + level) / 2))
        ),
    }
    table = estimate_table(rows, level, "measure")
    table = exponentiated(table) if logged else table
    table.loc["new_site", "p_value"] = np.nan
    spread = np.array([tau2, np.nan, min(limit((1 - level) / 2), tau2), max(limit((1 + level) / 2), tau2)])
    weights, _, q = weighed(0)
    within = (k - 1) * weights.sum() / (weights.sum() ** 2 - weights @ weights)  # a typical site's variance
    table.loc["sd"] = [*unit * np.sqrt(spread), chdtrc(k - 1, q)]
    table.loc["i_squared"] = [*spread / (spread + within), chdtrc(k - 1, q)]
    return table.loc[["mean", "sd", "i_squared", "new_site"]]
