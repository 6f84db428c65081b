"""Studies drawn at random from every combination of the features that real ones have.

To add a design to the sweep, add a level or a factor to `FACTORS`, and act on it in `simulate`.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, softmax

#: Each factor's levels, with their relative frequencies. Small studies are always warned, so they are rarer.
FACTORS: dict[str, dict[Any, float]] = {
    "outcome": {"continuous": 1, "binary": 1, "count": 1, "cost": 1, "rmst": 0.6, "risk": 0.6},
    "events": {0.01: 1, 0.05: 1, 0.2: 1, 0.5: 1},  # the share of outcomes above 0; not for a continuous one
    "treated": {0.03: 1, 0.1: 1, 0.25: 1, 0.5: 1},
    "n": {100: 1, 300: 1, 1000: 4, 2000: 3, 5000: 4},
    "assignment": {"known": 1, "randomised": 1, "confounded": 2},
    "clusters": {"none": 2, "equal": 1, "unequal": 1},
    "treated by": {"row": 2, "cluster": 1},  # only with clusters
    "strata": {"none": 2, "sites": 1, "sets": 1},  # a matched set has one treated: at 50%, a pair
    "weights": {"no": 2, "yes": 1},
    "missing": {"no": 2, "yes": 1},
    "covariates": {"simulated": 1, "real": 1},
    "effect": {"constant": 3, "varying": 1},
    "competing": {"no": 1, "yes": 1},  # only for a time to an event, which is always censored
    "missing outcomes": {"no": 3, "adjusted": 1},  # only for other outcomes
    # Only for rows that are treated one by one, under confounding and outside matched sets.
    "overlap": {"full": 1, "weak": 1, "absent": 1},
    "target": {"all": 2, "treated": 1, "control": 1, "overlap": 1},
}
TIMED = ("rmst", "risk")  # the measures of a time to an event, whose horizon is 1
#: Public studies whose covariates are used, with the columns that are not covariates.
REAL = {"trial_covariates": [], "rhc": ["death_d30", "rhc", "adld3p", "urin1", "cat2"], "welfare": ["y", "w"]}
COLUMNS = 10
POOL = 20_000  # simulated rows to draw from
CLUSTERS = {"equal": 40, "unequal": 80}
SITE_ROWS = 25
MISSING_SHARE = 0.15
WEAK_PULL = 2.5  # times the usual confounding
NEVER_TREATED_SHARE = 0.2  # or as near to it as the ties of a real covariate allow


@dataclass(frozen=True)
class Simulated:
    """What to pass to `cfimp.fit`, each row's true effect, their mean in the population, and the events.

    ``tilt`` is each row's expected part in the target population.
    """

    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    effects: np.ndarray
    average: float
    events: int
    tilt: np.ndarray


def draw_levels(seed: int) -> dict[str, Any]:
    """Choose one level of each factor, independently. A factor that does not apply has None."""
    rng = np.random.default_rng([seed, 0])
    levels = {}
    for name, frequencies in FACTORS.items():
        chances = np.array(list(frequencies.values()), float)
        levels[name] = list(frequencies)[rng.choice(len(chances), p=chances / chances.sum())]
    if levels["outcome"] == "continuous":
        levels["events"] = None
    if levels["clusters"] == "none":
        levels["treated by"] = None
    if (
        levels["assignment"] != "confounded"
        or levels["treated by"] == "cluster"
        or levels["strata"] == "sets"
    ):
        levels["overlap"] = "full"
    levels["missing outcomes" if levels["outcome"] in TIMED else "competing"] = None
    return levels


def simulate(levels: dict[str, Any], seed: int, folder: Path, question: str = "difference") -> Simulated:
    """Draw one study. Its first three covariates drive the treatment, the outcome and the effect.

    For the `question` "ratio", effects are log ratios. For "arms", some controls get a third arm, coded 2.
    """
    rng, n = np.random.default_rng([seed, 1]), levels["n"]
    pool = _covariates(levels["covariates"], folder, rng)
    if levels["missing"] == "yes":
        gaps = pool.columns[[0, 2, 4]]
        pool[gaps] = pool[gaps].mask(rng.random((len(pool), 3)) < MISSING_SHARE)
    # What was not recorded influences nothing: otherwise no method could adjust for it.
    drivers = pool.iloc[:, :3].astype(float)
    drivers = ((drivers - drivers.mean()) / drivers.std()).clip(-3, 3).fillna(0).to_numpy()
    weights = np.exp(0.4 * drivers[:, 1] + 0.4 * rng.normal(size=len(pool)))
    if levels["weights"] == "no":
        weights = np.ones(len(pool))
    size = 0.5 if levels["events"] is None else 0.2 * levels["events"]
    size = -0.4 if question == "ratio" else size
    effects = size * (1 + (levels["effect"] == "varying") * np.tanh(2 * drivers[:, 1]))
    rows = rng.choice(len(pool), n, replace=False)
    x = drivers[rows].T

    cluster = _clusters(levels["clusters"], n, rng)
    unit = cluster if levels["treated by"] == "cluster" else np.arange(n)
    pull = (0.6 * x[0] + 0.4 * np.abs(x[1])) * (WEAK_PULL if levels["overlap"] == "weak" else 1)
    if levels["overlap"] == "absent":
        pull = np.where(_tail(x[1]), -np.inf, pull)
    w, stratum, level, chance = _assign(levels, unit, pull, rng)
    score = 0.8 * x[0] + 0.5 * np.abs(x[1]) + 0.3 * x[0] * x[2] - 0.4 + level
    if levels["clusters"] != "none":
        score += 0.5 * rng.normal(size=n)[cluster]
    third, gain = np.zeros(n), w * effects[rows]
    if question == "arms":
        pulled = levels["assignment"] == "confounded" and levels["treated by"] != "cluster"
        third = expit(-0.3 + 0.6 * pulled * x[1])
        moved = (w == 0) & (rng.random(n)[unit] < third)
        w, gain = w + 2 * moved, gain + 0.5 * size * moved
    y = _outcome(levels, score, gain, rng, question == "ratio")

    data = pool.iloc[rows].reset_index(drop=True)
    formula = f"y ~ w | {' + '.join(data.columns)}"
    data = data.assign(y=y, w=w, k=weights[rows], group=cluster, stratum=stratum, chance=chance)
    options: dict[str, Any] = {}
    for argument, column, used in (
        ("weights", "k", levels["weights"] == "yes"),
        ("cluster", "group", levels["clusters"] != "none"),
        ("propensity", "chance", levels["assignment"] == "known"),
        ("strata", "stratum", levels["strata"] != "none"),
    ):
        if used:
            options[argument] = column
    if question == "arms":
        options["reference"] = 0
        data = data.assign(p0=(1 - chance) * (1 - third), p2=(1 - chance) * third)
        if "propensity" in options:
            options["propensity"] = {0: "p0", 1: "chance", 2: "p2"}
    chances = np.array([(1 - chance) * (1 - third), chance, (1 - chance) * third][: 2 + (question == "arms")])
    target = "control" if question == "arms" and levels["target"] == "treated" else levels["target"]
    with np.errstate(divide="ignore"):
        tilts = {
            "all": np.ones(n),
            "control": chances[0],
            "treated": chance,
            "overlap": 1 / np.sum(1 / chances, axis=0),
        }
    options["target"] = target
    options["scale"] = "ratio" if question == "ratio" else "difference"
    # Users also give strata as a covariate, which a factor's limit on levels allows up to 1,000.
    if "strata" in options and stratum.max() < 1000 and rng.random() < 0.5:
        formula += f" | C({options.pop('strata')})"
    loss = -1 + 0.4 * x[0] + 0.3 * (w == 1) + ((w == 1) - 0.5) * x[1]
    if levels["outcome"] in TIMED:
        data = data.assign(**_follow_up(y, loss, levels["competing"] == "yes", rng))
        competing = ", competing = y == 2" * (levels["competing"] == "yes")
        formula = f"Surv(time, y == 1{competing}){formula[1:]}"
        options |= {"horizon": 1, "measure": levels["outcome"]}
        effects = effects * (-0.5 if levels["outcome"] == "rmst" else 1)  # an event loses half of the time
    elif levels["missing outcomes"] == "adjusted":
        data["y"], options["missing_outcome"] = data["y"].mask(rng.random(n) < expit(loss)), "adjust"
    events = int(np.sum(data["y"] == 1 if levels["outcome"] in TIMED else data["y"].fillna(0) != 0))
    return Simulated(
        formula,
        data,
        options,
        effects[rows],
        float(np.average(effects, weights=weights)),
        events,
        tilts[target],
    )


def _tail(x: np.ndarray) -> np.ndarray:
    """Return the rows at one end of a covariate, as near to `NEVER_TREATED_SHARE` as its ties allow."""
    ends = [x <= np.quantile(x, NEVER_TREATED_SHARE), x >= np.quantile(x, 1 - NEVER_TREATED_SHARE)]
    ends += [x < np.quantile(x, NEVER_TREATED_SHARE), x > np.quantile(x, 1 - NEVER_TREATED_SHARE)]
    return min(ends, key=lambda rows: abs(rows.mean() - NEVER_TREATED_SHARE))


def _follow_up(
    event: np.ndarray, loss: np.ndarray, competing: bool, rng: np.random.Generator
) -> dict[str, Any]:
    """Give each event before the horizon a time, and censor at a log rate of `loss`."""
    status = np.where(event == 1, 1, 2 * competing * (rng.random(len(event)) < 0.3))
    time = np.where(status > 0, rng.random(len(event)), 1.2)
    censored = rng.exponential(np.exp(-loss))
    return {"time": np.minimum(time, censored), "y": status * (time <= censored)}


@cache
def _table(name: str, folder: Path) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv.gz").drop(columns=REAL[name])


def _covariates(kind: str, folder: Path, rng: np.random.Generator) -> pd.DataFrame:
    if kind == "real":
        table = _table(str(rng.choice(list(REAL))), folder)
        first = rng.choice(table.select_dtypes("number").columns, 3, replace=False)
        return table[
            [*first, *rng.choice(table.columns.difference(first), COLUMNS - 3, replace=False)]
        ].copy()
    normal = rng.normal(size=(POOL, COLUMNS)) + 0.5 * rng.normal(size=(POOL, 1))
    table = pd.DataFrame(normal).add_prefix("x")
    return table.assign(x5=1 * (table.x5 > 0.5), x6=np.exp(table.x6), x7=rng.choice(list("abcd"), POOL))


def _clusters(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "none":
        return np.arange(n)
    sizes = np.ones(CLUSTERS[kind]) if kind == "equal" else rng.lognormal(0, 0.9, CLUSTERS[kind])
    codes = np.searchsorted(np.cumsum(sizes) / sizes.sum(), (np.arange(n) + 0.5) / n)
    return np.unique(codes, return_inverse=True)[1]


def _assign(levels: dict[str, Any], unit: np.ndarray, pull: np.ndarray, rng: np.random.Generator) -> tuple:
    """Return each row's treatment, stratum, the stratum's level of the outcome, and chance of treatment.

    Under confounding, rows with more `pull`, and sites with a higher level, are treated more. Whole clusters
    feel only their site's level, since no row's covariates could adjust for its cluster's mean pull.
    """
    count, share = unit.max() + 1, levels["treated"]
    confounded = levels["assignment"] == "confounded"
    pull = pull * confounded if count == len(unit) else np.zeros(count)
    size = {"none": count, "sites": min(SITE_ROWS, count // 4), "sets": round(1 / share)}[levels["strata"]]
    stratum = np.minimum(np.arange(count) // size, max(count // size - 1, 0))
    level = rng.normal(size=count)[stratum] * (levels["strata"] != "none")
    if levels["strata"] == "sets":
        chance, w = np.zeros((2, count))
        for members in np.split(np.arange(count), np.flatnonzero(np.diff(stratum)) + 1):
            chance[members] = softmax(pull[members])
            w[rng.choice(members, p=chance[members])] = 1
    else:
        odds = pull + 0.7 * level * confounded
        chance = expit(odds + brentq(lambda shift: expit(odds + shift).mean() - share, -20, 20))
        w = 1.0 * (rng.random(count) < chance)
    return w[unit], stratum[unit], level[unit], chance[unit]


def _outcome(
    levels: dict[str, Any], score: np.ndarray, gain: np.ndarray, rng: np.random.Generator, ratio: bool
) -> np.ndarray:
    """Return outcomes whose mean rises with `score`, and by exactly `gain`; for a `ratio`, its log does."""
    if levels["outcome"] == "continuous":
        noise = rng.normal(size=len(score))
        return np.exp((score + noise) / 2 + gain) if ratio else score + gain + noise
    mean = 1.6 * levels["events"] * expit(score)
    mean = mean * np.exp(gain) if ratio else mean + gain
    if levels["outcome"] == "count":
        return 1.0 * rng.poisson(mean * rng.gamma(2, 0.5, len(mean)))
    event = 1.0 * (rng.random(len(mean)) < mean)
    return event * rng.lognormal(-0.5, 1, len(mean)) if levels["outcome"] == "cost" else event
