"""Studies drawn at random from every combination of the features that real ones have.

Each draws a population, and then a sample of it. The truth is the population's.
To add a design to the sweep, add a level or a factor to `FACTORS`, and act on it in `simulate`.
"""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from imputation import impute
from scipy.optimize import brentq
from scipy.special import expit, softmax

#: Each factor's levels, with their relative frequencies. Small studies are always warned, so they are rarer.
FACTORS: dict[str, dict[Any, float]] = {
    "question": {"difference": 3, "ratio": 1, "arms": 1},
    "outcome": {
        "continuous": 1,
        "binary": 1.3,
        "count": 0.7,
        "rate": 1,
        "cost": 0.7,
        "rmst": 0.6,
        "risk": 0.6,
    },
    "events": {0.01: 1, 0.05: 1, 0.2: 1, 0.5: 1},  # the share of outcomes above 0; not for a continuous one
    "treated": {0.03: 1, 0.1: 1, 0.25: 1, 0.5: 1},
    "n": {100: 1, 300: 1, 1000: 4, 2000: 3, 5000: 4},
    "assignment": {"known": 1, "randomised": 1, "confounded": 2},
    "clusters": {"none": 2, "equal": 1, "unequal": 1},
    "treated by": {"row": 2, "cluster": 1},  # only with clusters, and not in two stages
    "strata": {"none": 2, "sites": 1, "sets": 1},  # a matched set has one treated: at 50%, a pair
    # Matched sets are not broken up by sampling their members.
    "sampling": {
        "even": 2,
        "by covariate": 1,
        "by outcome": 1.5,
        "by treatment": 1,
        "by both": 1,
        "two stages": 1,
    },
    "missing": {"no": 5, "yes": 2, "imputed": 1},
    "covariates": {"simulated": 1, "real": 1},
    "effect": {"constant": 3, "varying": 1},
    "competing": {"no": 1, "yes": 1},  # only for a time to an event, which is always censored
    "missing outcomes": {"no": 3, "adjusted": 1},  # only for other outcomes
    "losses": {"by covariates": 1, "by stratum": 2},  # only with strata, and censored or missing outcomes
    "follow-up": {"even": 1, "by treatment": 2},  # only for a rate
    # Only for rows that are treated one by one, under confounding and outside matched sets.
    "overlap": {"full": 1, "weak": 1, "absent": 1},
    "target": {"default": 2, "all": 1, "treated": 1, "control": 1, "overlap": 1},
    "columns": {10: 7, 50: 2, 250: 1},  # those past the tenth are proxies of the prognostic third
    "sets": {"share a level": 1, "matched on a score": 1},
    # Not with several arms. Visits need a plain outcome, and an ordinal one is made from a binary one.
    "family": {"none": 14, "outcomes": 1, "visits": 2, "ordinal": 4},
    "randomised": {"overall": 1, "within sites": 1},  # whether propensity="strata" says so
    # Of two arms, one outcome that is no rate, and rows that overlap and are neither matched nor imputed.
    "adherence": {"full": 2, "partial": 1},
}
#: The chances of five categories, without the event and with it.
GRADES = np.array([[0.5, 0.3, 0.2, 0, 0], [0, 0.1, 0.2, 0.4, 0.3]])
WIN_DIFFERENCE = GRADES[1] @ np.sign(np.subtract.outer(range(5), range(5))) @ GRADES[0]
TIMED = ("rmst", "risk")  # the measures of a time to an event, whose horizon is 1
#: Public studies whose covariates are used, with the columns that are not covariates.
REAL = {"trial_covariates": [], "rhc": ["death_d30", "rhc", "adld3p", "urin1", "cat2"], "welfare": ["y", "w"]}
COLUMNS = 10
POOL = 60_000  # the least number of people in a population
LATE = ("by outcome", "by treatment", "by both")  # the samplings that wait for treatments and outcomes
DESIGN_STRATA, CLUSTERS_EACH, CLUSTERS_DRAWN = 15, 20, 4  # of a sample in two stages
COPIES = 5
CLUSTERS = {"equal": 40, "unequal": 80}
SITE_ROWS = 25
CASE_SHARE = 0.2  # of a continuous outcome, the highest are sampled as cases
MISSING_SHARE = 0.15
WEAK_PULL = 2.5  # times the usual confounding
NEVER_TREATED_SHARE = 0.2  # or as near to it as the ties of a real covariate allow


