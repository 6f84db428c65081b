"""Doubts of what the dot swept into a study, and of its weights."""

import re

import numpy as np
import pandas as pd

from cfimp.base.names import listing, mentions, quoted
from cfimp.base.weighted import joint_codes
from cfimp.columns.doubts import Reading
from cfimp.designs.survival.doubts import own_follow_up, remark_on_plain_outcome
from cfimp.designs.survival.lookalikes import lookalikes
from cfimp.study.association import association_with
from cfimp.study.draft import Draft
from cfimp.study.sampling import read_weights
from cfimp.study.study import Study

NEAR_COPY = 0.95  # a baseline measurement seldom predicts this well
COUNT_NAME = re.compile(
    r"(.*[\W_])?(n|count|counts|freq|frequency|number|cases|people|persons)", re.IGNORECASE
)
LEAST_FILLED = 0.5  # the share of its possible cells that a table of counts has


def remark_on_study(study: Study, draft: Draft) -> None:
    """Add those doubts to the draft's."""
    scope = draft.scope
    alike = {scope.spellings.get(name, name): kind for name, kind in lookalikes(draft.frame).items()}
    remark_on_plain_outcome(study, alike, draft.formula.outcome, scope)
    if swept := [c.entry for c in (*draft.layout.modifiers, *draft.layout.adjust_only) if c.entry.is_dot]:
        found = dict.fromkeys(
            own_follow_up(study, alike), "looks like the outcome's own follow-up time or status"
        )
        for role, values in (("outcome", study.seen), ("treatment", study.w)):
            for column, strength in zip(
                study.names.columns, association_with(study, values, study.row_weights), strict=True
            ):
                if strength >= NEAR_COPY:
                    found[column.name] = f"is nearly a copy of the {role}"
        if entries := [entry for entry in swept if entry.name in found]:
            names, dot = [quoted(entry.name) for entry in entries], entries[0]
            without = " - ".join([".", *names])
            scope.remarks.doubt(
                " ".join(f"The dot takes in {entry.name!r}, which {found[entry.name]}." for entry in entries),
                Reading(
                    "that was not known before treatment",
                    dot.span,
                    f"({without})" if dot.crossed else without,
                ),
                Reading("it was", dot.span, " + ".join([*names, "."])),
            )


def remark_on_weights(draft: Draft) -> None:
    """Doubt weights that may be counts."""
    scope, name = draft.scope, draft.sampling.weights
    if isinstance(name, str) and not scope.declares(name) and _are_counts(draft, name):
        scope.remarks.doubt(
            f"The weights {listing([name])} look like counts of people.",
            Reading(
                "each row stands for that many who were studied",
                arguments={"weights": None, "frequency": name},
            ),
            Reading("they are sampling weights", arguments={"weights": f"numeric({quoted(name)})"}),
        )


def _are_counts(draft: Draft, name: str) -> bool:
    """Counts are whole numbers that are named so, or that go with a table in which no two rows are alike."""
    weights = read_weights(draft.scope, name)
    if (weights % 1).any() or weights.max() == 1:
        return False
    frame, parsed = draft.frame.iloc[draft.scope.rows], draft.formula
    has_dot = any(entry.is_dot for entry in (*parsed.modifier_part.entries, *parsed.adjust_part.entries))
    columns = [
        pd.factorize(frame.iloc[:, at].map(str) if frame.dtypes.iloc[at] == "O" else frame.iloc[:, at])[0]
        for at, one in enumerate(map(str, frame.columns))
        if one != name and (has_dot or mentions(parsed.outcome.span.formula, one))
    ]
    cells = np.sum([np.log(np.ptp(codes) + 1) for codes in columns])
    is_filled = columns and np.log(len(frame) / LEAST_FILLED) > cells
    is_table = is_filled and joint_codes(*columns).max() + 1 == len(frame)
    return bool(is_table or COUNT_NAME.fullmatch(name))
