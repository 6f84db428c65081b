"""A study's conventional regression: which model and which errors its design calls for.

References
----------
Vittinghoff and McCulloch (2007). Relaxing the rule of ten events per variable in logistic and Cox regression.
    American Journal of Epidemiology 165(6).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.weighted import unit_sums, varies_within
from cfimp.effects.conventional.mixed_model import over_visits
from cfimp.effects.conventional.solving import Problem, Solution, solve, two_stage
from cfimp.effects.estimates import Estimate, critical_value
from cfimp.effects.regressors import Regressor, main_effects, model_matrix
from cfimp.effects.standard_errors import study_degrees, survey_variance
from cfimp.study.links import COX, LINEAR, LOGISTIC, ORDINAL, RegressionFamily, Response
from cfimp.study.regression_terms import Variable, read_terms
from cfimp.study.strata import LARGE_STRATUM, across_clusters, stratum_columns
from cfimp.study.study import Study

TREATMENT = "treatment"
MOST_INTERCEPTS = 50  # strata; with more, conditioning on them is quicker
EVENTS_PER_TERM = 5  # with fewer, ratios are biased away from 1


class Index(NamedTuple):
    """Each row's linear predictor, as the part of the treatment ``given`` and the ``rest``."""

    rest: Floats
    given: Floats


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted regression.

    Attributes
    ----------
    family, conditional, robust
        Its kind; whether it conditions on strata; and whether its errors are sandwich ones.
    coefficients
        By name, the treatment's first. A ratio's is its logarithm.
    index, columns, information
        The linear predictor, the number of columns behind that, and see `Solution`.
    collinear, infinite
        The terms that have no estimate, for those two reasons.
    left_out
        The number of rows with no outcome, or no time at risk.
    is_repeated, is_two_stage
        Whether it is the mixed model of all visits; or two-stage least squares.
    """

    family: RegressionFamily
    conditional: bool
    robust: bool
    coefficients: dict[str, Estimate]
    index: Index
    columns: int
    information: int
    collinear: tuple[str, ...]
    infinite: tuple[str, ...]
    left_out: int
    is_repeated: bool
    is_two_stage: bool

    @property
    def name(self) -> str:
        """What the model is called."""
        if self.is_repeated or self.is_two_stage:
            return (
                "mixed model for repeated measures"
                if self.is_repeated
                else "two-stage least squares regression"
            )
        is_named = self.conditional and self.family != LINEAR
        return ("stratified " if self.family == COX else "conditional ") * is_named + self.family.name

    @property
    def is_sparse(self) -> bool:
        """Whether it has too few events for its terms."""
        return self.family != LINEAR and self.information < EVENTS_PER_TERM * self.columns


def has_small_strata(study: Study) -> bool:
    """Say whether there are strata, and they are too small or too many for an intercept each."""
    strata = study.sampling.strata
    return strata is not None and int(strata.max()) + 1 > min(MOST_INTERCEPTS, study.n / LARGE_STRATUM)


def conventional(
    study: Study, terms: str | Sequence[str] | None = None, interactions: str | Sequence[str] | None = None
) -> Regression:
    """Return the regression that the design calls for.

    One with clusters customarily compares across them too. That gives way if its effect lies outside the
    interval of the comparison within them.
    """
    if study.sampling.wider_strata is None:
        return regress(study, terms, interactions)
    across = regress(across_clusters(study), terms, interactions)
    try:
        within = regress(study, terms, interactions)
    except CfimpError:
        return across
    own, other = (next(iter(one.coefficients.values())) for one in (within, across))
    return within if abs(own.value - other.value) > critical_value(0.95, own.df) * own.std_error else across


def regress(
    study: Study,
    terms: str | Sequence[str] | None = None,
    interactions: str | Sequence[str] | None = None,
    response: Response | None = None,
) -> Regression:
    """Fit the outcome, or another `response`, to the treatment and some terms: by default, all covariates."""
    is_repeated = response is None and study.visits is not None
    if study.uptake is not None:
        response = Response(LINEAR, study.y if study.design.outcome.time_limit else study.seen)
    response, sampling = response or study.design.outcome.response(study), study.sampling
    family, known, sets = response.family, ~np.isnan(response.y), study.matched_sets
    strata = sampling.strata if sets is None else sets.codes
    conditional = strata is not None and (sets is not None or family == COX or has_small_strata(study))
    # The odds ratio of a case-control sample is that of its population, and weights would only add noise.
    is_weighted = sampling.weights is not None and (family != LOGISTIC or sampling.weights_name is not None)
    weights = study.row_weights if is_weighted else np.ones(study.n)
    if strata is not None and conditional and family == LOGISTIC and varies_within(weights, strata).any():
        raise CfimpError(
            "A conditional logistic regression takes one weight for each stratum, and these weights differ "
            "within strata. For its odds ratio, fit again without weights."
        )
    if conditional and family == ORDINAL:
        raise CfimpError(
            "A proportional odds regression needs an intercept for each stratum, and these are too small "
            "or too many. For its odds ratio, fit again without strata, or with larger ones."
        )
    is_repeated &= family == LINEAR and not conditional
    adjusted, treatments, products = regression_columns(study, known, terms, interactions)
    levels = [] if strata is None or conditional else [strata == k for k in range(1, strata.max() + 1)]
    # A column is dropped if those before it determine it, so the treatment comes after the covariates.
    named = [*adjusted, *treatments[::-1], *products]
    X = np.array([*levels, *(regressor.values for regressor in named)], float).T
    problem = Problem(response, X, weights, strata if conditional else None)
    try:
        if study.uptake is None:
            solution = solve(problem)
        else:
            _, taken, crossed = regression_columns(
                replace(study, w=study.uptake.taken), known, "1", interactions
            )
            solution = two_stage(problem, np.column_stack([one.values for one in (*taken, *crossed)]))
        if is_repeated and study.visits is not None:
            solution = over_visits(solution, X, study.visits, weights, study.own_visits)
            known = np.isfinite(study.visits).sum(axis=1) > 0
    except CfimpError as error:
        raise CfimpError(f"{error} Give fewer terms; terms='1' leaves the treatment alone.") from None
    is_clustered = sampling.cluster is not None and (sets is None or sets.codes is not sampling.cluster)
    is_count = family not in (LINEAR, LOGISTIC, COX, ORDINAL)  # counts nearly always vary more than Poisson's
    robust = (
        is_weighted
        or is_clustered
        or is_count
        or study.uptake is not None
        or sampling.survey_strata is not None
    )
    variances, degrees = solution.variances, study_degrees(sampling) if robust else np.inf
    if robust:
        variances = _sandwich(study, family, solution, known)
    if family == LINEAR:
        degrees = min(degrees, solution.information - np.sum(~solution.collinear))
    place = {regressor.name: at for at, regressor in enumerate(named, len(levels))}
    _require_treatment(family, solution, place[TREATMENT])
    shown = {regressor.name: place[regressor.name] for regressor in (*treatments, *adjusted, *products)}
    values = np.where(solution.collinear | solution.infinite, np.nan, [solution.coefficients, variances**0.5])
    given = [place[regressor.name] for regressor in treatments]
    part = X[:, given] @ solution.coefficients[given]
    return Regression(
        family,
        conditional,
        robust,
        {name: Estimate(values[0, at], values[1, at], float(degrees)) for name, at in shown.items()},
        Index(solution.intercept + X @ solution.coefficients - part, part),
        int(np.sum(~solution.collinear)),
        solution.information,
        tuple(name for name, at in shown.items() if solution.collinear[at]),
        tuple(name for name, at in shown.items() if solution.infinite[at]),
        int(np.sum(~known)),
        is_repeated,
        study.uptake is not None,
    )


def regression_columns(
    study: Study, known: Mask, terms: str | Sequence[str] | None, interactions: str | Sequence[str] | None
) -> tuple[list[Regressor], list[Regressor], list[Regressor]]:
    """Return those of the covariates, of the treatment and any further arms, and of their products."""
    if terms is None:
        found = zip(study.names.columns, study.X.T, stratum_columns(study), strict=True)
        wanted = [
            Variable(column, values)
            for column, values, is_stratum in found
            if not is_stratum and np.ptp(np.nan_to_num(values[known], nan=np.finfo(float).max / 2)) > 0
        ]
        own = _by_name(main_effects(wanted, known))
    else:
        own = _by_name(model_matrix(read_terms(study, terms), known))
    crossed: dict[str, Regressor] = {}
    for text in interactions if isinstance(interactions, list | tuple) else [interactions]:
        if text is not None:
            crossed |= _by_name(model_matrix(read_terms(study, text, "interactions"), known))
    arms = study.design.treatment.every_arm
    treatments = [
        Regressor(TREATMENT, None, study.w == 1 if arms else study.w),
        *(Regressor(study.treatment, arm.level, study.w == arm.code) for arm in arms[2:]),
    ]
    products = [
        Regressor(f"{treatment.name}:{name}", None, 1.0 * treatment.values * regressor.values)
        for treatment in treatments
        for name, regressor in crossed.items()
    ]
    return (
        [*(own | {name: r for name, r in crossed.items() if name not in own}).values()],
        treatments,
        products,
    )


def _by_name(regressors: Sequence[Regressor]) -> dict[str, Regressor]:
    """A covariate that is itself called treatment goes in backticks."""
    renamed = (r._replace(column=f"`{r.column}`") if r.column == TREATMENT else r for r in regressors)
    return {regressor.name: regressor for regressor in renamed}


def _sandwich(study: Study, family: RegressionFamily, solution: Solution, known: Mask) -> Floats:
    """Return robust variances, with the allowance for few units of R's survival, sandwich and survey."""
    sampling = study.sampling
    if sampling.survey_strata is not None:
        return np.array([survey_variance(column, sampling) for column in solution.influence.T])
    units: Codes | None = None if sampling.units is None else sampling.units[known]
    sums = np.array([unit_sums(column, units) for column in solution.influence[known].T])
    if study.uptake is not None and units is None:
        return np.sum(sums**2, axis=1)
    factor = 1.0 if family == COX else sums.shape[1] / max(sums.shape[1] - 1, 1)
    if family == LINEAR:
        # The means of strata that lie within units take nothing from the units' sums.
        strata, whole = sampling.strata, sampling.units
        nested = strata is not None and whole is not None and not varies_within(whole, strata).any()
        rows = np.sum(known & ~np.isnan(study.seen)) if study.visits is not None else known.sum()
        factor *= (rows - 1) / ((rows - 1 if nested else solution.information) - np.sum(~solution.collinear))
    return factor * np.sum(sums**2, axis=1)


def _require_treatment(family: RegressionFamily, solution: Solution, at: int) -> None:
    if solution.collinear[at]:
        raise CfimpError(
            f"In a {family.name}, the other terms and any strata determine the treatment, so it has no "
            "coefficient of its own. Leave out the terms that record it."
        )
    if solution.infinite[at]:
        raise CfimpError(
            f"In a {family.name}, the treatment has no finite {family.measure}: alone or with the other "
            "terms, it separates those with the event from those without. If both arms have events, give "
            "fewer terms."
        )
