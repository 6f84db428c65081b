"""A regression's predictions on the scale of the outcome, for standardisation (the g-formula)."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.newton import limited, newton
from cfimp.base.weighted import group_means
from cfimp.designs.survival.risk_sets import EfronTies
from cfimp.effects.conventional.regression import TREATMENT, Index, Regression, regress
from cfimp.study.links import COX, LINEAR, Response
from cfimp.study.study import Study

#: Gives each row's expected outcome under a treatment that is the same for all, or with None under its own;
#: and if the treatment's coefficient were some standard errors higher.
Predictor = Callable[[Floats | float | None, float], Floats]
PERIODS = 30  # up to the horizon, with as many exits in each
TOLERANCE, LARGEST_INDEX = 1e-8, 50.0


def predictor(study: Study, response: Response, regression: Regression) -> Predictor:
    """Return the predictions of a regression on main effects, at the level that the study's weights give."""
    if response.family == COX:
        return _by_hazards(study, response, regression)
    link, known = response.family.link, ~np.isnan(response.y)
    y, weights, fitted = np.nan_to_num(response.y), study.row_weights * known, sum(regression.index)
    if response.family == LINEAR:
        level = group_means(
            y - fitted, study.stratum_codes if regression.conditional else np.zeros(study.n, int), weights
        )
    else:
        times = weights if response.time is None else weights * response.time

        def step_at(level: Floats) -> tuple[Floats, float]:
            mean = link.mean(np.minimum(fitted + level, LARGEST_INDEX))
            return limited((weights @ y - times @ mean) / (times @ link.slope(mean)))

        level = newton(step_at, np.zeros(1), TOLERANCE)
    return lambda w, errors: link.mean(_index(regression, w, errors) + level)


def _index(regression: Regression, w: Floats | float | None, errors: float) -> Floats:
    slope, (rest, given) = regression.coefficients[TREATMENT], regression.index
    return rest + (given if w is None else w * (slope.value + errors * slope.std_error))


def _by_hazards(study: Study, response: Response, regression: Regression) -> Predictor:
    """Join the hazards of the event and of any competing one, as Aalen and Johansen do."""
    time, horizon = response.time, response.horizon
    assert time is not None and horizon is not None
    causes = [(response.y, regression), (horizon.competing.astype(float), _competing(study, response))]
    exits = ((response.y > 0) | horizon.competing) & (time <= horizon.time)
    if not exits.any():
        return lambda w, errors: np.repeat(horizon.gives(np.array([np.inf])), study.n)
    ends = np.unique(np.quantile(time[exits], np.arange(1, PERIODS + 1) / PERIODS, method="inverted_cdf"))
    period = np.searchsorted(ends, time)
    gives = horizon.gives(
        np.append(np.bincount(period[exits], time[exits]) / np.bincount(period[exits]), np.inf)
    )
    strata = study.stratum_codes
    baselines = []
    for events, model in causes:
        table = np.zeros((len(ends) + 1, strata.max() + 1))
        np.add.at(table, (period, strata), _hazards(study, events, time, model.index if model else None))
        baselines.append(table)

    def predict(w: Floats | float | None, errors: float) -> Floats:
        risks = [
            _risk(_index(model, w, errors if model is regression else -errors)) if model else 1.0
            for _, model in causes
        ]
        free, mean = np.ones(study.n), np.full(study.n, gives[-1])
        for at in range(len(ends)):
            own, other = (table[at, strata] * risk for table, risk in zip(baselines, risks, strict=True))
            leaving = -free * np.expm1(-own - other)
            mean += leaving * own / (own + other).clip(np.finfo(float).tiny) * (gives[at] - gives[-1])
            free -= leaving
        return mean

    return predict


def _risk(index: Floats) -> Floats:
    return np.exp(index.clip(-LARGEST_INDEX, LARGEST_INDEX))


def _competing(study: Study, response: Response) -> Regression | None:
    """Return the Cox model of any competing event: on all covariates, or failing that on the treatment."""
    assert response.horizon is not None
    for terms in (None, "1") if response.horizon.competing.any() else ():
        with suppress(CfimpError):
            return regress(
                study, terms, response=response._replace(y=response.horizon.competing.astype(float))
            )
    return None


def _hazards(study: Study, events: Floats, time: Floats, index: Index | None) -> Floats:
    """Return the step that each row's event adds to the baseline hazard."""
    risk = study.row_weights * (1 if index is None else _risk(index.rest + index.given))
    ties = EfronTies(events, study.row_weights, study.stratum_codes, time)
    return ties.weights / ties.at_risk(risk[:, None])[:, 0]
