"""Measure coverage, test size and error when outcomes are censored or missing.

python benchmarks/censoring.py --samples 300
"""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy.special import expit
from tables import print_table, share

import cfimp
from cfimp.designs.survival.life_table import CENSORED
from cfimp.learn import ipcw

COLUMNS = ["x1", "x2", "x3", "x4", "x5"]
HORIZON, SHAPE = 1.0, 1.5  # the hazards rise with time, as Weibull's of this shape
TRUTH_DRAWS = 1_000_000


@dataclass(frozen=True)
class Case:
    """x1 confounds. It and x4 drive the outcome, and its loss: x4 in opposite directions in the two arms."""

    outcome: str  # "rmst", "risk", or "continuous" or "binary" for one that is missing
    competing: bool = False
    visits: bool = False  # times are rounded up to tenths
    effect: str = "average"  # or "none", or "modified" by x2 and x3
    blind: str = ""  # the model, of the "outcome" or of the "loss", that is made to ignore the covariates
    n: int = 1000

    def draw(self, seed: Any, treated: int | None = None) -> pd.DataFrame:
        """Return a study, with the outcome that would have been seen without any loss as `full`."""
        rng, n = np.random.default_rng(seed), self.n
        x = rng.normal(size=(5, n))
        w = 1 * (rng.random(n) < expit(0.5 * x[0])) if treated is None else np.full(n, treated)
        gain = {"average": -0.5, "none": 0, "modified": -0.5 - 0.8 * x[1] - 0.5 * x[2]}[self.effect]
        risk, loss = 0.6 * x[0] + 0.5 * x[3] + gain * w, -0.8 + 0.4 * x[0] + 0.3 * w + (w - 0.5) * x[3]
        data = pd.DataFrame(x.T, columns=COLUMNS).assign(w=w)
        if self.outcome in ("continuous", "binary"):
            full = (
                risk + rng.normal(size=n)
                if self.outcome == "continuous"
                else 1.0 * (rng.random(n) < expit(risk))
            )
            return data.assign(full=full, y=np.where(rng.random(n) < expit(loss), np.nan, full))
        rates = np.exp([risk - 0.2, 0.4 * x[4] - 1 + 0.2 * w, loss + 0.2])
        event, other, censored = (rng.exponential(size=(3, n)) / rates) ** (1 / SHAPE)
        if self.visits:
            event, other, censored = np.ceil(np.array([event, other, censored]) * 10) / 10
        first = np.minimum(event, other) if self.competing else event
        ours = (event == first) & (event <= HORIZON)
        return data.assign(
            full=1.0 * ours if self.outcome == "risk" else np.where(ours, event, HORIZON),
            time=np.minimum(first, censored),
            status=np.where(censored < first, 0, np.where(event == first, 1, 2)),
        )

    def fit(self, data: pd.DataFrame, **options: Any) -> cfimp.Fit:
        """Fit a study as a user would, but for any model that is made blind."""
        if self.outcome in ("continuous", "binary"):
            outcome = "y"
        else:
            outcome = (
                "Surv(time, status == 1, competing = status == 2)" if self.competing else "Surv(time, status)"
            )
            options |= {"horizon": HORIZON, "measure": self.outcome}
        with _blinded(self.blind):
            return cfimp.fit(f"{outcome} ~ w | {' + '.join(COLUMNS)}", data, **options)


CASES = {
    "Restricted mean": Case("rmst"),
    "Risk, times in ten visits": Case("risk", visits=True),
    "Restricted mean, competing event": Case("rmst", competing=True),
    "Risk, competing event": Case("risk", competing=True),
    "Restricted mean, wrong model of the event": Case("rmst", blind="outcome"),
    "Risk, wrong model of censoring": Case("risk", blind="loss"),
    "Missing number": Case("continuous"),
    "Missing binary outcome, wrong model of it": Case("binary", blind="outcome"),
    "Missing number, wrong model of the loss": Case("continuous", blind="loss"),
    "No effect": Case("rmst", effect="none"),
}
MODIFIED = Case("rmst", effect="modified", n=2000)


