"""Multiply imputed data: from one stacked table, or a list of tables, to copies whose rows match."""

import re
from collections.abc import Sequence
from dataclasses import replace
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.names import fold, level_name, listing, mentions, suggestion
from cfimp.columns.identifiers import PERSON_NAME
from cfimp.study.study import Study

#: The columns by which mice and Stata label a person; and those that they add, which are no covariates.
ID_NAMES, BOOKKEEPING = (".id", "_mi_id"), (".imp", "_mi_m", "_mi_miss", "_Imputation_", "Imputation_")
WIDE_NAME = re.compile(r"_([1-9]\d*)_(.+)")  # Stata's, of a column in one copy
COPY_NAME = re.compile(r"[\W_]*(imp(_?(num|no|nr|id))?|imput\w*|mi_m|mj|copy|mi)[\W_\d]*", re.IGNORECASE)
MAX_COPIES = 200  # each costs a fit
# Of the people, the share whose outcome is the same in two copies, over that share among strangers.
SAME_OUTCOME, MIN_PEOPLE = 0.25, 20


class Copies(NamedTuple):
    """The ``frames``, whose rows are the same people in the same order, and ``notes`` on finding them."""

    frames: list[pd.DataFrame]
    notes: tuple[str, ...] = ()


def copies_in(frame: pd.DataFrame, name: object, mentioned: str) -> Copies:
    """Divide a table into its imputed copies, if it has any.

    `name` is the column that numbers them, if given.

    `mentioned` is the text in which columns are asked for, and starts with the formula.
    """
    columns = list(map(str, frame.columns))
    wide = [found for found in map(WIDE_NAME.fullmatch, columns) if found and found[2] in columns]
    if name is None and len({found[1] for found in wide}) > 1:
        rest = frame.drop(columns=[found[0] for found in wide])
        labels = dict.fromkeys(found[1] for found in wide)
        copies = {k: rest.assign(**{one[2]: frame[one[0]] for one in wide if one[1] == k}) for k in labels}
        return match_copies(copies, mentioned, "The columns from _1_ on are taken as imputed copies.")
    notes = []
    if name is None:
        if (name := _copy_column(frame, mentioned)) is None:
            return Copies([frame])
        notes.append(f"{name!r} numbers imputed copies of the same people, so they are pooled.")
    if not isinstance(name, str):
        raise CfimpError(f"imputation must be the name of the column that numbers the copies, not {name!r}.")
    found = [at for at, column in enumerate(columns) if column == name]
    found = found or [at for at, column in enumerate(columns) if fold(column) == fold(name)]
    if len(found) != 1:
        raise CfimpError(
            f"The data has no single column {name!r} for imputation=. {suggestion(name, columns)}".strip()
        )
    codes, labels = pd.factorize(frame.iloc[:, found[0]], sort=True)
    if (codes < 0).any():
        raise CfimpError(f"{name!r} is missing in {np.sum(codes < 0):,} rows. Say which copy each is in.")
    kept = {level_name(label): codes == at for at, label in enumerate(labels[: MAX_COPIES + 2])}
    rest = frame.drop(columns=frame.columns[found[0]])
    return match_copies({label: rest[rows] for label, rows in kept.items()}, mentioned, *notes)


