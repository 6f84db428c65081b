"""Measure repeated visits, ordinal outcomes, sites, and the verdict and the cost of a family.

python benchmarks/families.py [visits] [ordinal] [sites] [size] [cost]
"""

import json
import resource
import sys
import time
import zlib
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from runs import Record, in_new_process, parser_for, run
from scipy.special import expit
from tables import print_table, share

import cfimp

COLUMNS = ["x1", "x2", "x3", "x4"]
MODIFIERS = " + ".join(COLUMNS)
EFFECTS = np.array([0.2, 0.4, 0.5, 0.5])  # at the four visits
VISITS = {"A trial of 400": (400, 0.0), "A trial of 120": (120, 0.0), "A cohort of 600": (600, 0.6)}
ORDINAL = {"A trial of 300": (300, 0.0), "A cohort of 1,000": (1000, 0.8)}
CUTS = np.array([-2.2, -1.0, 0.0, 0.8, 2.0])
#: The sites, their median size, the standard deviation of their effects, and whether the outcome is yes or
#: no.
SITES = {
    "10 sites, a number": (10, 100, 0.3, False),
    "30 small sites, a number": (30, 40, 0.3, False),
    "10 sites, a risk": (10, 200, 0.08, True),
    "25 sites, a risk": (25, 120, 0.06, True),
}
COST_ROWS, COST_COLUMNS = 20_000, 20


def people(n: int, pull: float, rng: np.random.Generator, p: int = len(COLUMNS)) -> pd.DataFrame:
    """Return correlated covariates and a treatment, which follows x1 and x2 with this `pull`."""
    data = pd.DataFrame(rng.normal(size=(n, p)) + 0.4 * rng.normal(size=(n, 1)))
    data.columns = [f"x{j + 1}" for j in range(p)]
    return data.assign(w=1 * (rng.random(n) < expit(pull * (data.x1 - 0.5 * data.x2))))


def followed(n: int, pull: float, rng: np.random.Generator) -> pd.DataFrame:
    """Return four visits. A bad last outcome makes people leave, and far more so among the controls."""
    data, visits = people(n, pull, rng), np.arange(len(EFFECTS))
    covariance = 0.3 + 0.7 * 0.6 ** np.abs(np.subtract.outer(visits, visits))
    y = rng.multivariate_normal(0 * EFFECTS, covariance, n) + np.outer(data.w, EFFECTS)
    y += np.outer(0.7 * data.x1 + 0.4 * data.x3, 1 - 0.1 * visits)
    for visit in visits[1:]:
        leaves = rng.random(n) < expit(-1.9 - np.where(data.w, 0.2, 0.8) * y[:, visit - 1] + 0.2 * data.x2)
        y[leaves, visit:] = np.nan
    long = [data.assign(id=range(n), visit=visit + 1, y=y[:, visit]) for visit in visits]
    return pd.concat(long, ignore_index=True).dropna()


def graded(data: pd.DataFrame, w: Any) -> np.ndarray:
    """Return each person's chance of being at most in each category. The odds are not proportional."""
    index = (data.x1 + 0.6 * np.abs(data.x3) - 0.4).to_numpy()[:, None]
    return expit(CUTS - index - np.reshape(w, (-1, 1)) * np.linspace(0.2, 0.9, len(CUTS)))


def fitted(formula: str, data: pd.DataFrame, seed: int, **options: Any) -> Any:
    """Return the default fit, with few trees."""
    return cfimp.fit(formula, data, trees=200, seed=seed, threads=1, progress=False, **options)


def covered(table: pd.DataFrame, truth: Any) -> list[bool]:
    """Say which intervals hold the truth."""
    return ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).tolist()


