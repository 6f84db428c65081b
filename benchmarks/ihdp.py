"""Predict the effects in the test rows of the IHDP benchmark (Hill 2011).

python benchmarks/ihdp.py --data DIR
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from tables import print_table

import cfimp


def measure(draw: int, trees: int, folder: Path) -> Record:
    """Fit one draw's training rows."""
    table = pd.read_csv(folder / "ihdp.csv.gz")
    data, is_test = table.filter(regex=r"^(x\d+|w)$").assign(y=table[f"y_{draw}"]), table[f"test_{draw}"] == 1
    fit = cfimp.fit("y ~ w | .", data[~is_test], target="all", trees=trees, threads=1, progress=False)
    rows, truth = fit.predict(data[is_test]), table[f"tau_{draw}"][is_test]
    return {
        "error": float(np.sqrt(np.mean((rows["estimate"] - truth) ** 2))),
        "covered": float(truth.between(rows["conf_low"], rows["conf_high"]).mean()),
        "width": float(np.mean(rows["conf_high"] - rows["conf_low"])),
    }


def main() -> None:
    """Run the draws that are missing from the results, then report."""
    parser = parser_for("ihdp", __doc__, data=True)
    parser.add_argument("--draws", type=int, default=25)
    parser.add_argument("--trees", type=int, default=2000)
    arguments = parser.parse_args()
    tasks = [{"draw": draw, "trees": arguments.trees} for draw in range(1, arguments.draws + 1)]
    records = run(partial(measure, folder=arguments.data), tasks, arguments)
    row = {"Draws": len(records), "Mean error": f"{records['error'].mean():.2f}"}
    row |= {"Median": f"{records['error'].median():.2f}", "Rows covered": f"{records['covered'].mean():.1%}"}
    print_table([row | {"Width": f"{records['width'].mean():.2f}"}])


if __name__ == "__main__":
    main()
