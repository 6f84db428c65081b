"""The ratio scale, several arms, rules and the response to a dose, on studies whose truth is known.

python benchmarks/questions.py ratio arms rules dose
"""

from typing import Any

import numpy as np
import pandas as pd
from runs import parser_for, run
from scipy.special import expit, softmax
from tables import print_table, share

import cfimp

Record = dict[str, Any]
POPULATION = 200_000
OUTCOMES, ASSIGNMENTS = ("binary", "count"), ("trial", "confounded")
#: By the way in which the effect varies: the rows, and the share of `--samples` that is run.
RATIO_DESIGNS = {
    "constant ratio": (2000, 1),
    "varying ratio": (6000, 0.1),
    "constant difference": (6000, 0.1),
}
ARMS_DESIGNS = {"constant": 1, "one arm varies": 1, "constant, binary": 0.5, "constant, in sites": 0.5}
ARMS = ("usual", "A", "B")


def covariates(n: int, rng: np.random.Generator) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(size=(n, 5)), columns=[f"x{j}" for j in range(1, 6)])


def ratio_study(effect: str, outcome: str, assignment: str, n: int, rng: np.random.Generator) -> pd.DataFrame:
    """x1 is a strong risk factor and a confounder. x2 modifies the ratio, if anything does."""
    data = covariates(n, rng)
    w = 1 * (rng.random(n) < expit((assignment == "confounded") * (0.8 * data.x1 + 0.4 * data.x3)))
    baseline = 0.03 + 0.67 * expit(1.5 * data.x1 - 1) if outcome == "binary" else np.exp(0.8 * data.x1)
    treated = {
        "constant ratio": 0.5 * baseline,
        "varying ratio": np.exp(-1.6 + 1.8 * expit(3 * data.x2)) * baseline,
        "constant difference": baseline + (0.15 if outcome == "binary" else 0.5),
    }[effect]
    mean = np.where(w, treated, baseline)
    y = 1 * (rng.random(n) < mean) if outcome == "binary" else rng.poisson(mean * rng.gamma(4, 0.25, n))
    return data.assign(w=w, y=y, treated=treated, baseline=baseline)


def ratio(effect: str, outcome: str, assignment: str, seed: int) -> Record:
    keys = [list(RATIO_DESIGNS).index(effect), OUTCOMES.index(outcome), ASSIGNMENTS.index(assignment)]
    rng = np.random.default_rng([seed, 1, *keys])
    data = ratio_study(effect, outcome, assignment, RATIO_DESIGNS[effect][0], rng)
    whole = ratio_study(effect, outcome, assignment, POPULATION, rng)
    varies = effect == "varying ratio"
    fit = _fit(data.drop(columns=["treated", "baseline"]), seed, scale="ratio", inference=varies)
    record = fit.scales()["detected"].to_dict() | {
        "covered": _covers(fit.ate().loc["ratio"], whole.treated.mean() / whole.baseline.mean())
    }
    if varies:
        table = fit.importance()
        record |= {f"{x} {name}": table[name][x] for x in ("x1", "x2") for name in ("importance", "debiased")}
        record["x1 rejected"] = bool(table["p_value"]["x1"] < 0.05)
        record["rows covered"] = float(np.mean(_covers(fit.predict(), data.treated / data.baseline)))
    return record


def print_ratio(records: pd.DataFrame) -> None:
    rows = []
    for (effect, outcome, assignment), part in records.groupby(
        ["effect", "outcome", "assignment"], sort=False
    ):
        rows.append(
            {
                "Effect": effect,
                "Study": f"{outcome}, {assignment}",
                "Ratio varies": share(part["ratio"]),
                "Difference varies": share(part["difference"]),
                "Average ratio covered": share(part["covered"]),
            }
        )
    print_table(rows)
    rows = []
    for (outcome, assignment), part in records.dropna().groupby(["outcome", "assignment"], sort=False):
        spans = {
            name: f"{part[name].mean():.2f} ({part[name].min():.2f} to {part[name].max():.2f})"
            for name in ("x2 importance", "x2 debiased", "x1 importance", "x1 debiased")
        }
        more = {
            "x1's test rejects": share(part["x1 rejected"]),
            "Rows covered": f"{part['rows covered'].mean():.0%}",
        }
        rows.append({"Study": f"{outcome}, {assignment}", **spans, **more})
    print_table(rows)