def match_copies(frames: dict[str, pd.DataFrame], mentioned: str, *notes: str) -> Copies:
    """Put the rows of some labelled copies in one order, under one index. Copy 0 is the original data."""
    if (original := frames.get("0")) is not None:
        frames = {label: _completed(frame, original) for label, frame in frames.items() if label != "0"}
        notes += ("Copy 0 was left out, as the data before imputation.",)
        if not original.isna().any(axis=None):
            notes += ("That copy has no missing value. If it is an imputed one, number the copies from 1.",)
    if not 2 <= len(frames) <= MAX_COPIES:
        raise CfimpError(
            f"Imputed data must have 2 to {MAX_COPIES} copies, but this has "
            f"{len(frames) if len(frames) < 2 else 'more'}. Check the column that numbers them. A single "
            "table needs no imputation= and no list."
        )
    (first_label, first), *_ = frames.items()
    for label, frame in frames.items():
        if len(frame) != len(first):
            raise CfimpError(
                f"The imputed copies differ in length: copy {first_label} has {len(first):,} rows, and copy "
                f"{label} has {len(frame):,}. Each must have every person."
            )
        if differing := frame.columns.symmetric_difference(first.columns, sort=False).tolist():
            raise CfimpError(
                f"Copies {first_label} and {label} do not both have {listing(differing)}. Add or remove it."
            )
    _refuse_original(frames)
    key = next((name for name in ID_NAMES if name in first.columns), None)
    index = first.index if key is None else pd.Index(first[key])
    key = key or _key(list(frames.values()))
    unused = [
        name for name in (*ID_NAMES, *BOOKKEEPING) if name in first.columns and not mentions(mentioned, name)
    ]
    matched = [
        (_by_label(frame, index) if key is None else _in_order(frame, pd.Index(first[key]), label))[
            first.columns
        ]
        .drop(columns=unused)
        .set_axis(index)
        for label, frame in frames.items()
    ]
    pairs = ((matched[0][name], matched[1][name]) for name in matched[0])
    if key is None and not any(
        not _differences(a, b).any() and _differences(a, a.shift())[1:].any() for a, b in pairs
    ):
        raise CfimpError(
            "No column is the same in all imputed copies, so their rows may not be in one order. Add a "
            "column '.id' that names each person."
        )
    return Copies(matched, notes)


def _completed(frame: pd.DataFrame, original: pd.DataFrame) -> pd.DataFrame:
    """Add to a copy the complete rows, which in Stata's mlong layout only the original has."""
    if len(frame) >= len(original):
        return frame
    key = next((name for name in ID_NAMES if name in frame.columns), None) or _key([original])
    if key is None or not frame[key].isin(original[key]).all():
        raise CfimpError(
            "The imputed copies have fewer rows than copy 0. Add a column '.id' that names each person."
        )
    whole = pd.concat([frame, original[~original[key].isin(frame[key])]])
    whole.attrs = frame.attrs
    return _in_order(whole, pd.Index(original[key]), "0").set_axis(original.index)


def _key(frames: Sequence[pd.DataFrame]) -> Any:
    """Return a column that tells every row apart, with the same values in each copy."""
    first = frames[0]
    for name in sorted(
        first.columns.drop_duplicates(keep=False), key=lambda n: not PERSON_NAME.fullmatch(str(n))
    ):
        values = first[name]
        if values.notna().all() and all(
            f[name].astype(str).is_unique and f[name].isin(values).all() for f in frames
        ):
            return name
    return None


def _refuse_original(frames: dict[str, pd.DataFrame]) -> None:
    gaps = pd.DataFrame({label: frame.isna().any() for label, frame in frames.items()})
    if len(alone := gaps[(gaps.sum(axis=1) == 1) & gaps.iloc[:, 0]]):
        raise CfimpError(
            f"Only copy {gaps.columns[0]} has missing values in {listing(alone.index.tolist())}, so it "
            f"seems to "
            "be the data before imputation. Leave it out, or number it 0."
        )


