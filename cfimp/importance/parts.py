"""The part of each row's held-out effect that is lost when some columns are not known."""

from collections.abc import Iterable

import numpy as np

from cfimp.base.arrays import Columns, Floats
from cfimp.base.blas import one_blas_thread
from cfimp.base.seeds import Stream
from cfimp.designs.centred import Centred
from cfimp.effects.model import EffectModel
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import compared_folds, splits_of
from cfimp.learn.learners import learn
from cfimp.learn.stacking import closest_mix
from cfimp.study.units import group_means

# The error of `debiased` in benchmarks/validate.py shows the effect of these constants.
REFERENCES = (0.15, 0.5, 0.85)  # the quantiles at which a column is held
# A part with under this share of the effect's variance is not worth a search for stand-ins.
NEGLIGIBLE = 0.002
LEARNERS = ("boosting", "linear")


class Parts:
    """Finds tau - E[tau | X without S] for an effect model's learners, without its forest.

    S is held at fixed values, which gives a function of the other columns alone.
    Subtracting that function leaves the answer unchanged, and leaves much less to be learnt: nothing at all,
    if S acts on its own and is unrelated to the others.
    """

    def __init__(
        self,
        model: EffectModel,
        covariates: Covariates,
        data: Centred,
        seed: int,
    ) -> None:
        self._model, self._covariates = model, covariates
        self._data, self._seed = data, seed
        self._rows = [np.flatnonzero(model.fold == k) for k in range(len(model.predictors))]
        self._halves = splits_of(compared_folds(data, 2, seed, Stream.LEARNER))
        self._indices = [part.model.held_out_index(covariates.inputs, model.fold) for part in model.implied]
        self._least = NEGLIGIBLE * np.var(model.held_out)

    def lost(self, columns: Columns) -> Floats:
        """Return the part that the other columns, of which there must be some, cannot stand in for."""
        weights, change = self._data.weights, self._change(columns)
        # Each fold has its own model, and so its own level.
        change -= group_means(change, self._model.fold, weights)
        if np.var(change) > self._least:
            others = self._covariates.without(columns)
            guesses = learn(LEARNERS, others, change, weights, self._halves, self._seed, Runner(1)).held_out
            with one_blas_thread():
                change -= guesses @ closest_mix(guesses, change, weights, np.inf)
        return change

    def _change(self, columns: Columns) -> Floats:
        change, whole, at = np.empty(self._data.n), self._covariates.inputs, list(columns)
        places = (np.array(REFERENCES) * len(change)).astype(int)
        references = np.argsort(whole.codes[:, at], axis=0, kind="stable")[places]
        for k, rows in enumerate(self._rows):
            inputs, implied = whole.take(rows), self._model.implied
            indices = [part.model.indices[k] for part in implied]
            touched = [predictor.touching(columns) for predictor in (self._model.predictors[k], *indices)]
            own, *own_indices = (predictor.predict(inputs) for predictor in touched)
            rests = [index[rows] - part for index, part in zip(self._indices, own_indices, strict=True)]
            change[rows] = own + self._implied(index[rows] for index in self._indices)
            for reference in references:
                inputs.columns[at] = whole.columns[at, reference][:, None]
                inputs.codes[:, at] = whole.codes[reference, at]
                held, *held_indices = (predictor.predict(inputs) for predictor in touched)
                change[rows] -= (held + self._implied(map(np.add, rests, held_indices))) / len(references)
        return change

    def _implied(self, indices: Iterable[Floats]) -> Floats | float:
        return sum(part.of_index(index) for part, index in zip(self._model.implied, indices, strict=True))
