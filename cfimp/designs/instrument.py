"""A study with an instrument.

That stands in the study as its two arms, and the treatment taken beside them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.columns.values import rows_phrase
from cfimp.designs.binary import Binary
from cfimp.designs.two_arms import TwoArms
from cfimp.formula.part import Entry
from cfimp.study.design import Design
from cfimp.study.draft import Draft
from cfimp.study.parts import Uptake
from cfimp.study.strata import SMALL_STRATUM
from cfimp.study.study import Study
from cfimp.study.treatment import COMPLIERS


def with_uptake(study: Study, draft: Draft, entry: Entry, contrast: Sequence[object] | None) -> Study:
    """Return the study of an instrument, with the treatment that its formula's `entry` says was taken."""
    outcome, strata, instrument = study.design.outcome, study.sampling.strata, study.treatment
    is_small = strata is not None and np.median(np.bincount(strata)[strata]) <= SMALL_STRATUM
    for name, applies in {
        "an ordinal outcome": outcome.scored_categories,
        "a rate": outcome.exposure is not None,
        f"pairs, or other strata of up to {SMALL_STRATUM} rows": is_small or study.matched_sets,
    }.items():
        if applies:
            raise CfimpError(
                f"instrument= cannot be combined with {name}. For the effect of assignment, make "
                f"{instrument!r} the treatment."
            )
    values = draft.evaluator.evaluate(entry, "factor")
    if len(levels := values.as_factor().levels or ()) > 2:
        raise CfimpError(
            f"With an instrument, the treatment is taken or not, but {entry.name!r} has the values "
            f"{listing(levels)}. Say what counts as taking it, as in I(sessions >= 3)."
        )
    if values.missing.any():
        raise CfimpError(
            f"The treatment {entry.name!r} is missing in {rows_phrase(study.index, values.missing)}. To "
            "leave them out would undo the randomisation. Fill it in: those who could not get it did not "
            "take it."
        )
    treatment = TwoArms.recognise(values, entry.name, contrast)
    if np.array_equal(taken := treatment.encode(values), study.w):
        raise CfimpError(
            f"{instrument!r} and {entry.name!r} are the same in every row, so everyone adhered. Leave out "
            "instrument=."
        )
    uptake = Uptake(entry.name, treatment.treated, entry.span.formula, taken)
    return replace(study, uptake=uptake, target=COMPLIERS)


def uptake_study(study: Study) -> Study:
    """Return the study of the instrument's effect on the treatment taken."""
    assert (uptake := study.uptake) is not None
    return replace(
        study,
        y=uptake.taken,
        y_seen=None,
        design=Design(Binary(uptake.level), study.design.treatment),
        names=replace(
            study.names, outcome=uptake.name, formula=f"{uptake.name} ~{study.formula.split('~', 1)[1]}"
        ),
        uptake=None,
        target=None,
        benefit=None,
    )