@contextmanager
def _blinded(model: str) -> Iterator[None]:
    calibrated, fit_stack = ipcw._calibrated, ipcw.fit_stack

    def hazard(relative: np.ndarray, cause: int, *rest: Any) -> np.ndarray:
        return calibrated(relative, cause, *rest) * (model != ("loss" if cause == CENSORED else "outcome"))

    def stack(covariates: Any, y: np.ndarray, weights: np.ndarray, *rest: Any) -> Any:
        fitted = fit_stack(covariates, y, weights, *rest)
        if model == ("loss" if weights.all() else "outcome"):
            return replace(fitted, prediction=np.full(len(y), np.average(y, weights=weights)))
        return fitted

    with patch.object(ipcw, "_calibrated", hazard), patch.object(ipcw, "fit_stack", stack):
        yield


@cache
def truth(case: Case) -> float:
    """Return the average effect, from the same million people with and without treatment."""
    treated, control = (replace(case, n=TRUTH_DRAWS).draw(0, arm)["full"].mean() for arm in (1, 0))
    return treated - control


def true_importances() -> np.ndarray:
    """Return those of `MODIFIED`, by integrating its curves and drawing each covariate again."""
    rng, times = np.random.default_rng(0), (np.arange(50) + 0.5) / 50 * HORIZON

    def effect(x: np.ndarray) -> np.ndarray:
        rate = np.exp(0.6 * x[0] + 0.5 * x[3] - 0.2)
        treated = rate * np.exp(-0.5 - 0.8 * x[1] - 0.5 * x[2])
        return np.mean([np.exp(-treated * t**SHAPE) - np.exp(-rate * t**SHAPE) for t in times], axis=0)

    x, again = rng.normal(size=(2, 5, TRUTH_DRAWS // 5))
    whole = effect(x)
    others = (effect(np.where(np.arange(5)[:, None] == j, again, x)) for j in range(5))
    return np.array([np.mean((whole - other) ** 2) / 2 / whole.var() for other in others])


def measure(name: str, seed: int, trees: int) -> Record:
    """Fit one sample. That with modifiers is also fitted as it would have been without censoring."""
    case, options = CASES.get(name, MODIFIED), {"trees": trees, "seed": seed, "threads": 1, "progress": False}
    data = case.draw([seed, zlib.crc32(name.encode())])
    fit = case.fit(data, **options)
    if case is MODIFIED:
        fits = {"censored": fit, "full": cfimp.fit(f"full ~ w | {' + '.join(COLUMNS)}", data, **options)}
        return {key: fitted.importance()["debiased"][COLUMNS].tolist() for key, fitted in fits.items()}
    return fit.ate().loc["all"].to_dict() | {
        "lost": float(np.isnan(fit.study.seen).mean()),
        "verdict": fit.heterogeneity_detected,
        "x4's term": bool(fit.importance()["p_value"]["x4"] < 0.05),
        "x4's interaction": bool(fit.interactions()["p_value"]["x4"] < 0.05),
    }


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("censoring", __doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--trees", type=int, default=200)
    arguments = parser.parse_args()
    tasks = [
        {"name": name, "seed": seed, "trees": arguments.trees}
        for seed in range(arguments.samples)
        for name in [*CASES, *["Modified"] * (seed < arguments.samples / 5)]
    ]
    records, rows = dict(list(run(measure, tasks, arguments).groupby("name"))), []
    for name, case in CASES.items():
        runs, value = records[name], truth(case)
        rows.append(
            {
                "Design": name,
                "Lost": f"{runs['lost'].mean():.0%}",
                "Truth": f"{value:.3f}",
                "Mean estimate": f"{runs['estimate'].mean():.3f}",
                "Covered": share((runs["conf_low"] <= value) & (value <= runs["conf_high"])),
            }
        )
    print_table(rows)
    print(
        "Rejected with no effect:",
        {key: share(records["No effect"][key]) for key in ("verdict", "x4's term", "x4's interaction")},
    )
    shares = true_importances()
    for key in ("censored", "full"):
        errors = np.abs(np.array(records["Modified"][key].tolist()) - shares).sum(axis=1)
        print(f"Total error of debiased, {key}: {errors.mean():.3f} in {len(errors)} samples")


if __name__ == "__main__":
    main()
