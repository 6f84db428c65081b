"""The effect model as plain arrays, and back.

Compiled code follows the positions in these arrays, so each is checked when it is read.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.effects.model import EffectModel
from cfimp.kernel._boost import SPLIT_FIELDS
from cfimp.kernel._terms import Shape
from cfimp.learn.boosting import Trees
from cfimp.learn.covariates import MAX_MARKS, Encoding
from cfimp.learn.predictor import Predictor
from cfimp.learn.terms import DEGREE, Terms
from cfimp.storage.fields import read_learners, write_learners
from cfimp.storage.schema import require_valid, valid_codes, valid_vector


def write_model(model: EffectModel) -> tuple[list[Any], dict[str, np.ndarray]]:
    """Return the model's entry in the document, and its arrays. The predictor of overlap comes last."""
    predictors = [*model.predictors, model.overlap]
    terms, trees = zip(*predictors, strict=True)
    entry = [
        model.forest_weight,
        model.overlap.trees.values.shape[1],
        [(len(predictor.terms.factors), len(predictor.trees.splits)) for predictor in predictors],
        write_learners(model.learners),
    ]
    arrays = {name: np.concatenate([getattr(part, name) for part in terms]) for name in Terms._fields}
    arrays |= {name: np.concatenate([getattr(part, name) for part in trees]) for name in Trees._fields}
    arrays |= {"scaling": model.encoding.scaling, "marks": model.encoding.marks}
    arrays |= {"fold": model.fold, "held_out": model.held_out, "y_hat": model.y_hat}
    return entry, {f"model_{name}": array for name, array in arrays.items()}


def read_model(entry: tuple[Any, ...], arrays: Mapping[str, Floats], categorical: Mask) -> EffectModel:
    """Return the model of a study whose modifiers are as many as `categorical` has entries."""
    (forest_weight, leaves, sizes, learners), width = entry, len(categorical)
    require_valid(leaves >= 2 and len(sizes) >= 2 and np.min(sizes) >= 0, "effect model")
    terms, trees = (np.cumsum([0, *counts]) for counts in zip(*sizes, strict=True))
    all_terms, all_trees = _terms(arrays, terms[-1], width), _trees(arrays, trees[-1], leaves, width)
    *predictors, overlap = (
        Predictor(
            Terms(*(part[terms[k] : terms[k + 1]] for part in all_terms)),
            Trees(*(part[trees[k] : trees[k + 1]] for part in all_trees)),  # type: ignore[arg-type]
        )
        for k in range(len(sizes))
    )
    scaling, marks = (
        arrays["model_scaling"].reshape(width, 4),
        arrays["model_marks"].reshape(width, MAX_MARKS),
    )
    require_valid(
        (scaling[:, 0] <= scaling[:, 1]).all() and (marks[:, :-1] <= marks[:, 1:]).all(), "encoding"
    )
    require_valid(np.isfinite(scaling[:, 2:]).all() and (scaling[:, 3] > 0).all(), "encoding")
    return EffectModel(
        encoding=Encoding(categorical, scaling, marks),
        predictors=predictors,
        forest_weight=forest_weight,
        overlap=overlap,
        fold=valid_codes(valid_vector(arrays, "model_fold"), len(predictors), "folds"),
        held_out=valid_vector(arrays, "model_held_out"),
        y_hat=valid_vector(arrays, "model_y_hat"),
        learners=read_learners(learners),
    )


def _terms(arrays: Mapping[str, Floats], count: int, width: int) -> Terms:
    factors = arrays["model_factors"].reshape(count, DEGREE, 3)
    coefficients, limits = (
        arrays["model_coefficients"].reshape(count),
        arrays["model_limits"].reshape(count, 2),
    )
    valid_codes(factors[..., 0], width, "terms")
    valid_codes(factors[..., 1], len(Shape), "terms")
    require_valid(np.isfinite(factors).all() and np.isfinite(coefficients).all(), "terms")
    require_valid((limits[:, 0] <= limits[:, 1]).all(), "terms")
    return Terms(factors, coefficients, limits)


def _trees(arrays: Mapping[str, Floats], count: int, leaves: int, width: int) -> Trees:
    splits = arrays["model_splits"].reshape(count, leaves - 1, SPLIT_FIELDS)
    values = arrays["model_values"].reshape(count, leaves)
    valid_codes(splits[..., 0], width, "trees")
    valid_codes(splits[..., 3:], 2**32, "trees")
    children = valid_codes(splits[..., 1:3] + leaves, 2 * leaves - 1, "trees") - leaves
    later = children > np.arange(leaves - 1)[:, None]  # so that every path ends
    require_valid(((children < 0) | later).all() and np.isfinite(values).all(), "trees")
    return Trees(splits.astype(np.int64), values)
