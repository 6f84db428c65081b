"""The fitted models of the effect, the baseline and any loss of outcomes as plain arrays, and back.

Compiled code follows the positions in these arrays, so each is checked when it is read.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.designs.scales import SCALES
from cfimp.designs.survival.life_table import CAUSES
from cfimp.designs.survival.outcomes import TimeToEvent
from cfimp.effects.fitted_effect import EffectModel
from cfimp.effects.outcome_models import Implied
from cfimp.effects.potential_outcomes import BaselineModel
from cfimp.kernel._boost import SPLIT_FIELDS
from cfimp.kernel._terms import Shape
from cfimp.learn.boosting import Trees
from cfimp.learn.covariates import MAX_MARKS, Encoding
from cfimp.learn.link_models import LinkModel
from cfimp.learn.predictor import Predictor
from cfimp.learn.terms import DEGREE, Terms
from cfimp.storage.fields import Sizes, read_learners, write_learners
from cfimp.storage.schema import require_valid, valid_codes, valid_vector
from cfimp.study.censoring import Hazards, LossModel
from cfimp.study.links import Link
from cfimp.study.study import Study

Arrays = Mapping[str, Floats]

Written = tuple[dict[str, Any], dict[str, np.ndarray]]

MAX_LOG_HAZARD = 50  # far beyond any that is fitted, and short of overflow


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


def write_model(model: EffectModel | None) -> Written:
    """Return the model's entries, and its arrays."""
    entries: dict[str, Any] = {"effect_model": None, "implied": []}
    if model is None:
        return entries, {}
    leaves, sizes, arrays = write_predictors(model.predictors, "model")
    entries["effect_model"] = model.forest_weight, leaves, sizes, write_learners(model.learners)
    for k, part in enumerate(model.implied):
        leaves, sizes, more = write_link_model(part.model, f"implied{k}")
        entries["implied"].append((part.on_mean, part.on_slope, leaves, sizes))
        arrays |= more
    arrays |= {"model_fold": model.fold, "model_held_out": model.held_out, "model_y_hat": model.y_hat}
    return entries, arrays | write_encoding(model.encoding, "model")


def read_model(saved: Mapping[str, Any], arrays: Mapping[str, Floats], study: Study) -> EffectModel:
    """Return the model of a study."""
    categorical = study.categorical[: study.names.n_modifiers]
    (forest_weight, leaves, sizes, learners), width = saved["effect_model"], len(categorical)
    predictors = read_predictors(leaves, sizes, arrays, "model", width)
    logged = SCALES[study.scale].logged
    implied = [
        Implied(read_link_model(leaves, sizes, arrays, f"implied{k}", width), on_mean, on_slope, logged)
        for k, (on_mean, on_slope, leaves, sizes) in enumerate(saved["implied"])
    ]
    require_valid(
        predictors and all(len(part.model.indices) == len(predictors) for part in implied), "effect model"
    )
    require_valid(not logged or all(part.model.link.low == 0 for part in implied), "link")
    return EffectModel(
        encoding=read_encoding(arrays, "model", categorical),
        predictors=predictors,
        forest_weight=forest_weight,
        implied=implied,
        fold=valid_codes(valid_vector(arrays, "model_fold"), len(predictors), "folds"),
        held_out=valid_vector(arrays, "model_held_out"),
        y_hat=valid_vector(arrays, "model_y_hat"),
        learners=read_learners(learners),
    )


def write_baseline(baseline: BaselineModel | None) -> Written:
    """Return its entry and its arrays."""
    if baseline is None:
        return {"baseline": None}, {}
    leaves, sizes, arrays = write_link_model(baseline.model, "baseline")
    return {"baseline": (baseline.share, leaves, sizes)}, arrays | write_encoding(
        baseline.encoding, "baseline"
    )


def read_baseline(entry: tuple[Any, ...], arrays: Mapping[str, Floats], categorical: Mask) -> BaselineModel:
    """Return the model that was written."""
    share, leaves, sizes = entry
    require_valid(0 < share < 1, "baseline")
    model = read_link_model(leaves, sizes, arrays, "baseline", len(categorical))
    return BaselineModel(read_encoding(arrays, "baseline", categorical), model, share)


def write_loss(loss: LossModel) -> tuple[list[Any], dict[str, Floats]]:
    """Return the entry in the document, and the arrays."""
    learners = write_learners(loss.learners)
    if loss.hazards is None:
        return [None, learners], {"seen_chance": loss.chance}
    arrays = {"seen_chance": loss.chance, "log_hazards": loss.hazards.relative}
    return [loss.hazards.cuts.tolist(), learners], arrays


def read_loss(entry: tuple[Any, ...] | None, arrays: Mapping[str, Floats], study: Study) -> LossModel | None:
    """Return the models, if the study needs any."""
    timed = isinstance(study.design.outcome, TimeToEvent)
    require_valid((entry is None) == (study.y_seen is None and not timed), "outcome")
    if entry is None:
        return None
    (cuts, learners), hazards = entry, None
    require_valid((cuts is None) == (not timed), "hazards")
    if cuts is not None:
        shape = len(CAUSES), len(study.design.groups(study.w)), len(cuts) + 1, study.n
        hazards = Hazards(np.array(cuts, float), arrays["log_hazards"].reshape(shape))
        require_valid(
            (np.abs(hazards.relative) < MAX_LOG_HAZARD).all() and (np.diff(cuts) > 0).all(), "hazards"
        )
    return LossModel(valid_vector(arrays, "seen_chance"), hazards, read_learners(learners))
