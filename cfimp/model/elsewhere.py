"""The methods of `Fit` that take its findings to other people."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.keywords import methods_check_keywords
from cfimp.base.names import listing
from cfimp.base.process import warn_user
from cfimp.base.seeds import Stream
from cfimp.effects.averages import average_effect, mean_ratio
from cfimp.effects.matched_sets import matched_sets
from cfimp.effects.transport import Odds, Target, membership, transported_effect, transported_ratio
from cfimp.effects.uncertainty import Estimate, critical_value
from cfimp.files.read import as_frame
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, compared_folds
from cfimp.learn.stacking import fit_stack
from cfimp.model.by_site import validated_by
from cfimp.model.distilling import distilled
from cfimp.model.portable import Model
from cfimp.model.prediction import Prediction
from cfimp.model.tables import Tables
from cfimp.model.validation import Validation
from cfimp.results import Results
from cfimp.study.new_rows import encode_rows
from cfimp.study.ranges import Ranges
from cfimp.study.sampling import read_weights
from cfimp.study.scope import Scope
from cfimp.study.values import rows_phrase

FEWEST_ROWS = 30  # of a target; fewer cannot show how it differs from the study
# People are unlike any studied if they are this share of the range beyond it, or this many times commoner in
# the target. It is worth a warning if they are this share of it. See benchmarks/second_study.py.
BEYOND, RARER, UNLIKE_SHARE = 0.05, 20.0, 0.02


@methods_check_keywords
class Elsewhere(Tables):
    """A model without rows, its validation, and the effect in another population."""

    _runner: Runner
    _context: dict[str, Any]

    def model(self) -> Model:
        """Return the fitted effect without the study's rows: to share, to predict at once, and to validate.

        Returns
        -------
        Model

        Examples
        --------
        >>> cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200).model()
        <cfimp.Model: 'y ~ w | x1 + x2', from 1,000 rows>
        """
        return Model(distilled([self._results], False, self._runner), self._runner, self._context)

    def validate(self, by: Any) -> Validation:
        """Test whether the variation holds from site to site, by predicting each from a model of the others.

        That takes one more fit for each site, without importances. Over ten sites are left out in ten sets.

        Parameters
        ----------
        by
            The sites: a covariate, an expression of covariates, or the fit's ``cluster`` or ``strata``. For
            any other column, give the column itself, as in ``data["country"]``.

        Returns
        -------
        Validation

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x3", cfimp.datasets.simulate(1, n=1000), trees=200)
        >>> fit.validate(by="x3 > 0").confirmed
        True
        """
        return Validation(validated_by([self._results], by, self._runner))

    def transport(
        self,
        data: Any,
        weights: str | None = None,
        *,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Return the average effect in another population, of which only the modifiers are known.

        It assumes that people with the same modifiers respond alike in both.

        Parameters
        ----------
        data, context
            A sample of that population, as in `predict`.
        weights
            The name of its column of sampling weights.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates on the fit's scale, by ``population``: ``study``, as in `ate`, and ``target``.

        Warns
        -----
        UserWarning
            If the target has people unlike any studied. The interval does not allow for them.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> effects = fit.transport(cfimp.datasets.simulate(2, seed=1).query("x2 > 0"))["estimate"]
        >>> print(effects["target"] > effects["study"])
        True
        """
        critical_value(level)
        if matched_sets(self.study):
            raise CfimpError(
                "Cases were matched with controls, so the fit has no average effect to transport."
            )
        frame, context = as_frame(data), self._context if context is None else context
        given = _weights(frame, weights)
        frame, given = frame[given > 0], given[given > 0]
        if len(frame) < FEWEST_ROWS:
            raise CfimpError(
                f"A population needs at least {FEWEST_ROWS} rows, and this has {len(frame)}. For a few "
                "people, use predict()."
            )

        def rows(copy: Results) -> dict[str, Estimate]:
            study, is_first = copy.study, copy is self._results
            ranges = Ranges.of(X := study.X[:, : study.names.n_modifiers])
            new, unseen = encode_rows(study.names, ranges.complete, frame, context, is_first)
            target, categorical = Target(new, given), study.categorical[: X.shape[1]]
            odds = membership(
                copy.whole_scores, X, categorical, target, copy.basis.settings.seed, self._runner
            )
            if is_first:
                _warn_of_strangers(copy, ranges.outside(new, BEYOND), unseen, odds, target)
            return _effects(copy, odds, target, self._runner)

        return self._table(rows, level, "population")


def _weights(frame: pd.DataFrame, name: object) -> Floats:
    if name is None:
        return np.ones(len(frame))
    if not isinstance(name, str):
        raise CfimpError(f"weights must be the name of a column, not {type(name).__name__}.")
    if np.isnan(weights := read_weights(Scope(frame, None), name)).any():
        where = rows_phrase(frame.index, np.isnan(weights))
        raise CfimpError(
            f"The weights {name!r} are missing in {where}. Fill them in, or leave those rows out."
        )
    return weights


def _effects(results: Results, odds: Odds, target: Target, runner: Runner) -> dict[str, Estimate]:
    scores, seed = results.whole_scores, results.basis.settings.seed
    prediction = Prediction(results, runner)
    effects, held_out = prediction.effects(target.X), results.scale_scores.tau
    if not results.basis.scale.logged:
        moved = transported_effect(scores, odds.study, held_out, effects, target)
        return {"study": average_effect(results.scores), "target": moved}
    # A ratio of means also needs the mean without treatment, as the modifiers alone predict it.
    study, count = results.study, results.study.names.n_modifiers
    covariates = Covariates.of(study.X[:, :count], study.categorical[:count])
    fold = compared_folds(scores.data, STACK_FOLDS, seed, Stream.TRANSPORT)
    stack = fit_stack(covariates, scores.potential(0), scores.data.weights, None, fold, seed, runner, False)
    inputs = covariates.encoding(target.X)
    untreated = np.mean([predictor.predict(inputs) for predictor in stack.predictors], axis=0)
    means = (np.array([m * np.exp(t), m]) for m, t in ((stack.prediction, held_out), (untreated, effects)))
    moved = transported_ratio(scores, odds.study, next(means), next(means), target)
    return {"study": mean_ratio(results.scores) or Estimate(np.nan, np.nan), "target": moved}


def _warn_of_strangers(
    results: Results, outside: np.ndarray, unseen: np.ndarray, odds: Odds, target: Target
) -> None:
    unlike = (outside.any(axis=1) | unseen)[odds.rows] | (odds.target > RARER)
    if (share := np.average(unlike, weights=target.weights[odds.rows])) >= UNLIKE_SHARE:
        often = np.average(outside, axis=0, weights=target.weights) >= UNLIKE_SHARE / 2
        names = [
            column.name
            for column, is_often in zip(results.study.names.columns, often, strict=False)
            if is_often
        ]
        warn_user(
            f"About {share:.0%} of the target are unlike any, or nearly any, who were studied"
            f"{f', notably in {listing(names)}' if names else ''}. Their effects are extrapolated, and the "
            "interval does not allow for that. Leave them out of the target."
        )
    data = results.whole_scores.data
    if (
        lacking := np.average(data.extrapolated.any(axis=1), weights=data.weights * odds.study)
    ) >= UNLIKE_SHARE:
        warn_user(
            f"About {lacking:.0%} of the target are of kinds that never, or almost never, had one of the "
            "treatments in the study. Their effects are extrapolated. See the fit's caveat on overlap."
        )
