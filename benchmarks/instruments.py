"""Measure the effect among compliers, beside grf and EconML; and the bounds on hidden confounding.

python benchmarks/instruments.py [coverage] [peers] [time] [bounds] [--peers FOLDER]

Each peer is left out if it is not found. FOLDER holds EconML, if this Python does not.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
import zlib
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from runs import Record, in_new_process, parser_for, run
from scipy.special import expit
from tables import print_table, share

import cfimp

COLUMNS = [f"x{j + 1}" for j in range(6)]
FORMULA = f"y ~ d | {' + '.join(COLUMNS)}"
GRF = (
    "d <- read.csv(commandArgs(TRUE)); X <- as.matrix(d[startsWith(names(d), 'x')]); "
    "known <- if (d$known[1]) rep(0.5, nrow(d)); "
    "took <- system.time(f <- grf::instrumental_forest(X, d$y, d$d, d$z, Z.hat = known, seed = 1))[3]; "
    "cat(took, predict(f)$predictions)"
)


class Design(NamedTuple):
    """The log odds of complying, the share who ``always`` take it, and the pull of x3 on the instrument."""

    n: int
    odds: Callable[[np.ndarray], np.ndarray]
    effect: Callable[[np.ndarray], np.ndarray]
    always: float = 0.0
    pull: float = 0.0
    outcome: str = "number"


def two_slopes(x: np.ndarray) -> np.ndarray:
    """Return an effect that follows x1 and x4, on neither of which uptake depends."""
    return 1 + 1.2 * x[0] + 0.8 * x[3]


IMPORTANCES = pd.Series({"x1": 1.44, "x4": 0.64}) / 2.08
COVERAGE = {
    "15% comply": Design(4000, lambda x: 0.7 * x[1] - 1.9, two_slopes),
    "50%, two-sided, confounded": Design(2000, lambda x: 0.8 * x[1] + 0.8, two_slopes, 0.25, 0.6),
    "90% comply": Design(1000, lambda x: 0.8 * x[1] + 2.45, two_slopes),
    "60%, a risk": Design(2000, lambda x: x[1] + 0.5, lambda x: 0.15 + 0.1 * np.tanh(x[0]), outcome="risk"),
    "60%, a censored time": Design(
        1500, lambda x: x[1] + 0.5, lambda x: 0.15 + 0.1 * np.tanh(x[0]), outcome="time"
    ),
}
PEERS = {
    "A slope": Design(3000, lambda x: 1.2 * x[1] + 0.5, lambda x: 1 + 0.7 * x[0]),
    "A step, two-sided": Design(3000, lambda x: x[1] + 1.2, lambda x: 1.5 * (x[0] > 0.3), 0.15),
    "A bend, confounded": Design(
        4000, lambda x: 0.8 * x[0] + 0.6, lambda x: np.abs(x[0]) + 0.5 * x[4], 0.1, 0.7
    ),
    "A product": Design(5000, lambda x: 1 - np.abs(x[1]), lambda x: 1 + 1.2 * (x[0] > 0) * x[3]),
}
#: The strength of a hidden confounder beside that of x1, and whether it acts in one subgroup alone.
HIDDEN = {
    "As strong as x1": (1.0, False),
    "Half as strong": (0.5, False),
    "As strong, in one subgroup": (1.0, True),
}


def draw(design: Design, rng: np.random.Generator, varies: bool = True) -> pd.DataFrame:
    """Return a study.

    Something unmeasured bears on the outcome, on adherence, and through that on censoring.
    """
    x, hidden = rng.normal(size=(len(COLUMNS), design.n)), rng.normal(size=design.n)
    z = rng.random(design.n) < expit(design.pull * x[2])
    always = hidden > np.quantile(hidden, 1 - design.always)
    complies = ~always & (hidden + rng.logistic(size=design.n) < 1.2 * design.odds(x))
    d, effect = always | (complies & z), design.effect(x * varies)
    level = x[2] + 0.5 * np.abs(x[1]) + 0.8 * hidden
    y = (
        rng.normal(level + d * effect)
        if design.outcome == "number"
        else rng.random(design.n) < 0.6 * expit(level) + d * effect
    )
    data = pd.DataFrame(x.T, columns=COLUMNS).assign(
        y=1.0 * y, d=1 * d, z=1 * z, effect=effect, complies=complies
    )
    if design.outcome == "time":
        event, lost = np.where(y, rng.random(design.n), 2), rng.exponential(np.where(z & ~d, 1.5, 5))
        data = data.assign(time=np.minimum(event, lost).clip(max=1.5), y=1 * (y & (event < lost)))
    return data


def fitted(design: Design, data: pd.DataFrame, **options: Any) -> cfimp.Fit:
    """Return the default fit."""
    timed = {"horizon": 1, "measure": "risk"} if design.outcome == "time" else {}
    formula = f"Surv(time, y){FORMULA[1:]}" if timed else FORMULA
    return cfimp.fit(
        formula,
        data,
        instrument="z",
        propensity=None if design.pull else 0.5,
        progress=False,
        **timed,
        **options,
    )


def coverage(name: str, seed: int, rng: np.random.Generator) -> Record:
    """Fit one sample in which the effect varies, and one in which only the uptake does."""
    design, options = COVERAGE[name], {"trees": 200, "seed": seed, "threads": 1}
    everyone = draw(design._replace(n=200_000), np.random.default_rng(0))
    compliers, fit = everyone[everyone["complies"]], fitted(design, draw(design, rng), **options)
    rows = {
        "average": (fit.ate().loc["compliers"], compliers["effect"].mean()),
        "subgroup": (fit.subgroups("x1 > 0").iloc[1], compliers["effect"][compliers["x1"] > 0].mean()),
        **{name: (fit.importance().loc[name], truth) for name, truth in IMPORTANCES.items()},
    }
    record = {name: bool(row["conf_low"] <= truth <= row["conf_high"]) for name, (row, truth) in rows.items()}
    constant = fitted(design, draw(design, rng, False), **options)
    return record | {"rejected": constant.heterogeneity_detected, "share": everyone["complies"].mean()}


def by_grf(data: pd.DataFrame, design: Design) -> tuple[float, np.ndarray]:
    """Return the seconds that grf's forest takes, and its out-of-bag effects."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.assign(known=1 * (not design.pull)).to_csv(file.name, index=False)
        printed = subprocess.run(["Rscript", "-e", GRF, file.name], capture_output=True, check=True).stdout
    seconds, *effects = map(float, printed.split())
    return seconds, np.array(effects)