def visits(design: str, seed: int, rng: np.random.Generator) -> Record:
    """Fit one study with drop-out. The mixed model is the right one here."""
    n, pull = VISITS[design]
    data, truth = followed(n, pull, rng), np.append(EFFECTS, EFFECTS.mean())
    fits = fitted(
        f"y ~ w | {MODIFIERS}", data, seed, id="id", visit="visit", propensity=None if pull else 0.5
    )
    ours, mixed = fits.ate().xs(fits.target, level="target"), fits.regression().xs("treatment", level="term")
    last = data[data["visit"] == len(EFFECTS)]
    return {
        "covered": covered(ours, truth),
        "error": (ours["estimate"] - truth).tolist(),
        "mixed": (mixed["estimate"] - truth).tolist(),
        "lost": 1 - len(last) / n,
        "detected": fits.heterogeneity_detected,
    }


def ordinal(design: str, seed: int, rng: np.random.Generator) -> Record:
    """Fit one study of six categories."""
    data, everyone = people(*ORDINAL[design], rng), people(400_000, 0, np.random.default_rng(0))
    codes = (rng.random((len(data), 1)) > graded(data, data.w)).sum(axis=1)
    treated, control = (np.diff(graded(everyone, w).mean(axis=0), prepend=0, append=1) for w in (1, 0))
    truth = treated @ np.sign(np.subtract.outer(*[np.arange(len(treated))] * 2)) @ control
    data["y"] = pd.Categorical(codes, ordered=True)
    fit = fitted(
        f"y ~ w | {MODIFIERS}", data, seed, propensity=None if ORDINAL[design][1] else 0.5, target="all"
    )
    return {
        "covered": covered(fit.ate().loc[["all"]], truth)[0],
        "error": fit.ate()["estimate"]["all"] - truth,
        "shares": covered(fit.distribution().loc[["treated", "control"]], np.append(treated, control)),
    }


def sites(design: str, seed: int, rng: np.random.Generator) -> Record:
    """Fit one set of trials, of unequal sizes and ratios. Return the share of new sites that are covered."""
    count, size, spread, is_risk = SITES[design]
    site = np.repeat(np.arange(count), np.maximum(rng.lognormal(np.log(size), 0.5, count), 20).astype(int))
    data, mean = people(len(site), 0, rng), 0.1 if is_risk else 0.5
    data["w"] = 1 * (rng.random(len(site)) < rng.choice([1 / 2, 2 / 3], count)[site])
    level, gain = data.x1 + 0.5 * rng.normal(size=count)[site], data.w * rng.normal(mean, spread, count)[site]
    y = rng.random(len(site)) < 0.15 + 0.4 * expit(level) + gain if is_risk else rng.normal(level + gain)
    table = fitted(
        f"y ~ w | {MODIFIERS}", data.assign(y=y, site=site), seed, strata="site", propensity="strata"
    ).between_sites()
    new, (low, high) = rng.normal(mean, spread, 2000), table.loc["new_site", ["conf_low", "conf_high"]]
    mean_covered, sd_covered = covered(table.loc[["mean", "sd"]], np.array([mean, spread]))
    return {"new": np.mean((low <= new) & (new <= high)), "mean": mean_covered, "sd": sd_covered}


