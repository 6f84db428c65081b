"""The `centering` argument, and cross-fitting a user's own scikit-learn estimator.

scikit-learn is slow to load, so that waits until an estimator is given.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.process import one_blas_thread
from cfimp.base.seeds import Stream, derived_seed
from cfimp.forest import Sample

METHODS = ("stack", "forest")
ROLES = ("outcome", "treatment")


def check_centering(centering: Any, weighted: bool) -> None:
    """Refuse what is no centring method, or cannot take the study's weights."""
    if isinstance(centering, Mapping) and (not centering or not set(centering) <= set(ROLES)):
        raise CfimpError(
            f"centering as a dict takes the keys 'outcome' and 'treatment', not {list(centering)}."
        )
    for method in centering.values() if isinstance(centering, Mapping) else [centering]:
        if isinstance(method, str) and method in METHODS:
            continue
        from sklearn.base import is_classifier, is_regressor
        from sklearn.utils.validation import has_fit_parameter

        is_estimator = not isinstance(method, type) and hasattr(method, "__sklearn_tags__")
        if not is_estimator or not (is_regressor(method) or is_classifier(method)):
            raise CfimpError(
                f"centering={method!r} is not a centring method. Use 'stack', 'forest', or an instance of a "
                "scikit-learn regressor, classifier or pipeline, such as RidgeCV()."
            )
        if is_classifier(method) and not hasattr(method, "predict_proba"):
            raise CfimpError(
                f"{name_of(method)} gives no probabilities, which centring needs. Use a classifier that has "
                "predict_proba, such as LogisticRegression()."
            )
        if weighted and not has_fit_parameter(_last_step(method)[1], "sample_weight"):
            raise CfimpError(
                f"The study has weights, but {type(_last_step(method)[1]).__name__}.fit takes no "
                "sample_weight. Use an estimator that does, or centering='stack'."
            )


def methods_for(centering: Any, is_probability: Mapping[str, bool]) -> dict[str, Any]:
    """Return the method of each role that is estimated, given whether that role's mean is a probability.

    A lone classifier serves the roles that it can, and the stack serves the other.
    """
    if isinstance(centering, Mapping):
        methods = {role: centering.get(role, "stack") for role in is_probability}
    elif classifies(centering) and any(is_probability.values()):
        methods = {role: centering if fits else "stack" for role, fits in is_probability.items()}
    else:
        methods = dict.fromkeys(is_probability, centering)
    for role, method in methods.items():
        if classifies(method) and not is_probability[role]:
            raise CfimpError(
                f"{name_of(method)} is a classifier, but the {role} is not 0 or 1. Give a regressor for it, "
                f"as in centering={{'{role}': RidgeCV()}}."
            )
    return methods


def is_papers_method(centering: Any) -> bool:
    """Say whether forests were asked for in both roles. The forest alone is then behind all effects."""
    methods = [centering.get(role) for role in ROLES] if isinstance(centering, Mapping) else [centering]
    return all(isinstance(method, str) and method == "forest" for method in methods)


def classifies(method: Any) -> bool:
    """Say whether a method is a classifier."""
    if isinstance(method, str):
        return False
    from sklearn.base import is_classifier

    return is_classifier(method)


def name_of(method: Any) -> str:
    """Return a method's name in tables."""
    return method if isinstance(method, str) else type(method).__name__


def cross_fit(estimator: Any, sample: Sample, y: Floats, role: str, fold: np.ndarray, seed: int) -> Floats:
    """Predict each fold from the others, with a clone of the user's estimator."""
    from sklearn.base import clone

    design, (prefix, _) = _numeric_design(sample), _last_step(estimator)
    unseeded = {
        key: derived_seed(seed, Stream.CENTERING)
        for key, value in estimator.get_params().items()
        if key.split("__")[-1] == "random_state" and value is None
    }
    prediction = np.empty(len(y))
    with one_blas_thread(), threadpool_limits(1, "openmp"):  # the latter holds for this thread alone
        for k in range(fold.max() + 1):
            train = fold != k
            extra = {} if sample.weights is None else {f"{prefix}sample_weight": sample.weights[train]}
            try:
                model = clone(estimator).set_params(**unseeded).fit(design[train], y[train], **extra)
                if classifies(estimator):
                    prediction[~train] = model.predict_proba(design[~train]) @ model.classes_
                else:
                    prediction[~train] = np.ravel(model.predict(design[~train]))
            except (ValueError, TypeError) as error:
                raise CfimpError(
                    f"{name_of(estimator)} could not be fitted to the {role}: {error} It is given an array "
                    "of numbers, without column names. Change its settings, or use centering='stack'."
                ) from error
    if not np.isfinite(prediction).all():
        raise CfimpError(
            f"{name_of(estimator)} predicted missing or infinite values of the {role}. "
            "Change its settings, or use centering='stack'."
        )
    return prediction


def _last_step(estimator: Any) -> tuple[str, Any]:
    """Return the estimator at the end of any pipelines, and the prefix that addresses it."""
    from sklearn.pipeline import Pipeline

    prefix = ""
    while isinstance(estimator, Pipeline):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    return prefix, estimator


def _numeric_design(sample: Sample) -> np.ndarray:
    """Encode the covariates for an estimator that knows neither factors nor missing values."""
    columns = []
    for x, categorical in zip(sample.X.T, sample.categorical, strict=True):
        missing = np.isnan(x)
        if categorical:
            columns += [x == level for level in np.unique(x[~missing])]
        elif not missing.all():
            columns.append(np.where(missing, np.median(x[~missing]), x))
        if missing.any():
            columns.append(missing)
    return np.column_stack(columns).astype(float)
