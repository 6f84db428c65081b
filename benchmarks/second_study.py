"""Measure a model against its fit, and test `validate` and `transport` where the truth is known.

python benchmarks/second_study.py --data DIR [--only fidelity tests trials]
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import timed
from acic import load as acic
from censoring import MODIFIED
from runs import Record, parser_for, run
from scipy.special import expit
from tables import print_table, share

import cfimp

FORMULA = "y ~ w | x1 + x2 + x3 + x4 + b"
DESIGNS = ("trial", "confounded", "risk")
SITES = np.array([40, 25, 15, 10, 6, 4]) / 100
POPULATION = 100_000  # rows that give a true value
PARTS = ("fidelity", "trials", "tests")
#: Each trial's formula, the rows that are used, its arms, the chance of the first, and its sites.
TRIALS = {
    "ist": (
        "OCCODE <= 2 ~ RXASP | AGE + SEX + RSBP + RDELAY + RCONSC + RATRIAL + RVISINF + RASP3 + STYPE "
        "+ RDEF1 + RDEF2 + RDEF3",
        "1 <= OCCODE <= 4",
        ("Y", "N"),
        1 / 2,
        "COUNTRY",
    ),
    "gusto": (
        "day30 ~ tx | age + sex + Killip + sysbp + pulse + miloc + pmi + dia + smk + height + weight",
        "tx != 'SK+tPA'",
        ("tPA", "SK"),
        1 / 3,
        "regl",
    ),
}


def people(rng: np.random.Generator, n: int, shift: float = 0.0) -> pd.DataFrame:
    x = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x1", "x2", "x3", "x4"])
    return x.assign(x1=x.x1 + shift, x3=x.x3 - shift / 2, b=rng.binomial(1, expit(shift - 0.5), n))


def truth(design: str, x: pd.DataFrame, variation: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's chance of treatment, mean without it, and effect."""
    chance = expit(0.6 * x.x1 - 0.4 * x.x3) if design == "confounded" else np.full(len(x), 0.5)
    control, effect = x.x3 + 0.5 * x.x1 * x.b, 0.3 + variation * (np.tanh(x.x1) * 0.6 + 0.5 * (x.b - 0.4))
    if design == "risk":
        control, effect = 0.25 + 0.3 * expit(2 * control), 0.3 * effect
    return np.asarray(chance), np.asarray(control), np.asarray(effect)


def study(design: str, rng: np.random.Generator, n: int, variation: float) -> pd.DataFrame:
    chance, control, effect = truth(design, x := people(rng, n), variation)
    mean = control + (w := rng.binomial(1, chance)) * effect
    return x.assign(w=w, y=rng.binomial(1, mean) if design == "risk" else mean + rng.normal(size=n))


def tests(design: str, seed: int) -> Record:
    """Fit a first study, and take it to second ones with the same variation, half of it, and none."""
    rng = np.random.default_rng([seed, DESIGNS.index(design)])
    options: dict[str, Any] = {"trees": 200, "seed": seed, "threads": 1, "progress": False}
    options |= {} if design == "confounded" else {"propensity": 0.5}
    fit = cfimp.fit(FORMULA, study(design, rng, 1500, 1), **options)
    model, everyone, record = fit.model(), people(rng, POPULATION), {}
    predicted = model.predict(everyone)["estimate"].to_numpy()
    for name, variation in (("same", 1), ("half", 0.5), ("none", 0)):
        chance, _, effect = truth(design, everyone, variation)
        spread = np.cov(predicted, effect, aweights=chance * (1 - chance))
        found = model.validate(study(design, rng, 1500, variation), **options)
        slope, true = found.calibration().loc["slope"], spread[0, 1] / spread[0, 0]
        covered = bool(slope["conf_low"] <= true <= slope["conf_high"])
        record[name] = {"slope": slope["estimate"], "covered": covered, "confirmed": found.confirmed}
    for name, shift in (("shifted", 0.5), ("unlike", 2.5)):
        moved = fit.transport(people(rng, 1000, shift)).loc["target"]
        true = truth(design, people(rng, POPULATION, shift), 1)[2].mean()
        covered = bool(moved["conf_low"] <= true <= moved["conf_high"])
        record[name] = {"covered": covered, "withheld": bool(np.isnan(moved["estimate"]))}
    level, site = study(design, rng, 1200, 0), rng.choice(len(SITES), 1200, p=SITES)
    return record | {"sites": {"confirmed": cfimp.fit(FORMULA, level, **options).validate(site).confirmed}}