@dataclass(frozen=True)
class Simulated:
    """What to pass to `cfimp.fit`, each row's true effect, their mean, and the events.

    By target, ``tilt`` is each row's expected part in that population, and ``average`` is the mean in it.
    ``untreated`` rises with each row's mean outcome without treatment.
    """

    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    effects: np.ndarray
    average: dict[str, float]
    events: int
    tilt: dict[str, np.ndarray]
    modifiers: list[str]
    untreated: np.ndarray


def draw_levels(seed: int) -> dict[str, Any]:
    """Choose one level of each factor, independently. A factor that does not apply has None."""
    rng = np.random.default_rng([seed, 0])
    levels = {}
    for name, frequencies in FACTORS.items():
        chances = np.array(list(frequencies.values()), float)
        levels[name] = list(frequencies)[rng.choice(len(chances), p=chances / chances.sum())]
    if (
        levels["question"] == "ratio"
    ):  # only then is the ratio of the means known; and only a risk's is constant
        levels |= {
            "effect": "constant",
            "outcome": {"rmst": "risk"}.get(levels["outcome"], levels["outcome"]),
        }
    if levels["outcome"] == "continuous":
        levels["events"] = None
    if levels["sampling"] == "two stages":
        levels |= {"clusters": "equal", "treated by": "row"}
    if levels["question"] == "arms" and levels["strata"] == "sets":  # a pair cannot hold three arms
        levels["treated"] = min(levels["treated"], 0.25)
    if levels["sampling"] in LATE and levels["strata"] == "sets":
        levels["strata"] = "none"
    if levels["strata"] != "sets":
        levels["sets"] = None
    if levels["clusters"] == "none":
        levels["treated by"] = None
    if (
        levels["assignment"] != "confounded"
        or levels["treated by"] == "cluster"
        or levels["strata"] == "sets"
    ):
        levels["overlap"] = "full"
    levels["missing outcomes" if levels["outcome"] in TIMED else "competing"] = None
    if levels["strata"] == "none" or levels["missing outcomes"] == "no":
        levels["losses"] = None
    if levels["outcome"] != "rate":
        levels["follow-up"] = None
    fitting = {
        "outcomes": levels["question"] != "arms",
        "visits": levels["question"] != "arms" and levels["outcome"] not in (*TIMED, "rate"),
        "ordinal": levels["question"] != "ratio" and levels["outcome"] == "binary",
    }
    levels["family"] = levels["family"] if fitting.get(levels["family"]) else "none"
    if (levels["assignment"], levels["strata"]) != ("randomised", "sites") or levels["sampling"] in LATE:
        levels["randomised"] = None
    is_plain = (levels["question"], levels["family"], levels["overlap"]) == ("difference", "none", "full")
    if not is_plain or {"rate", "sets", "imputed"} & set(levels.values()):
        levels["adherence"] = None
    elif levels["adherence"] == "partial":
        levels["target"] = "default"
    return levels


