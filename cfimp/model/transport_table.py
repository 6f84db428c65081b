"""The table of the average effect in another population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arguments import methods_check_keywords
from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.base.process import warn_user
from cfimp.base.seeds import Stream
from cfimp.columns.scope import Scope
from cfimp.columns.values import rows_phrase
from cfimp.effects.averages import average_effect, mean_ratio
from cfimp.effects.estimates import Estimate, critical_value
from cfimp.effects.positivity import MOST_EXTRAPOLATED
from cfimp.effects.transport import Odds, Target, odds_of_target, transported_effect, transported_ratio
from cfimp.files.read import as_frame
from cfimp.forest import Runner
from cfimp.learn.covariates import EXTRAPOLATION, Covariates
from cfimp.learn.folds import STACK_FOLDS, compared_folds
from cfimp.learn.stacking import fit_stack
from cfimp.model.prediction import Prediction
from cfimp.model.tables import Tables
from cfimp.results import Results
from cfimp.study.new_rows import encode_new
from cfimp.study.sampling import read_weights

FEWEST_ROWS = 30  # of a target; fewer cannot show how it differs from the study
# People are unlike any studied if they are this many times commoner in the target, or well outside the
# study's range. See benchmarks/second_study.py.
RARER = 20.0


@methods_check_keywords
class TransportTable(Tables):
    """The method of `Fit` that takes its effect to other people."""

    _runner: Runner
    _context: dict[str, Any]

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
            If 5% of the target are unlike any who were compared in the study. Its effect is then NaN.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> effects = fit.transport(cfimp.datasets.simulate(2, seed=1).query("x2 > 0"))["estimate"]
        >>> print(effects["target"] > effects["study"])
        True
        """
        self._require_means("transport")
        critical_value(level)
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
            X, new = study.X[:, : study.names.n_modifiers], encode_new(study, frame, context, is_first)
            prediction = Prediction(copy, self._runner)
            completed = prediction.completed(new)
            drawn = np.searchsorted(completed.owner, np.arange(len(new)))
            drawn += np.random.default_rng(0).integers(np.bincount(completed.owner))
            target, categorical = Target(completed.rows[drawn], given), study.categorical[: X.shape[1]]
            odds = odds_of_target(
                copy.whole_scores, X, categorical, target, copy.basis.settings.seed, self._runner
            )
            effects = _effects(copy, prediction, odds, target, self._runner)
            own, moved = effects["study"], effects["target"]
            if own.limits is not None:  # few events show too little spread in any population
                least = own.std_error * (moved.value / own.value if own.ratio else 1)
                effects["target"] = moved._replace(std_error=max(moved.std_error, least))
            if reason := _strangers(copy, prediction, odds, target):
                effects["target"] = Estimate(np.nan, np.nan)
                if is_first:
                    warn_user(f"There is no effect for the target: {reason}. Leave those out of it.")
            return effects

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


def _effects(
    results: Results, prediction: Prediction, odds: Odds, target: Target, runner: Runner
) -> dict[str, Estimate]:
    scores, seed = results.whole_scores, results.basis.settings.seed
    effects, held_out = prediction.effects(target.X), results.scale_scores.tau
    if not results.basis.scale.logged:
        moved = transported_effect(scores, odds.study, held_out, effects, target)
        return {"study": average_effect(results.scores), "target": moved}
    # A ratio of means also needs the mean without treatment, as the modifiers alone predict it.
    covariates = Covariates.of(*results.study.modifiers)
    fold = compared_folds(scores.data, STACK_FOLDS, seed, Stream.TRANSPORT)
    stack = fit_stack(covariates, scores.potential(0), scores.data.weights, None, fold, seed, runner, False)
    inputs = covariates.encoding(target.X)
    untreated = np.mean([predictor.predict(inputs) for predictor in stack.predictors], axis=0)
    means = (np.array([m * np.exp(t), m]) for m, t in ((stack.prediction, held_out), (untreated, effects)))
    moved = transported_ratio(scores, odds.study, next(means), next(means), target)
    return {"study": mean_ratio(results.scores) or Estimate(np.nan, np.nan), "target": moved}


def _strangers(results: Results, prediction: Prediction, odds: Odds, target: Target) -> str:
    """Say who in the target the study cannot speak for, if they are too many."""
    ranges, X, weights = results.study.ranges, target.X[odds.rows], target.weights[odds.rows]
    outside = ranges.outside(X, EXTRAPOLATION) & (ranges.high > ranges.low)
    if (
        share := np.average(outside.any(axis=1) | (odds.target > RARER), weights=weights)
    ) >= MOST_EXTRAPOLATED:
        often = np.average(outside, axis=0, weights=weights) >= MOST_EXTRAPOLATED / 2
        names = [results.study.names.columns[j].name for j in np.flatnonzero(often)]
        notably = f", notably in {listing(names)}" if names else ""
        return f"{share:.0%} of it are unlike any who were studied{notably}"
    if (share := np.average(prediction.unsupported(X), weights=weights)) >= MOST_EXTRAPOLATED:
        return f"{share:.0%} of it are of kinds that never, or almost never, had one of the treatments"
    return ""
