"""Studies of further designs, with known effects."""

import numpy as np
import pandas as pd

import cfimp

SURV = "Surv(time, status == 2, competing = status == 1)"
ARMS = ["usual", "A", "B"]


def covariates(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 2)).round(2), columns=["x1", "x2"])
    return frame.assign(site=rng.choice(["east", "north", "south"], n)), rng


def follow_up_data(n, seed=0):
    """A trial. The event's hazard is 1, but 0.1 if treated with x1 > 0. The competing one's is 0.3."""
    frame, rng = covariates(n, seed)
    frame["w"] = rng.integers(2, size=n)
    hazards = [np.full(n, 0.25), np.full(n, 0.3), np.where((frame.w == 1) & (frame.x1 > 0), 0.1, 1)]
    times = rng.exponential(1 / np.array(hazards))
    frame["time"], frame["status"] = times.min(axis=0).round(2), times.argmin(axis=0)
    return frame.assign(k=rng.integers(1, 4, n), ward=np.arange(n) // 4)


def true_risk(hazard, time):
    return hazard / (hazard + 0.3) * (1 - np.exp(-(hazard + 0.3) * time))


def fit_survival(data, trees):
    labels = {"time": "Follow-up (years)", "status": "Relapse"}
    options = {"horizon": 1, "weights": "k", "cluster": "ward", "labels": labels}
    return cfimp.fit(f"{SURV} ~ w | x1 + x2 | site", data, trees=trees, threads=1, **options)


def fit_risk(data, trees):
    options = {"horizon": 1, "measure": "risk", "propensity": 0.5, "inference": False}
    return cfimp.fit(f"{SURV} ~ w | x1 + x2", data, trees=trees, threads=1, **options)


def ratio_data(n, seed=0):
    """Treatment multiplies the risk by 0.2 where x1 > 0. x2 confounds, and no one in the east is treated."""
    frame, rng = covariates(n, seed)
    frame["w"] = (rng.uniform(size=n) < 0.65 + 0.2 * np.tanh(frame.x2)) & (frame.site != "east")
    risk = (0.6 + 0.25 * np.tanh(frame.x2)) * np.where(frame.w & (frame.x1 > 0), 0.2, 1)
    return frame.assign(event=np.where(rng.uniform(size=n) < risk, "yes", "no"))


def fit_ratio(data, trees):
    options = {"scale": "ratio", "benefit": "lower", "groups": {"Setting": ["x2", "site"]}}
    return cfimp.fit("event ~ w | x1 + x2 + site", data, trees=trees, threads=1, **options)


def arms_data(n, seed=0):
    """A adds 1 for everyone, and B adds 3 where x1 > 0 and takes 1 off elsewhere. Every tenth is a minor."""
    frame, rng = covariates(n, seed)
    frame["arm"] = rng.permutation(np.resize(ARMS, n))
    effect = (frame.arm == "A") + (frame.arm == "B") * np.where(frame.x1 > 0, 3, -1)
    frame["y"] = (frame.x2 + effect + rng.normal(0, 0.5, n)).round(2)
    return frame.assign(age=np.where(np.arange(n) % 10, 40, 15))


def fit_arms(data, trees):
    options = {"reference": "usual", "benefit": "higher", "subset": "age >= 18"}
    options["level_labels"] = {"arm": {"A": "Aspirin"}}
    return cfimp.fit("y ~ arm | x1 + x2", data, trees=trees, threads=1, **options)


def strata_data(n, seed=0):
    """The effect is 1 + x1. What a block of five shares raises both the outcome and the treatment."""
    frame, rng = covariates(n, seed)
    frame["block"] = np.arange(n) // 5
    shared = rng.normal(size=n)[frame.block]
    frame["w"] = (rng.uniform(size=n) < 0.5 + 0.3 * np.tanh(shared)).astype(int)
    return frame.assign(y=(3 * shared + frame.w * (1 + frame.x1) + rng.normal(0, 0.5, n)).round(2))


def fit_strata(data, trees):
    formula = "y ~ w | x1 + cut(x2, 3) + relevel(site, ref = 'north')"
    return cfimp.fit(formula, data, trees=trees, strata="block", centering="forest", threads=1)


def missing_data(n, seed=0):
    """The effect is 1 + x1. The treated with a high x2, and so a high outcome, are often lost."""
    frame, rng = covariates(n, seed)
    frame["p"] = (0.5 + 0.1 * np.tanh(frame.x1)).round(2)
    frame["w"] = (rng.uniform(size=n) < frame.p).astype(int)
    frame["y"] = (2 * frame.x2 + frame.w * (1 + frame.x1) + rng.normal(0, 0.5, n)).round(2)
    frame["y"] = frame.y.mask(rng.uniform(size=n) < np.where((frame.w == 1) & (frame.x2 > 0), 0.6, 0.05))
    frame["seen"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=n), unit="D")
    return frame.set_axis(pd.Index([f"p{k}" for k in range(n)], name="patient"))


def fit_missing(data, trees):
    options = {"missing_outcome": "adjust", "propensity": "p", "propensity_known": False, "benefit": "higher"}
    return cfimp.fit("y ~ w | x1 + x2 | seen", data, trees=trees, threads=1, **options)


def dose_data(n, seed=0):
    """The slope on the dose is 1 + x1, and x2 confounds. So the mean response to a dose is that dose."""
    frame, rng = covariates(n, seed)
    frame["mg"] = (0.5 * frame.x2 + rng.normal(size=n)).round(2)
    frame["y"] = (frame.x2 + frame.mg * (1 + frame.x1) + rng.normal(0, 0.5, n)).round(2)
    frame["x2"] = frame.x2.mask(frame.index % 40 == 0)
    return frame.assign(y=frame.y.mask(frame.index % 50 == 1))


def fit_dose(data, trees):
    labels = {"y": "Pressure (mmHg)", "mg": "Daily dose (mg)"}
    return cfimp.fit("y ~ mg | x1 + x2", data, trees=trees, seed=7, labels=labels, threads=1)


#: Each kind's data, and its fit.
STUDIES = {
    "survival": (follow_up_data, fit_survival),
    "risk": (follow_up_data, fit_risk),
    "ratio": (ratio_data, fit_ratio),
    "arms": (arms_data, fit_arms),
    "strata": (strata_data, fit_strata),
    "missing": (missing_data, fit_missing),
    "dose": (dose_data, fit_dose),
}
KINDS = tuple(STUDIES)


def fit_study(kind, n, trees, seed=0):
    data, fit = STUDIES[kind]
    return fit(data(n, seed), trees)
