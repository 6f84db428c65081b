"""Fit studies whose effect follows baseline risk, beside the regression that is right.

python benchmarks/risk.py [--designs tuning]
python benchmarks/risk.py --markers
python benchmarks/risk.py --gusto DIR

The constants of the outcome models and of the risk test were chosen on the "tuning" designs alone.
For a release's figures, put it first on PYTHONPATH, and pass `--predicted 0` and other `--results`.
"""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy.special import expit, logit
from tables import print_table, share
from validate import LEVEL, row_figures

import cfimp
from cfimp.text.contrast import Contrast
from cfimp.text.wording import Wording

NEW_ROWS = 20_000
SCORED = 40  # the samples whose errors are measured; any others only give the verdict
HORIZON, END = 1.0, 1.05  # of the effect, and of follow-up
TIMES = np.linspace(0, HORIZON, 101)


@dataclass(frozen=True)
class Risk:
    """The first ``factors`` of ``p`` covariates share an index with this ``level`` and ``spread``.

    The ``outcome`` is "binary", "count", "cost", or a censored time's "risk" or "rmst". Treatment multiplies
    the odds, the mean or the hazard by ``ratio``, or if there is a ``difference``, adds that to the mean.
    """

    outcome: str
    n: int
    level: float
    spread: float
    ratio: float = 1.0
    difference: float = 0.0
    confounded: bool = False
    p: int = 15
    factors: int = 12

    def draw(self, seed: list[int], n: int | None = None) -> tuple[pd.DataFrame, np.ndarray]:
        """Return a study, and each row's true mean without and with treatment."""
        rng, n = np.random.default_rng(seed), n or self.n
        X = rng.normal(size=(n, self.p))
        X[:, ::3] = np.sign(X[:, ::3])
        slopes = np.linspace(1.4, 0.6, self.factors) * (-1) ** np.arange(self.factors)
        index = self.level + self.spread * X[:, : self.factors] @ slopes / np.linalg.norm(slopes)
        w = 1 * (rng.random(n) < expit(self.confounded * (0.5 * X[:, 0] - 0.4 * X[:, 1] + 0.3 * X[:, -1])))
        indices = index[:, None] + [0, np.log(self.ratio)]
        means = self.mean(indices) + [0, self.difference]
        mean, data = means[np.arange(n), w], pd.DataFrame(X).add_prefix("x").assign(w=w)
        if self.outcome in ("risk", "rmst"):
            event, loss = (
                rng.exponential(np.exp(-indices[np.arange(n), w])),
                rng.uniform(0, 3, n).clip(max=END),
            )
            return data.assign(time=np.minimum(event, loss), status=1 * (event <= loss)), means
        if self.outcome == "binary":
            return data.assign(y=1 * (rng.random(n) < mean.clip(0, 1))), means.clip(0, 1)
        return data.assign(y=rng.poisson(mean) if self.outcome == "count" else rng.gamma(2, mean / 2)), means

    def mean(self, index: np.ndarray) -> np.ndarray:
        """Return the outcome's mean, given the index."""
        rate = np.exp(index)
        means = {"binary": expit(index), "risk": -np.expm1(-rate), "rmst": -np.expm1(-rate) / rate}
        return means.get(self.outcome, rate)

    def fit(self, data: pd.DataFrame, **options: Any) -> cfimp.Fit:
        """Return cfimp's fit."""
        if self.outcome in ("risk", "rmst"):
            return cfimp.fit(
                "Surv(time, status) ~ w | .", data, horizon=HORIZON, measure=self.outcome, **options
            )
        return cfimp.fit("y ~ w | .", data, **options)

    def regression(self, data: pd.DataFrame) -> np.ndarray:
        """Return each row's effect by logistic, Poisson, gamma or Cox regression on all main effects."""
        import statsmodels.api as sm

        X = data.filter(regex=r"^(x\d+|w)$").to_numpy(float)
        arms = [np.column_stack([X[:, :-1], np.full(len(X), arm)]) for arm in (0, 1)]
        if self.outcome in ("risk", "rmst"):
            slopes = sm.PHReg(data["time"], X, data["status"]).fit().params
            order = np.argsort(data["time"].to_numpy())
            steps = data["status"].to_numpy()[order] / np.cumsum(np.exp(X @ slopes)[order][::-1])[::-1]
            hazard = np.interp(TIMES, data["time"].to_numpy()[order], np.cumsum(steps))
            free = [np.exp(-np.outer(np.exp(arm @ slopes), hazard)) for arm in arms]
            gain = free[1] - free[0]
            return -gain[:, -1] if self.outcome == "risk" else (gain[:, 1:] + gain[:, :-1]).mean(axis=1) / 2
        family = {
            "binary": sm.families.Binomial(),
            "count": sm.families.Poisson(),
            "cost": sm.families.Gamma(sm.families.links.Log()),
        }[self.outcome]
        model = sm.GLM(data["y"], sm.add_constant(X), family).fit()
        control, treated = (model.predict(sm.add_constant(arm, has_constant="add")) for arm in arms)
        return treated - control


