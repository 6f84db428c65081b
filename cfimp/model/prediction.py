"""Each row's effect and its standard error, by the forest alone or by the effect model; and its two means."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.base.process import warn_user
from cfimp.base.seeds import Stream
from cfimp.columns.values import rows_phrase
from cfimp.effects.estimates import exponentiated, interval_columns
from cfimp.effects.positivity import unanswered
from cfimp.effects.potential_outcomes import arm_means, mean_bounds
from cfimp.effects.row_errors import RowErrors
from cfimp.effects.rubin import rubin
from cfimp.effects.rules import Path, rows_on
from cfimp.effects.standard_errors import study_degrees
from cfimp.forest import Forest, Runner
from cfimp.learn.background import Background, Completed
from cfimp.learn.covariates import Covariates, Encoding
from cfimp.learn.folds import STACK_FOLDS, assign_folds, splits_of
from cfimp.learn.learners import learn
from cfimp.learn.predictor import Predictor
from cfimp.results import Results, modifier_sample
from cfimp.study.new_rows import UNKNOWN
from cfimp.study.parts import Names
from cfimp.study.ranges import LEAST_PEOPLE

MODELS = ("ensemble", "forest")
FEW_COMPLIERS = 0.15  # of their share in the whole study; where there are fewer, their effect is a guess


class Prediction:
    """Regrows the forests that predictions need, and remembers what they give for the study's own rows."""

    def __init__(self, results: Results, runner: Runner) -> None:
        self._results, self._runner = results, runner

    def choose(self, model: str | None) -> str:
        """Return the model that was asked for, or the one behind the fit's scores."""
        if model is None:
            return "ensemble" if self._results.uses_ensemble else "forest"
        if not isinstance(model, str) or model not in MODELS:
            raise CfimpError(f"model must be 'ensemble' or 'forest', not {model!r}.")
        if model == "ensemble" and self._results.effect_model is None:
            raise CfimpError(
                "This fit has no ensemble. Use model='forest', or fit again with inference=True."
            )
        return model

    def __call__(self, X: Floats | None, model: str) -> tuple[Floats, Floats]:
        """Predict the rows of `X`, or else the study's own."""
        results, runner = self._results, self._runner
        if model == "forest":
            if X is None:
                return results.basis.forest.effects, self._forest.oob_std_error
            return self._forest.predict(X, runner)
        if X is None:
            return self._ensemble(self.modifiers, results.basis.forest.effects), self._errors.at(
                self.modifiers
            )
        return self._ensemble(X, self._forest.predict(X, runner, std_error=False)[0]), self._errors.at(X)

    def effects(self, X: Floats) -> Floats:
        """Return the default model's estimates for some rows, without the cost of their errors."""
        forest = self._forest.predict(X, self._runner, std_error=False)[0]
        return self._ensemble(X, forest) if self._results.uses_ensemble else forest

    def baseline(self, X: Floats | None) -> Floats:
        """Return the mean outcome of those rows, at the study's usual mix of two arms."""
        model = self._results.baseline_model
        assert model is not None
        return model.predict(self.modifiers if X is None else X[:, : self.modifiers.shape[1]])

    def completed(self, X: Floats) -> Completed:
        """Return some rows without their unknown values."""
        return self._background.completed(X) if (X == UNKNOWN).any() else Completed(X, np.arange(len(X)))

    def unsupported(self, X: Floats) -> Mask:
        """Say which of some complete rows are of a kind that the study has no counterparts for."""
        paths, others = self._unsupported
        rows = np.any([np.zeros(len(X), bool), *(rows_on(path, X) for path in paths)], axis=0)
        return rows if others is None else rows | (others[1].predict(others[0](X)) > 0.5)

    @cached_property
    def _unsupported(self) -> tuple[list[Path], tuple[Encoding, Predictor] | None]:
        """The regions, and a model of any further rows."""
        basis, study, seed = self._results.basis, self._results.study, self._results.basis.settings.seed
        if study.predicts_everyone:
            return [], None
        paths, rows = unanswered(study, basis.nuisance.support, "all" in basis.supported_targets)
        if (uptake := basis.data.uptake) is not None:
            rows = rows | (uptake < FEW_COMPLIERS * uptake.mean())
        if rows.sum() < LEAST_PEOPLE:
            return paths, None
        covariates = Covariates.of(*study.modifiers)
        split = splits_of(assign_folds(study.n, None, STACK_FOLDS, seed, Stream.LEARNER))[0]
        learnt = learn(
            ["boosting"], covariates, rows.astype(float), np.ones(study.n), [split], seed, self._runner
        )
        return paths, (covariates.encoding, Predictor.mix([(1.0, learnt.models[0][0])], rows.mean()))

    @cached_property
    def _background(self) -> Background:
        study = self._results.study
        return Background.of(*study.modifiers, study.row_weights)

    @cached_property
    def fitted_effects(self) -> Floats:
        """The default model's estimates for the study's rows, NaN where they are unsupported."""
        results, (lacking, X) = self._results, self.lacking
        effects = results.basis.forest.effects.copy()
        effects = self._ensemble(self.modifiers, effects) if results.uses_ensemble else effects
        unsupported = 1.0 * self.unsupported(self.modifiers)
        if len(lacking):
            completed = self.completed(X)
            effects[lacking] = completed.mean(self.effects(completed.rows))
            unsupported[lacking] = completed.mean(1.0 * self.unsupported(completed.rows))
        return np.where(unsupported > 0.5, np.nan, effects)

    @cached_property
    def lacking(self) -> tuple[Codes, Floats]:
        """The study's rows in which a modifier's gap was filled, and their modifiers with that `UNKNOWN`."""
        study, X = self._results.study, self.modifiers
        drawn = np.zeros((0, X.shape[1]), bool) if study.drawn is None else study.drawn[:, : X.shape[1]]
        rows = np.flatnonzero(drawn.any(axis=1))
        return rows, np.where(drawn[rows], UNKNOWN, X[rows])

    @property
    def modifiers(self) -> Floats:
        """Those of the study's rows."""
        return self._results.study.X[:, : self._results.study.names.n_modifiers]

    def _ensemble(self, X: Floats, forest: Floats) -> Floats:
        model, largest = self._results.effect_model, self._results.basis.largest_effect
        assert model is not None
        return model.predict(X, forest).clip(-largest, largest)

    @cached_property
    def _errors(self) -> RowErrors:
        results, model = self._results, self._results.effect_model
        assert model is not None
        seed = results.basis.settings.seed
        return RowErrors.fit(model, self.modifiers, results.model_scores, seed, self._runner)

    @cached_property
    def _forest(self) -> Forest:
        results, data = self._results, self._results.basis.forest_scores.data
        return Forest(
            modifier_sample(results.study), data.y_c, data.w_c, results.basis.settings, self._runner
        )