def simulate(levels: dict[str, Any], seed: int, folder: Path) -> Simulated:
    """Draw one study. Its first three covariates drive the treatment, the outcome and the effect.

    For the question "ratio", effects are log ratios. For "arms", some controls get a third arm, coded 2.
    """
    rng, question = np.random.default_rng([seed, 1]), levels["question"]
    chances_late = _late_chances(levels)
    shares = np.outer(*([1 - share, share] for share in (levels["treated"], levels["events"] or CASE_SHARE)))
    fraction = float(np.sum(shares * chances_late))
    pool = _covariates(levels["covariates"], folder, max(POOL, round(levels["n"] / fraction)), rng)
    gaps = pool.columns[[0, 2, 4]]
    if levels["missing"] == "yes":
        pool[gaps] = pool[gaps].mask(rng.random((len(pool), 3)) < MISSING_SHARE)
    # What was not recorded influences nothing: otherwise no method could adjust for it.
    drivers = pool.iloc[:, :3].astype(float)
    drivers = ((drivers - drivers.mean()) / drivers.std()).clip(-3, 3).fillna(0).to_numpy()
    size = -0.4 if question == "ratio" else 0.5 if levels["events"] is None else 0.2 * levels["events"]
    effects = size * (1 + (levels["effect"] == "varying") * np.tanh(2 * drivers[:, 1]))
    rows, weights, cluster = _first_stage(levels, drivers[:, 1], round(levels["n"] / fraction), rng)
    pulls = 0.6 * drivers[:, 0] + 0.4 * np.abs(drivers[:, 1])
    if levels["sets"] == "matched on a score":  # sets are made of neighbours
        order = np.lexsort([pulls[rows], cluster * (levels["clusters"] != "none")])
        rows, weights = rows[order], weights[order]
    x, n = drivers[rows].T, len(rows)

    unit = cluster if levels["treated by"] == "cluster" else np.arange(n)
    pull = pulls[rows] * (WEAK_PULL if levels["overlap"] == "weak" else 1)
    if levels["overlap"] == "absent":
        pull = np.where(_tail(x[1]), -np.inf, pull)
    w, stratum, level, chance = _assign(levels, unit, pull, round(SITE_ROWS / fraction), rng)
    score = 0.8 * x[0] + 0.5 * np.abs(x[1]) + 0.3 * x[0] * x[2] - 0.4 + level
    if levels["clusters"] != "none":
        score += 0.5 * rng.normal(size=n)[cluster]
    third, gain = np.zeros(n), w * effects[rows]
    complying, is_partial = expit(0.8 + x[2]), levels["adherence"] == "partial"
    complies = np.random.default_rng([seed, 4]).random(n) < complying
    if is_partial:  # those who refuse the treatment differ in what no covariate shows
        score, gain = score + complies - complying, gain * complies
    if question == "arms":
        pulled = levels["assignment"] == "confounded" and levels["treated by"] != "cluster"
        third = expit(-0.3 + 0.6 * pulled * x[1])
        moved = (w == 0) & (rng.random(n)[unit] < third)
        w, gain = w + 2 * moved, gain + 0.5 * size * moved
    years = rng.uniform(0.2, 1.8, n) * (
        1 + (levels["follow-up"] == "by treatment") * (w == 1) * (1 + np.tanh(x[1]))
    )
    y = _outcome(levels, score, gain, years, rng)

    data = pool.iloc[rows].reset_index(drop=True)
    covariates, more = list(data), [f"z{j}" for j in range(COLUMNS, levels["columns"])]
    formula = f"y ~ w | {' + '.join(covariates + more)}"
    formula += " + offset(log(years))" * (levels["outcome"] == "rate")
    data = data.assign(y=y, w=w, k=weights, group=cluster, stratum=stratum, chance=chance, years=years)
    data = data.assign(p0=(1 - chance) * (1 - third), p2=(1 - chance) * third, area=cluster // CLUSTERS_DRAWN)
    options, family, apart = _options(levels), levels["family"], np.random.default_rng([seed, 3])
    if is_partial:
        data["took"], formula = w * complies, formula.replace("~ w", "~ took")
    if family in ("outcomes", "visits"):
        data = data.assign(second=_outcome(levels, score, gain, years, apart), person=np.arange(n))
    # Users also give strata as a covariate, which a factor's limit on levels allows up to 1,000.
    if (
        "strata" in options
        and stratum.max() < 1000
        and rng.random() < 0.5
        and options.get("propensity") != "strata"
    ):
        formula += f" | C({options.pop('strata')})"
    loss = -1 + 0.4 * x[0] + 0.3 * (w == 1) + ((w == 1) - 0.5) * x[1]
    loss += (levels["losses"] == "by stratum") * 0.7 * level * (w == 1)
    if levels["outcome"] in TIMED:
        data = data.assign(**_follow_up(y, loss, levels["competing"] == "yes", rng))
        competing = ", competing = y == 2" * (levels["competing"] == "yes")
        formula = f"Surv(time, y == 1{competing}){formula[1:]}"
        effects = effects * (-0.5 if levels["outcome"] == "rmst" else 1)  # an event loses half of the time
    elif levels["missing outcomes"] == "adjusted":
        data["y"] = data["y"].mask(rng.random(n) < expit(loss))
    if family == "ordinal":
        grades = (apart.random((n, 1)) > GRADES.cumsum(axis=1)[y.astype(int)]).sum(axis=1)
        data["grade"] = pd.Categorical(np.where(data["y"].isna(), np.nan, grades), ordered=True)
        formula, effects = f"grade{formula[1:]}", effects * WIN_DIFFERENCE

    chances = data[["p0", "chance", "p2"][: 2 + (question == "arms")]].to_numpy().T
    with np.errstate(divide="ignore"):
        tilts = {
            "all": np.ones(n),
            "control": chances[0],
            "treated": chance,
            "compliers": complying,
            "overlap": 1 / np.sum(1 / chances, axis=0),
        }
    # Where only the sample was given treatments, it shows how the target differs from the population.
    shift = effects.mean() - np.average(effects[rows], weights=weights)
    averages = {
        name: shift + np.average(effects[rows], weights=weights * tilt) for name, tilt in tilts.items()
    }
    event = data["y"] == 1 if levels["outcome"] in TIMED else data["y"].fillna(0) != 0
    case = event if levels["events"] else data["y"] > data["y"].quantile(1 - CASE_SHARE)
    drawn = chances_late[1 * (w == 1), 1 * case]
    kept = rng.random(n) < drawn
    is_plain = levels["outcome"] == "binary" and levels["missing outcomes"] == "no"
    if (
        is_plain
        and levels["sampling"] == "by outcome"
        and rng.random() < 0.5
        and family == "none"
        and not is_partial
    ):
        options |= {"weights": None, "prevalence": case.mean()}
    data = data.assign(k=weights / drawn)[kept].reset_index(drop=True)
    noise = np.random.default_rng([seed, 2]).normal(size=(len(data), len(more)))
    data = data.join(pd.DataFrame(0.3 * x[2, kept, None] + noise, columns=more))
    if levels["missing"] == "imputed":
        data = _imputed(data, pool.columns, rng)
    if family == "outcomes":
        formula = "cbind(last = {}, second) ~{}".format(*formula.split("~"))
    elif family == "visits":
        data = pd.concat([data.assign(when=2), data.assign(when=1, y=data["second"])], ignore_index=True)
        options |= {"id": "person", "visit": "when"}
    return Simulated(
        formula,
        data,
        options,
        effects[rows][kept],
        averages,
        int(event[kept].sum()),
        {name: tilt[kept] for name, tilt in tilts.items()},
        covariates[1:2] if levels["effect"] == "varying" else [],
        score[kept] * (-1 if levels["outcome"] == "rmst" else 1),
    )


def _options(levels: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of `cfimp.fit`."""
    by_arm, timed = levels["question"] == "arms", levels["outcome"] in TIMED
    choices = (
        ("weights", "k", levels["sampling"] != "even"),
        ("cluster", "group", levels["clusters"] != "none"),
        ("survey_strata", "area", levels["sampling"] == "two stages"),
        (
            "propensity",
            {0: "p0", 1: "chance", 2: "p2"} if by_arm else "chance",
            levels["assignment"] == "known",
        ),
        ("propensity", "strata", levels["randomised"] == "within sites"),
        ("strata", "stratum", levels["strata"] != "none"),
        ("reference", 0, by_arm),
        ("instrument", "w", levels["adherence"] == "partial"),
        (
            "target",
            "control" if by_arm and levels["target"] == "treated" else levels["target"],
            levels["target"] != "default",
        ),
        ("scale", "ratio", levels["question"] == "ratio"),
        ("horizon", 1, timed),
        ("measure", levels["outcome"], timed),
        ("imputation", ".imp", levels["missing"] == "imputed"),
    )
    return {argument: value for argument, value, used in choices if used}


def _late_chances(levels: dict[str, Any]) -> np.ndarray:
    """Return the chance of being sampled, by whether one is treated and whether one is a case."""
    by_arm, by_case = (
        np.array([min(share / (1 - share), 0.4), 1])
        for share in (levels["treated"], levels["events"] or CASE_SHARE)
    )
    return {
        "by treatment": np.outer(by_arm, [1, 1]),
        "by outcome": np.outer([1, 1], by_case),
        # No product of a part for each: the untreated cases are all taken too.
        "by both": np.array([[by_case[0] / 2, 1], [by_case[0], 1]]),
    }.get(levels["sampling"], np.ones((2, 2)))


def _first_stage(levels: dict[str, Any], x: np.ndarray, n: int, rng: np.random.Generator) -> tuple:
    """Return the rows that are drawn from a population with the modifier `x`, their weights and clusters."""
    if levels["sampling"] == "two stages":  # the design strata differ in x, and the clusters in size
        order = np.argsort(x + rng.normal(size=len(x)))
        rows, weights = [], []
        whole = {"none": 1, "sites": SITE_ROWS, "sets": round(1 / levels["treated"])}[levels["strata"]]
        each = whole * max(round(n / (DESIGN_STRATA * CLUSTERS_DRAWN * whole)), 1)
        for area in np.array_split(order, DESIGN_STRATA):
            sizes = rng.uniform(1, 3, CLUSTERS_EACH)
            clusters = np.split(
                rng.permutation(area), (np.cumsum(sizes) / sizes.sum() * len(area)).astype(int)[:-1]
            )
            for k in rng.choice(CLUSTERS_EACH, CLUSTERS_DRAWN, replace=False):
                rows.append(rng.choice(clusters[k], each, replace=each > len(clusters[k])))
                weights.append(np.full(each, len(clusters[k]) / each))
        return np.concatenate(rows), np.concatenate(weights), np.arange(len(rows) * each) // each
    chance = np.ones(len(x))
    if levels["sampling"] == "by covariate":
        chance = np.exp(-0.4 * x + 0.4 * rng.normal(size=len(x)))
        chance = np.minimum(n * chance / chance.sum(), 1)
        rows = rng.permutation(np.flatnonzero(rng.random(len(x)) < chance))
    else:
        rows = rng.choice(len(x), n, replace=False)
    return rows, 1 / chance[rows], _clusters(levels["clusters"], len(rows), rng)


def _imputed(data: pd.DataFrame, covariates: pd.Index, rng: np.random.Generator) -> pd.DataFrame:
    """Lose values of the main confounder, and impute them from the other covariates and the outcome."""
    outcome = {"seen": 1 * data["y"].notna(), "value": data["y"].fillna(0)}
    outcome["level"] = outcome["value"].groupby(data["stratum"]).transform("mean")
    data = data.assign(
        **outcome, **{covariates[0]: data[covariates[0]].mask(rng.random(len(data)) < MISSING_SHARE)}
    )
    used = {*covariates[data[covariates].notna().all()], covariates[0], *outcome, "time"}
    return impute(data, "w", COPIES, rng, skip=[name for name in data if name not in used])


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


def _covariates(kind: str, folder: Path, people: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return a population's. A real table lends its rows, in three blocks so that few people are the same."""
    if kind == "real":
        table = _table(str(rng.choice(list(REAL))), folder)
        first = rng.choice(table.select_dtypes("number").columns, 3, replace=False)
        others = np.array_split(rng.choice(table.columns.difference(first), COLUMNS - 3, replace=False), 2)
        blocks = (table[names].sample(people, replace=True, random_state=rng) for names in (first, *others))
        return pd.concat([block.reset_index(drop=True) for block in blocks], axis=1)
    normal = rng.normal(size=(people, COLUMNS)) + 0.5 * rng.normal(size=(people, 1))
    table = pd.DataFrame(normal).add_prefix("x")
    return table.assign(x5=1 * (table.x5 > 0.5), x6=np.exp(table.x6), x7=rng.choice(list("abcd"), people))


def _clusters(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    if kind == "none":
        return np.arange(n)
    sizes = np.ones(CLUSTERS[kind]) if kind == "equal" else rng.lognormal(0, 0.9, CLUSTERS[kind])
    codes = np.searchsorted(np.cumsum(sizes) / sizes.sum(), (np.arange(n) + 0.5) / n)
    return np.unique(codes, return_inverse=True)[1]


def _assign(
    levels: dict[str, Any], unit: np.ndarray, pull: np.ndarray, site: int, rng: np.random.Generator
) -> tuple:
    """Return each row's treatment, stratum, the stratum's level of the outcome, and chance of treatment.

    Under confounding, rows with more `pull`, and sites with a higher level, are treated more. Whole clusters
    feel only their site's level, since no row's covariates could adjust for its cluster's mean pull.
    """
    count, share = unit.max() + 1, levels["treated"]
    confounded = levels["assignment"] == "confounded"
    pull = pull * confounded if count == len(unit) else np.zeros(count)
    size = {"none": count, "sites": min(site, count // 4), "sets": round(1 / share)}[levels["strata"]]
    stratum = np.minimum(np.arange(count) // size, max(count // size - 1, 0))
    level = rng.normal(size=count)[stratum] * (
        levels["strata"] != "none" and levels["sets"] != "matched on a score"
    )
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
    levels: dict[str, Any], score: np.ndarray, gain: np.ndarray, years: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return outcomes whose mean rises with `score`, and by exactly `gain`; for a ratio, its log does."""
    ratio = levels["question"] == "ratio"
    if levels["outcome"] == "continuous":
        noise = rng.normal(size=len(score))
        return np.exp((score + noise) / 2 + gain) if ratio else score + gain + noise
    mean = 1.6 * levels["events"] * expit(score)
    mean = mean * np.exp(gain) if ratio else mean + gain
    if levels["outcome"] in ("count", "rate"):
        mean = mean * (years if levels["outcome"] == "rate" else 1)
        return 1.0 * rng.poisson(mean * rng.gamma(2, 0.5, len(mean)))
    event = 1.0 * (rng.random(len(mean)) < mean)
    return event * rng.lognormal(-0.5, 1, len(mean)) if levels["outcome"] == "cost" else event
