"""Measure how often the named variables are the true modifiers, from weak signals to more columns than rows.

python benchmarks/modifiers.py --data DIR [findings] [wide] [unicate] [hines]
"""

import zlib
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from benchtm import finding_cells, found
from runs import Record, parser_for, run
from scipy.signal import lfilter
from scipy.special import expit
from tables import print_table, share
from terms import Proxies
from weak import Drawn, Weak

import cfimp

LEVEL = 0.05


def _drawn(x: np.ndarray, y: np.ndarray, w: np.ndarray, effect: np.ndarray, modifiers: range) -> Drawn:
    data = pd.DataFrame(x.T, columns=[f"x{j + 1}" for j in range(len(x))]).assign(y=y + w * effect, w=1 * w)
    return Drawn(data, effect, [f"x{j + 1}" for j in modifiers])


@dataclass(frozen=True)
class Wide:
    """Normal columns, each with this `correlation` with the last. Any modifiers are a slope and a step."""

    n: int
    p: int
    correlation: float
    confounded: bool
    varies: bool

    def draw(self, seed: list[int], folder: Path | None = None) -> Drawn:
        """Simulate one study."""
        rng, rho = np.random.default_rng(seed), self.correlation
        x = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(self.p + 50, self.n)), axis=0)[50:]
        w = rng.random(self.n) < expit(self.confounded * (0.7 * x[0] - 0.4 * x[4]))
        effect = 1 + self.varies * (x[4] + 1.6 * (x[9] > 0))
        return _drawn(
            x,
            2 * x[0] + x[1] + rng.normal(size=self.n),
            w,
            effect,
            range(4, 10, 5) if self.varies else range(0),
        )


@dataclass(frozen=True)
class UniCate:
    """A design of Boileau et al. (2023): the effect is five times the sum of the first `k` columns."""

    n: int
    p: int
    k: int
    main_effects: tuple[int, ...]

    def draw(self, seed: list[int], folder: Path | None = None) -> Drawn:
        """Simulate one trial."""
        rng = np.random.default_rng(seed)
        x, w = rng.normal(size=(self.p, self.n)), rng.random(self.n) < 0.5
        y = self.main_effects @ x[: len(self.main_effects)] + rng.normal(0, 0.5, self.n)
        return _drawn(x, y, w, 5 * x[: self.k].sum(axis=0), range(self.k))


@dataclass(frozen=True)
class Hines:
    """The third design of Hines et al. (2022): three pairs of normals, each with a correlation of 0.5."""

    n: int
    IMPORTANCE = np.array([0.75, 3, 0.75]) / 8
    ALONE = np.array([4, 6.25, 1, 0.25, 0, 0]) / 8

    def draw(self, seed: list[int], folder: Path | None = None) -> Drawn:
        """Simulate one study."""
        rng = np.random.default_rng(seed)
        x = np.sqrt(0.5) * (rng.normal(size=(6, self.n)) + rng.normal(size=(3, self.n)).repeat(2, axis=0))
        w = rng.random(self.n) < expit(-0.4 * x[0] + 0.1 * x[0] * x[1] + 0.2 * x[1])
        return _drawn(x, x[2] - x[5] + rng.normal(0, 3, self.n), w, x[0] + 2 * x[1] + x[2], range(3))


SHAPES, SIZES = (
    ("slope", "step", "level", "corner"),
    ((200, 20), (200, 100), (200, 250), (200, 1000), (600, 250)),
)
#: By part: the samples of each design, and the designs under the name of their row.
PARTS: dict[str, tuple[int, dict[str, list]]] = {
    "findings": (
        80,
        {
            **{
                f"Four trials, {n:,} rows, strength {strength}": [
                    Weak("trial_covariates.csv.gz", shape, n, strength) for shape in SHAPES
                ]
                for n, strength in ((1000, 4.5), (500, 3.2))
            },
            **{f"Proxies of a {shape}, 400 rows": [Proxies(shape, 400)] for shape in ("bend", "step")},
        },
    ),
    "wide": (
        40,
        {
            f"{n} × {p:,}, {'two modifiers' if varies else 'constant'}": [
                Wide(n, p, *kind, varies) for kind in product((0, 0.7), (False, True))
            ]
            for (n, p), varies in product(SIZES, (False, True))
        },
    ),
    "unicate": (
        40,
        {
            "250 × 500, 5 modifiers": [UniCate(250, 500, 5, (5, -8, 3, -10, 5))],
            "500 × 100, 50 modifiers": [UniCate(500, 100, 50, (2,) * 20)],
        },
    ),
    "hines": (300, {f"{n:,}": [Hines(n)] for n in (500, 2000)}),
}


