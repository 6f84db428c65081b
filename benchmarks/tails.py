"""Measure how often a row's interval covers in the outer tenth of a modifier.

python benchmarks/tails.py
"""

from zlib import crc32

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy.special import expit
from tables import print_table

import cfimp

ROWS = 1000
#: The first three chose the constants.
SHAPES = {
    "A wave": lambda x: 1.5 * np.cos(1.5 * x),
    "A bend": lambda x: 1.5 * x.clip(0),
    "A cubic": lambda x: 0.25 * x**3,
    "A plateau": lambda x: 1.5 * np.tanh(1.5 * x),
    "A sine": lambda x: 2 * np.sin(0.5 + 1.2 * x),
}


def draw(shape: str, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    """Return a study whose modifier also confounds, and its rows' effects."""
    rng = np.random.default_rng([seed, crc32(shape.encode())])
    data = pd.DataFrame(rng.normal(size=(ROWS, 4)), columns=["x1", "x2", "x3", "x4"])
    w, effect = 1 * (rng.random(ROWS) < expit(0.6 * data.x1)), SHAPES[shape](data.x1)
    return data.assign(w=w, y=data.x1 + 0.5 * data.x2 + w * effect + rng.normal(size=ROWS)), effect


def measure(shape: str, seed: int) -> Record:
    """Fit one sample."""
    data, effect = draw(shape, seed)
    rows = cfimp.fit(
        "y ~ w | .", data, target="all", trees=200, seed=seed, threads=1, progress=False
    ).predict()
    covered, outer = (
        effect.between(rows.conf_low, rows.conf_high),
        data.x1.abs() > data.x1.abs().quantile(0.9),
    )
    return {
        "outer": covered[outer].mean(),
        "all": covered.mean(),
        "width": np.mean(rows.conf_high - rows.conf_low),
    }


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("tails", __doc__)
    parser.add_argument("--samples", type=int, default=40)
    arguments = parser.parse_args()
    tasks = [{"shape": shape, "seed": seed} for shape in SHAPES for seed in range(arguments.samples)]
    records = run(measure, tasks, arguments)
    print_table(
        [
            {
                "Shape": shape,
                "Covered, outer tenth": f"{part['outer'].mean():.1%}",
                "Covered, all": f"{part['all'].mean():.1%}",
                "Width": f"{part['width'].mean():.2f}",
            }
            for shape, part in [*records.groupby("shape", sort=False), ("**All**", records)]
        ]
    )


if __name__ == "__main__":
    main()
