"""Designs on which a careless analysis gives a wrong answer, each fitted to repeated samples.

    python benchmarks/pitfalls.py --samples 100

Each sample is added to the `--results` file as it ends, so a run can be stopped and resumed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from runs import parser_for, run
from scipy.special import expit
from tables import print_table, share

import cfimp

Rng = np.random.Generator


def noise(rng: Rng, n: int, **columns: Any) -> pd.DataFrame:
    """Return the columns beside two covariates that are only noise."""
    return pd.DataFrame({"x1": rng.normal(size=n), "x2": rng.normal(size=n)} | columns)


def sites(rng: Rng, count: int = 40, rows: int = 20, tied: float = 0.0) -> pd.DataFrame:
    """Sites whose level drives the treatment and the outcome, and `tied` times it, x1. The effect is 1."""
    site = np.arange(count * rows) // rows
    level = rng.normal(size=count)[site]
    w = rng.binomial(1, expit(level))
    data = noise(rng, len(site), site=site, w=w, y=level + w + rng.normal(size=len(site)))
    return data.assign(x1=data.x1 + tied * level)


def matched(rng: Rng, count: int = 300, size: int = 2) -> pd.DataFrame:
    """Sets with a level of their own, and one member treated at random. The effect is 1."""
    pair = np.arange(count * size) // size
    w = 1 * (np.arange(len(pair)) % size == rng.integers(size, size=count)[pair])
    return noise(
        rng, len(pair), pair=pair, w=w, y=rng.normal(size=count)[pair] + w + rng.normal(size=len(pair))
    )


def giants(rng: Rng) -> pd.DataFrame:
    """Two clusters of 250 rows and 50 of 6, treated whole. The effect is 1."""
    site = np.repeat(np.arange(52), [250] * 2 + [6] * 50)
    w = rng.permutation(np.arange(52) % 2)[site]
    return noise(rng, 800, site=site, w=w, y=rng.normal(size=52)[site] + w + rng.normal(size=800))


def eventless(rng: Rng) -> pd.DataFrame:
    """No event among 40 treated, and 46 among 1,160 controls. Fisher's exact test gives p = 0.40."""
    row = np.arange(1200)
    return noise(rng, 1200, w=1 * (row < 40), y=1 * (row >= 1154))


def trial(rng: Rng, n: int, treated: float = 0.5, slope: float = 0.0) -> pd.DataFrame:
    """A trial whose effect is 1 + `slope` x1."""
    data = noise(rng, n, w=rng.permutation(1 * (np.arange(n) < treated * n)))
    return data.assign(y=data.w * (1 + slope * data.x1) + rng.normal(size=n))


def panel(rng: Rng) -> pd.DataFrame:
    """200 people who are seen four times, with covariates that change."""
    person = np.arange(800) // 4
    w = rng.integers(2, size=200)[person]
    return noise(rng, 800, id=person, w=w, y=rng.normal(size=200)[person] + w + rng.normal(size=800))


def dummies(rng: Rng) -> pd.DataFrame:
    """A modifier with four levels, given as the columns a, b, c and d."""
    level, data = rng.integers(4, size=1000), trial(rng, 1000)
    return data.assign(y=data.y + data.w * level, **{name: 1 * (level == k) for k, name in enumerate("abcd")})


def confounded(rng: Rng) -> pd.DataFrame:
    """x1 confounds. The effect is 1."""
    data = noise(rng, 1000, x3=rng.normal(size=1000))
    w = rng.binomial(1, expit(data.x1))
    return data.assign(w=w, y=2 * data.x1 + w + rng.normal(size=1000))


def curved(rng: Rng) -> pd.DataFrame:
    """One logarithmic response for everyone, to a dose that x1 predicts."""
    data = noise(rng, 1500)
    w = np.exp(data.x1 / 2 + 0.4 * rng.normal(size=1500))
    return data.assign(w=w, y=3 * np.log(w) + rng.normal(size=1500))


def doubling(rng: Rng) -> pd.DataFrame:
    """A risk of 0.04 that doubles with each unit of a dose, whose standard deviation is 0.87."""
    w = rng.uniform(0, 3, 4000)
    return noise(rng, 4000, w=w, y=rng.binomial(1, 0.04 * 2**w))


def warned(code: str) -> Callable[[cfimp.Fit], bool]:
    """Return a judge of whether a fit has this warning."""
    return lambda fit: any(caveat.code == code and caveat.level == "warning" for caveat in fit.caveats)


