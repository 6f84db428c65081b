"""The names that a formula can see: the data's columns, and the caller's context."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfimp.base.errors import CfimpError
from cfimp.base.names import fold, quoted, suggestion
from cfimp.formula.span import Span
from cfimp.study.cleaning import Parsing, clean
from cfimp.study.from_r import came_from_r, with_gaps
from cfimp.study.values import Remarks, Values


class Scope:
    """Finds columns by name and reads them on the rows still in use. The frame is never changed."""

    def __init__(self, frame: pd.DataFrame, context: Mapping[str, Any] | None) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise CfimpError(f"The data must be a table, not {type(frame).__name__}.")
        if context is not None and not isinstance(context, Mapping):
            raise CfimpError("context must be a dict of names and values, such as {'limit': 30}.")
        self.context = context or {}
        self.remarks = Remarks()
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

    def series(self, name: str, span: Span | None = None) -> pd.Series:
        """Return a column as it is stored, but for R's missing values."""
        self.require(name, span)
        if (column := self._column(name)) is not None:
            stored = self._frame.iloc[:, self.positions[column]].iloc[self.rows]
            return with_gaps(stored, column, self.remarks, self._from_r)
        given = self.context[name]
        aligned = not isinstance(given, pd.Series) or given.index.equals(self._frame.index)
        if given.shape != (len(self._frame),) or not aligned:
            raise CfimpError(f"context[{name!r}] must have one value for each row of the data, in its order.")
        return pd.Series(given, index=self._frame.index).iloc[self.rows]

    def read(self, name: str, span: Span | None = None, parsing: Parsing = "infer") -> Values:
        """Return a column as numbers or as a factor."""
        return clean(self.series(name, span), name, self.remarks, parsing)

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
