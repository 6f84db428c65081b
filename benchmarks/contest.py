"""Fit the 77 studies of the ACIC 2016 contest, in 45 of which some people are never treated.

python benchmarks/contest.py --data DIR
"""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from tables import print_table, share

import cfimp

ENTRANTS = {"BART with the propensity": "bart_on_pscore", "BART with TMLE": "bart_tmle"}


@cache
def tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the covariates, and every study's treatment, outcome and true effects."""
    covariates = pd.read_csv(folder / "acic2016.csv.gz").filter(regex="^x_")
    return covariates, pd.read_csv(folder / "acic2016_contest.csv.gz")


def measure(setting: int, trees: int, folder: Path) -> Record:
    """Fit one study."""
    covariates, draws = tables(folder)
    data = covariates.assign(y=draws[f"y_{setting}"], w=draws[f"w_{setting}"])
    fit = cfimp.fit("y ~ w | .", data, target="all", trees=trees, threads=1, progress=False)
    table = fit.ate()[["estimate", "conf_low", "conf_high"]]
    return {
        "average": float(draws[f"tau_{setting}"].mean()),
        "supported": fit.supported_target,
        "extrapolated": float(fit.scores.extrapolated.any(axis=1).mean()),
        **{
            f"{target}{end}": value
            for target in ("all", "treated")
            for end, value in zip(("", "_low", "_high"), table.loc[target], strict=True)
        },
    }


def accuracy(records: pd.DataFrame, name: str, truth: str) -> Record:
    """Return the error, coverage and width of the estimates in a column, in the outcome's deviations."""
    low, high, unit = records[f"{name}_low"], records[f"{name}_high"], records["sd_y"]
    return {
        "Error": f"{np.sqrt(np.mean(((records[name] - records[truth]) / unit) ** 2)):.4f}",
        "Covered": share((low <= records[truth]) & (records[truth] <= high)),
        "Mean width": f"{np.mean((high - low) / unit):.3f}",
    }


def main() -> None:
    """Run the fits that are missing from the results, then report."""
    parser = parser_for("contest", __doc__, data=True)
    parser.add_argument("--trees", type=int, default=200)
    arguments = parser.parse_args()
    truth = pd.read_csv(arguments.data / "acic2016_contest_truth.csv")
    tasks = [{"setting": int(setting), "trees": arguments.trees} for setting in truth["setting"]]
    records = run(partial(measure, folder=arguments.data), tasks, arguments).merge(truth, on="setting")
    methods = {"cfimp": "treated"} | ENTRANTS
    print_table(
        [{"Effect in the treated": name} | accuracy(records, key, "satt") for name, key in methods.items()]
    )
    print_table(
        [
            {"Effect in all": "Full overlap" if full else "Some never treated"}
            | accuracy(part, "all", "average")
            | {"Supported target is all": share(part["supported"] == "all")}
            for full, part in records.groupby(records["overlap.trt"] == "full")
        ]
    )


if __name__ == "__main__":
    main()