def by_econml(name: str, seed: int) -> Record:
    """Return the effects of its ForestDRIV, with its default models."""
    from econml.iv.dr import ForestDRIV

    warnings.simplefilter("ignore")
    data = draw(PEERS[name], _generator("peers", name, seed))
    model = ForestDRIV(discrete_instrument=True, discrete_treatment=True, random_state=seed)
    return {
        "effects": model.fit(data["y"], data["d"], Z=data["z"], X=data[COLUMNS])
        .effect(data[COLUMNS])
        .tolist()
    }


def peers(name: str, seed: int, rng: np.random.Generator, folder: str | None) -> Record:
    """Return each method's root mean square error among the compliers."""
    data = draw(design := PEERS[name], rng)
    effects = {"cfimp": fitted(design, data, seed=seed, threads=1).predicted_effects}
    with suppress(subprocess.CalledProcessError, FileNotFoundError):
        effects["grf"] = by_grf(data, design)[1]
    with suppress(subprocess.CalledProcessError):
        effects["EconML"] = in_new_process(__file__, {"name": name, "seed": seed}, folder)["effects"]
    rows = data["complies"] & ~np.isnan(effects["cfimp"])
    errors = {who: np.sqrt(np.mean((data["effect"] - own)[rows] ** 2)) for who, own in effects.items()}
    return errors | {"No number": 1 - rows.sum() / data["complies"].sum()}


