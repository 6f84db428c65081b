"""Samples that were not drawn evenly, and rates: each design's bias and coverage over repeated samples.

python benchmarks/sampling.py --samples 100
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pitfalls import Rng, noise
from runs import parser_for, run
from scipy.special import expit
from sweep import ABOUT_THE_RANKING
from tables import print_table, share

import cfimp

BOTH = "y ~ w | x1 + x2"


def case_control(
    rng: Rng, cohort: int = 6000, risk: float = 0.08, sites: int = 50, spread: float = 0.0
) -> pd.DataFrame:
    """All cases of a cohort and as many controls, with the weights `k` that undo that. The risk ratio is 2.5.

    A site's level, whose `spread` may be 0, raises both its risk and its share treated.
    """
    site = rng.integers(sites, size=cohort)
    level = spread * rng.permutation(np.linspace(-1.7, 1.7, sites))[site]
    w = rng.binomial(1, expit(level - 0.4))
    relative = expit(level) * 2.5**w
    y = rng.binomial(1, risk * relative / relative.mean())
    data = noise(rng, cohort, site=site, w=w, y=y, k=np.where(y, 1, cohort / y.sum() - 1))
    return pd.concat([data[y == 1], data[y == 0].sample(y.sum(), random_state=rng)])


def followed(rng: Rng, n: int = 2000, only_some: bool = False) -> pd.DataFrame:
    """A 1:1 trial with a rate ratio of 2. The treated, or those with x1 > 0, stay three times as long."""
    data = noise(rng, n, w=rng.integers(2, size=n))
    years = rng.uniform(0.5, 1.5, n) * (1 + 2 * data.w * ((data.x1 > 0) | (not only_some)))
    return data.assign(years=years, events=rng.poisson(0.4 * 2**data.w * years))


def dropouts(rng: Rng, count: int = 300, rows: int = 2) -> pd.DataFrame:
    """A cross-over, or sites. The effect is 0.5. Where the level is high, late treated rows are lost."""
    unit, period = np.divmod(np.arange(count * rows), rows)
    level, w = 2 * rng.normal(size=count)[unit], (unit + period) % 2
    y = level + 0.5 * w + rng.normal(size=len(w))
    lost = (w == 1) & (period >= rows / 2) & (rng.random(len(w)) < expit(2 * level))
    return noise(rng, len(w), id=unit, period=period, w=w, y=np.where(lost, np.nan, y))


def censored_pairs(rng: Rng, count: int = 1000) -> pd.DataFrame:
    """Pairs whose level raises their risk, and the censoring of their treated member. There is no effect."""
    pair, w = np.divmod(np.arange(2 * count), 2)
    level = rng.normal(size=count)[pair]
    event, lost = rng.exponential(2 * np.exp(-level)), rng.exponential(2 * np.exp(-1.5 * level * w))
    return noise(rng, len(w), id=pair, w=w, time=np.minimum(event, lost), died=event < lost)


def survey(rng: Rng, strata: int = 15, rows: int = 40) -> pd.DataFrame:
    """Two clusters, coded 1 and 2, from each of some strata whose effects differ. The mean effect is 1."""
    unit = np.arange(2 * strata * rows) // rows
    w, stratum = rng.integers(2, size=len(unit)), unit // 2
    effect = np.linspace(0.2, 1.8, strata)[stratum] + 0.2 * rng.normal(size=2 * strata)[unit]
    y = 0.5 * rng.normal(size=2 * strata)[unit] + w * effect + rng.normal(size=len(w))
    return noise(rng, len(w), stratum=stratum, psu=1 + unit % 2, w=w, y=y, k=rng.uniform(1, 3, len(w)))


class Case(NamedTuple):
    """How to ``draw`` and fit a sample, the ``row`` of `ate` that is judged, and its ``truth``."""

    draw: Callable[[Rng], pd.DataFrame]
    formula: str
    options: dict[str, Any]
    row: str
    truth: float


IN_SITES = {"weights": "k", "strata": "site"}
RATE = "I(events/years) ~ w | x1 + x2", {"weights": "years", "scale": "ratio", "propensity": 0.5}, "ratio", 2
OFFSET = "events ~ w | x1 + x2 + offset(log(years))", {"scale": "ratio", "propensity": 0.5}, "ratio", 2
ADJUSTED = f"{BOTH} + period", {"strata": "id", "missing_outcome": "adjust"}, "all", 0.5
SURVEY = {"weights": "k", "cluster": "psu", "survey_strata": "stratum"}
CASES = {
    "Case-control, 50 sites that do not matter": Case(case_control, BOTH, IN_SITES, "risk_ratio", 2.5),
    "The same, sites that confound": Case(partial(case_control, spread=1), BOTH, IN_SITES, "risk_ratio", 2.5),
    "The same, 130 sites": Case(
        partial(case_control, sites=130, spread=1), BOTH, IN_SITES, "risk_ratio", 2.5
    ),
    "Case-control, risk 1%": Case(
        partial(case_control, cohort=64_000, risk=0.01), BOTH, {"weights": "k"}, "risk_ratio", 2.5
    ),
    "The same, by its prevalence": Case(
        partial(case_control, cohort=64_000, risk=0.01), BOTH, {"prevalence": 0.01}, "all", 0.00936
    ),
    "A survey of 15 strata with two clusters each": Case(survey, BOTH, SURVEY, "all", 1),
    "Person-time as weights, the treated followed longer": Case(followed, *RATE),
    "The same, in one subgroup only": Case(partial(followed, only_some=True), *RATE),
    "An offset, the treated followed longer": Case(followed, *OFFSET),
    "An offset, one subgroup followed longer": Case(partial(followed, only_some=True), *OFFSET),
    "A cross-over with dropouts": Case(dropouts, *ADJUSTED),
    "80 sites of 12 with dropouts": Case(partial(dropouts, count=80, rows=12), *ADJUSTED),
    "Pairs whose censoring follows their risk": Case(
        censored_pairs,
        "Surv(time, died) ~ w | x1 + x2",
        {"strata": "id", "horizon": 1, "measure": "risk"},
        "all",
        0,
    ),
}


def fit_case(name: str, seed: int, **settings: Any) -> cfimp.Fit:
    """Fit one sample of a case."""
    case = CASES[name]
    settings = {"trees": 400, "inference": False, "threads": 1, "progress": False} | settings
    data = case.draw(np.random.default_rng(seed))
    return cfimp.fit(case.formula, data, seed=seed, **case.options | settings)


def _measure(name: str, seed: int) -> dict[str, Any]:
    fit = fit_case(name, seed, inference=True)
    warned = any(c.level == "warning" and c.code not in ABOUT_THE_RANKING for c in fit.caveats)
    return fit.ate().loc[CASES[name].row].to_dict() | {
        "detected": fit.heterogeneity_detected,
        "warned": warned,
    }


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("sampling", __doc__)
    parser.add_argument("--samples", type=int, default=100)
    arguments = parser.parse_args()
    tasks = [{"name": name, "seed": seed} for seed in range(arguments.samples) for name in CASES]
    rows = []
    for name, part in run(_measure, tasks, arguments).groupby("name", sort=False):
        truth = CASES[str(name)].truth
        rows.append(
            {
                "Design": name,
                "Truth": truth,
                "Median estimate": f"{part.estimate.median():.3g}",
                "Error over spread": f"{part.std_error.mean() / part.estimate.std():.2f}",
                "Covered": share((part.conf_low <= truth) & (truth <= part.conf_high)),
                "Variation found": share(part.detected),
                "Warned": share(part.warned),
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