def _by_label(frame: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Undo a shuffle, if the copy has the first one's row labels in another order."""
    is_shuffled = index.is_unique and frame.index.is_unique and index.isin(frame.index).all()
    return frame.loc[index] if is_shuffled else frame


def _in_order(frame: pd.DataFrame, people: pd.Index, label: str) -> pd.DataFrame:
    own = pd.Index(frame[people.name])
    if not own.is_unique or not people.isin(own).all():
        raise CfimpError(
            f"Copy {label} does not have each value of {people.name!r} once. Give each row of the original "
            "data its own, or remove that column to match the rows by their order."
        )
    return frame.iloc[own.get_indexer(people)]


def _differences(first: pd.Series, second: pd.Series) -> np.ndarray:
    both = pd.concat([first, second], ignore_index=True)
    codes = pd.factorize(both.astype(str) if both.dtype == object else both)[0]  # a cell may be a list
    return codes[: len(first)] != codes[len(first) :]


def as_imputed(studies: Sequence[Study], copies: Copies) -> list[Study]:
    """Check that the copies' studies differ only in their values, and record what was imputed."""
    first = studies[0]
    for study in studies[1:]:
        _require_alike(first, study)
    used = {*first.variables, *first.names.adjust_only}
    imputed = {}
    for column in copies.frames[0]:
        if str(column) in used or mentions(first.formula, str(column)):
            original, *others = (frame[column] for frame in copies.frames)
            if rows := int(np.any([_differences(original, other) for other in others], axis=0).sum()):
                imputed[str(column)] = rows
    shared: dict[str, Any] = {
        "copies": len(studies),
        "imputed": dict(sorted(imputed.items(), key=lambda item: -item[1])),
        "notes": (*copies.notes, *first.notes),
        "checksum": sha256("".join(study.provenance.checksum for study in studies).encode()).hexdigest(),
    }
    names: dict[str, Any] = {"terms": first.terms, "groups": first.names.groups}
    return [
        replace(study, names=replace(study.names, **names), provenance=replace(study.provenance, **shared))
        for study in studies
    ]


def _require_alike(first: Study, other: Study) -> None:
    if not first.index.equals(other.index):
        raise CfimpError(
            "The imputed copies leave out different rows, since subset=, contrast= or a missing value "
            "depends "
            "on what was imputed. Choose the rows by values that all copies share, or compare all arms with "
            "reference=."
        )
    pairs = zip(first.names.columns, other.names.columns, strict=False)
    differing = [one.name for one, another in pairs if one != another]
    for name, kind, another in (
        (first.outcome, first.design.outcome, other.design.outcome),
        (first.treatment, first.design.treatment, other.design.treatment),
    ):
        differing += (
            [name]
            if kind.kind != another.kind or any(getattr(kind, f) != getattr(another, f) for f in kind.saved)
            else []
        )
    if differing or first.variables != other.variables or first.strata_names != other.strata_names:
        raise CfimpError(
            f"The imputed copies differ in the levels or the kind of {listing(differing) or 'a covariate'}. "
            f"Impute "
            "only values that occur, and give any cut-points, and any horizon=, yourself."
        )


def _copy_column(frame: pd.DataFrame, mentioned: str) -> str | None:
    """Name a column that seems to number imputed copies: it divides the rows evenly, and they repeat.

    Repeated visits do that too. So either the column is named like mice's or Stata's, or a measured outcome
    is exactly the same for many people.
    """
    names, outcome = list(map(str, frame.columns)), mentioned.partition("~")[0].strip(" `")
    if (
        "_mi_m" in names
        and "_mi_id" in names
        and not mentions(mentioned, "_mi_m")
        and frame["_mi_m"].nunique() > 2
    ):
        return "_mi_m"
    for at, name in enumerate(names):
        column, is_named = frame.iloc[:, at], bool(COPY_NAME.fullmatch(name))
        if not (is_named or (column.dtype.kind in "iu" and outcome in names)) or mentions(mentioned, name):
            continue
        codes, labels = pd.factorize(column)
        sizes = np.bincount(codes + 1)[1:]
        if not (2 <= len(labels) <= MAX_COPIES + 1 and MIN_PEOPLE <= sizes.min() == sizes.max()):
            continue
        first, second = (frame[codes == code] for code in (len(labels) - 2, len(labels) - 1))
        if (
            key := next((name for name in ID_NAMES if name in names), None)
            or is_named
            and _key([first, second])
        ):
            first, second = first.sort_values(key), second.sort_values(key)
        for place in range(len(names)) if is_named else [names.index(outcome)]:
            one, other = (copy.iloc[:, place].astype(str) for copy in (first, second))
            same, by_chance = (
                1 - _differences(one, s).mean() for s in (other, other.sample(frac=1, random_state=0))
            )
            if same - by_chance > SAME_OUTCOME and (is_named or (by_chance < 1 / MIN_PEOPLE and same < 1)):
                return name
    return None
