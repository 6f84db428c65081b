"""The stages that a fit will run, and their work as the progress bar counts it."""

from typing import Any, NamedTuple

from cfimp.designs.scales import other_scale
from cfimp.forest import Settings
from cfimp.forest.means import CAUSAL_VALUES
from cfimp.forest.memory import largest_batch
from cfimp.forest.progress import learner_work, tree_work
from cfimp.importance.sequential import FOLDS
from cfimp.importance.verdict import further_settings
from cfimp.learn.folds import MIN_PAIRED_TREES
from cfimp.learn.methods import is_papers_method
from cfimp.study.study import Study

# What the learners' stages usually cost, in fits of one learner: for outcomes that some rows lack, to centre,
# for the effect, and to rank the rows. From the fits of benchmarks/speed.py.
LOSS_FITS, CENTRING_FITS, EFFECT_FITS, RANKING_FITS = 80, 30, 40, 18
TERM_FITS = 0.25  # for a term's part of the effect


class Plan(NamedTuple):
    """The arguments of `cfimp.fit` that choose the stages, and the ``call`` as it is recorded."""

    centering: Any
    inference: bool
    reference: str | None
    call: str


def loss_work(study: Study) -> float:
    """Return the work of making pseudo-outcomes."""
    return 0 if study.y_seen is None else learner_work(study.n, LOSS_FITS)


def foreseen_work(study: Study, plan: Plan, settings: Settings) -> float:
    """Return the work on one copy of the data."""
    n, trees, terms = study.n, settings.trees, len(study.tested_columns)

    def shared(predicted: int) -> float:
        """Return the work of one tree for all variants, whose batches depend on the rows `predicted`."""
        batches = -(-(terms + 1) // largest_batch(predicted, CAUSAL_VALUES))
        return batches * tree_work(n, -(-(terms + 1) // batches))

    single = tree_work(n)
    quarter, stacks = settings.auxiliary_trees(), not is_papers_method(plan.centering)
    contrast = trees * (single + shared(n))
    if plan.inference:
        further = sum(split.auxiliary_trees() for split in further_settings(settings))
        other = 0 if other_scale(study) is None else quarter + further
        contrast += (FOLDS - 1) / 2 * (quarter * shared(n // FOLDS) + (further + other) * single)
        contrast += settings.auxiliary_trees(MIN_PAIRED_TREES) * shared(n)
        contrast += learner_work(n, EFFECT_FITS + TERM_FITS * terms + RANKING_FITS * stacks)
    contrasts = 1 if plan.reference is None else len(study.design.treatment.levels) - 1
    centring = 2 * quarter * single + learner_work(n, CENTRING_FITS * stacks)
    return loss_work(study) + centring + contrasts * contrast
