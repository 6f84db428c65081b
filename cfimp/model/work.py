"""The stages that a fit will run, and their work as the progress bar counts it."""

from typing import Any, NamedTuple

from cfimp.designs.scales import other_scale
from cfimp.forest import Settings
from cfimp.forest.means import CAUSAL_VALUES
from cfimp.forest.memory import largest_batch
from cfimp.forest.progress import tree_work
from cfimp.importance.sequential import FOLDS
from cfimp.importance.verdict import further_settings
from cfimp.learn.folds import MIN_PAIRED_TREES
from cfimp.study.study import Study


class Plan(NamedTuple):
    """The arguments of `cfimp.fit` that choose the stages, and the ``call`` as it is recorded."""

    centering: Any
    inference: bool
    reference: str | None
    call: str


def foreseen_work(study: Study, plan: Plan, settings: Settings) -> float:
    """Return the forests' work on one copy of the data."""
    n, trees, terms = study.n, settings.trees, len(study.tested_columns)

    def shared(predicted: int) -> float:
        """Return the work of one tree for all variants, whose batches depend on the rows `predicted`."""
        batches = -(-(terms + 1) // largest_batch(predicted, CAUSAL_VALUES))
        return batches * tree_work(n, -(-(terms + 1) // batches))

    single = tree_work(n)
    quarter = settings.auxiliary_trees()
    contrast = trees * (single + shared(n))
    if plan.inference:
        further = sum(split.auxiliary_trees() for split in further_settings(settings))
        other = 0 if other_scale(study) is None else quarter + further
        contrast += (FOLDS - 1) / 2 * (quarter * shared(n // FOLDS) + (further + other) * single)
        contrast += settings.auxiliary_trees(MIN_PAIRED_TREES) * shared(n)
    contrasts = 1 if plan.reference is None else len(study.design.treatment.levels) - 1
    return 2 * quarter * single + contrasts * contrast