def _and_confounded(designs: dict[str, Risk]) -> dict[str, Risk]:
    return designs | {f"{name}, confounded": replace(one, confounded=True) for name, one in designs.items()}


DESIGNS = {
    "tuning": {
        "odds": Risk("binary", 4000, -1.8, 1.2, 0.55, p=12, factors=9),
        "odds, confounded": Risk("binary", 4000, -1.8, 1.2, 0.55, confounded=True, p=12, factors=9),
        "rate": Risk("count", 2000, 0.0, 0.7, 0.75, p=12, factors=9),
        "hazard": Risk("risk", 3000, -1.4, 0.9, 0.6, p=12, factors=9),
        "difference": Risk("binary", 4000, -1.8, 1.2, difference=0.06, confounded=True, p=12, factors=9),
    },
    "ratios": _and_confounded(
        {
            "Odds ratio 0.67": Risk("binary", 8000, -2.4, 1.1, 0.67),
            "Rate ratio 0.7": Risk("count", 3000, -0.7, 0.8, 0.7, factors=10),
            "Ratio of costs 1.3": Risk("cost", 3000, 0.0, 0.6, 1.3, factors=8),
            "Hazard ratio 0.65, risk": Risk("risk", 4000, -1.7, 1.0, 0.65, factors=8),
            "Hazard ratio 0.65, restricted mean": Risk("rmst", 4000, -1.0, 1.0, 0.65, factors=10),
        }
    ),
    "differences": _and_confounded(
        {"Risk difference 0.035": Risk("binary", 8000, -2.4, 1.1, difference=0.035)}
    ),
}


def calibration_slope(predicted: np.ndarray, truth: np.ndarray) -> float:
    """Return the slope of the true means on those predicted."""
    return float(np.polyfit(predicted, truth, 1)[0])


def measure(group: str, design: str, seed: int, trees: int, means: bool) -> Record:
    """Fit one sample, and if its `means` are wanted, predict new rows."""
    case, seeds = DESIGNS[group][design], [seed, zlib.crc32(design.encode())]
    data, true_means = case.draw(seeds)
    fit = case.fit(data, trees=trees, seed=seed, threads=1, progress=False, inference=seed < SCORED)
    truth, tests = true_means @ [-1, 1], fit.heterogeneity()["p_value"]
    record: Record = {"verdict": bool(tests["overall"] < LEVEL), "risk": bool(tests.get("risk", 1) < LEVEL)}
    if fit.inference:
        effects = {
            "error": fit.predicted_effects,
            "regression": case.regression(data),
            "constant": fit.ate()["estimate"]["all"],
        }
        record |= {name: float(np.sqrt(np.mean((values - truth) ** 2))) for name, values in effects.items()}
    if means:
        new, new_means = case.draw([*seeds, 1], NEW_ROWS)
        rows = fit.predict(new.filter(regex="^x"))
        for arm, name in enumerate(("mean_control", "mean_treated")):
            record[name] = calibration_slope(rows[name].to_numpy(), new_means[:, arm])
        record["rows"] = row_figures(fit, truth)["rows"]
    return record


