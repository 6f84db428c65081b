"""What the report singles out."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.text.contrast import Contrast
from cfimp.text.subgroups import Block, Request

#: The variables that the data choose for subgroups: at most, and when none is supported.
MOST_CHOSEN, UNSUPPORTED = 6, 3
#: Of the variables with most evidence, those that are tried for subgroups large enough to show.
TRIED = 12
#: A variable that is not supported needs two subgroups with this share of the rows. Rare ones are mostly
#: noise.
SIZEABLE = 0.05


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
    if contrast.modifiers:
        names, wanted = contrast.modifiers, MOST_CHOSEN
    else:
        names, wanted = (
            list(contrast.interactions.index[:TRIED]),
            0 if given and not contrast.verdict.detected else UNSUPPORTED,
        )
    chosen: list[Block] = []
    for name in names:
        if len(chosen) < wanted and name not in taken:
            block = Block.of(fit, words, name)
            sizes = block.table("difference")["n"][block.showable]
            chosen += [block] * int(np.sum(sizes >= SIZEABLE * fit.n * (not contrast.modifiers)) > 1)
    return given + chosen


def worst_balance(contrasts: Sequence[Contrast]) -> pd.DataFrame:
    """Return each covariate's absolute imbalance before and after adjustment, the worst after it first.

    A factor has that of its worst level, and a study of several arms that of its worst contrast.
    """
    covariates = [feature.column for feature in contrasts[0].fit.study.features()]
    table = pd.concat([contrast.fit.balance().abs().set_axis(covariates) for contrast in contrasts])
    return (
        table.groupby(level=0, sort=False).max().dropna().sort_values("after", ascending=False, kind="stable")
    )
