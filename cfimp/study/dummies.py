"""Sets of modifiers that are one thing: 0/1 columns that code one factor, and copies of one column."""

from collections.abc import Sequence
from hashlib import sha256
from os.path import commonprefix

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats, Mask
from cfimp.base.names import no_yes
from cfimp.study.parts import Column
from cfimp.study.study import Study

# Two unrelated columns that should be 1 together in this many rows are so in none once in 20,000 times.
EXPECTED_TOGETHER = 10
SHARED_LETTERS = 3  # at the start of two names, as in race_black and race_other


def dummy_sets(study: Study) -> list[tuple[str, ...]]:
    """Return the sets of modifiers of which no row has two.

    A set counts if every row has exactly one, or if its members exclude each other beyond chance, as they
    do when a reference level is left out. A member too rare to show that must be named like the others.
    """
    names, columns = [], []
    for name, (j, *_) in study.variables.items():
        if (ones := _indicator(study.names.columns[j], study.X[:, j])) is not None:
            names.append(name)
            columns.append(ones)
    if len(names) < 2:
        return []
    indicators = np.array(columns, np.float32)
    together, counts = indicators @ indicators.T, indicators.sum(axis=1, dtype=float)
    # Commonest first, since a rare column excludes many others by chance.
    sets, free = [], np.argsort(-counts, kind="stable").tolist()
    while free:
        first = free.pop(0)
        members = _exclusive(first, free, together)
        if (total := counts[members].sum()) < study.n:
            beyond_chance = counts * (total - counts) >= EXPECTED_TOGETHER * study.n
            alike = [len(commonprefix([names[first], name])) >= SHARED_LETTERS for name in names]
            members = [j for j in members if beyond_chance[j] or alike[j]]
            if len(members) < 2 or not beyond_chance[first]:
                continue
        sets.append(tuple(names[j] for j in sorted(members)))
        free = [j for j in free if j not in members]
    return sorted(sets, key=lambda members: names.index(members[0]))


def copy_sets(study: Study) -> list[tuple[str, ...]]:
    """Return the sets of modifiers that put the rows in one order, or in the same groups."""
    sets: dict[bytes, list[str]] = {}
    for name, (j, *others) in study.variables.items():
        x = study.X[:, j]
        codes, values = pd.factorize(x)
        if len(values) > 1 and not others:
            order = np.argsort(values) if len(values) > 2 and not study.categorical[j] else values[:0]
            order = order[::-1] if len(order) and order[0] > order[-1] else order
            sets.setdefault(sha256(codes.tobytes() + order.tobytes()).digest(), []).append(name)
    return [tuple(names) for names in sets.values() if len(names) > 1]


def _exclusive(first: int, candidates: Sequence[int], together: np.ndarray) -> list[int]:
    members = [first]
    for j in candidates:
        if not together[j, members].any():
            members.append(j)
    return members


def _indicator(column: Column, values: Floats) -> Mask | None:
    """Return where a column of 0 and 1, or of no and yes, says yes."""
    if column.levels is not None:
        pair = no_yes(column.levels)
        return None if pair is None else values == column.levels.index(pair[0])
    return values == 1 if np.array_equal(np.unique(values[~np.isnan(values)]), [0, 1]) else None
