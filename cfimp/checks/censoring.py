"""How much of the follow-up is censored, and whether a time to an event was taken for something else."""

from collections.abc import Iterator

from cfimp.base.fact import Fact
from cfimp.designs.survival import mistakes
from cfimp.results import Results


def censoring(results: Results) -> Iterator[Fact]:
    """Run this kind of outcome's checks of follow-up."""
    return results.study.design.outcome.follow_up_checks(results.study, results.basis.nuisance.loss)


def mistaken_follow_up(results: Results) -> Iterator[Fact]:
    """Look for a follow-up time or a status that is used as a plain outcome, or as a covariate."""
    return mistakes.mistaken_follow_up(results.study)
