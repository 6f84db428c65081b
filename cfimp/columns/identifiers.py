"""Columns that only label rows or people."""

import re

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.columns.cleaning import clean
from cfimp.columns.values import MAX_DISCRETE_VALUES, Remarks

# Distinct whole numbers that fill this much of their range were counted off, not measured.
IDENTIFIER_DENSITY = 0.5
_PERSON = "pat|pt|subj?|subject|patient|person|participant|respondent|record|study|case|child"
PERSON_NAME = re.compile(
    rf"[\W_]*(id|ident|identifier|seqn|[pe]id|usubjid|subject|patient|participant|person"
    rf"|({_PERSON})[\W_]?(id|no|nr|num|number|key))[\W_\d]*",
    re.IGNORECASE,
)
LABEL_NAME = re.compile(r"(^|[\W_])(?i:id|seqn)($|[\W_])|[a-z]I[dD]$")
# "deprivation_index" and "index_year" are measurements, so such words count only alone or after a row's name.
ROW_NAME = re.compile(
    rf"[\W_]*((row|{_PERSON})[\W_]?)?(row|index|key)(names?|[\W_](no|num|number))?[\W_\d]*", re.I
)


def is_identifier(name: str, column: pd.Series) -> bool:
    """Say whether a column only labels rows or people."""
    if column.dtype.kind in "bmM" or (
        column.dtype.kind == "f" and (column.to_numpy(float, na_value=0) % 1).any()
    ):
        return False
    is_number, present = column.dtype.kind in "fiu", column.dropna()
    distinct = (present if is_number else present.astype(str)).nunique()
    if distinct <= MAX_DISCRETE_VALUES:
        return False
    if PERSON_NAME.fullmatch(name):
        return True
    if not is_number:
        if distinct <= len(column) / 2:
            return False
        try:
            return clean(column, name, Remarks()).levels is not None
        except CfimpError:  # numbers that are badly written get their own error
            return bool(LABEL_NAME.search(name))
    if LABEL_NAME.search(name) or ROW_NAME.fullmatch(name):
        return distinct > len(column) / 2
    values = present.to_numpy(float)
    return distinct == len(column) and distinct > IDENTIFIER_DENSITY * np.ptp(values)
