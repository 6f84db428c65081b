"""The effect model and the model of the baseline as entries of the document and plain arrays, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.designs.scales import SCALES
from cfimp.effects.arm_means import BaselineModel
from cfimp.effects.implied import Implied
from cfimp.effects.model import EffectModel
from cfimp.storage.fields import read_learners, write_learners
from cfimp.storage.predictors import (
    read_encoding,
    read_link_model,
    read_predictors,
    write_encoding,
    write_link_model,
    write_predictors,
)
from cfimp.storage.schema import require_valid, valid_codes, valid_vector
from cfimp.study.study import Study

Written = tuple[dict[str, Any], dict[str, np.ndarray]]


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
