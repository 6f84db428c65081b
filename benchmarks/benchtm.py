"""Fit the 40 scenarios of benchtm (Sun et al. 2024): trials of 500 people with 30 covariates.

python benchmarks/benchtm.py --data DIR

For a release's figures on the same samples, put it first on PYTHONPATH, and give other `--results`.
"""

import re
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy.special import expit, ndtr
from tables import print_table, share
from weak import Drawn

import cfimp

ROWS = 500
RANKINGS = ("debiased", "probability", "importance")


@cache
def _tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    scenarios = pd.read_csv(folder / "benchtm_scenarios.csv", index_col="row")
    return pd.read_csv(folder / "trial_covariates.csv.gz"), scenarios


def _names(expression: str) -> list[str]:
    return sorted(set(re.findall(r"X\d+", expression)))


def draw(scenario: int, seed: int, folder: Path) -> Drawn:
    """Draw rows, treat exactly half, and give them the scenario's outcome."""
    (people, scenarios), rng = _tables(folder), np.random.default_rng([seed, scenario])
    data, row = (
        people.iloc[rng.choice(len(people), ROWS, replace=False)].reset_index(drop=True),
        scenarios.loc[scenario],
    )
    prognosis, marker = (
        eval(row[part], {"pnorm": ndtr}, dict(data)).to_numpy(float) for part in ("prog", "pred")
    )
    w, change = rng.permutation(ROWS) % 2, row.b0 + row.b1 * marker
    if row.type == "binary":
        y, change = (
            1 * (rng.random(ROWS) < expit(prognosis + w * change)),
            expit(prognosis + change) - expit(prognosis),
        )
    else:
        y = prognosis + w * change + rng.normal(size=ROWS)
    return Drawn(data.assign(y=y, w=w), change, _names(row.pred) if row.b1 else [])


def found(fit: cfimp.Fit, modifiers: list[str]) -> Record:
    """Return whether the findings are true, and how often a likely term is a modifier."""
    if not hasattr(fit, "modifiers"):
        return {}
    holds = [bool(set(names) & set(modifiers)) for names in fit.modifiers()["variables"]]
    likely = fit.importance(by="variable").query("probability > 0.8").index
    return {"true": any(holds), "false": not all(holds), "likely": [name in modifiers for name in likely]}


def finding_cells(records: pd.DataFrame) -> Record:
    """Return the cells of a table for what `found` returned."""
    if "true" not in records:
        return {}
    return {
        "A true finding": share(records["true"]),
        "A false one": share(records["false"]),
        "Terms over 0.8 that modify": share(np.hstack([[], *records["likely"]])),
    }


def measure(scenario: int, seed: int, trees: int, folder: Path) -> Record:
    """Fit one sample. Under a constant odds ratio, a prognostic variable modifies the risk difference."""
    drawn, row = draw(scenario, seed, folder), _tables(folder)[1].loc[scenario]
    fit = cfimp.fit(
        "y ~ w | .", drawn.data, propensity=0.5, trees=trees, seed=seed, threads=1, progress=False
    )
    table = fit.importance(by="variable")
    first = {name: table[name].idxmax() for name in RANKINGS if name in table}
    return {
        "type": row.type,
        "strength": row.b1_rel,
        "verdict": fit.heterogeneity_detected,
        **{name: variable in drawn.modifiers for name, variable in first.items()},
        **{f"{name}: first": variable for name, variable in first.items()},
        **found(fit, drawn.modifiers + _names(row.prog) * (row.type == "binary")),
    }


def fairness(records: pd.DataFrame, folder: Path) -> list[Record]:
    """Say how often each kind of variable comes first under a constant effect."""
    (people, scenarios), rows = _tables(folder), []
    factors = [name for name in people if not pd.api.types.is_numeric_dtype(people[name])]
    kinds = {
        "Prognostic": [_names(scenarios.prog[scenario]) for scenario in records["scenario"]],
        "Factor": [factors] * len(records),
        "Number": [people.columns.difference(factors)] * len(records),
    }
    for kind, members in kinds.items():
        rows.append({"Kind": kind, "Fair": f"{np.mean([len(own) for own in members]) / people.shape[1]:.1%}"})
        for name in (name for name in RANKINGS if name in records):
            firsts = zip(records[f"{name}: first"], members, strict=True)
            rows[-1][f"`{name}`"] = share([first in own for first, own in firsts])
    return rows


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("benchtm", __doc__, data=True)
    parser.add_argument(
        "--samples", type=int, default=25, help="of each scenario; thrice that at strengths 0 and 2"
    )
    parser.add_argument("--trees", type=int, default=200)
    arguments = parser.parse_args()
    tasks = [
        {"scenario": scenario, "seed": seed, "trees": arguments.trees}
        for scenario, strength in _tables(arguments.data)[1]["b1_rel"].items()
        for seed in range(arguments.samples * (3 if strength in (0, 2) else 1))
    ]
    records = run(partial(measure, folder=arguments.data), tasks, arguments)
    print_table(
        [
            {"Outcome": kind, "Strength": f"{strength:g}", "Variation found": share(part["verdict"])}
            | {
                f"First by `{name}`": share(part[name]) if strength else "-"
                for name in RANKINGS
                if name in part
            }
            | finding_cells(part)
            for (kind, strength), part in records.groupby(["type", "strength"], sort=False)
        ]
    )
    print_table(fairness(records.query("type == 'continuous' and strength == 0"), arguments.data))


if __name__ == "__main__":
    main()
