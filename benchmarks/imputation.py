"""Multiply imputed data: the coverage of pooled intervals, the verdict's size, and the cost of many copies.

python benchmarks/imputation.py --samples 300
python benchmarks/imputation.py --speed
"""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pitfalls import Rng
from runs import parser_for, run
from scipy.special import expit
from tables import print_table, share

import cfimp

FORMULA = "y ~ w | x1 + x2 + x3 + x4"
MISSING_SHARE, SWEEPS = 0.4, 8
#: The effect's slopes on x2 and x3, which are independent: x2 has 0.64 of its variance.
SLOPES = {"constant": (0, 0), "varying": (0.8, 0.6)}


def impute(data: pd.DataFrame, arm: str, copies: int, rng: Rng, skip: Sequence[str] = ()) -> pd.DataFrame:
    """Stack imputed copies as mice does. Each arm has its own chained Bayesian linear regressions."""
    names = [name for name in data.select_dtypes("number") if name not in (arm, *skip)]
    stacked = []
    for number in range(1, copies + 1):
        values = data[names].to_numpy(float, copy=True)
        for rows in data.groupby(arm).indices.values():
            values[rows] = _chained(values[rows], rng)
        filled = dict(zip(names, values.T, strict=True))
        stacked.append(data.assign(**filled, **{".imp": number, ".id": np.arange(len(data))}))
    return pd.concat(stacked, ignore_index=True)


def _chained(values: np.ndarray, rng: Rng) -> np.ndarray:
    gaps = np.isnan(values)
    values = np.where(gaps, np.nanmean(values, axis=0), values)
    for j in np.tile(np.flatnonzero(gaps.any(axis=0)), SWEEPS):
        known, others = ~gaps[:, j], np.column_stack([np.ones(len(values)), np.delete(values, j, axis=1)])
        solver = np.linalg.pinv(others[known])
        residual = values[known, j] - others[known] @ (solver @ values[known, j])
        sd = np.sqrt(residual @ residual / rng.chisquare(max(known.sum() - others.shape[1], 3)))
        slopes = solver @ (values[known, j] + sd * rng.normal(size=known.sum()))
        values[~known, j] = others[~known] @ slopes + sd * rng.normal(size=np.sum(~known))
    return values


def draw(rng: Rng, design: str, n: int = 1000) -> pd.DataFrame:
    """x1 confounds, and x2 may modify an effect whose mean is 1. Both are missing at random, given x3."""
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x1", "x2", "x3", "x4"])
    w, (first, second) = rng.binomial(1, expit(0.7 * data.x1)), SLOPES.get(design, (0, 0))
    effect = 1 + first * data.x2 + second * data.x3
    data = data.assign(w=w, y=data.x1 + 0.5 * data.x4 + w * effect + rng.normal(size=n))
    for name in ["y"] if design == "outcome" else ["x1", "x2"]:
        data[name] = data[name].mask(rng.random(n) < MISSING_SHARE + 0.15 * np.tanh(data.x3))
    return data


def measure(design: str, seed: int, copies: int, trees: int) -> dict[str, Any]:
    """Fit one sample. The design "outcome" has 400 people, a constant effect, and imputed outcomes."""
    rng = np.random.default_rng([seed, len(design)])
    data = impute(draw(rng, design, 400 if design == "outcome" else 1000), "w", copies, rng)
    options: dict[str, Any] = {"trees": trees, "seed": seed, "threads": 1, "progress": False}
    fit = cfimp.fit(FORMULA, data, imputation=".imp", inference=design == "varying", **options)
    slope = SLOPES.get(design, (0, 0))[0]

    def covers(row: pd.Series, truth: float) -> bool:
        return bool(row.conf_low <= truth <= row.conf_high)

    halves = fit.subgroups("x2", bins=[0])
    record = {
        "Average": covers(fit.ate().loc["all"], 1),
        "Subgroup x2 > 0": covers(halves.iloc[1], 1 + slope * np.sqrt(2 / np.pi)),
        "Slope on x2": covers(fit.projection("x2").loc["x2"], slope),
        "Verdict rejects": fit.heterogeneity_detected,
        "Interaction p < 0.05": bool(halves.p_interaction.iloc[0] < 0.05),
    }
    if design == "varying":
        importance = fit.importance()
        record |= {
            f"debiased {name}": covers(importance.loc[name], t) for name, t in (("x2", 0.64), ("x3", 0.36))
        }
    return record


def speed() -> None:
    """Time a default fit of one copy, and of twenty."""
    rng = np.random.default_rng(0)
    data = impute(draw(rng, "varying"), "w", 20, rng)

    def seconds(frame: pd.DataFrame, **options: Any) -> float:
        start = time.perf_counter()
        cfimp.fit(FORMULA, frame, progress=False, **options).summary()
        return time.perf_counter() - start

    one = np.median([seconds(data[data[".imp"] == number]) for number in range(1, 6)])
    twenty = seconds(data, imputation=".imp")
    print(f"One copy: {one:.2f} s. Twenty: {twenty:.1f} s, {twenty / one:.1f} times as long.")


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("imputation", __doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--copies", type=int, default=5)
    parser.add_argument("--trees", type=int, default=200)
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    if arguments.speed:
        return speed()
    sizes = {"copies": arguments.copies, "trees": arguments.trees}
    tasks = [
        {"design": d, "seed": seed} | sizes for seed in range(arguments.samples) for d in (*SLOPES, "outcome")
    ]
    records = run(measure, tasks, arguments).drop(columns=["seed", *sizes]).groupby("design", sort=False)
    print_table(
        [{"Design": name} | {c: share(part[c].dropna()) for c in part.columns[1:]} for name, part in records]
    )


if __name__ == "__main__":
    main()
