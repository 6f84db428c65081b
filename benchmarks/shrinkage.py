"""Compare shrunken subgroup effects with the plain ones, where the effect varies not at all, weakly or much.

python benchmarks/shrinkage.py [--designs tuning]

The prior was chosen on the tuning designs, and the manual reports the others.
"""

from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
import pandas as pd
from runs import parser_for, run
from scipy.special import expit
from tables import print_table, share

import cfimp

#: The effect's standard deviation, in standard errors of the average effect.
STRENGTHS = {"none": 0.0, "weak": 1.5, "moderate": 3.5, "strong": 7.0}


class Design(NamedTuple):
    """The ``rows``, the effect's ``shape``, its ``modifier``, the ``outcome``, and how it is ``assigned``."""

    rows: int
    shape: str
    modifier: str
    outcome: str = "number"
    assigned: str = "at random"


DESIGNS = {
    "tuning": {
        "slope": Design(1000, "x1", "x1"),
        "two halves": Design(1000, "b1", "b1"),
        "one site": Design(1000, "site == 0", "site"),
        "one grade": Design(1000, "grade == 2", "grade"),
        "risk": Design(2000, "x1 > 0.3", "x1", "risk", "confounded"),
    },
    "reported": {
        "step": Design(1500, "x2 > 0", "x2"),
        "bend": Design(800, "abs(x1)", "x1", assigned="confounded"),
        "minority": Design(1500, "b2", "b2", assigned="confounded"),
        "all sites": Design(1200, "sin(2.4 * site)", "site"),
        "product": Design(2500, "x1 * b1", "x1", "risk"),
        "ratio": Design(1500, "grade", "grade", "count"),
        "clusters": Design(1500, "x3 + b1", "x3", assigned="by cluster"),
    },
}


def simulate(design: Design, strength: float, seed: int) -> tuple[pd.DataFrame, dict[str, Any], np.ndarray]:
    """Return a study, the options of its fit, and each row's mean under treatment and under control."""
    rng, n = np.random.default_rng([seed, crc32(str((design, strength)).encode())]), design.rows
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x1", "x2", "x3", "x4"]).assign(
        b1=rng.binomial(1, 0.5, n),
        b2=rng.binomial(1, 0.2, n),
        grade=rng.choice(3, n, p=[0.5, 0.3, 0.2]),
        site=rng.choice(8, n, p=np.arange(4, 12) / 60),
    )
    shape = data.eval(design.shape).to_numpy(float)
    shape = strength * (shape - shape.mean()) / shape.std() * 2 / np.sqrt(n)
    index, noise = (0.6 * data.x1 + 0.4 * data.x2 * data.b1 - 0.3 * data.x4).to_numpy(), rng.normal(size=n)
    options: dict[str, Any] = {"propensity": 0.5}
    w = rng.binomial(1, 0.5, n)
    if design.assigned == "confounded":
        w, options = rng.binomial(1, expit(0.5 * data.x1 - 0.4 * data.x4)), {}
    elif design.assigned == "by cluster":
        ward = data["ward"] = rng.integers(60, size=n)
        w, options["cluster"] = rng.permutation(60)[ward] % 2, "ward"
        noise += 0.2 * rng.normal(size=60)[ward]
    if design.outcome == "risk":
        control = 0.2 + 0.4 * expit(2 * index)
        treated = (control + 0.05 + 0.48 * shape).clip(0.01, 0.99)
        y = rng.binomial(1, np.where(w, treated, control))
    elif design.outcome == "count":
        control, options["scale"] = np.exp(0.5 * index), "ratio"
        treated = control * np.exp(-0.2 + shape)
        y = rng.poisson(np.where(w, treated, control))
    else:
        control, treated = index, index + 0.3 + shape
        y = np.where(w, treated, control) + noise
    return data.assign(w=w, y=y), options, np.array([treated, control])


def measure(designs: str, design: str, strength: str, seed: int, trees: int) -> dict[str, Any]:
    """Fit one study, and return the errors of every subgroup of every covariate."""
    data, options, means = simulate(DESIGNS[designs][design], STRENGTHS[strength], seed)
    formula = "y ~ w | x1 + x2 + x3 + x4 + b1 + b2 + C(grade) + C(site)"
    fit = cfimp.fit(formula, data, trees=trees, seed=seed, threads=1, progress=False, **options)
    even = np.log if fit.scale == "ratio" else np.positive
    average, rows = even(fit.ate()["estimate"]["ratio" if fit.scale == "ratio" else "all"]), []
    for name in fit.study.variables:
        table = fit.subgroups(name)
        codes = pd.qcut(data[name], 4, labels=False) if name.startswith("x") else data[name]
        assert table["n"].tolist() == np.bincount(codes).tolist()
        treated, control = (np.bincount(codes, mean) / np.bincount(codes) for mean in means)
        errors = even(table.filter(regex="estimate|conf_|shrunk")).sub(even(treated) - even(control), axis=0)
        width = errors["conf_high"] - errors["conf_low"]
        extremity = (even(table["estimate"]) - average).abs() / width
        rows += errors.assign(variable=name, width=width, extremity=extremity).to_dict("records")
    return {"subgroups": rows}


def summary(studies: pd.DataFrame) -> dict[str, Any]:
    """Return the figures of some studies. Each subgroup's error counts in units of its plain interval."""
    parts = [
        pd.DataFrame(study.subgroups).assign(
            modifier=lambda part, study=study: part.variable == DESIGNS[study.designs][study.design].modifier,
            extreme=lambda part: part.extremity == part.extremity.max(),
        )
        for study in studies.itertuples()
    ]
    every = pd.concat(parts)
    extreme, modifier = every[every.extreme], every[every.modifier]

    def relative_error(rows: pd.DataFrame) -> str:
        return f"{np.sum((rows.shrunk / rows.width) ** 2) / np.sum((rows.estimate / rows.width) ** 2):.2f}"

    def covered(rows: pd.DataFrame) -> pd.Series:
        return rows.shrunk_low * rows.shrunk_high <= 0

    return {
        "Squared error over the plain": relative_error(every),
        "The same, the modifier's alone": relative_error(modifier),
        "Covered": f"{covered(every).mean():.1%}",
        "Covered, the modifier's": f"{covered(modifier).mean():.1%}",
        "Covered, the most extreme": share(covered(extreme)),
        "Plain, the most extreme": f"{np.mean(extreme.conf_low * extreme.conf_high <= 0):.1%}",
        "Width over the plain": f"{np.mean((every.shrunk_high - every.shrunk_low) / every.width):.2f}",
    }


def main() -> None:
    """Run the studies that are missing from the results, then report."""
    parser = parser_for("shrinkage", __doc__)
    parser.add_argument("--designs", choices=DESIGNS, default="reported")
    parser.add_argument("--samples", type=int, default=25, help="of each design at each strength")
    parser.add_argument("--trees", type=int, default=200)
    options = parser.parse_args()
    tasks = [
        {
            "designs": options.designs,
            "design": name,
            "strength": strength,
            "seed": seed,
            "trees": options.trees,
        }
        for seed in range(options.samples)
        for name in DESIGNS[options.designs]
        for strength in STRENGTHS
    ]
    records = run(measure, tasks, options)
    for keys in (["strength"], ["design", "strength"]):
        groups = records.groupby(keys, sort=False)
        print_table([{"Studies": ", ".join(key)} | summary(studies) for key, studies in groups])


if __name__ == "__main__":
    main()
