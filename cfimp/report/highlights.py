"""What the report singles out."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.text.contrast import Contrast
from cfimp.text.subgroups import Block, Request

#: The most variables that the data choose for subgroups.
MOST_CHOSEN = 6


def blocks_of(contrast: Contrast, requests: Sequence[Request]) -> list[Block]:
    """Return the prespecified subgroups, and then those that the data choose."""
    fit, words = contrast.fit, contrast.words
    if contrast.matched:
        if requests:
            raise CfimpError(
                "Cases were matched with controls, so subgroups have no risks to show. Leave out subgroups=, "
                "and fit each with subset= for its odds ratio."
            )
        return []
    given = [Block.of(fit, words, by, bins, prespecified=True) for by, bins in requests]
    taken = [by for by, _ in requests if isinstance(by, str)]
    chosen = (
        contrast.quoted if contrast.quoted and not at else Block.of(fit, words, name)
        for at, name in enumerate(contrast.modifiers[:MOST_CHOSEN])
        if name not in taken
    )
    return given + [block for block in chosen if block.showable.sum() > 1]


def worst_balance(contrasts: Sequence[Contrast]) -> pd.DataFrame:
    """Return each covariate's absolute imbalance before and after adjustment, the worst after it first.

    A factor has that of its worst level, and a study of several arms that of its worst contrast.
    """
    covariates = [feature.column for feature in contrasts[0].fit.study.features(contrasts[0].fit.study.X)]
    table = pd.concat([contrast.fit.balance().abs().set_axis(covariates) for contrast in contrasts])
    return (
        table.groupby(level=0, sort=False).max().dropna().sort_values("after", ascending=False, kind="stable")
    )
