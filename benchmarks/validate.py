"""Measure error, test size, power and coverage against known truth, and print Markdown tables.

python benchmarks/validate.py importance --samples 10
python benchmarks/validate.py size --trees 400 --samples 400
python benchmarks/validate.py effects --trees 400 --samples 300
"""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from designs import CONSTANT, DESIGNS, VARYING, Data
from runs import Record, parser_for, run
from tables import print_table, share

import cfimp

LEVEL = 0.05
COVERED_FROM = 0.1  # an interval at an importance of 0 is too easily right, so they are judged from here up
ESTIMATORS = ("split frequency", "paper", "importance", "debiased")


def measure(design: str, seed: int, trees: int, both: bool) -> Record:
    """Fit one sample with the defaults and, for `both`, with the paper's method too."""
    data = DESIGNS[design].draw([seed, zlib.crc32(design.encode())])  # no two designs share their draws
    fit = _fit(data, trees=trees, seed=seed)
    table = _by_column(fit)
    record = row_figures(fit, data.effect) | {
        "verdict": fit.heterogeneity()["p_value"]["overall"],
        "rate": fit.heterogeneity()["p_value"]["rate"],
        "p": table["p_value"].tolist(),
        "interval": fit.ate().loc["all", ["conf_low", "conf_high"]].tolist(),
        **{name: table[name].tolist() for name in ("importance", "debiased", "conf_low", "conf_high")},
    }
    if both:
        table = _by_column(_fit(data, trees=trees, seed=seed, centering="forest", inference=False))
        record |= {
            "paper": table["importance"].tolist(),
            "split frequency": table["split_frequency"].tolist(),
        }
    return record


def row_figures(fit: cfimp.Fit, truth: np.ndarray) -> Record:
    """Return the error of the rows' effects by both models, and their intervals' coverage and width."""
    rows = fit.predict()
    return {
        "forest error": float(np.sqrt(np.mean((fit.effects - truth) ** 2))),
        "error": float(np.sqrt(np.mean((rows["estimate"] - truth) ** 2))),
        "rows": float(np.mean((rows["conf_low"] <= truth) & (truth <= rows["conf_high"]))),
        "width": float(np.mean(rows["conf_high"] - rows["conf_low"])),
    }


def row_cells(records: pd.DataFrame) -> Record:
    """Return the means of `row_figures`, for a table."""
    means = records[["forest error", "error", "rows", "width"]].mean()
    return {
        "Forest's error": f"{means['forest error']:.3f}",
        "Error": f"{means['error']:.3f}",
        "Rows covered": f"{means['rows']:.1%}",
        "Width": f"{means['width']:.2f}",
    }


def _fit(data: Data, **options: Any) -> cfimp.Fit:
    columns = [f"x{j + 1}" for j in range(data.X.shape[1])]
    extra = {name: values for name in ("weights", "cluster") if (values := getattr(data, name)) is not None}
    frame = pd.DataFrame(data.X, columns=columns).assign(y=data.y, w=data.w, **extra)
    options |= {name: name for name in extra}
    return cfimp.fit(
        f"y ~ w | {' + '.join(columns)}", frame, target="all", threads=1, progress=False, **options
    )


def _by_column(fit: cfimp.Fit) -> pd.DataFrame:
    return fit.importance().loc[list(fit.study.variables)]


def _heading(name: str, records: pd.DataFrame) -> Record:
    return {"Design": name, "n × p": f"{DESIGNS[name].n} × {DESIGNS[name].p}", "Samples": len(records)}


def _pooled(label: str, first: Record, cells: Record) -> Record:
    return dict.fromkeys(first, "") | {"Design": f"**{label}**"} | cells


def report_importance(results: dict[str, pd.DataFrame]) -> None:
    """Print the total absolute error of each estimator and the intervals' coverage, then the tests."""
    rows, errors, hits = [], [], []
    for name, records in results.items():
        truth = DESIGNS[name].truth()[0]
        values = {key: np.array(records[key].tolist()) for key in (*ESTIMATORS, "conf_low", "conf_high")}
        by_sample = pd.DataFrame({key: np.abs(values[key] - truth).sum(axis=1) for key in ESTIMATORS})
        errors.append(by_sample.mean())
        cells = {key: f"{by_sample[key].mean():.3f} ± {by_sample[key].sem():.3f}" for key in ESTIMATORS}
        covered = (values["conf_low"] <= truth) & (truth <= values["conf_high"])
        hits.append(covered[:, truth >= COVERED_FROM].ravel())
        rows.append(_heading(name, records) | cells | {"Covered": share(hits[-1])})
    mean = pd.DataFrame(errors).mean()
    for label, figures in (("Mean", mean), ("Over the paper's", mean / mean["paper"])):
        rows.append(_pooled(label, rows[0], {key: f"{figures[key]:.3f}" for key in ESTIMATORS}))
    rows[-2]["Covered"] = share(np.concatenate(hits))
    print_table(rows)
    report_size(results)
    report_effects(results)


def report_size(results: dict[str, pd.DataFrame]) -> None:
    """Print how often the tests reject, and the null term that is rejected most."""
    rows, hits = [], []
    for name, records in results.items():
        null, rejected = DESIGNS[name].truth()[0] == 0, np.array(records["p"].tolist()) < LEVEL
        hits.append(
            {
                "Verdict rejects": records["verdict"].to_numpy() < LEVEL,
                "Targeting test rejects": records["rate"].to_numpy() < LEVEL,
                "Modifiers found": rejected[:, ~null].ravel(),
                "Null terms rejected": rejected[:, null].ravel(),
            }
        )
        worst = np.where(null, rejected.sum(axis=0), -1).argmax()
        cells = {key: share(value) for key, value in hits[-1].items()}
        rows.append(
            _heading(name, records) | cells | {"Most often": f"x{worst + 1}, {share(rejected[:, worst])}"}
        )
    pooled = {key: share(np.concatenate([row[key] for row in hits])) for key in hits[0]}
    print_table([*rows, _pooled("All", rows[0], pooled)])


def report_effects(results: dict[str, pd.DataFrame]) -> None:
    """Print the coverage of the average effect, and the error and coverage of the rows' effects."""
    rows, hits = [], []
    for name, records in results.items():
        truth = DESIGNS[name].truth()[1]
        low, high = np.array(records["interval"].tolist()).T
        hits.append((low <= truth) & (truth <= high))
        rows.append(
            _heading(name, records) | {"Average effect covered": share(hits[-1])} | row_cells(records)
        )
    pooled = {"Average effect covered": share(np.concatenate(hits))} | row_cells(pd.concat(results))
    print_table([*rows, _pooled("All", rows[0], pooled)])


STUDIES: dict[str, tuple[Callable[..., None], list[str]]] = {
    "importance": (report_importance, list(VARYING)),
    "size": (report_size, list(CONSTANT)),
    "effects": (report_effects, [*CONSTANT, "weighted", "dose"]),
}


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("validation", __doc__)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, metavar="NAME", help=", ".join(DESIGNS))
    parser.add_argument("--samples", type=int, default=10, help="for each design; seeds count from 0")
    parser.add_argument("--trees", type=int, default=2000)
    arguments = parser.parse_args()
    report, names = STUDIES[arguments.study]
    tasks = [
        {"design": name, "seed": seed, "trees": arguments.trees, "both": arguments.study == "importance"}
        for seed in range(arguments.samples)
        for name in arguments.designs or names
    ]
    table = run(measure, tasks, arguments)
    report({str(name): records for name, records in table.groupby("design", sort=False)})


if __name__ == "__main__":
    main()
