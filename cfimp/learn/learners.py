"""Fit each learner on the training rows of each split, and predict the rows that the split holds out."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats, orientation
from cfimp.base.seeds import derived_seed
from cfimp.forest import Runner
from cfimp.forest.progress import learner_work
from cfimp.forest.threads import parallel
from cfimp.learn.boosting import Trees, boost
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import Split
from cfimp.learn.linear import fit_linear, log_odds
from cfimp.learn.predictor import Predictor
from cfimp.learn.smooth import fit_smooth
from cfimp.learn.sparse import fit_sparse
from cfimp.learn.terms import Terms

#: The learners that fit terms, by name. "boosting" fits trees, and "smooth" adds trees to its terms.
TERM_LEARNERS = {"smooth": fit_smooth, "linear": fit_linear, "sparse": fit_sparse}
BOOSTED = ("boosting", "smooth")
# With fewer cells than this, Python's own work dominates, and threads only wait for each other.
MIN_THREADED_CELLS = 20_000


class Learnt(NamedTuple):
    """``held_out[row, learner]`` and ``models[split][learner]``.

    Both are less the mean of the split's training rows. That mean runs against the held-out rows' own, which
    would count against every learner.
    """

    held_out: Floats
    models: list[list[Predictor]]


def learn(
    names: Sequence[str],
    covariates: Covariates,
    y: Floats,
    weights: Floats,
    splits: Sequence[Split],
    seed: int,
    runner: Runner,
    logistic: bool = False,
) -> Learnt:
    """Fit the named learners to `y` by weighted least squares, or if `logistic`, to its log odds."""
    fit = partial(_learn, y=y, weights=weights, splits=splits, seed=seed, logistic=logistic)
    if runner.executor is None:
        learnt = fit(covariates, names, threads=runner.threads)
    else:
        parts = runner.map(partial(fit, threads=1), covariates, [[name] for name in names])
        by_split = zip(*(part.models for part in parts), strict=True)
        learnt = Learnt(np.hstack([part.held_out for part in parts]), [sum(each, []) for each in by_split])
    runner.advance(learner_work(len(y), len(names) * len(splits)), "Learners")
    return learnt


def _learn(
    covariates: Covariates,
    names: Sequence[str],
    y: Floats,
    weights: Floats,
    splits: Sequence[Split],
    seed: int,
    logistic: bool,
    threads: int,
) -> Learnt:
    """Do the work of `learn` in this process. No learner's result depends on the others."""
    sign = 1.0 if logistic else orientation(y)
    y, inputs, rng = sign * y, covariates.inputs, np.random.default_rng(seed)
    splits = [Split(train[weights[train] > 0], held) for train, held in splits]
    shuffled = [rng.permutation(train) for train, _ in splits]
    means = [np.average(y[train], weights=weights[train]) for train, _ in splits]
    levels = [log_odds(mean, len(y)) if logistic else mean for mean in means]
    models: list[list[Predictor]] = [[] for _ in splits]
    with parallel(threads if inputs.codes.size >= MIN_THREADED_CELLS else 1) as each:
        for name in names:
            if fit := TERM_LEARNERS.get(name):
                terms = each(lambda rows, fit=fit: fit(covariates, rows, y, weights, logistic), shuffled)
            else:
                terms = [Terms.constant(level) for level in levels]
            trees = [Trees.none()] * len(splits)
            if name in BOOSTED:
                starts = each(lambda start: start.predict(inputs.columns), terms)
                boosting_seed = derived_seed(seed, BOOSTED.index(name))
                trees = boost(covariates, y, weights, splits, starts, boosting_seed, logistic, each)
            for split_models, level, split_terms, split_trees in zip(
                models, levels, terms, trees, strict=True
            ):
                split_models.append(
                    Predictor.mix([(sign, Predictor(split_terms, split_trees))], -sign * level)
                )
        held_out = np.zeros((len(y), len(names)))

        def predict(k: int) -> None:
            held = inputs.take(splits[k].held)
            held_out[splits[k].held] = np.column_stack([model.predict(held) for model in models[k]])

        each(predict, range(len(splits)))
    return Learnt(held_out, models)