def arms_study(design: str, n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a study and each row's effects. Arm A takes those with a high x1, and B a low one."""
    data, site = covariates(n, rng), np.arange(n) // 30
    level = rng.normal(size=n)[site] * (design == "constant, in sites")
    pull = np.column_stack([np.zeros(n), 0.7 * data.x1 + 0.4 * level, -0.6 * data.x1 + 0.4 * data.x2 - 0.2])
    arm = (rng.random(n)[:, None] > softmax(pull, axis=1).cumsum(axis=1)).sum(axis=1)
    effects = np.column_stack([np.zeros(n), 1 + (design == "one arm varies") * data.x1, np.full(n, -0.5)])
    baseline = data.x1 + 0.5 * np.abs(data.x2) + 0.5 * data.x3 + level
    y = baseline + effects[np.arange(n), arm] + rng.normal(size=n)
    if design == "constant, binary":
        effects = effects / 8
        y = 1 * (rng.random(n) < 0.1 + 0.6 * expit(baseline) + effects[np.arange(n), arm])
    data = data.assign(y=y, w=np.array(ARMS)[arm])
    return data.assign(site=site) if design == "constant, in sites" else data, effects[:, 1:]


def arms(design: str, seed: int) -> Record:
    rng = np.random.default_rng([seed, 2, list(ARMS_DESIGNS).index(design)])
    data, _ = arms_study(design, 1800, rng)
    truth = dict(zip(ARMS[1:], arms_study(design, POPULATION, rng)[1].mean(axis=0), strict=True))
    fit = _fit(data, seed, reference="usual", inference=False, strata="site" if "site" in data else None)
    record: Record = {"joint": fit.heterogeneity_detected, "narrowed": fit.target != "all"}
    for arm, arm_fit in fit.items():
        record[f"{arm} covered"] = (
            None if record["narrowed"] else _covers(arm_fit.ate().loc["all"], truth[arm])
        )
        record[f"{arm} credited"] = bool(
            arm_fit.heterogeneity_detected and arm_fit.importance().index[0] == "x1"
        )
    return record


def print_arms(records: pd.DataFrame) -> None:
    columns = {
        "narrowed": "Another target",
        "A covered": "A covered",
        "B covered": "B covered",
        "joint": "Joint verdict rejects",
    }
    columns |= {"A credited": "x1 credited to A", "B credited": "x1 credited to B"}
    parts = records.groupby("design", sort=False)
    print_table(
        [{"Effects": name} | {b: share(part[a].dropna()) for a, b in columns.items()} for name, part in parts]
    )


def rules(count: int, effect: str, seed: int) -> Record:
    rng = np.random.default_rng([seed, 3, count, effect == "tree"])

    def draw(n: int) -> tuple[pd.DataFrame, np.ndarray]:
        x = covariates(n, rng)
        best = np.where(x.x1 > 0.3, 1 * (x.x2 > -0.5), (count - 1) * (x.x3 > 0.5))
        gains = {"tree": 1.0 * (best[:, None] == np.arange(count)), "none": np.zeros((n, count))}
        return x, gains.get(effect, np.full((n, count), 0.1) * np.arange(count))

    n = 4000 if effect == "tree" else 1000
    (data, gains), arm = draw(n), rng.integers(count, size=n)
    data = data.assign(w=arm, y=data.x4 + gains[np.arange(n), arm] + rng.normal(size=n))
    policy = _fit(data, seed, benefit="higher", inference=False, reference=0 if count > 2 else None).policy()
    new, gains = draw(20_000)
    plain, got = gains.mean(axis=0).max(), gains[np.arange(len(new)), policy.predict(new)].mean()
    reached = (got - plain) / (gains.max(axis=1).mean() - plain) if effect == "tree" else np.nan
    return {"recommended": policy.recommended, "reached": float(reached)}


def print_rules(records: pd.DataFrame) -> None:
    rows = []
    for (effect, count), part in records.groupby(["effect", "count"], sort=False):
        reached = (
            f"{part['reached'].mean():.1%} (least {part['reached'].min():.1%})" if effect == "tree" else "-"
        )
        rows.append(
            {
                "Effect": effect,
                "Arms": count,
                "Recommended": share(part["recommended"]),
                "Share of the best gain": reached,
            }
        )
    print_table(rows)


def dose(seed: int) -> Record:
    rng = np.random.default_rng([seed, 4])
    data = covariates(1600, rng)
    data["w"] = 0.6 * data.x1 + 0.3 * data.x2 + rng.normal(size=len(data))
    data["y"] = (
        2 * np.tanh(data.w) + 0.3 * data.w * data.x3 + 2 * data.x1 + data.x2**2 + rng.normal(size=len(data))
    )
    curve = _fit(data, seed, inference=False).dose_response()
    return {"held": float(np.mean(_covers(curve, 2 * np.tanh(curve.index.to_numpy()) + 1)))}


def curved(effect: str, seed: int) -> Record:
    """All share one bent response to a dose that x1 predicts. Its slope may also vary, along x1 or x3."""
    rng = np.random.default_rng([seed, 5])
    data = covariates(1000, rng)
    data["w"] = 0.6 * data.x1 + rng.normal(size=len(data))
    slope = 0 if effect == "constant" else 0.2 * data[effect]
    data["y"] = np.logaddexp(0, 2 * data.w) + slope * data.w + data.x1 + rng.normal(size=len(data))
    return {"detected": _fit(data, seed).heterogeneity_detected}


def _fit(data: pd.DataFrame, seed: int, **options: Any) -> Any:
    return cfimp.fit("y ~ w | .", data, trees=200, seed=seed, threads=1, progress=False, **options)


def _covers(table: Any, truth: Any) -> Any:
    return ((table["conf_low"] <= truth) & (truth <= table["conf_high"])).tolist()


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("questions", __doc__)
    parser.add_argument("studies", nargs="+", choices=["ratio", "arms", "rules", "dose"])
    parser.add_argument("--samples", type=int, default=300)
    arguments = parser.parse_args()

    def seeds(part: float = 1) -> range:
        return range(max(round(arguments.samples * part), 1))

    if "ratio" in arguments.studies:
        tasks = [
            {"effect": effect, "outcome": outcome, "assignment": assignment, "seed": seed}
            for effect, (_, part) in RATIO_DESIGNS.items()
            for outcome in OUTCOMES
            for assignment in ASSIGNMENTS
            for seed in seeds(part)
        ]
        print_ratio(run(ratio, tasks, arguments))
    if "arms" in arguments.studies:
        tasks = [{"design": name, "seed": s} for name, part in ARMS_DESIGNS.items() for s in seeds(part)]
        print_arms(run(arms, tasks, arguments))
    if "rules" in arguments.studies:
        parts = {"tree": 0.1, "none": 0.5, "constant": 0.5}
        tasks = [{"count": k, "effect": e, "seed": s} for e in parts for k in (2, 3) for s in seeds(parts[e])]
        print_rules(run(rules, tasks, arguments))
    if "dose" in arguments.studies:
        held = run(dose, [{"seed": seed} for seed in seeds(1 / 3)], arguments)["held"]
        print(f"The band held the curve at {held.mean():.1%} of its points, in {len(held)} samples.")
        parts = {"constant": 1, "x1": 0.1, "x3": 0.1}
        found = run(curved, [{"effect": e, "seed": s} for e in parts for s in seeds(parts[e])], arguments)
        print("Variation found:", {name: share(part) for name, part in found.groupby("effect")["detected"]})


if __name__ == "__main__":
    main()
