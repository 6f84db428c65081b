"""Compare the defaults for large studies with other settings, by known truth.

python benchmarks/large.py [--rows 20000 100000] [--samples 5 3]
python benchmarks/large.py --rival half --rows 1000000 --samples 1

The first compares them with the settings of a small study: 2000 trees and leaves of 5. The second compares
them with trees that draw half of the rows at any size, and have as many leaves.
"""

import time
from collections.abc import Iterator
from unittest.mock import patch
from zlib import crc32

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy.special import expit
from scipy.stats import t
from tables import print_table, share

import cfimp

DESIGNS = ("2% subgroup", "rare outcome", "rare treatment", "smooth", "steps", "constant")
ERRORS = ["importance", "debiased", "forest's effects", "effects"]
COLUMNS = [f"x{j}" for j in range(1, 7)]


def simulate(design: str, rows: int, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a study in which x4 confounds, and each independent covariate's part of the effect."""
    rng = np.random.default_rng([seed, rows, crc32(design.encode())])
    x = pd.DataFrame(rng.normal(size=(rows, len(COLUMNS))), columns=COLUMNS)
    faint = {"x6": 5 / np.sqrt(rows) * x.x6}  # 2.5 standard errors, so that a loss of power would show
    parts = {
        "2% subgroup": {"x1": 1.5 * (x.x1 > 2.054), "x2": 0.15 * x.x2} | faint,
        "rare outcome": {"x1": 0.03 * (x.x1 > 0), "x2": 0.03 * expit(2 * x.x2)},
        "rare treatment": {"x1": 0.5 * x.x1, "x2": 0.6 * (x.x2 > 0)},
        "smooth": {"x1": 0.5 * x.x1.clip(0), "x2": 0.3 * np.sin(2 * x.x2), "x4": 0.1 * x.x4} | faint,
        "steps": {"x1": 0.4 * (x.x1.abs() < 0.5), "x2": 0.3 * (x.x2 > 1), "x3": 0.2 * (x.x3 > 0)} | faint,
        "constant": {},
    }[design]
    effects = pd.DataFrame(dict.fromkeys(COLUMNS, np.zeros(rows)) | parts)
    w = rng.binomial(1, expit(0.4 * x.x4 - 4 * (design == "rare treatment")))
    if design == "rare outcome":
        y = rng.binomial(1, 0.02 * expit(x.x4) + w * effects.sum(axis=1))
    else:
        y = x.x4 + np.sin(x.x5) + w * effects.sum(axis=1) + rng.normal(size=rows)
    return x.assign(w=w, y=y), effects


def errors(design: str, rows: int, seed: int, **settings: int) -> Record:
    """Fit one study. Errors of importances are summed over the terms."""
    (data, effects), start = simulate(design, rows, seed), time.process_time()
    fit = cfimp.fit("y ~ w | .", data, seed=seed, threads=1, progress=False, **settings)
    seconds, table, truth = time.process_time() - start, fit.importance().loc[COLUMNS], effects.sum(axis=1)
    shares, rejected = effects.var() / (effects.var().sum() or np.nan), table["p_value"] < 0.05
    return {
        "processor seconds": seconds,
        **{name: (table[name] - shares).abs().sum(skipna=False) for name in ("importance", "debiased")},
        "forest's effects": np.sqrt(np.mean((fit.effects - truth) ** 2)),
        "effects": np.sqrt(np.mean((fit.predicted_effects - truth) ** 2)),
        "forest_noise": fit.forest_noise,
        "detected": float(fit.heterogeneity_detected),
        "modifiers found": rejected[shares > 0].mean(),
        "others rejected": rejected[~(shares > 0)].mean(),
    }


def measure(who: str, **task: object) -> Record:
    if who == "small":
        return errors(**task, trees=2000, min_node_size=5)
    if who == "default":
        return errors(**task)
    with patch("cfimp.forest.settings.HUGE_STUDY", np.inf):
        return errors(**task)


def compared(records: pd.DataFrame, rival: str) -> Iterator[Record]:
    """Yield both mean errors in each design, and over all, their ratio in the same samples."""
    for rows, some in records.groupby("rows"):
        pairs = some.set_index(["who", "design", "seed"])[ERRORS]
        now, other = pairs.loc["default"], pairs.loc[rival]
        for design in some["design"].unique():
            both = zip(ERRORS, now.loc[design].mean(), other.loc[design].mean(), strict=True)
            yield {"Rows": f"{rows:,}", "Design": design} | {
                name: "" if np.isnan(new) else f"{new:.3f} ({old:.3f})" for name, new, old in both
            }
        logs = np.log(now / other)
        margins = t.ppf(0.975, logs.count() - 1) * logs.sem()
        yield {"Rows": f"{rows:,}", "Design": "**Ratio**"} | {
            name: "{:.2f} ({:.2f} to {:.2f})".format(*np.exp(mean + np.array([0, -1, 1]) * margins[name]))
            for name, mean in logs.mean().items()
        }


def tested(records: pd.DataFrame) -> Iterator[Record]:
    """Yield the size and the power of the verdict, and of the terms' tests."""
    modifiers = {design: (simulate(design, 1000, 0)[1].var() > 0).sum() for design in DESIGNS}
    for (rows, who), some in records.groupby(["rows", "who"]):
        true = some["design"].map(modifiers)
        tests = {
            "Variation found": (some["detected"], true > 0),
            "Constant effect rejected": (some["detected"], true == 0),
            "Modifiers found": (some["modifiers found"], true),
            "Null terms rejected": (some["others rejected"], len(COLUMNS) - true),
        }
        yield {"Rows": f"{rows:,}", "Settings": who} | {
            name: share(np.arange(tried.sum()) < round((hits * tried).sum()))
            for name, (hits, tried) in tests.items()
        }


def main() -> None:
    """Run the studies that are missing from the results, then report."""
    parser = parser_for("large", __doc__)
    parser.add_argument("--rival", choices=["small", "half"], default="small")
    parser.add_argument("--rows", type=int, nargs="+", default=[20_000, 100_000])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--samples", type=int, nargs="+", default=[5, 3], help="for each number of rows")
    options = parser.parse_args()
    if len(options.rows) != len(options.samples):
        parser.error("give one number of --samples for each number of --rows")
    tasks = [
        {"design": design, "rows": rows, "seed": seed, "who": who}
        for seed in range(max(options.samples))
        for rows, samples in zip(options.rows, options.samples, strict=True)
        if seed < samples
        for design in options.designs
        for who in (options.rival, "default")
    ]
    records = run(measure, tasks, options)
    print_table(list(compared(records, options.rival)))
    print_table(list(tested(records)))


if __name__ == "__main__":
    main()
