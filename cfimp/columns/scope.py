"""The names that a formula can see: the data's columns, and the caller's context."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfimp.base.errors import CfimpError
from cfimp.base.names import fold, level_name, listing, mentions, quoted, suggestion
from cfimp.columns.cleaning import Parsing, came_from_r, clean, with_gaps
from cfimp.columns.codes import EVERY_COLUMN, Missing, has_code, likely_codes
from cfimp.columns.doubts import Reading, as_numbers
from cfimp.columns.values import Remarks, Values, rows_phrase
from cfimp.formula.span import Span

NUMERIC = re.compile(r"(?<![\w.])numeric\(((?:[^()]|\([^()]*\))*)\)")


class Scope:
    """Finds columns by name and reads them on the rows still in use. The frame is never changed.

    A study's scope has the text of its ``call``, in which ``numeric()`` declares columns. It doubts any value
    of another column that looks like a code, but is not among those that are ``missing``.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        context: Mapping[str, Any] | None,
        missing: Missing | None = None,
        call: str = "",
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise CfimpError(f"The data must be a table, not {type(frame).__name__}.")
        if context is not None and not isinstance(context, Mapping):
            raise CfimpError("context must be a dict of names and values, such as {'limit': 30}.")
        self.context = context or {}
        self.remarks, self.missing = Remarks(), missing or {}
        self._call, self._declared = call, " ".join(NUMERIC.findall(call))
        self._level_labels, self._unsaved = (frame.attrs.get(key, {}) for key in ("level_labels", "unsaved"))
        self.rows: NDArray[np.intp] = np.arange(len(frame))
        self.positions: dict[str, int] = {}
        self.spellings: dict[str, str] = {}  # each column that has been asked for, and by what name
        self._from_r = came_from_r(frame)
        self._frame = frame.copy(deep=False)
        self._frame.attrs = {}  # pandas would copy every label with every column taken
        self._alike: dict[str, list[str]] = {}
        for at, name in enumerate(map(str, frame.columns)):
            if name in self.positions:
                raise CfimpError(
                    f"Columns {self.positions[name] + 1} and {at + 1} are both named {name!r}. "
                    "Rename or remove one of them."
                )
            self.positions[name] = at
            self._alike.setdefault(fold(name), []).append(name)
        self._repeated = {
            name: present
            for name, others in frame.attrs.get("repeated", {}).items()
            if name in self.positions and (present := [other for other in others if other in self.positions])
        }
        for name in self._repeated:
            self._alike.setdefault(fold(f"{name}_1"), [name])

    @property
    def index(self) -> pd.Index:
        """The labels of the rows in use."""
        return self._frame.index[self.rows]

    def has(self, name: str) -> bool:
        """Say whether the name has a value for each row."""
        if name in self.context and name not in self.positions:
            return isinstance(self.context[name], np.ndarray | pd.Series)
        return name in self.positions or len(self._alike.get(fold(name), ())) == 1

    def require(self, name: str, span: Span | None = None) -> None:
        """Record that a column is used, or say that it is absent and which names are near."""
        if not self.has(name):
            message = f"The data has no column {name!r}. {self._hint(name, span)}".strip()
            raise span.error(message) if span else CfimpError(message)
        if (column := self._column(name)) is None:
            return
        if self.spellings.setdefault(column, name) != name:
            raise CfimpError(
                f"Column {column!r} is written both as {self.spellings[column]!r} and as {name!r}. "
                "Use one spelling."
            )
        if column != name:
            self.remarks.note(f"{name!r} is taken to be the column {column!r}.")

    def refuse_repeated(self, name: str, span: Span | None = None) -> None:
        """Refuse a name that the data's file gave to several columns, since it could mean any of them."""
        first = self._column(name) or ""
        if fold(name) == fold(first) and (others := self._repeated.get(first)):
            message = (
                f"The file has {len(others) + 1} columns named {first!r}. Write {quoted(f'{first}_1')} for "
                f"the first, or {quoted(others[0])} for the second."
            )
            raise span.error(message) if span else CfimpError(message)

    def stored(self, name: str) -> pd.Series:
        """Return all rows of one of the frame's columns."""
        return self._frame.iloc[:, self.positions[self._column(name) or name]]

    def series(self, name: str, span: Span | None = None) -> pd.Series:
        """Return a column as it is stored, but for R's missing values."""
        self.require(name, span)
        if (column := self._column(name)) is not None:
            stored = self.stored(column).iloc[self.rows]
            if column in self._unsaved and stored.isna().any():
                raise CfimpError(
                    f"Formulas in {column!r} have no saved values, so its cells seem empty. Open the "
                    "workbook in a spreadsheet, and save it again."
                )
            return self._without_codes(with_gaps(stored, column, self.remarks, self._from_r), name, span)
        given = self.context[name]
        aligned = not isinstance(given, pd.Series) or given.index.equals(self._frame.index)
        if given.shape != (len(self._frame),) or not aligned:
            raise CfimpError(f"context[{name!r}] must have one value for each row of the data, in its order.")
        return pd.Series(given, index=self._frame.index).iloc[self.rows]

    def read(self, name: str, span: Span | None = None, parsing: Parsing = "infer") -> Values:
        """Return a column as numbers or as a factor."""
        values = clean(self.series(name, span), name, self.remarks, parsing)
        is_checked = self._call and span and parsing == "infer" and name not in self.remarks.dates
        if not is_checked or values.levels is not None or self.declares(name):
            return values
        labels = self._level_labels.get(self._column(name), {})
        if not (codes := likely_codes(values.data, labels)):
            return values
        assert span is not None
        rows, words = np.isin(values.data, codes), list(map(level_name, codes))
        shown = ", ".join(f"{word} ({labels[word]!r})" if word in labels else word for word in words)
        rest = np.where(rows, np.nan, values.data)
        self.remarks.doubt(
            f"Column {name!r} has {shown} in {rows_phrase(self.index, rows)}, while its other values run "
            f"from {np.fmin.reduce(rest):g} to {np.fmax.reduce(rest):g}.",
            Reading(
                "that is a code for missing", arguments={"missing": {name: pd.to_numeric(words).tolist()}}
            ),
            as_numbers("it is a real value", span, quoted(name))._replace(arguments={"missing": {name: []}}),
            about=name,
        )
        return Values(rest)  # so that the code hides no other doubt

    def declares(self, name: str) -> bool:
        """Say whether the user has declared a column to be plain numbers."""
        return mentions(self._declared, name) or self.missing.get(name) == ()

    def ever_has(self, name: str, level: str) -> bool:
        """Say whether a column has a level in any row, even one not in use, or declares it as a category."""
        if not self.has(name) or (column := self._column(name)) is None:
            return False
        cells = self.stored(column)
        levels = cells.cat.categories if isinstance(cells.dtype, pd.CategoricalDtype) else cells.unique()
        return fold(level) in {fold(str(one)) for one in levels}

    def _without_codes(self, series: pd.Series, name: str, span: Span | None) -> pd.Series:
        """The whole study's codes are not sought in a site's label or a weight, which has no `span`."""
        own = self.missing.get(name, self.missing.get(str(series.name), ()))
        codes = (*own, *(self.missing.get(EVERY_COLUMN, ()) if span else ()))
        if not codes or not (rows := has_code(series, codes)).any():
            return series
        self.remarks.note(f"In {name!r}, {listing(series[rows].unique().tolist())} is taken as missing.")
        return series.mask(rows)

    def _column(self, name: str) -> str | None:
        if name in self.positions:
            return name
        return None if name in self.context else self._alike[fold(name)][0]

    def _hint(self, name: str, span: Span | None) -> str:
        if span is not None:
            for column in self.positions:
                around = span.formula[max(0, span.end - len(column)) : span.start + len(column)]
                if name in column and column in around and not re.fullmatch(r"[\w.]+", column):
                    return f"For the column {column!r}, write its name in backticks: `{column}`."
            if span.text in ("0", "1"):
                return "An intercept cannot stand here: name a column."
        return suggestion(name, self.positions)