def bounds(name: str, seed: int, rng: np.random.Generator) -> Record:
    """Fit one cohort with a hidden confounder. The effect is 1, and 0.5 more where x4 is above 0."""
    (strength, is_local), n = HIDDEN[name], 2000
    x = rng.normal(size=(len(COLUMNS), n))
    hidden = strength * rng.normal(size=n) * (np.sqrt(2) * (x[3] > 0) if is_local else 1)
    d = rng.random(n) < expit(0.5 * (x[0] + hidden) - 0.3 * x[1])
    y = rng.normal(0.6 * (x[0] + hidden) + np.abs(x[1]) + d * (1 + 0.5 * (x[3] > 0)))
    data = pd.DataFrame(x.T, columns=COLUMNS).assign(y=y, d=d)
    fit = cfimp.fit(FORMULA, data, trees=200, seed=seed, threads=1, progress=False)
    record = {"plain": bool(fit.ate()["conf_low"][fit.target] <= 1.25 <= fit.ate()["conf_high"][fit.target])}
    for label, by, truth in (("average", None, 1.25), ("difference", "x4 > 0", 0.5)):
        row = fit.confounding_bounds(by, like="x1").iloc[0]
        record |= {
            label: bool(row["low"] <= truth <= row["high"]),
            f"{label} width": row["high"] - row["low"],
        }
    return record


def _generator(study: str, name: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(f"{study}{name}".encode())])


def measure(study: str, name: str, seed: int, **more: Any) -> Record:
    """Fit one sample of a study."""
    return globals()[study](name, seed, _generator(study, name, seed), **more)


def _timed() -> list[Record]:
    data = draw(design := PEERS["A slope"]._replace(n=10_000), np.random.default_rng(0))

    def seconds(work: Callable[[], Any]) -> float:
        starts = [(time.perf_counter(), work(), time.perf_counter()) for _ in range(3)]
        return round(float(np.median([end - start for start, _, end in starts])), 1)

    row = {
        "Without an instrument": seconds(
            lambda: cfimp.fit(FORMULA.replace("d |", "z |"), data, propensity=0.5, progress=False)
        ),
        "With one": seconds(lambda: fitted(design, data)),
        "And `uptake()`": seconds(lambda: fitted(design, data).uptake()),
    }
    return [
        row | ({"One forest of grf": round(by_grf(data, design)[0], 1)} if shutil.which("Rscript") else {})
    ]


def _row(study: str, part: pd.DataFrame) -> Record:
    if study == "peers":
        return {
            name: f"{part[name].mean():.3f}"
            for name in ("cfimp", "grf", "EconML", "No number")
            if name in part
        }
    if study == "bounds":
        row = {"The usual interval covers": share(part["plain"])}
        for name in ("average", "difference"):
            row[f"Bounds hold the {name}"] = f"{share(part[name])}, width {part[f'{name} width'].mean():.2f}"
        return row
    has_truth = COVERAGE[part["name"].iloc[0]].effect is two_slopes
    return {
        "Compliers": f"{part['share'].mean():.0%}",
        "Average covered": share(part["average"]),
        "Subgroup covered": share(part["subgroup"]),
        "`debiased` covered": share(part[IMPORTANCES.index]) if has_truth else "-",
        "Constant effect rejected": share(part["rejected"]),
    }


def _report(study: str, arguments: Namespace) -> list[Record]:
    if study == "time":
        return _timed()
    names, samples = {"coverage": (COVERAGE, 300), "peers": (PEERS, 5), "bounds": (HIDDEN, 200)}[study]
    more = {"folder": arguments.peers} if study == "peers" else {}
    tasks = [
        {"study": study, "name": name, "seed": seed, **more}
        for seed in range(arguments.samples or samples)
        for name in names
    ]
    return [
        {"Design": name} | _row(study, part)
        for name, part in run(measure, tasks, arguments).groupby("name", sort=False)
    ]


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        return print(json.dumps(by_econml(**json.loads(sys.argv[1]))))
    parser = parser_for("instruments", __doc__)
    parser.add_argument("studies", nargs="*", default=["coverage", "peers", "time", "bounds"])
    parser.add_argument("--samples", type=int)
    parser.add_argument("--peers", metavar="FOLDER")
    arguments = parser.parse_args()
    for study in arguments.studies:
        print_table(_report(study, arguments))


if __name__ == "__main__":
    main()
