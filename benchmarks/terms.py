"""Measure the power and the size of the terms' tests, with real covariates and with proxies of the modifier.

python benchmarks/terms.py --data DIR
"""

import zlib
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from tables import print_table, share
from validate import LEVEL
from weak import Drawn, Weak

import cfimp

PROXY = 0.5  # a null column with this rank correlation with the modifier is a proxy of it


@dataclass(frozen=True)
class Proxies:
    """A strong modifier, x0, with four proxies: a noisy copy, its square, a threshold and its exponential."""

    shape: str
    n: int = 1000

    def draw(self, seed: list[int], folder: Path | None = None) -> Drawn:
        """Simulate one trial."""
        rng = np.random.default_rng(seed)
        x, *noise = rng.normal(size=(7, self.n))
        proxies = [x + 0.5 * noise[0], x**2 + noise[1], 1 * (x + 0.3 * noise[2] > 0), np.exp(x) + noise[3]]
        data = pd.DataFrame(np.column_stack([x, *proxies, *noise[4:]])).add_prefix("x")
        effect, w = (
            {"bend": 1.5 * np.abs(x), "step": 2.0 * (x > 0.2)}[self.shape],
            rng.integers(2, size=self.n),
        )
        return Drawn(data.assign(y=noise[4] + w * effect + rng.normal(size=self.n), w=w), effect, ["x0"])


DESIGNS: dict[str, Weak | Proxies] = {
    **{
        f"trial-{shape}": Weak("trial_covariates.csv.gz", shape, 1000, 5.5)
        for shape in ("slope", "step", "level")
    },
    **{f"proxies-{shape}": Proxies(shape) for shape in ("bend", "step")},
    **{f"proxies-{shape}, 400 rows": Proxies(shape, 400) for shape in ("bend", "step")},
}


def measure(design: str, seed: int, trees: int, folder: Path) -> Record:
    """Fit one sample."""
    drawn = DESIGNS[design].draw([seed, zlib.crc32(f"terms {design}".encode())], folder)
    fit = cfimp.fit("y ~ w | .", drawn.data, trees=trees, seed=seed, threads=1, progress=False)
    table, (modifier,) = fit.importance(by="variable"), drawn.modifiers
    codes = drawn.data[table.index].apply(lambda column: pd.factorize(column, sort=True)[0])
    is_proxy = codes.corrwith(codes[modifier]).abs() > PROXY
    if design.startswith("proxies"):
        is_proxy[["x1", "x2", "x3", "x4"]] = True
    rejected = table["p_value"].drop(modifier) < LEVEL
    sequential = fit._results.deferred.sequential.term_p[fit.study.columns_of([modifier])]
    return {
        "Verdict": fit.heterogeneity_detected,
        "Modifier passes Holm": bool(table["p_adjusted"][modifier] < LEVEL),
        "By the sequential test alone": bool(sequential * len(table) < LEVEL),
        "Null terms rejected": rejected.tolist(),
        "Proxies rejected": rejected[is_proxy.drop(modifier)].tolist(),
    }


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("terms", __doc__, data=True)
    parser.add_argument("--samples", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--trees", type=int, default=400)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.samples)
    tasks = [{"design": name, "seed": seed, "trees": arguments.trees} for seed in seeds for name in DESIGNS]
    records = run(partial(measure, folder=arguments.data), tasks, arguments)
    parts = {name: records[records["design"] == name] for name in DESIGNS}
    parts["**The three trials**"] = records[records["design"].str.startswith("trial")]
    print_table(
        [
            {"Design": name} | {key: share(np.hstack(part[key].tolist())) for key in records.columns[3:]}
            for name, part in parts.items()
        ]
    )


if __name__ == "__main__":
    main()
