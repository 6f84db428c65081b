"""Predictors and their encoding as plain arrays, and back. Each array's name starts with a prefix.

Compiled code follows the positions in these arrays, so each is checked when it is read.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.designs.links import Link
from cfimp.kernel._boost import SPLIT_FIELDS
from cfimp.kernel._terms import Shape
from cfimp.learn.boosting import Trees
from cfimp.learn.covariates import MAX_MARKS, Encoding
from cfimp.learn.link_models import LinkModel
from cfimp.learn.predictor import Predictor
from cfimp.learn.terms import DEGREE, Terms
from cfimp.storage.fields import Sizes
from cfimp.storage.schema import require_valid, valid_codes

Arrays = Mapping[str, Floats]


def write_predictors(
    predictors: Sequence[Predictor], prefix: str
) -> tuple[int, Sizes, dict[str, np.ndarray]]:
    """Return the leaves of a tree, each predictor's numbers of terms and of trees, and the arrays."""
    terms, trees = zip(*predictors, strict=True)
    sizes = tuple((len(predictor.terms.factors), len(predictor.trees.splits)) for predictor in predictors)
    arrays = {name: np.concatenate([getattr(part, name) for part in terms]) for name in Terms._fields}
    arrays |= {name: np.concatenate([getattr(part, name) for part in trees]) for name in Trees._fields}
    return trees[0].values.shape[1], sizes, {f"{prefix}_{name}": array for name, array in arrays.items()}


def read_predictors(leaves: int, sizes: Sizes, arrays: Arrays, prefix: str, width: int) -> list[Predictor]:
    """Return predictors that read `width` columns."""
    require_valid(leaves >= 2 and sizes and np.min(sizes) >= 0, "effect model")
    terms, trees = (np.cumsum([0, *counts]) for counts in zip(*sizes, strict=True))
    all_terms, all_trees = (
        _terms(arrays, prefix, terms[-1], width),
        _trees(arrays, prefix, trees[-1], leaves, width),
    )
    return [
        Predictor(
            Terms(*(part[terms[k] : terms[k + 1]] for part in all_terms)),
            Trees(*(part[trees[k] : trees[k + 1]] for part in all_trees)),  # type: ignore[arg-type]
        )
        for k in range(len(sizes))
    ]


def write_link_model(model: LinkModel, prefix: str) -> tuple[int, Sizes, dict[str, np.ndarray]]:
    """Return what `write_predictors` does, with the link among the arrays."""
    leaves, sizes, arrays = write_predictors(model.indices, prefix)
    return leaves, sizes, arrays | {f"{prefix}_link": np.array(model.link, float)}


def read_link_model(leaves: int, sizes: Sizes, arrays: Arrays, prefix: str, width: int) -> LinkModel:
    """Return the model that was written."""
    low, high, from_hazard, least, most = arrays[f"{prefix}_link"].reshape(len(Link._fields)).tolist()
    link = Link(low, high, bool(from_hazard), least, most)
    require_valid(low < high and least < most and (not from_hazard or (low, high) == (0, 1)), "link")
    with np.errstate(all="ignore"):
        ends = link.index_of(link.mean(np.array([least, most])))
    require_valid(not link.is_curved or np.isfinite(ends).all(), "link")
    return LinkModel(link, read_predictors(leaves, sizes, arrays, prefix, width))


def write_encoding(encoding: Encoding, prefix: str) -> dict[str, np.ndarray]:
    """Return its arrays."""
    return {f"{prefix}_scaling": encoding.scaling, f"{prefix}_marks": encoding.marks}


def read_encoding(arrays: Arrays, prefix: str, categorical: Mask) -> Encoding:
    """Return the encoding of as many columns as `categorical` has entries."""
    scaling = arrays[f"{prefix}_scaling"].reshape(len(categorical), 4)
    marks = arrays[f"{prefix}_marks"].reshape(len(categorical), MAX_MARKS)
    require_valid(
        (scaling[:, 0] <= scaling[:, 1]).all() and (marks[:, :-1] <= marks[:, 1:]).all(), "encoding"
    )
    require_valid(np.isfinite(scaling[:, 2:]).all() and (scaling[:, 3] > 0).all(), "encoding")
    return Encoding(categorical, scaling, marks)


def _terms(arrays: Arrays, prefix: str, count: int, width: int) -> Terms:
    factors = arrays[f"{prefix}_factors"].reshape(count, DEGREE, 3)
    coefficients, limits = (
        arrays[f"{prefix}_coefficients"].reshape(count),
        arrays[f"{prefix}_limits"].reshape(count, 2),
    )
    valid_codes(factors[..., 0], width, "terms")
    valid_codes(factors[..., 1], len(Shape), "terms")
    require_valid(np.isfinite(factors).all() and np.isfinite(coefficients).all(), "terms")
    require_valid((limits[:, 0] <= limits[:, 1]).all(), "terms")
    return Terms(factors, coefficients, limits)


def _trees(arrays: Arrays, prefix: str, count: int, leaves: int, width: int) -> Trees:
    splits = arrays[f"{prefix}_splits"].reshape(count, leaves - 1, SPLIT_FIELDS)
    values = arrays[f"{prefix}_values"].reshape(count, leaves)
    valid_codes(splits[..., 0], width, "trees")
    valid_codes(splits[..., 3:], 2**32, "trees")
    children = valid_codes(splits[..., 1:3] + leaves, 2 * leaves - 1, "trees") - leaves
    later = children > np.arange(leaves - 1)[:, None]  # so that every path ends
    require_valid(((children < 0) | later).all() and np.isfinite(values).all(), "trees")
    return Trees(splits.astype(np.int64), values)
