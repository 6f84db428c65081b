"""Three kinds of study with known effects, and what the tests of the interface share."""

import numpy as np
import pandas as pd

import cfimp

CAVEAT = ("code", "level", "message", "prose")
SETTINGS = ("trees", "seed", "min_node_size", "mtry", "sample_fraction", "honesty_fraction", "alpha")
KINDS = ("cohort", "trial", "dose")
COHORT_FORMULA = "y ~ arm | scale(age) + (bmi + waist) + site + grade | income"
COHORT_LABELS = {"y": "Weight change (kg)", "arm": "Treatment arm", "age": "Âge (years)"}


def cohort_data(n, seed=0):
    """The effect is 2 + 2 (age - 50) / 10, and income confounds. Five outcomes and some BMIs are missing."""
    rng = np.random.default_rng(seed)
    age, bmi, waist, income = rng.normal(size=(4, n))
    treated = rng.uniform(size=n) < 0.5 + 0.15 * np.tanh(income)
    frame = pd.DataFrame(
        {
            "y": income + treated * (2 + 2 * age) + rng.normal(0, 0.5, n),
            "arm": np.where(treated, "drug", "placebo"),
            "age": 50 + 10 * age,
            "bmi": 26 + 3 * bmi,
            "waist": 90 + 8 * (0.6 * bmi + 0.8 * waist),
            "site": rng.choice(["east", "north", "south"], n),
            "grade": pd.Categorical.from_codes(rng.integers(3, size=n), ["low", "mid", "high"], ordered=True),
            "income": income,
            "k": rng.uniform(1, 2, n),
            "school": np.arange(n) // 4,
        }
    ).round(3)
    frame.loc[::20, "bmi"] = np.nan
    frame.loc[n - 5 :, "y"] = np.nan
    return frame


def fit_cohort(data, trees):
    return cfimp.fit(
        COHORT_FORMULA,
        data,
        trees=trees,
        contrast=("drug", "placebo"),
        weights="k",
        cluster="school",
        groups={"Body": ["bmi", "waist"]},
        labels=COHORT_LABELS,
        threads=1,
    )


def trial_data(n, seed=0):
    """The risk is 0.2 without treatment. Treatment adds 0.6 where x1 > 0, and nothing elsewhere."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)).round(3), columns=["x1", "x2", "x3"])
    frame["w"] = rng.integers(2, size=n)
    frame["event"] = np.where(rng.uniform(size=n) < 0.2 + 0.6 * frame.w * (frame.x1 > 0), "yes", "no")
    return frame


def fit_trial(data, trees):
    formula = "event ~ w | x1 + (x2 + x3)"
    return cfimp.fit(
        formula, data, trees=trees, propensity=0.5, inference=False, centering="forest", threads=1
    )


def dose_data(n, seed=0):
    """The slope on the dose is 1 + x1, and x2 confounds."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    frame["mg"] = 0.5 * frame.x2 + rng.normal(size=n)
    frame["y"] = frame.x2 + frame.mg * (1 + frame.x1) + rng.normal(0, 0.5, n)
    return frame.round(3)


def fit_dose(data, trees):
    labels = {"y": "Pressure (mmHg)", "mg": "Daily dose (mg)"}
    return cfimp.fit("y ~ mg | x1 + x2 + x3", data, trees=trees, seed=7, labels=labels, threads=1)


def null_data(n, seed=0):
    """A trial whose effect is 1 in every row."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    frame["w"] = rng.integers(2, size=n)
    return frame.assign(y=frame.w + rng.normal(size=n))


def quick_fit(formula, data, **options):
    """The cheapest fit, for tests that are not about the estimates."""
    cheap = {"trees": 100, "centering": "forest", "inference": False, "threads": 1}
    return cfimp.fit(formula, data, **cheap | options)


def assert_starts_with(found, documented):
    """Labels may be added, but only after those that programs may count on."""
    assert list(found)[: len(documented)] == list(documented)