def prediction_table(
    results: Results,
    predictions: Sequence[Prediction],
    rows: Sequence[Floats | None],
    model: str,
    level: float,
) -> pd.DataFrame:
    """Return the effects, pooled over the imputed copies, each of which has its own coding of the `rows`."""
    study, logged = results.study, results.basis.scale.logged
    # Where cases were matched with controls, their share says nothing of anyone's risk.
    means = None if study.matched_sets else results.baseline_model
    copies = [
        _rows(predict, X, model, means is not None) for predict, X in zip(predictions, rows, strict=True)
    ]
    values, errors, lacks, *baseline = np.swapaxes(copies, 0, 1)
    slopes = pd.DataFrame(interval_columns(*rubin(values, errors, study_degrees(study.sampling)), level))
    table = row_table(slopes, logged, results.basis.largest_effect)
    if means is not None:
        both = arm_means(
            baseline[0].mean(axis=0), means.share, slopes["estimate"].to_numpy(), logged, mean_bounds(study)
        )
        table["mean_treated"], table["mean_control"] = both
    return table.assign(supported=lacks.mean(axis=0) <= 0.5)


def row_table(slopes: pd.DataFrame, logged: bool, largest: float) -> pd.DataFrame:
    """Return rows' effects as users see them: as ratios, or with limits that an effect can reach."""
    limits = {name: slopes[name].clip(-largest, largest) for name in ("conf_low", "conf_high")}
    return exponentiated(slopes) if logged else slopes.assign(**limits)


def _rows(predict: Prediction, X: Floats | None, model: str, with_baseline: bool) -> Floats:
    """Return rows of the effects, their errors, whether each is unsupported, and any baseline."""
    completed = predict.completed(predict.modifiers if X is None else X)
    rows = None if X is None else completed.rows
    values, errors = predict(rows, model)
    further = [
        1.0 * predict.unsupported(completed.rows),
        *([predict.baseline(rows)] if with_baseline else []),
    ]
    found = np.array([completed.mean(values), completed.error(values, errors), *map(completed.mean, further)])
    if X is None and len(lacking := predict.lacking[0]):
        found[:, lacking] = _rows(predict, predict.lacking[1], model, with_baseline)
    return found


def without_unsupported(table: pd.DataFrame, far: Mask, names: Names) -> pd.DataFrame:
    """Blank the rows that are not ``supported``, or that are `far` out in some column, and say why."""
    if not table["supported"].all():
        warn_user(
            f"There is no effect for {rows_phrase(table.index, ~table['supported'].to_numpy())}: in the "
            "study, such people never had one of the treatments, or almost never. Only a fit with "
            "target='all' extrapolates, and one with an instrument cannot."
        )
    if (rows := far.sum(axis=1) > 0).any():
        columns = [
            column.name for column, is_far in zip(names.columns, far.sum(axis=0), strict=False) if is_far
        ]
        warn_user(
            f"There is no effect for {rows_phrase(table.index, rows)}, whose values of {listing(columns)} "
            "are far outside those of the study. Check their units, and any codes for missing."
        )
    table["supported"] &= ~far.any(axis=1)
    table.loc[~table["supported"], table.select_dtypes(float).columns] = np.nan
    return table
