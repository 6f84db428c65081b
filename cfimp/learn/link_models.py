"""Cross-fitted models of the outcome's mean with a link, by iteratively reweighted least squares.

Each step fits the usual learners to the *working response*: the outcome, linearised on the link's scale
about the means of the step before.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from cfimp.base.arrays import Codes, Floats
from cfimp.base.process import one_blas_thread
from cfimp.forest import Runner
from cfimp.learn.boosting import Trees
from cfimp.learn.covariates import Covariates, Inputs
from cfimp.learn.folds import splits_of
from cfimp.learn.linear import fit_linear
from cfimp.learn.predictor import Predictor
from cfimp.learn.stacking import fit_stack
from cfimp.study.links import Link

STEPS = 3  # of a ridge regression. They start from the centring's means, which are close
LEAST_VARIANCE = 0.1  # of the mean variance, so that no few rows get all the weight


class LinkModel(NamedTuple):
    """A ``link``, and the predictor of the mean's index without each fold."""

    link: Link
    indices: list[Predictor]

    def predict(self, inputs: Inputs) -> Floats:
        """Return the mean of the folds' means."""
        means = (self.link.mean(index.predict(inputs)) for index in self.indices)
        return sum(means, np.zeros(len(inputs.codes))) / len(self.indices)

    def held_out(self, inputs: Inputs, fold: Codes) -> Floats:
        """Return each of the study's rows' mean by the predictor that did not see it."""
        return self.link.mean(self.held_out_index(inputs, fold))

    def held_out_index(self, inputs: Inputs, fold: Codes) -> Floats:
        """Return the index of those means."""
        values = np.empty(len(fold))
        for (_, held), index in zip(splits_of(fold), self.indices, strict=True):
            values[held] = index.predict(inputs.take(held))
        return values


class Outcomes(NamedTuple):
    """What a model is fitted to: ``y`` with its ``weights``, and a first guess of each row's ``mean``."""

    y: Floats
    weights: Floats
    mean: Floats

    def working(self, link: Link) -> tuple[Floats, Floats]:
        """Return the working response and its weights."""
        mean = link.within(self.mean)
        slope, residual = link.slope(mean), self.y - mean
        precision = slope**2 / variance_function(slope, residual, self.weights)
        return link.index_of(mean) + residual / slope, self.weights * precision / precision.mean()


def variance_function(slope: Floats, residual: Floats, weights: Floats) -> Floats:
    """Return each row's relative variance: a quadratic in the link's `slope`, fitted to squared residuals.

    That takes in the normal, binomial, Poisson and gamma families. Sampling weights add to the variance.
    """
    squares = weights * residual**2
    if not (usual := weights @ squares / weights.sum()) > 0:
        return np.ones(len(slope))
    slope = slope / np.average(slope, weights=weights)
    powers, root = np.vander(slope, 3), np.sqrt(weights) / (1 + slope)
    fitted = powers @ nnls(powers * root[:, None], root * squares / usual)[0]
    return fitted + LEAST_VARIANCE


def stacked_model(
    link: Link, covariates: Covariates, outcomes: Outcomes, fold: Codes, seed: int, runner: Runner
) -> LinkModel:
    """Return the super learner of the index."""
    if link.is_curved:  # a ridge regression mends the guess where means are smallest and largest
        ridge = ridge_model(link, covariates, outcomes, fold, seed)
        outcomes = _likelier(outcomes, ridge.held_out(covariates.inputs, fold), link)
    stack = fit_stack(covariates, *outcomes.working(link), None, fold, seed, runner, False)
    return LinkModel(link, stack.predictors)


def ridge_model(link: Link, covariates: Covariates, outcomes: Outcomes, fold: Codes, seed: int) -> LinkModel:
    """Return a ridge regression of the index. Every fold must leave some rows with weight."""
    rng, indices, steps = np.random.default_rng(seed), [], STEPS if link.is_curved else 1
    with one_blas_thread():
        for train, _ in splits_of(fold):
            rows = rng.permutation(train[outcomes.weights[train] > 0])
            part = covariates.take(rows)
            y, weights, mean = (values[rows] for values in outcomes)
            for _ in range(steps):
                working = Outcomes(y, weights, mean).working(link)
                terms = fit_linear(part, np.arange(len(rows)), *working, False)
                mean = link.mean(terms.predict(part.inputs.columns))
            indices.append(Predictor(terms, Trees.none()))
    return LinkModel(link, indices)


def likeliest_ridge(
    links: Sequence[Link], covariates: Covariates, outcomes: Outcomes, fold: Codes, seed: int
) -> tuple[LinkModel, Floats, float]:
    """Return the `ridge_model` whose link predicts held-out rows best, and those predictions.

    Last comes its loss, over that of the last link.
    """
    models = [ridge_model(link, covariates, outcomes, fold, seed) for link in links]
    means = [model.held_out(covariates.inputs, fold) for model in models]
    losses = [float(outcomes.weights @ (outcomes.y - mean) ** 2) for mean in means]
    best = int(np.argmin(losses))
    return models[best], means[best], losses[best] / (losses[-1] or 1)


def _likelier(outcomes: Outcomes, other: Floats, link: Link) -> Outcomes:
    """Move the guess toward some `other` held-out means, as far as fits best."""
    y, weights, mean = outcomes
    step = other - mean
    weights = weights / variance_function(link.slope(link.within(mean)), y - mean, weights)
    share = np.clip(weights @ (step * (y - mean)) / (weights @ step**2 or 1), 0, 1)
    return outcomes._replace(mean=mean + share * step)