def outcomes(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Add four outcomes that share some noise. On each, the treatment has one difference for all."""
    score, w = 0.7 * data.x1 + 0.4 * np.abs(data.x3) + 0.5 * rng.normal(size=len(data)), data.w
    return data.assign(
        number=rng.normal(score + 0.4 * w),
        event=rng.random(len(w)) < 0.1 + 0.5 * expit(score) + 0.1 * w,
        count=rng.poisson(2 * expit(score) + 0.3 * w),
        other=rng.normal(data.x2 - score),
    )


def size(design: str, seed: int, rng: np.random.Generator) -> Record:
    """Fit one family of outcomes with constant effects."""
    data = outcomes(people(800, 0.6, rng), rng)
    fits = fitted(f"cbind(number, event, count, other) ~ w | {MODIFIERS}", data, seed)
    return {"detected": fits.heterogeneity_detected}


def cost(names: list[list[str]]) -> Record:
    """Time the default fits of some lists of outcomes, with their summaries, and keep them all."""
    rng = np.random.default_rng(0)
    data, fits = outcomes(people(COST_ROWS, 0.6, rng, COST_COLUMNS), rng), []
    modifiers = " + ".join(data.columns[:COST_COLUMNS])
    cfimp.fit("number ~ w | x1", data[:300], trees=50, progress=False).summary()
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    for own in names:
        outcome = f"cbind({', '.join(own)})" if own[1:] else own[0]
        fits.append(cfimp.fit(f"{outcome} ~ w | {modifiers}", data, progress=False))
        fits[-1].summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return {"seconds": time.perf_counter() - start, "megabytes": peak / 1000}


def measure(study: str, design: str, seed: int) -> Record:
    """Fit one sample of a study."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{study}{design}".encode())])
    return globals()[study](design, seed, rng)


def _root_mean_square(errors: Any) -> np.ndarray:
    return np.sqrt(np.mean(np.square(list(errors)), axis=0))


def _visit_rows(design: str, part: pd.DataFrame) -> list[Record]:
    ratios = _root_mean_square(part["error"]) / _root_mean_square(part["mixed"])
    row = {"Design": design, "Lost": f"{part['lost'].mean():.0%}"}
    names = [*(f"Visit {k + 1}" for k in range(len(EFFECTS))), "Overall"]
    for name, hits, ratio in zip(names, np.mean(list(part["covered"]), axis=0), ratios, strict=True):
        row[name] = f"{hits:.1%}, {ratio:.2f}"
    return [row | {"Variation found": share(part["detected"])}]


def _ordinal_rows(design: str, part: pd.DataFrame) -> list[Record]:
    shares = np.mean(list(part["shares"]), axis=0)
    figures = {"Bias": f"{part['error'].mean():z.3f}", "Covered": share(part["covered"])}
    return [
        {"Design": design, **figures, "The 12 shares covered": f"{shares.min():.1%} to {shares.max():.1%}"}
    ]


def _site_rows(design: str, part: pd.DataFrame) -> list[Record]:
    figures = {"Mean covered": share(part["mean"]), "`sd` covered": share(part["sd"])}
    return [{"Design": design, "New sites covered": f"{part['new'].mean():.1%}", **figures}]


STUDIES: dict[str, tuple[Any, Callable[[str, pd.DataFrame], list[Record]]]] = {
    "visits": (VISITS, _visit_rows),
    "ordinal": (ORDINAL, _ordinal_rows),
    "sites": (SITES, _site_rows),
    "size": (["Four outcomes"], lambda design, part: [{"Design": design, "Found": share(part["detected"])}]),
}


def _report(study: str, arguments: Namespace) -> list[Record]:
    if study == "cost":
        names = ["number", "event", "count", "other"]
        ways = {"One family": [names], "Four fits": [[name] for name in names], "One fit": [names[:1]]}
        runs = [
            {way: in_new_process(__file__, {"names": own}, None) for way, own in ways.items()}
            for _ in range(3)
        ]
        return [{"": way, **pd.DataFrame([one[way] for one in runs]).median().round(1)} for way in ways]
    designs, rows = STUDIES[study]
    tasks = [
        {"study": study, "design": design, "seed": seed}
        for seed in range(arguments.samples)
        for design in designs
    ]
    return [
        row for pair in run(measure, tasks, arguments).groupby("design", sort=False) for row in rows(*pair)
    ]


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        return print(json.dumps(cost(**json.loads(sys.argv[1]))))
    parser = parser_for("families", __doc__)
    parser.add_argument("studies", nargs="*", default=[*STUDIES, "cost"])
    parser.add_argument("--samples", type=int, default=300)
    arguments = parser.parse_args()
    for study in arguments.studies:
        print_table(_report(study, arguments))


if __name__ == "__main__":
    main()
