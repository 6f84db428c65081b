"""Whether the conventional regression, standardised to the same population, gives the same average effect.

The two share no estimator, so this can catch a fault that no other check looks for.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.fact import Fact
from cfimp.base.weighted import unit_sums
from cfimp.effects.averages import average_effect, mean_ratio
from cfimp.effects.conventional.regression import has_small_strata, regress
from cfimp.effects.conventional.standardising import predictor
from cfimp.effects.estimates import Estimate, critical_value, estimate_table
from cfimp.results import Results
from cfimp.study.links import LINEAR, Response

# The two estimates share most of their error, so their difference varies less than the less certain of them
# does. They disagree if each is outside the other's interval at this level. See benchmarks/sweep.py.
LEVEL = 0.95
CLEARLY_WORSE = 2.0  # standard errors of the difference in squared error
DOSE_STEP = 0.01  # standard deviations, over which a slope is taken


@dataclass(frozen=True)
class Disagreement(Fact):
    """The average effect is ``ours``, but ``theirs`` by a ``model``, on a ``scale``.

    It is ``serious`` unless that model predicts the outcomes clearly worse.
    """

    code = "disagreement"
    model: str
    scale: str
    ours: Estimate
    theirs: float


class Standardised(NamedTuple):
    """A ``model``'s average ``effect``, its rough ``error``, and each row's ``excess`` of squared error."""

    model: str
    effect: float
    error: float
    excess: Floats


def disagreement(results: Results) -> Iterator[Fact]:
    """Compare the two, if the data can speak for the population and a regression can be fitted."""
    basis, logged = results.basis, results.basis.scale.logged
    if basis.target not in basis.supported_targets or results.study.matched_sets or results.study.uptake:
        return
    try:
        copies = list(map(standardised, results.each))
    except CfimpError:
        return
    unknown = Estimate(np.nan, np.nan)
    ours = results.pooled(
        lambda r: {0: (mean_ratio(r.scores) or unknown) if logged else average_effect(r.scores)}
    )
    effect, error = np.mean([(copy.effect, copy.error) for copy in copies], axis=0).tolist()
    with np.errstate(divide="ignore", invalid="ignore"):
        row = estimate_table(ours, LEVEL).iloc[0][["conf_low", "estimate", "conf_high"]].to_numpy()
        low, middle, high = np.log(row) if logged else row
    reach = critical_value(LEVEL) * np.hypot(error, np.std([copy.effect for copy in copies]))
    if (effect < low or effect > high) and abs(effect - middle) > reach:
        excess = unit_sums(np.mean([copy.excess for copy in copies], axis=0), results.scores.data.cluster)
        is_worse = excess.mean() > CLEARLY_WORSE * excess.std() / np.sqrt(len(excess))
        theirs = float(np.exp(effect)) if logged else effect
        yield Disagreement(copies[0].model, results.study.scale, ours[0], theirs, serious=not is_worse)


def standardised(results: Results) -> Standardised:
    """Return what the regression of one copy of the data implies. A ratio is given as its logarithm."""
    study, data = results.study, results.scores.data
    # Small strata's levels cannot be estimated, but cancel in least squares, which also serves for ranks.
    if has_small_strata(study) or study.design.outcome.scored_categories:
        response = Response(LINEAR, study.y)
        regression = regress(study, response=response)
    else:
        response, regression = (
            study.design.outcome.response(study),
            results.regression if study.sampling.wider_strata is None else regress(study),
        )
    predict, has_arms = predictor(study, response, regression), bool(study.design.treatment.arms)
    step = 1.0 if has_arms else DOSE_STEP * np.std(study.w)

    def mean(w: Floats | float, errors: float) -> float:
        return float(np.average(predict(w, errors), weights=data.population))

    def effect(errors: float) -> float:
        treated, control = mean(start + step, errors), mean(start, errors)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (
                float(np.log(treated) - np.log(control))
                if results.basis.scale.logged
                else (treated - control) / step
            )

    start = 0.0 if has_arms else study.w
    # Generalised cross-validation gives about the error that it would have in held-out rows.
    rows = regression.information if response.family == LINEAR else study.n
    residual = (study.y - predict(None, 0)) / (1 - regression.columns / rows)
    excess = data.sampling_weights * data.contrasted * (residual**2 - results.whole_scores.residual**2)
    return Standardised(regression.name, (value := effect(0)), abs(effect(1) - value), excess)