def measure(part: str, row: str, at: int, seed: int, trees: int, folder: Path) -> Record:
    """Fit one sample."""
    design = PARTS[part][1][row][at]
    drawn = design.draw([seed, zlib.crc32(repr(design).encode())], folder)
    known = {} if isinstance(design, Hines) or getattr(design, "confounded", False) else {"propensity": 0.5}
    fit = cfimp.fit("y ~ w | .", drawn.data, trees=trees, seed=seed, threads=1, progress=False, **known)
    table = fit.importance(by="variable").loc[drawn.data.columns.drop(["y", "w"])]
    is_null, record = ~table.index.isin(drawn.modifiers), found(fit, drawn.modifiers)
    if isinstance(design, Hines):
        true = table[:3]
        return record | {
            "error": float(np.abs(true["debiased"] - design.IMPORTANCE).mean()),
            "total error": float(np.abs(table["debiased"] - np.pad(design.IMPORTANCE, (0, 3))).sum()),
            "covered": (
                (true["conf_low"] <= design.IMPORTANCE) & (true["conf_high"] >= design.IMPORTANCE)
            ).tolist(),
            "width": float((true["conf_high"] - true["conf_low"]).mean()),
            "alone": (table.get("alone", np.nan) - design.ALONE).tolist(),
        }
    passes = table["q_value"] < LEVEL
    return record | {
        "Holm": bool((table["p_adjusted"][is_null] < LEVEL).any()),
        "rejected": float((table["p_value"][is_null] < LEVEL).mean()),
        "others": int(passes[is_null].sum()),
        "modifiers": int(passes[~is_null].sum()),
        "of": len(drawn.modifiers),
    }


def cells(part: str, records: pd.DataFrame) -> Record:
    """Return one row of a part's table."""
    if part == "findings":
        return finding_cells(records)
    if part == "hines":
        alone = np.array(records["alone"].tolist())
        return {
            "Error of `debiased`": f"{records['error'].mean():.3f}",
            "Summed over all six": f"{records['total error'].mean():.3f}",
            "Covered": ", ".join(f"{rate:.0%}" for rate in np.mean(records["covered"].tolist(), axis=0)),
            "Width": f"{records['width'].mean():.2f}",
            "Largest bias of `alone`": f"{np.abs(alone.mean(axis=0)).max():.3f}",
            "Its mean error": f"{np.abs(alone).mean():.3f}",
        }
    rate = records["others"] / (records["others"] + records["modifiers"]).clip(lower=1)
    return {
        "A null term passes Holm": share(records["Holm"]),
        "Null terms rejected": f"{records['rejected'].mean():.1%}",
        "False discovery rate": f"{rate.mean():.1%}",
        "Others found in a fit": f"{records['others'].mean():.2f}",
        "Modifiers found": f"{records['modifiers'].sum() / records['of'].sum():.0%}"
        if records["of"].any()
        else "-",
        "A false finding": share(records["false"]),
    }


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("modifiers", __doc__, data=True)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--trees", type=int, default=200)
    arguments = parser.parse_args()
    for part in arguments.parts:
        samples, rows = PARTS[part]
        tasks = [
            {"part": part, "row": row, "at": at, "seed": arguments.first + seed, "trees": arguments.trees}
            for seed in range(samples)
            for row, designs in rows.items()
            for at in range(len(designs))
        ]
        records = run(partial(measure, folder=arguments.data), tasks, arguments)
        print_table([{"Design": row} | cells(part, own) for row, own in records.groupby("row", sort=False)])


if __name__ == "__main__":
    main()
