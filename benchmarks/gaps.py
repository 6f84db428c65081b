"""Measure coverage and the verdict's size when outcomes or a confounder are missing. The effect is 1 in all.

python benchmarks/gaps.py
"""

import zlib

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy.optimize import brentq
from scipy.special import expit
from tables import print_table, share

import cfimp

ROWS, SHARES = 1000, (0.1, 0.3)
DESIGNS = ("The outcome", "A confounder", "A confounder, whose gap confounds too")


def draw(design: str, missing: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return a study in which x1 confounds. What is missing depends on x2, and mostly on the arm as well."""
    x = rng.normal(size=(4, ROWS)) + 0.4 * rng.normal(size=ROWS)

    def lose(odds: np.ndarray) -> np.ndarray:
        return rng.random(ROWS) < expit(
            odds + brentq(lambda shift: expit(odds + shift).mean() - missing, -9, 9)
        )

    gap = lose(0.7 * x[1]) * (design == DESIGNS[2])
    w = 1 * (rng.random(ROWS) < expit(0.8 * x[0] - 0.3 * x[2] + 0.8 * gap))
    y = 1.5 * x[0] + x[1] + 0.5 * np.abs(x[2]) + gap + w + rng.normal(size=ROWS)
    gap = gap if gap.any() else lose(0.3 * x[1] + w * (0.3 + 0.7 * x[1]))
    data, column = pd.DataFrame(x.T, columns=["x1", "x2", "x3", "x4"]), "y" if design == DESIGNS[0] else "x1"
    data = data.assign(y=y, w=w)
    return data.assign(**{column: data[column].mask(gap)})


def measure(design: str, missing: float, seed: int, trees: int) -> Record:
    """Fit one sample with the defaults."""
    data = draw(design, missing, np.random.default_rng([seed, zlib.crc32(f"{design}{missing}".encode())]))
    fit = cfimp.fit("y ~ w | .", data, trees=trees, seed=seed, threads=1, progress=False)
    return fit.ate().loc[fit.target].to_dict() | {"verdict": fit.heterogeneity_detected}


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("gaps", __doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--trees", type=int, default=200)
    arguments = parser.parse_args()
    tasks = [
        {"design": design, "missing": missing, "seed": seed, "trees": arguments.trees}
        for seed in range(arguments.samples)
        for design in DESIGNS
        for missing in SHARES
    ]
    print_table(
        [
            {
                "Missing": design,
                "Share": f"{missing:.0%}",
                "Mean estimate": f"{part['estimate'].mean():.3f}",
                "Covered": share((part["conf_low"] <= 1) & (part["conf_high"] >= 1)),
                "Variation found": share(part["verdict"]),
            }
            for (design, missing), part in run(measure, tasks, arguments).groupby(
                ["design", "missing"], sort=False
            )
        ]
    )


if __name__ == "__main__":
    main()
