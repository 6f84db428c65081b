"""The work that a fit will do, as the progress bar counts it."""

from cfimp.forest import Settings
from cfimp.forest.means import CAUSAL_VALUES
from cfimp.forest.memory import largest_batch
from cfimp.forest.progress import learner_work, tree_work
from cfimp.importance.sequential import FOLDS
from cfimp.importance.verdict import further_settings
from cfimp.learn.folds import MIN_PAIRED_TREES
from cfimp.learn.methods import is_papers_method
from cfimp.model.stages import Plan
from cfimp.study.study import Study

# The usual numbers of fits of a learner: to centre, for the effect, and for outcomes that some rows lack.
CENTRING_FITS, EFFECT_FITS, LOSS_FITS = 30, 45, 60


def foreseen_work(study: Study, plan: Plan, settings: Settings) -> float:
    """Return the work on one copy of the data, roughly: which learners are needed shows only on the way."""
    n, trees, variants = study.n, settings.trees, len(study.tested_columns) + 1
    batches = -(-variants // largest_batch(n, CAUSAL_VALUES))
    single, shared = tree_work(n), batches * tree_work(n, -(-variants // batches))
    quarter = settings.auxiliary_trees()
    fits = CENTRING_FITS * (not is_papers_method(plan.centering)) + LOSS_FITS * (study.y_seen is not None)
    contrast = trees * (single + shared)
    if plan.inference:
        further = sum(split.auxiliary_trees() for split in further_settings(settings))
        contrast += (FOLDS - 1) / 2 * (quarter * shared + further * single)
        contrast += settings.auxiliary_trees(MIN_PAIRED_TREES) * shared + learner_work(n, EFFECT_FITS)
    contrasts = 1 if plan.reference is None else len(study.design.treatment.levels) - 1
    return 2 * quarter * single + learner_work(n, fits) + contrasts * contrast
