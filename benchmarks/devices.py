"""Switch off each device of our own in turn, on a design that chose none of its constants.

python benchmarks/devices.py [DEVICE ...]
"""

import pkgutil
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy.special import expit
from tables import print_table

import cfimp


class Design(NamedTuple):
    """Of `p` correlated normal columns: the two arms' means, and the log odds of treatment."""

    n: int
    p: int
    control: Callable[[np.ndarray], np.ndarray]
    treated: Callable[[np.ndarray, np.ndarray], np.ndarray]  # given the control's mean too
    odds: Callable[[np.ndarray], np.ndarray] = lambda x: 0 * x[0]
    kind: str = "number"
    correlation: float = 0.0  # of each column with the first
    scale: str = "difference"


def usual(x: np.ndarray) -> np.ndarray:
    """Return a mean outcome that bends."""
    return x[2] + np.abs(x[3]) + 0.5 * x[2] * x[4]


def spread_out(x: np.ndarray) -> np.ndarray:
    """Return a standard normal score that all columns share."""
    return x.sum(axis=0) / np.sqrt(len(x))


def adding(effect: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return the mean of the treated under an additive effect."""
    return lambda x, control: control + effect(x)


DESIGNS = {
    "A product": Design(700, 12, usual, adding(lambda x: 0.36 * x[0] * x[1])),
    "Many small slopes": Design(700, 20, usual, adding(lambda x: 0.42 * spread_out(x))),
    "A ring": Design(1200, 6, usual, adding(lambda x: 1.6 * (np.abs(np.hypot(x[0], x[1]) - 1.2) < 0.35))),
    "A weak curve": Design(800, 15, usual, adding(lambda x: 0.4 * np.tanh(2 * x[0]))),
    "A strong effect": Design(
        1500, 8, usual, adding(lambda x: 4 * np.sin(x[0]) + 3 * (x[1] > 0.4)), lambda x: x[0] - np.abs(x[5])
    ),
    "One odds ratio": Design(
        3000,
        12,
        lambda x: expit(1.3 * spread_out(x) - 1.2),
        lambda x, p: p / (p + 2 * (1 - p)),
        kind="binary",
    ),
    "Two rate models": Design(
        1000,
        12,
        lambda x: np.exp(0.5 + 0.6 * spread_out(x)),
        lambda x, _: 4 + 0.7 * spread_out(x[:6]),
        kind="count",
    ),
    "Ratios far apart": Design(
        2000,
        6,
        lambda x: np.exp(0.4 * x[2]),
        lambda x, mean: mean * np.exp(1.4 * np.tanh(x[0]) - 0.5),
        kind="count",
        scale="ratio",
    ),
    "A small study": Design(250, 8, usual, adding(lambda x: 0.7 * x[0]), lambda x: 0.5 * x[2]),
    "Many proxies": Design(1000, 60, usual, adding(lambda x: 3 * np.tanh(x[0])), correlation=0.9),
    "Weak overlap": Design(
        1500, 6, usual, adding(lambda x: np.sin(1.5 * x[0]) + 0.5 * x[1]), lambda x: 2.2 * x[0]
    ),
    "Two modifiers": Design(
        600, 8, usual, adding(lambda x: 0.6 * x[0] + 0.4 * np.sign(x[1])), lambda x: 0.4 * x[2]
    ),
    "Many confounders": Design(
        600, 100, lambda x: 0.8 * spread_out(x), adding(lambda x: 1 + 0 * x[0]), lambda x: 0.7 * spread_out(x)
    ),
}
IMPORTANCES = pd.Series({"x0": 0.36, "x1": 0.16}) / 0.52  # of the two modifiers


class Device(NamedTuple):
    """The ``design`` on which it should help, the ``measure`` that shows it, and the names to replace."""

    design: str
    measure: str
    samples: int
    off: dict[str, Any]


def _unpartialled(self: Any, reduced: list[np.ndarray], dropped: Any) -> list[np.ndarray]:
    return [self._baseline - effects for effects in reduced]


DEVICES = {
    "The scan's pairs": Device("A product", "variation found", 60, {"importance.scan.MAX_PAIRED": 0}),
    "The scan's joint test": Device("Many small slopes", "variation found", 60, {"importance.scan.MANY": 0}),
    "Further splits": Device(
        "A ring", "the seed's effect on log p", 60, {"importance.verdict.FURTHER_SPLITS": 0}
    ),
    "The prior on the stack": Device("A weak curve", "rows' error", 30, {"effects.ensemble.PRIOR_SD": 1e6}),
    "Centring again": Device("A strong effect", "rows' error", 100, {"effects.ensemble.MAX_RECENTRINGS": 0}),
    "Outcome models": Device("One odds ratio", "rows' error", 20, {"effects.outcome_models.NEGLIGIBLE": 1e9}),
    "Each arm's own model": Device(
        "Two rate models", "rows' error", 20, {"effects.outcome_models.LEAST_IN_ARM": 10**9}
    ),
    "Linearising again": Device("Ratios far apart", "rows' error", 20, {"effects.ensemble.MAX_ROUNDS": 0}),
    "Repeated folds": Device(
        "A small study", "the seed's effect on log p", 60, {"learn.mean_model.SMALL_STUDY": 0}
    ),
    "Partialling": Device(
        "Many proxies",
        "null terms rejected",
        15,
        {"importance.sequential.Partialler.residuals": _unpartialled},
    ),
    "Widening by overlap": Device("Weak overlap", "rows covered", 30, {"effects.row_errors.MAX_WIDENING": 1}),
    "Shrinking `debiased`": Device(
        "Two modifiers", "importances' error", 60, {"importance.debiased.MODEL_ERROR": 1e6}
    ),
    "Widening `debiased`": Device(
        "Two modifiers",
        "importances covered",
        60,
        {"importance.debiased.ANGLE_ERROR": 0, "importance.debiased.FLATTENED": 1e-6},
    ),
    "Balancing the weights": Device(
        "Many confounders", "average's error", 60, {"learn.balancing.TOLERANCE": 1e6}
    ),
}


def measure(design: str, measured: str, off: str, seed: int) -> Record:
    """Fit one sample, without any device that is `off`."""
    own, rng = DESIGNS[design], np.random.default_rng([seed, zlib.crc32(design.encode())])
    x = rng.normal(size=(own.p, own.n))
    x[5:] = own.correlation * x[0] + np.sqrt(1 - own.correlation**2) * x[5:]
    control, w = own.control(x), rng.random(own.n) < expit(own.odds(x))
    mean = np.where(w, treated := own.treated(x, control), control)
    draws = {
        "number": rng.normal,
        "count": lambda m: rng.poisson(m.clip(0)),
        "binary": lambda p: rng.binomial(1, p),
    }
    data = pd.DataFrame(x.T).add_prefix("x").assign(y=draws[own.kind](mean), w=w)
    truth, shown = (
        (np.log(treated / control), np.log) if own.scale == "ratio" else (treated - control, np.array)
    )
    with ExitStack() as patches:
        for name, value in DEVICES[off].off.items() if off else ():
            owner, member = f"cfimp.{name}".rsplit(".", 1)
            patches.enter_context(patch.object(pkgutil.resolve_name(owner), member, value))
        options = {"trees": 200, "threads": 1, "progress": False, "scale": own.scale, "target": "all"}
        fitted = partial(cfimp.fit, "y ~ w | .", data, **options)
        fit = fitted(seed=seed)

        def leading(*columns: str) -> np.ndarray:
            return fit.importance().loc[IMPORTANCES.index, list(columns)].to_numpy().T

        def log_p(fit: cfimp.Fit) -> float:
            return np.log(fit.heterogeneity().loc["overall", "p_value"])

        def covered(low: np.ndarray, high: np.ndarray, values: np.ndarray) -> float:
            return np.mean((low <= values) & (values <= high))

        measures = {
            "variation found": lambda: fit.heterogeneity_detected,
            "rows' error": lambda: np.sqrt(np.mean((shown(fit.predicted_effects) - truth) ** 2)),
            "rows covered": lambda: covered(*fit.predict()[["conf_low", "conf_high"]].to_numpy().T, truth),
            "null terms rejected": lambda: np.mean(fit.importance()["p_value"].drop("x0") < 0.05),
            "the seed's effect on log p": lambda: abs(log_p(fit) - log_p(fitted(seed=seed + 1000))),
            "importances' error": lambda: (
                fit.importance()["debiased"].sub(IMPORTANCES, fill_value=0).abs().sum()
            ),
            "importances covered": lambda: covered(*leading("conf_low", "conf_high"), IMPORTANCES),
            "average's error": lambda: abs(fit.ate().loc["all", "estimate"] - truth.mean()),
        }
        return {"value": float(measures[measured]())}


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("devices", __doc__)
    parser.add_argument("devices", nargs="*", default=list(DEVICES))
    parser.add_argument("--times", type=int, default=1, help="a multiple of each device's samples")
    arguments, rows = parser.parse_args(), []
    for name in arguments.devices:
        design, measured, samples, _ = DEVICES[name]
        tasks = [
            {"design": design, "measured": measured, "off": off, "seed": seed}
            for off in ("", name)
            for seed in range(samples * arguments.times)
        ]
        on, off = run(measure, tasks, arguments)["value"].to_numpy().reshape(2, -1)
        change = f"{np.mean(on - off):+.3f} ± {np.std(on - off, ddof=1) / np.sqrt(len(on)):.3f}"
        figures = {"With": f"{on.mean():.3f}", "Without": f"{off.mean():.3f}", "Difference": change}
        rows.append({"Device": name, "Design": design, "Samples": len(on), "Measure": measured} | figures)
    print_table(rows)


if __name__ == "__main__":
    main()
