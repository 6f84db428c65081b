"""A forest's settings, with grf's defaults."""

import math
from dataclasses import dataclass, replace
from numbers import Real

from cfimp.base.arguments import whole_number
from cfimp.base.errors import CfimpError
from cfimp.base.seeds import MAX_SEED, Shift, shifted_seed

MAX_TREES = 1_000_000  # far past the point where more trees change a result
MAX_COUNT = 2**29  # the kernel counts rows in 32 bits
# grf's rule for centring forests: a quarter of the trees, but enough to leave every row out of some.
AUXILIARY_DIVISOR, MIN_AUXILIARY_TREES = 4, 50
# Up to this many rows the defaults are grf's. Beyond, leaves grow as this power of the rows. A larger leaf is
# less noisy, so trees become fewer by the same factor. benchmarks/large.py shows the errors.
SMALL_STUDY, LEAF_POWER, FEWEST_TREES = 5000, 0.75, 100
# Beyond this many, the rows that a tree draws grow only as their square root. It keeps as many leaves.
HUGE_STUDY = 250_000


@dataclass(frozen=True)
class Settings:
    """How the trees of a forest are drawn and split."""

    trees: int = 2000
    seed: int = 0
    min_node_size: int = 5
    mtry: int | None = None
    sample_fraction: float = 0.5
    honesty_fraction: float = 0.5
    alpha: float = 0.05

    def __post_init__(self) -> None:
        counts = {"trees": (1, MAX_TREES), "seed": (0, MAX_SEED), "min_node_size": (1, MAX_COUNT)}
        if self.mtry is not None:
            counts["mtry"] = (1, MAX_COUNT)
        for name, bounds in counts.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), *bounds))
        for name, allowed, wording in (
            ("sample_fraction", lambda x: 0 < x <= 0.5, "above 0 and at most 0.5"),
            ("honesty_fraction", lambda x: 0 < x < 1, "between 0 and 1"),
            ("alpha", lambda x: 0 <= x <= 0.25, "from 0 to 0.25"),
        ):
            value = getattr(self, name)
            if not isinstance(value, Real) or not allowed(value):
                raise CfimpError(f"`{name}` must be a number {wording}, not {value!r}.")
            object.__setattr__(self, name, float(value))

    @classmethod
    def for_size(cls, rows: int, balanced_rows: int, units: int) -> "Settings":
        """The defaults for some `rows`, in as many `units` or in fewer clusters.

        A leaf needs both arms, so it follows `balanced_rows`, which are twice those of the smallest arm.
        """
        fewer, larger = (max(count / SMALL_STUDY, 1) ** LEAF_POWER for count in (rows, balanced_rows))
        drawn = round(min(HUGE_STUDY / min(balanced_rows, units), 1) ** 0.5 * cls.sample_fraction, 2)
        return cls(
            trees=max(20 * round(cls.trees / fewer / 20), FEWEST_TREES),
            min_node_size=round(cls.min_node_size * larger * drawn / cls.sample_fraction),
            sample_fraction=drawn,
        )

    def reseeded(self, shift: Shift) -> "Settings":
        """The same settings under the seed of a companion forest."""
        return replace(self, seed=shifted_seed(self.seed, shift))

    def auxiliary_trees(self, least: int = MIN_AUXILIARY_TREES) -> int:
        """The trees of a forest that only centres, or chooses a test's direction."""
        return max(self.trees // AUXILIARY_DIVISOR, least)

    def candidates(self, columns: int) -> int:
        """The mean number of columns tried at a node."""
        return min(self.mtry or math.ceil(math.sqrt(columns) + 20), columns)

    def tries_every_column(self, columns: int, causal: bool) -> bool:
        """Whether a node tries all columns, and not a Poisson number of them.

        With few columns, a random draw often holds only noise. That flattens the effects and gives the
        noise importance. An explicit `mtry` keeps the draw, as in grf.
        """
        return causal and self.mtry is None and self.candidates(columns) == columns

    def draw_sizes(self, units: int) -> tuple[int, int, int]:
        """Rows (or clusters) in a half-sample, in a tree, and in the tree's splitting part."""
        drawn = int(units * self.sample_fraction)
        if drawn < 2:
            raise CfimpError(
                f"{units} rows or clusters are too few: an honest tree needs at least 2, and would draw "
                f"{drawn} at sample_fraction={self.sample_fraction}. Use more data or a larger fraction."
            )
        return units // 2, drawn, min(math.ceil(drawn * self.honesty_fraction), drawn - 1)
