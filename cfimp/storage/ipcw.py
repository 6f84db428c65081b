"""The models of an outcome that is censored or missing, as plain arrays, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.designs.ipcw import LossModel
from cfimp.designs.survival.life_table import CAUSES, Hazards
from cfimp.designs.survival.outcomes import TimeToEvent
from cfimp.storage.fields import read_learners, write_learners
from cfimp.storage.schema import require_valid, valid_vector
from cfimp.study.study import Study

MAX_LOG_HAZARD = 50  # far beyond any that is fitted, and short of overflow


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
