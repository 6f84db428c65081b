"""Measure the rows' effects on ACIC 2016, where they are known, and the verdict's steadiness on a real trial.

python benchmarks/acic.py --data DIR [--bayesian]

`--bayesian` also fits stochtree's Bayesian causal forest, from the `benchmark` extra.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from tables import print_table
from validate import row_cells, row_figures

import cfimp

ACTG175 = (
    "I(cd420 - cd40) ~ arms | age + wtkg + hemo + homo + drugs + karnof + oprior + z30 + preanti + race "
    "+ gender + str2 + symptom + cd40 + cd80"
)


def load(name: str, folder: Path) -> tuple[pd.DataFrame, np.ndarray]:
    """Return one set's covariates with y and w, and its true effects."""
    table = pd.read_csv(folder / "acic2016.csv.gz")
    data = table.filter(regex="^x_").assign(y=table[f"y_{name}"], w=table[f"w_{name}"])
    return data, table[f"tau_{name}"].to_numpy()


def measure(name: str, model: str, folder: Path) -> Record:
    """Fit one set, with cfimp's defaults or with the Bayesian causal forest."""
    data, truth = load(name, folder)
    if model == "cfimp":
        fit = cfimp.fit("y ~ w | .", data, target="all", threads=1, progress=False)
        average = fit.ate().loc["all"]
        return row_figures(fit, truth) | {"z": (average["estimate"] - truth.mean()) / average["std_error"]}
    from stochtree import BCFModel

    X, peer = pd.get_dummies(data.drop(columns=["y", "w"])).to_numpy(float), BCFModel()
    w, y = data["w"].to_numpy(float), data["y"].to_numpy()
    peer.sample(X, w, y, num_gfr=10, num_burnin=100, num_mcmc=300, general_params={"random_seed": 0})
    draws = peer.tau_hat_train.reshape(len(truth), -1)
    low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    error = np.sqrt(np.mean((draws.mean(axis=1) - truth) ** 2))
    return {"error": float(error), "rows": float(np.mean((low <= truth) & (truth <= high)))}


def main() -> None:
    """Run the fits that are missing from the results, then report."""
    parser = parser_for("acic", __doc__, data=True)
    parser.add_argument("--bayesian", action="store_true")
    arguments = parser.parse_args()
    models = ["cfimp", "bayesian"] if arguments.bayesian else ["cfimp"]
    tasks = [{"name": name, "model": model} for model in models for name in "abcd"]
    rows = []
    for name, records in run(partial(measure, folder=arguments.data), tasks, arguments).groupby("name"):
        row = {"Set": name} | row_cells(records[:1]) | {"Average's z": f"{records['z'].iloc[0]:.1f}"}
        for _, peer in records[1:].iterrows():
            row |= {"Bayesian: error": f"{peer['error']:.3f}", "Bayesian: covered": f"{peer['rows']:.1%}"}
        rows.append(row)
    print_table(rows)

    trial = pd.read_csv(arguments.data / "actg175.csv.gz")
    fits = (cfimp.fit(ACTG175, trial, contrast=(1, 2), seed=seed, inference=False) for seed in range(10))
    p_values = pd.DataFrame([fit.heterogeneity()["p_value"] for fit in fits])
    print(
        "actg175, arms 1 and 2, ten seeds:", p_values[["sequential", "overall"]].agg(["min", "max"]), sep="\n"
    )


if __name__ == "__main__":
    main()
