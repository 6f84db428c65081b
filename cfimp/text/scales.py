"""How an effect is written and drawn: as a difference, or as a ratio."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from cfimp.text import numbers

if TYPE_CHECKING:
    from cfimp.text.wording import Wording

#: A ratio whose upper limit is more than this many times its lower says nothing.
WIDEST_RATIO = 1000
RATIO_DECIMALS = 2  # by custom


@dataclass(frozen=True)
class Differences:
    """Effects in the outcome's displayed unit."""

    words: Wording

    kind: ClassVar[str] = "difference"
    #: The value that means no effect, and whether an axis is logarithmic.
    null: ClassVar[float] = 0.0
    logged: ClassVar[bool] = False

    @property
    def factor(self) -> float:
        """The factor from an estimate to the number shown."""
        return self.words.scale

    @property
    def name(self) -> str:
        """What the effect is called."""
        return self.words.design.outcome.difference_name if self.words.arms else "slope"

    @property
    def unit(self) -> str:
        """What follows the number."""
        return self.words.unit

    @property
    def title(self) -> str:
        """The name and unit, to head a column or an axis."""
        return self.name.capitalize() + (f" ({self.unit})" if self.unit else "")

    def decimals(self, table: pd.DataFrame) -> int:
        """Return the decimals that the rows of a table can share."""
        return self.words.decimals(table["std_error"].median())

    def is_known(self, row: pd.Series) -> bool:
        """Say whether an estimate has an interval worth showing."""
        return math.isfinite(row["conf_high"] - row["conf_low"])

    def cells(self, row: pd.Series, decimals: int | None = None) -> list[str]:
        """Return an estimate and its interval."""
        if not self.is_known(row):
            return [numbers.NOT_AVAILABLE] * 2
        decimals = self.decimals(row.to_frame().T) if decimals is None else decimals
        value, low, high = (self.factor * row[name] for name in ("estimate", "conf_low", "conf_high"))
        return [numbers.number(value, decimals), numbers.interval(low, high, decimals)]

    def amount(self, row: pd.Series, decimals: int | None = None) -> str:
        """Write an estimate with its unit."""
        return numbers.with_unit(self.cells(row, decimals)[0], self.unit)

    def cell(self, row: pd.Series, decimals: int | None = None) -> str:
        """Write an estimate with its interval in brackets."""
        return "{} ({})".format(*self.cells(row, decimals)) if self.is_known(row) else numbers.NOT_AVAILABLE

    def phrase(self, row: pd.Series, decimals: int | None = None, interval: str = "") -> str:
        """Write an estimate with its unit and interval, which may be given a name."""
        return f"{self.amount(row, decimals)} ({f'{interval} {self.cells(row, decimals)[1]}'.strip()})"

    def spread(self, row: pd.Series) -> str:
        """Write a size of the effect's variation, with its interval."""
        return self.phrase(row, interval="95% CI")

    def gap(self, size: float) -> str:
        """Write how far two effects are apart."""
        return self.words.amount(size, size / 3)


class Ratios(Differences):
    """Ratios of risks or means. The sizes of their variation come as logarithms."""

    kind = "ratio"
    null = 1.0
    logged = True

    @property
    def factor(self) -> float:
        return 1.0

    @property
    def name(self) -> str:
        return self.words.design.outcome.ratio_name

    @property
    def unit(self) -> str:
        return ""

    def decimals(self, table: pd.DataFrame) -> int:
        return max(RATIO_DECIMALS, numbers.decimals_for(table["std_error"].median()) - 1)

    def is_known(self, row: pd.Series) -> bool:
        return bool(row["conf_high"] <= WIDEST_RATIO * row["conf_low"])

    def cells(self, row: pd.Series, decimals: int | None = None) -> list[str]:
        if decimals is None:
            decimals = self.decimals(row.to_frame().T)
            # A limit that only rounds to 1 would hide that the interval excludes it.
            nearest = (
                row["conf_low"] if row["conf_low"] > 1 else row["conf_high"] if row["conf_high"] < 1 else 0
            )
            decimals += round(float(nearest), decimals) == 1
        if not self.is_known(row):
            return super().cells(row)
        value, low, high = (
            numbers.number(x, max(decimals, -math.floor(math.log10(x))) if x > 0 else decimals)
            for x in row[["estimate", "conf_low", "conf_high"]]
        )
        return [value, f"{low} to {high}"]

    def spread(self, row: pd.Series) -> str:
        value, low, high = (math.exp(min(row[name], 99)) for name in ("estimate", "conf_low", "conf_high"))
        return f"a factor of {numbers.number(value)} (95% CI {numbers.interval(low, high)})"

    def gap(self, size: float) -> str:
        factor = math.exp(min(size, math.log(WIDEST_RATIO)))
        return f"a factor of {numbers.number(factor, numbers.decimals_for((factor - 1) / 2))}"
