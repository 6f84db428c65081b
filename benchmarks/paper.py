"""Reproduce the tables of Bénard and Josse (2023) with their method, centering="forest".

python benchmarks/paper.py [--data DIR]
"""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import cfimp

SAMPLES = 10
LEADING = 8


def show(title: str, formula: str, samples: Iterable[pd.DataFrame], **options: Any) -> None:
    """Print the leading rows of the importance table, averaged over the samples."""
    fits = (
        cfimp.fit(formula, data, target="all", centering="forest", inference=False, **options)
        for data in samples
    )
    mean = pd.concat(fit.importance() for fit in fits).groupby(level=0).mean()
    print(title, mean.nlargest(LEADING, "importance").round(3).to_string(), sep="\n", end="\n\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="folder with the NHEFS, Welfare and ACIC files")
    folder = parser.parse_args().data
    for experiment in (1, 2, 3):
        samples = (cfimp.datasets.simulate(experiment, seed=seed) for seed in range(SAMPLES))
        show(f"Experiment {experiment}", "y ~ w | .", samples)
    if folder is None:
        return
    show("NHEFS", "wt82_71 ~ qsmk | .", [pd.read_csv(folder / "nhefs_p41.csv")])
    draws = pd.read_csv(folder / "acic_student.csv.gz").groupby("draw")
    show("ACIC student", "y ~ w | . - true_tau - draw", (data for _, data in draws))
    show("ACIC spam", "y ~ w | . - true_tau", [pd.read_csv(folder / "acic_spam.csv.gz")])
    welfare = pd.read_csv(folder / "welfare.csv.gz")
    show("Welfare", "y ~ w | .", [welfare], groups={"Politics": ["partyid", "polviews"]})


if __name__ == "__main__":
    main()