def covers(fit: cfimp.Fit) -> bool:
    """Say whether the average effect's interval holds 1."""
    low, high = fit.ate().loc["all", ["conf_low", "conf_high"]]
    return bool(low <= 1 <= high)


BOTH, SITE = "y ~ w | x1 + x2", {"cluster": "site"}
COVERS = "Interval covers", covers
FOUND = "Found, or `not_tested`", lambda fit: fit.heterogeneity_detected or warned("not_tested")(fit)
#: By name: the data, the formula, the options, and what is right in words and as a judge.
CASES: dict[str, tuple[Callable[[Rng], pd.DataFrame], str, dict[str, Any], tuple[str, Callable]]] = {
    "40 sites of 20, site adjusted for": (sites, f"{BOTH} | C(site)", SITE, COVERS),
    "The same, site a modifier": (sites, f"{BOTH} + C(site)", SITE, COVERS),
    "The same, site as strata": (sites, BOTH, {"strata": "site"}, COVERS),
    "The same, a covariate tied to the site": (lambda r: sites(r, tied=1), BOTH, {"strata": "site"}, COVERS),
    "The same, site only a cluster": (sites, BOTH, SITE, COVERS),
    "100 units of 6": (lambda rng: sites(rng, 100, 6), f"{BOTH} | C(site)", SITE, COVERS),
    "300 pairs": (matched, f"{BOTH} | C(pair)", {}, COVERS),
    "200 sets of 1 to 4": (lambda rng: matched(rng, 200, 5), f"{BOTH} | C(pair)", {}, COVERS),
    "2 clusters of 250 and 50 of 6": (giants, BOTH, SITE, COVERS),
    "No event among 40 treated": (
        eventless,
        BOTH,
        {},
        (
            "p from 0.3 to 0.5, `few_events`",
            lambda f: 0.3 < f.ate().p_value["all"] < 0.5 and warned("few_events")(f),
        ),
    ),
    "200 rows, three times": (lambda rng: pd.concat([trial(rng, 200)] * 3), BOTH, {}, COVERS),
    "A bootstrap resample": (
        lambda r: trial(r, 600).sample(600, replace=True, random_state=r),
        BOTH,
        {},
        COVERS,
    ),
    "A panel with no cluster": (panel, BOTH, {}, COVERS),
    "Four dummy columns": (
        dummies,
        "y ~ w | .",
        {},
        ("Their group is first", lambda fit: fit.importance().index[0] == "(a + b + c + d)"),
    ),
    "An interaction removed": (confounded, "y ~ w | x1*x2 + x3 - x1:x2", {}, COVERS),
    "One curved response to a dose": (
        curved,
        BOTH,
        {},
        ("No variation", lambda fit: not fit.heterogeneity_detected),
    ),
    "100 rows, a huge interaction": (lambda rng: trial(rng, 100, slope=5), BOTH, {}, FOUND),
    "25 treated of 1,000, a huge interaction": (lambda rng: trial(rng, 1000, 0.025, 5), BOTH, {}, FOUND),
    "A risk that doubles with a dose": (
        doubling,
        BOTH,
        {},
        ("E-value from 2.5 to 3.6", lambda fit: 2.5 < fit.sensitivity()["e_value"].iloc[0] < 3.6),
    ),
}


def fit_case(name: str, seed: int, **settings: Any) -> cfimp.Fit:
    """Fit one sample of a case."""
    draw, formula, options, _ = CASES[name]
    settings = {"trees": 400, "inference": False, "threads": 1, "progress": False} | settings
    return cfimp.fit(formula, draw(np.random.default_rng(seed)), seed=seed, **options | settings)


def _measure(name: str, seed: int) -> dict[str, Any]:
    fit = fit_case(name, seed, inference=True)
    return {"right": bool(CASES[name][3][1](fit)), "estimate": fit.ate()["estimate"]["all"]}


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("pitfalls", __doc__)
    parser.add_argument("--samples", type=int, default=100)
    arguments = parser.parse_args()
    tasks = [{"name": name, "seed": seed} for seed in range(arguments.samples) for name in CASES]
    records, rows = run(_measure, tasks, arguments).set_index("name"), []
    for name, (*_, (right, judge)) in CASES.items():
        hits, estimates = records["right"][name], records["estimate"][name]
        mean = f"{np.mean(estimates):.2f}" if judge is covers else ""
        rows.append({"Design": name, "Right": right, "Samples right": share(hits), "Mean estimate": mean})
    print_table(rows)


if __name__ == "__main__":
    main()