def fidelity(name: str, folder: Path) -> Record:
    """Fit four fifths of a study with the defaults, and compare the fit and its model in the rest."""
    if name == "censored":
        data, true = MODIFIED.draw(0), None
    else:
        data, true = acic(name[-1], folder) if name.startswith("acic") else timed.load(name, str(folder))
    new, options = np.arange(len(data)) % 5 == 0, {"threads": 1, "progress": False}
    fit = (
        MODIFIED.fit(data[~new], **options)
        if name == "censored"
        else cfimp.fit("y ~ w | .", data[~new], target="all", **options)
    )
    with tempfile.TemporaryDirectory() as place:
        model = cfimp.load(path := fit.model().save(Path(place, "model.cfimp")))
        record = {"megabytes": path.stat().st_size / 1e6}
    both = {"fit": fit.predict(data[new]), "model": model.predict(data[new])}
    gap = both["model"]["estimate"] - both["fit"]["estimate"]
    record["no number from the model"] = gap.isna().mean()
    record["departure"] = np.sqrt(np.mean(gap**2)) / both["fit"]["estimate"].std()
    true = censored_truth(data[new]) if name == "censored" else None if true is None else true[new]
    for who, table in both.items() if true is not None else ():
        record[f"{who}'s error"] = np.sqrt(np.mean((table["estimate"] - true) ** 2))
        record[f"{who} covers"] = np.mean((table["conf_low"] <= true) & (true <= table["conf_high"]))
    return record


def censored_truth(x: pd.DataFrame) -> np.ndarray:
    """Return the true differences in the restricted mean of `MODIFIED`, by the midpoint rule."""
    times = (np.arange(1000) + 0.5)[:, None] / 1000
    control = (0.6 * x.x1 + 0.5 * x.x4 - 0.2).to_numpy()
    treated = control + (-0.5 - 0.8 * x.x2 - 0.5 * x.x3).to_numpy()
    return np.mean(np.exp(-np.exp(treated) * times**1.5) - np.exp(-np.exp(control) * times**1.5), axis=0)


def trials(name: str, folder: Path) -> Record:
    """Fit a large trial, and predict each of its sites from the others."""
    formula, rows, contrast, chance, site = TRIALS[name]
    data = pd.read_csv(folder / f"{name}.csv.gz").query(rows)
    options: dict[str, Any] = {"trees": 400, "min_node_size": 5, "threads": 1, "progress": False}
    found = cfimp.fit(formula, data, contrast=contrast, propensity=chance, **options).validate(data[site])
    slope, ends = found.calibration().loc["slope"], 100 * found.groups().iloc[[0, -1]]
    return {
        "Patients": len(data),
        "Sites": data[site].nunique(),
        "Calibration slope": "{estimate:.2f} ({conf_low:.2f} to {conf_high:.2f})".format(**slope),
        "Predicted": "{:.1f} and {:.1f}".format(*ends["predicted"]),
        "Observed": "{:.1f} and {:.1f}".format(*ends["estimate"]),
        "Quarters in order": found.groups()["estimate"].is_monotonic_increasing,
    }


def measure(part: str, folder: Path, **task: Any) -> Record:
    warnings.simplefilter("ignore")
    if part == "tests":
        return tests(**task)
    return (fidelity if part == "fidelity" else trials)(folder=folder, **task)


def summary(records: pd.DataFrame) -> dict[str, str]:
    same, half, none, sites, shifted, unlike = (
        pd.DataFrame(records[name].tolist())
        for name in ("same", "half", "none", "sites", "shifted", "unlike")
    )
    return {
        "No variation: confirmed": share(none.confirmed),
        "No variation, six unequal sites: confirmed": share(sites.confirmed),
        "The same variation: confirmed": share(same.confirmed),
        "The same variation: true slope covered": share(same.covered),
        "The same variation: median slope": f"{same.slope.median():.2f}",
        "The model's is double: median slope": f"{half.slope.median():.2f}",
        "Shifted population: covered": share(shifted.covered),
        "Shifted population: no number": share(shifted.withheld),
        "Population unlike the study: no number": share(unlike.withheld),
    }


def main() -> None:
    """Run the studies that are missing from the results, then report."""
    parser = parser_for("second_study", __doc__, data=True)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--samples", type=int, default=100, help="of each design")
    parser.add_argument("--first", type=int, default=0, help="seed")
    options = parser.parse_args()
    work = partial(measure, folder=options.data)
    if "fidelity" in options.only:
        names = ["welfare", *(f"acic {k}" for k in "abcd"), "censored"]
        records = run(work, [{"part": "fidelity", "name": name} for name in names], options)
        print_table(records.drop(columns="part").round(3).astype(object).fillna("").to_dict("records"))
    if "trials" in options.only:
        records = run(work, [{"part": "trials", "name": name} for name in TRIALS], options)
        print_table(records.drop(columns="part").to_dict("records"))
    if "tests" in options.only:
        seeds = range(options.first, options.first + options.samples)
        tasks = [{"part": "tests", "design": design, "seed": seed} for seed in seeds for design in DESIGNS]
        records = run(work, tasks, options)
        columns = {"All": summary(records)} | {k: summary(part) for k, part in records.groupby("design")}
        print_table(pd.DataFrame(columns).rename_axis("").reset_index().to_dict("records"))


if __name__ == "__main__":
    main()
