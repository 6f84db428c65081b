"""The two forests on arrays, in scikit-learn's manner."""

from dataclasses import fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags
from sklearn.utils.validation import column_or_1d

from cfimp.base.arguments import checks_keywords, methods_check_keywords
from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError, WrongType
from cfimp.base.seeds import Shift
from cfimp.forest.cluster import is_open
from cfimp.forest.forest import Forest, grow
from cfimp.forest.runner import Runner
from cfimp.forest.sample import Sample, as_matrix, as_vector
from cfimp.forest.settings import MIN_AUXILIARY_TREES, Settings


class NotFitted(CfimpError, NotFittedError):
    """A forest was asked to predict before it was fitted."""


@methods_check_keywords
class _Estimator(BaseEstimator):
    _columns: list[Any] | None

    @checks_keywords
    def __init__(
        self,
        trees: int = 2000,
        seed: int = 0,
        threads: int | None = None,
        *,
        min_node_size: int = 5,
        mtry: int | None = None,
        sample_fraction: float = 0.5,
        honesty_fraction: float = 0.5,
        alpha: float = 0.05,
        categorical: ArrayLike | None = None,
        executor: Any = None,
    ) -> None:
        self.trees = trees
        self.seed = seed
        self.threads = threads
        self.min_node_size = min_node_size
        self.mtry = mtry
        self.sample_fraction = sample_fraction
        self.honesty_fraction = honesty_fraction
        self.alpha = alpha
        self.categorical = categorical
        self.executor = executor

    def _settings(self) -> Settings:
        return Settings(**{field.name: getattr(self, field.name) for field in fields(Settings)})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.target_tags.required = True
        return tags

    def __sklearn_clone__(self) -> Self:
        """Share the Dask client, which cannot be copied."""
        settings = self.get_params(deep=False)
        return type(self)(
            **{
                name: value if name == "executor" else clone(value, safe=False)
                for name, value in settings.items()
            }
        )

    def __getstate__(self) -> dict[str, Any]:
        """Keep the forest as plain arrays. The Dask client cannot be pickled."""
        state = dict(super().__getstate__(), executor=None)
        return state | ({"forest_": _plain(self.forest_)} if "forest_" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "forest_" in state:  # up to release 0.3.0 it was an object, with the same fields
            kept = state["forest_"] if isinstance(state["forest_"], dict) else _plain(state["forest_"])
            sample = Sample(kept["X"], kept["categorical"], kept["weights"], kept["cluster"])
            self.forest_: Forest = Forest(
                sample, kept["y"], kept["w"], Settings(**kept["settings"]), self._runner()
            )

    def _runner(self) -> Runner:
        return Runner(self.threads, self.executor, progress=False)

    def _predictor(self) -> Runner:
        """Predictions fall back on threads once the client is closed. They have the same bits."""
        return self._runner() if is_open(self.executor) else self._runner().local()

    def _checked(self, X: ArrayLike, fitting: bool) -> Floats:
        """Return the covariates as numbers."""
        if not fitting and not hasattr(self, "forest_"):
            raise NotFitted(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        if (
            not fitting
            and self._columns is not None
            and hasattr(X, "columns")
            and list(X.columns) != self._columns
        ):
            raise CfimpError(f"`X` must have the columns of the fit, in their order: {self._columns}.")
        if issparse(X):
            raise WrongType("Sparse input is not supported. Convert `X` with toarray().")
        matrix = as_matrix(X)
        if fitting:
            self._columns = list(X.columns) if hasattr(X, "columns") else None
            self.__dict__.pop("feature_names_in_", None)
            if self._columns is not None and all(isinstance(name, str) for name in self._columns):
                self.feature_names_in_ = np.array(self._columns, dtype=object)
        elif matrix.shape[1] != self.n_features_in_:
            raise CfimpError(
                f"X has {matrix.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Give the columns of the fit."
            )
        return matrix

    def _sample(self, X: ArrayLike, weights: ArrayLike | None, cluster: ArrayLike | None) -> Sample:
        matrix = self._checked(X, fitting=True)
        if len(matrix) < 2:
            raise CfimpError(
                f"`X` has {len(matrix)} sample(s), which is too few for an honest tree. Give more rows."
            )
        sample = Sample(matrix, self._factors(matrix.shape[1]), weights, cluster)
        _ = sample.distinct  # now, since the caller may change X before predicting
        return sample

    def _factors(self, count: int) -> ArrayLike | None:
        """Return ``categorical`` as one true or false for each column."""
        given = (
            [] if self.categorical is None else list(np.atleast_1d(np.array(self.categorical, dtype=object)))
        )
        if any(isinstance(entry, bool | np.bool_) for entry in given) or (
            len(given) == count and set(given) <= {0, 1}
        ):
            return given
        places = {name: at for at, name in enumerate(self._columns or ()) if isinstance(name, str)} | {
            at: at for at in range(count)
        }
        if any(entry not in places for entry in given) or len(set(given)) < len(given):
            raise CfimpError(
                f"`categorical` must have one true or false for each of {count} columns, or the positions or "
                f"names of some of them, not {self.categorical!r}."
            )
        return np.isin(range(count), [places[entry] for entry in given])

    def _grow(self, sample: Sample, y: ArrayLike, w: ArrayLike | None) -> None:
        self.forest_ = grow(sample, y, w, self._settings(), self._runner())
        self.oob_prediction_ = self.forest_.oob_prediction
        self.split_frequency_ = self.forest_.split_frequency
        self.n_features_in_ = sample.X.shape[1]

    def predict(self, X: ArrayLike) -> Floats:
        """Estimates for new rows. The trees are regrown from the seed, so ask for all rows at once.

        Parameters
        ----------
        X
            New rows, with the columns of the fit in their order.

        Returns
        -------
        numpy.ndarray
            For each row, the mean outcome; or from a causal forest, the conditional average treatment effect
            (CATE).

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=500)
        >>> X = data.filter(like="x")
        >>> cfimp.RegressionForest(trees=100).fit(X, data.y).predict(X[:5]).shape
        (5,)
        """
        matrix = self._checked(X, fitting=False)
        return self.forest_.predict(matrix, self._predictor(), std_error=False)[0]


@methods_check_keywords
class RegressionForest(RegressorMixin, _Estimator):
    """An honest regression forest.

    Parameters
    ----------
    trees, seed
        The number of trees, and their seed. The same input and seed give the same result, whatever the
        threads.
    threads
        The number of threads. By default, the cores allowed to the process.
    min_node_size
        A node with no more rows than this is not split.
    mtry
        The mean number of columns that a node tries. By default, min(⌈√p + 20⌉, p) of the p columns.
    sample_fraction
        The share of rows or clusters that a tree draws; at most 0.5.
    honesty_fraction
        The share of that draw that chooses the splits. The rest fills the leaves.
    alpha
        Each side of a split must hold this share of the node's rows.
    categorical
        The columns whose numbers are the codes of an unordered factor: their positions or names, or one true
        or false for each column.
    executor
        A Dask client. A clone shares it, and a pickle drops it.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> RegressionForest(trees=100).fit(X, X[:, 0]).oob_prediction_.shape
    (200,)
    """

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> "RegressionForest":
        """Grow the forest, and set `oob_prediction_` and `split_frequency_`.

        Parameters
        ----------
        X
            The covariates, as numbers: a row for each observation. NaN is a missing value.
        y
            Each row's outcome.
        sample_weight
            A positive weight for each row.
        cluster
            A label for each row. Trees then draw clusters, and not rows.

        Returns
        -------
        RegressionForest
            This forest, fitted.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=500)
        >>> X = data.filter(like="x")
        >>> cfimp.RegressionForest(trees=100).fit(X, data.y).split_frequency_.shape
        (8,)
        """
        self._grow(self._sample(X, sample_weight, cluster), _target(y), None)
        return self


@methods_check_keywords
class CausalForest(_Estimator):
    """An honest causal forest (Athey, Tibshirani and Wager 2019).

    Parameters
    ----------
    trees, seed
        The number of trees, and their seed. The same input and seed give the same result, whatever the
        threads.
    threads
        The number of threads. By default, the cores allowed to the process.
    min_node_size
        Each side of a split needs this many treated rows, and this many controls; for a dose, this many on
        each side of the mean dose.
    mtry
        The mean number of columns that a node tries. By default, min(⌈√p + 20⌉, p) of the p columns. Left
        out, a forest on at most 26 columns tries them all.
    sample_fraction
        The share of rows or clusters that a tree draws; at most 0.5.
    honesty_fraction
        The share of that draw that chooses the splits. The rest fills the leaves.
    alpha
        Each side of a split must also hold this share of the node's variation in the treatment.
    categorical
        The columns whose numbers are the codes of an unordered factor: their positions or names, or one true
        or false for each column.
    executor
        A Dask client. A clone shares it, and a pickle drops it.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X, w = rng.normal(size=(400, 3)), rng.integers(2, size=400)
    >>> CausalForest(trees=200).fit(X, w * X[:, 0], w).predict(X[:5]).shape
    (5,)
    """

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        w: ArrayLike,
        y_hat: ArrayLike | None = None,
        w_hat: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> "CausalForest":
        """Grow the forest, and set `oob_prediction_`, `split_frequency_`, `y_hat_` and `w_hat_`.

        Parameters
        ----------
        X
            The covariates, as numbers: a row for each observation. NaN is a missing value.
        y, w
            Each row's outcome, and its treatment, which is 0 or 1 or a dose.
        y_hat, w_hat
            Estimates of E[y | X] and E[w | X], as a number or one for each row. Regression forests supply
            those that are not given.
        sample_weight
            A positive weight for each row.
        cluster
            A label for each row. Trees then draw clusters, and not rows.

        Returns
        -------
        CausalForest
            This forest, fitted.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=500)
        >>> X = data.filter(like="x")
        >>> forest = cfimp.CausalForest(trees=200).fit(X, data.y, data.w, w_hat=0.4 + 0.2 * (data.x1 > 0))
        >>> forest.oob_prediction_.shape
        (500,)
        """
        sample = self._sample(X, sample_weight, cluster)
        y, w = as_vector("y", _target(y), len(sample.unit)), as_vector("w", w, len(sample.unit))
        for name, values in (("outcome `y`", y), ("treatment `w`", w)):
            if len(np.unique(values)) < 2:
                raise CfimpError(
                    f"The {name} is constant, so there is no effect to estimate. Check the data."
                )
        self.y_hat_ = self._center(sample, y, "y_hat", y_hat, Shift.OUTCOME, self._runner())
        self.w_hat_ = self._center(sample, w, "w_hat", w_hat, Shift.TREATMENT, self._runner())
        self._grow(sample, y - self.y_hat_, w - self.w_hat_)
        return self

    def _center(
        self, sample: Sample, values: Floats, name: str, given: ArrayLike | None, shift: Shift, runner: Runner
    ) -> Floats:
        if given is not None:
            return as_vector(name, np.full(len(values), given) if np.ndim(given) == 0 else given, len(values))
        settings = self._settings().reseeded(shift)
        settings = replace(settings, trees=max(MIN_AUXILIARY_TREES, settings.trees // 4))
        return grow(sample, values, None, settings, runner).oob_prediction

    @property
    def oob_std_error_(self) -> Floats:
        """Little-bag standard errors of `oob_prediction_`."""
        if not hasattr(self, "forest_"):
            raise NotFitted("This CausalForest is not fitted yet. Call fit first.")
        return self.forest_.oob_std_error

    def predict_std_error(self, X: ArrayLike) -> Floats:
        """Little-bag standard errors of `predict(X)`.

        Parameters
        ----------
        X
            New rows, with the columns of the fit in their order.

        Returns
        -------
        numpy.ndarray
            One standard error for each row.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=500)
        >>> X = data.filter(like="x")
        >>> cfimp.CausalForest(trees=200).fit(X, data.y, data.w).predict_std_error(X[:5]).shape
        (5,)
        """
        matrix = self._checked(X, fitting=False)
        return self.forest_.predict(matrix, self._predictor())[1]

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        w: ArrayLike,
        y_hat: ArrayLike | None = None,
        w_hat: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the share of what a constant effect leaves of the outcome that the predictions explain.

        Parameters
        ----------
        X, y, w
            The covariates, outcome and treatment of rows that the forest has not seen.
        y_hat, w_hat
            As in `fit`. Forests on these rows supply those that are not given.
        sample_weight
            A positive weight for each row.

        Returns
        -------
        float
            One less the ratio of the predictions' R-loss to that of the best constant. Higher is better, and
            0 is no better than that constant.

        Examples
        --------
        >>> train, test = (cfimp.datasets.simulate(1, n=800, seed=seed) for seed in (0, 1))
        >>> forest = cfimp.CausalForest(trees=200).fit(train.filter(like="x"), train.y, train.w)
        >>> forest.score(test.filter(like="x"), test.y, test.w) > -0.05
        True
        """
        effects = self.predict(X)
        sample = Sample(X, self.forest_.sample.categorical, sample_weight)
        y, w = as_vector("y", _target(y), len(effects)), as_vector("w", w, len(effects))
        y = y - self._center(sample, y, "y_hat", y_hat, Shift.OUTCOME, self._predictor())
        w = w - self._center(sample, w, "w_hat", w_hat, Shift.TREATMENT, self._predictor())
        weights = np.ones(len(y)) if sample.weights is None else sample.weights
        constant = np.sum(weights * w * y) / np.sum(weights * w * w)
        return float(1 - np.sum(weights * (y - effects * w) ** 2) / np.sum(weights * (y - constant * w) ** 2))


def _target(y: ArrayLike | None) -> ArrayLike:
    """Take a table of one column as scikit-learn does, with a warning."""
    if y is None:
        raise CfimpError("This forest requires y to be passed, but the target y is None.")
    return column_or_1d(y, warn=True) if np.asarray(y).shape[1:] == (1,) else y


def _plain(forest: Forest) -> dict[str, Any]:
    """The covariates are rebuilt from their ranks, since the caller may have changed them since the fit."""
    sample = forest.sample
    X = np.column_stack(
        [
            np.append(np.nan, values)[ranks]
            for values, ranks in zip(sample.distinct, sample.ranks, strict=True)
        ]
    )
    design = {name: getattr(sample, name) for name in ("categorical", "weights", "cluster")}
    return design | {"X": X, "y": forest.y, "w": forest.w, "settings": vars(forest.settings)}