def gusto(folder: Path, trees: int) -> None:
    """Fit each random half of the GUSTO trial, and print the calibration of the arms' risks in the other."""
    import statsmodels.api as sm

    data = pd.read_csv(folder / "gusto.csv.gz").query("tx != 'SK+tPA'").drop(columns="regl")
    is_first, rows = np.random.default_rng(0).random(len(data)) < 0.5, []
    for half, is_held in (("First", is_first), ("Second", ~is_first)):
        fit = cfimp.fit(
            "day30 ~ tx | .",
            data[~is_held],
            contrast=("tPA", "SK"),
            trees=trees,
            min_node_size=5,
            progress=False,
        )
        held = data[is_held].join(fit.predict(data[is_held]))
        for arm, column in (("tPA", "mean_treated"), ("SK", "mean_control")):
            y, risk = held.loc[held["tx"] == arm, ["day30", column]].to_numpy().T
            slopes = {
                "Slope of the log odds": sm.GLM(
                    y, sm.add_constant(logit(risk)), sm.families.Binomial()
                ).fit(),
                "Slope of the risk": sm.OLS(y, sm.add_constant(risk)).fit(cov_type="HC1"),
            }
            row = {
                "Held out": half,
                "Arm": arm,
                "Predicted": f"{risk.mean():.1%}",
                "Observed": f"{y.mean():.1%}",
            }
            rows.append(row | {name: f"{m.params[1]:.2f} ± {m.bse[1]:.2f}" for name, m in slopes.items()})
    print_table(rows)


def marker(gradient: float, seed: int, trees: int) -> Record:
    """Fit a trial in which x0 modifies the effect, and only x1 may bear on the risk without treatment."""
    rng, n = np.random.default_rng([seed, 9]), 2000
    data = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x").assign(w=rng.integers(2, size=n))
    data["y"] = rng.random(n) < 0.15 + gradient * np.tanh(data.x1) + 0.3 * data.w * expit(2 * data.x0)
    fit = cfimp.fit("y ~ w | .", data, propensity=0.5, trees=trees, seed=seed, threads=1, progress=False)
    return {"verdict": fit.heterogeneity_detected, "claim": Contrast(fit, Wording(fit.study)).by_risk}


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("risk", __doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=["ratios", "differences"])
    parser.add_argument("--samples", type=int, help="(40 of a ratio, and 300 of a difference)")
    parser.add_argument("--predicted", type=int, default=10, help="samples whose two means are checked")
    parser.add_argument("--trees", type=int, default=200)
    parser.add_argument("--gusto", type=Path, metavar="DIR", help="run only the check on that trial")
    parser.add_argument(
        "--markers", action="store_true", help="run only the modifiers that are no risk factors"
    )
    arguments = parser.parse_args()
    if arguments.markers:
        tasks = [
            {"gradient": g, "seed": seed, "trees": arguments.trees} for g in (0, 0.1) for seed in range(200)
        ]
        for gradient, part in run(marker, tasks, arguments).groupby("gradient"):
            print(
                f"Gradient {gradient}: variation in {share(part['verdict'])}, a claim in "
                f"{share(part['claim'])}"
            )
        return
    if arguments.gusto:
        return gusto(arguments.gusto, arguments.trees)
    tasks = [
        {
            "group": group,
            "design": name,
            "seed": seed,
            "trees": arguments.trees,
            "means": seed < arguments.predicted,
        }
        for group in arguments.designs
        for name in DESIGNS[group]
        for seed in range(arguments.samples or (300 if group == "differences" else SCORED))
    ]
    rows = []
    for name, records in run(measure, tasks, arguments).groupby("design", sort=False):
        means = records.mean(numeric_only=True)
        row = {"Design": name} | {f"Error, {key}": f"{means[key]:.4f}" for key in ("constant", "regression")}
        row |= {
            "Error": f"{means['error']:.4f}",
            "Over regression": f"{means['error'] / means['regression']:.2f}",
        }
        row |= {"Verdict rejects": share(records["verdict"]), "`risk` rejects": share(records["risk"])}
        if "rows" in means:
            slopes = f"{means['mean_control']:.2f}, {means['mean_treated']:.2f}"
            row |= {"Rows covered": f"{means['rows']:.1%}", "Slopes of the means": slopes}
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    main()
