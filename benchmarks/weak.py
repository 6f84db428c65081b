"""Fit studies with one modifier at the edge of what can be detected, and compare the tests and rankings.

python benchmarks/weak.py --data DIR
"""

import zlib
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy import stats
from scipy.special import expit
from tables import print_table, share
from validate import LEVEL, row_cells, row_figures

import cfimp
from cfimp.forest import Runner
from cfimp.importance.sequential import sequential_tests
from cfimp.results import modifier_sample

#: Public tables, with the columns that are not covariates.
TABLES = {"trial_covariates.csv.gz": [], "nhefs_p41.csv": ["wt82_71", "qsmk"]}
MANY_VALUES = 10  # a column with more is continuous


@dataclass(frozen=True)
class Drawn:
    """The covariates with y and w, each row's true effect, and the columns that it depends on."""

    data: pd.DataFrame
    effect: np.ndarray
    modifiers: list[str]


@dataclass(frozen=True)
class Weak:
    """A test told the modifier and its `shape` would find it with a z statistic of about `strength`."""

    table: str
    shape: str  # "slope", "step", "level", or "corner" for a subgroup that two columns define
    n: int = 500
    strength: float = 3.2
    confounded: bool = False

    def draw(self, seed: list[int], folder: Path) -> Drawn:
        """Draw rows, and choose at random which columns play each part."""
        rng, table = np.random.default_rng(seed), _table(self.table, folder)
        data = table.iloc[rng.choice(len(table), self.n, replace=False)].reset_index(drop=True)
        counts = table.nunique()
        continuous = rng.permutation([c for c in table.select_dtypes("number") if counts[c] > MANY_VALUES])
        even = [c for c in table if counts[c] == 2 and table[c].value_counts(normalize=True).min() > 0.2]
        first, second, *risks = (_standard(data[name].rank()) for name in continuous[:4])
        binary = str(rng.choice(even))
        modifiers, signal = {
            "slope": ([continuous[0]], _standard(data[continuous[0]]).clip(-3, 3)),
            "step": ([continuous[0]], first > rng.uniform(-1, 1)),
            "level": ([binary], data[binary] == table[binary].mode()[0]),
            "corner": (list(continuous[:2]), (first > -0.3) & (second > -0.3)),
        }[self.shape]
        effect = 0.3 + 2 * self.strength / np.sqrt(self.n) * _standard(signal)
        w = 1 * (rng.random(self.n) < expit(0.6 * self.confounded * risks[0]))
        y = 0.5 * risks[0] + 0.5 * (risks[1] > 0) + w * effect + rng.normal(size=self.n)
        return Drawn(data.assign(y=y, w=w), effect, [str(name) for name in modifiers])


@cache
def _table(name: str, folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / name).drop(columns=TABLES[name])


def _standard(values: pd.Series | np.ndarray) -> np.ndarray:
    numbers = np.asarray(values, float)
    return np.nan_to_num((numbers - np.nanmean(numbers)) / np.nanstd(numbers))


class RareLevel:
    """A binary modifier in 10% of 5,000 rows, four standard errors strong, among 15 correlated columns."""

    def draw(self, seed: list[int], folder: Path | None = None) -> Drawn:
        """Simulate one trial."""
        rng, n = np.random.default_rng(seed), 5000
        data = pd.DataFrame(rng.normal(size=(n, 15)) + rng.normal(size=(n, 1))).add_prefix("x")
        data["rare"], w = 1 * (rng.random(n) < 0.1), rng.integers(2, size=n)
        effect = 0.3 + 4 * 2 / np.sqrt(n * 0.1 * 0.9) * data["rare"].to_numpy()
        return Drawn(data.assign(y=0.5 * data["x0"] + w * effect + rng.normal(size=n), w=w), effect, ["rare"])


WEAK: dict[str, Weak | RareLevel] = {
    **{
        f"trial-{shape}": Weak("trial_covariates.csv.gz", shape)
        for shape in ("slope", "step", "level", "corner")
    },
    **{f"nhefs-{shape}": Weak("nhefs_p41.csv", shape, 1500, 3.5, True) for shape in ("slope", "step")},
    "rare-level": RareLevel(),
}


def bonferroni(data: pd.DataFrame) -> float:
    """Test each column's interaction by least squares, beside all main effects, and correct the least p."""
    columns = pd.get_dummies(data.drop(columns=["y", "w"]), drop_first=True).astype(float)
    columns = (columns - columns.mean()).fillna(0).loc[:, columns.std() > 0].to_numpy()
    w = data["w"].to_numpy(float)
    known, tested = (
        np.column_stack([np.ones(len(w)), w, columns]),
        np.column_stack([data["y"], columns * w[:, None]]),
    )
    fitted, _, rank, _ = np.linalg.lstsq(known, tested, rcond=None)
    left = tested - known @ fitted
    left = left[:, np.linalg.norm(left, axis=0) > 1e-8]
    r, df = np.abs(np.corrcoef(left.T)[0, 1:]).max(), len(w) - rank - 1
    return float(min(2 * stats.t.sf(r * np.sqrt(df / (1 - r**2)), df) * (left.shape[1] - 1), 1))


def measure(design: str, seed: int, trees: int, folder: Path) -> Record:
    """Fit one sample."""
    drawn = WEAK[design].draw([seed, zlib.crc32(design.encode())], folder)
    fit = cfimp.fit("y ~ w | .", drawn.data, target="all", trees=trees, seed=seed, threads=1, progress=False)
    p_values, table = fit.heterogeneity()["p_value"], fit.importance(by="variable")
    data, runner = fit.centering.apply(fit.study), Runner(1, progress=False)
    once = sequential_tests(modifier_sample(fit.study), data, [], fit.settings, runner)
    return row_figures(fit, drawn.effect) | {
        "Verdict": bool(p_values["overall"] < LEVEL),
        "Sequential": bool(p_values["sequential"] < LEVEL),
        "One split": bool(once.p_value < LEVEL),
        "Bonferroni": bonferroni(drawn.data) < LEVEL,
        "`importance`": table["importance"].idxmax() in drawn.modifiers,
        "`debiased`": table["debiased"].idxmax() in drawn.modifiers,
        "`interactions()`": fit.interactions().index[0] in drawn.modifiers,
    }


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("weak", __doc__, data=True)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--trees", type=int, default=400)
    arguments = parser.parse_args()
    tasks = [
        {"design": name, "seed": seed, "trees": arguments.trees}
        for seed in range(arguments.samples)
        for name in WEAK
    ]
    records = run(partial(measure, folder=arguments.data), tasks, arguments)
    parts = {name: records[records["design"] == name] for name in WEAK}
    parts["**The four trials**"] = records[records["design"].str.startswith("trial")]
    for keys in (
        ["Verdict", "Sequential", "One split", "Bonferroni"],
        ["`importance`", "`debiased`", "`interactions()`"],
    ):
        print_table(
            [{"Design": name} | {key: share(part[key]) for key in keys} for name, part in parts.items()]
        )
    print_table([{"Design": name} | row_cells(part) for name, part in parts.items()])


if __name__ == "__main__":
    main()
