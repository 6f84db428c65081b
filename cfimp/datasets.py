"""Example data: the NHEFS study, a simulated trial, and the simulations of Bénard and Josse (2023)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.arguments import checks_keywords, is_whole
from cfimp.base.errors import CfimpError, require

NHEFS_LABELS = {
    "wt82_71": "weight change, 1971–1982 (kg)",
    "qsmk": "quitting smoking",
    "sex": "female sex",
    "age": "age (years)",
    "race": "Black or other race",
    "marital": "marital status",
    "school": "highest school grade",
    "education": "education level",
    "ht": "height (cm)",
    "wt71": "weight in 1971 (kg)",
    "smokeintensity": "cigarettes per day",
    "smokeyrs": "years of smoking",
    "asthma": "asthma",
    "bronch": "chronic bronchitis or emphysema",
    "tb": "tuberculosis",
    "hf": "heart failure",
    "hbp": "high blood pressure",
    "pepticulcer": "peptic ulcer",
    "colitis": "colitis",
    "hepatitis": "hepatitis",
    "chroniccough": "chronic cough",
    "hayfever": "hay fever",
    "diabetes": "diabetes",
    "polio": "polio",
    "tumor": "malignant tumour",
    "nervousbreak": "nervous breakdown",
    "alcoholpy": "alcohol in the past year",
    "alcoholfreq": "drinking frequency",
    "alcoholtype": "usual drink",
    "pica": "pica",
    "headache": "headache medication",
    "otherpain": "other pain medication",
    "weakheart": "weak-heart medication",
    "allergies": "allergy medication",
    "nerves": "nerve medication",
    "lackpep": "lack-of-pep medication",
    "hbpmed": "blood pressure medication",
    "boweltrouble": "bowel medication",
    "wtloss": "weight-loss medication",
    "infection": "infection medication",
    "active": "daily inactivity",
    "exercise": "lack of exercise",
    "birthcontrol": "birth control pills",
}
NHEFS_FORMULA = "wt82_71 ~ qsmk | " + " + ".join(list(NHEFS_LABELS)[2:])

# The members are the paper's; the names are ours.
NHEFS_GROUPS = {
    "Body and sex": ["sex", "ht", "wt71", "birthcontrol"],
    "Age and smoking years": ["age", "smokeyrs"],
    "Schooling": ["school", "education"],
    "Alcohol": ["alcoholpy", "alcoholfreq", "alcoholtype"],
    "Medical history": ["hbp", "diabetes", "pica", "hbpmed", "boweltrouble"],
}

# The survey's codebook, in short. The other answers are 1 for yes and 0 for no.
NHEFS_SCALES = {
    "education": {
        1: "8th grade or less",
        2: "Some high school",
        3: "High school",
        4: "Some college",
        5: "College or more",
    },
    "active": {0: "Very active", 1: "Moderately active", 2: "Inactive"},
    "exercise": {0: "Much exercise", 1: "Moderate exercise", 2: "Little or no exercise"},
}
NHEFS_CATEGORIES = {
    "marital": {2: "Married", 3: "Widowed", 4: "Never married", 5: "Divorced", 6: "Separated", 8: "Unknown"},
    "alcoholfreq": {
        0: "Almost every day",
        1: "2–3 times a week",
        2: "1–4 times a month",
        3: "Under 12 times a year",
        4: "Not in the past year",
        5: "Unknown",
    },
    "alcoholtype": {1: "Beer", 2: "Wine", 3: "Liquor", 4: "Other or unknown"},
} | {
    name: {0: "No", 1: "Yes", 2: "Unknown"}
    for name in ("hbp", "diabetes", "alcoholpy", "pica", "hbpmed", "boweltrouble", "birthcontrol")
}

TRIAL_LABELS = {
    "change": "change in systolic pressure (mmHg)",
    "arm": "treatment",
    "age": "age (years)",
    "sex": "sex",
    "systolic": "systolic pressure at baseline (mmHg)",
    "bmi": "body mass index (kg/m²)",
    "diabetes": "diabetes",
    "smoker": "current smoker",
}

# The paper writes the noise as N(0, 0.1), which is read as a variance.
NOISE_VARIANCE = 0.1
# Of x1 and x5 in Experiments 1 and 2, as in the paper.
CORRELATION = 0.9


@checks_keywords
def nhefs(*, decode: bool = False) -> pd.DataFrame:
    """Load the NHEFS study of weight change on quitting smoking.

    The data are from the US National Center for Health Statistics, as extracted by Hernán and Robins
    and shipped in the ``causaldata`` package (the ``demo`` extra).

    Parameters
    ----------
    decode : bool
        Give the questions with more than two answers as factors, with the answers in words.

    Returns
    -------
    pandas.DataFrame
        The 1,566 smokers who were weighed in both 1971 and 1982: the outcome ``wt82_71``, the treatment
        ``qsmk`` and 41 covariates from 1971. Unless decoded, answers keep the survey's numeric codes, in
        which "unknown" is a code of its own. Display names are in ``attrs["labels"]``.

    Examples
    --------
    >>> nhefs().shape
    (1566, 43)
    """
    source = require("causaldata.nhefs_complete", extra="demo", purpose="The NHEFS example")
    survey = source.load_pandas().data
    frame = pd.DataFrame({name: survey[name].to_numpy().astype(float) for name in NHEFS_LABELS})
    frame = frame.astype({name: int for name in frame if (frame[name] % 1 == 0).all()})
    if decode:
        for name, answers in (NHEFS_SCALES | NHEFS_CATEGORIES).items():
            kind = pd.CategoricalDtype(list(answers.values()), ordered=name in NHEFS_SCALES)
            frame[name] = frame[name].map(answers).astype(kind)
    frame.attrs["labels"] = dict(NHEFS_LABELS)
    return frame


@checks_keywords
def pressure_trial(n: int = 1600, seed: int = 0) -> pd.DataFrame:
    """Simulate a trial of a drug for high blood pressure, whose effect varies in a known way.

    The drug lowers the pressure by 8 mmHg, by 0.3 more for each mmHg above 155 at baseline, and by 6 less in
    those with diabetes. Age and body mass only predict the outcome, and sex and smoking do nothing.

    Parameters
    ----------
    n : int
        Rows.
    seed : int
        The same seed gives the same sample.

    Returns
    -------
    pandas.DataFrame
        The outcome ``change``; the ``arm``, "drug" or "placebo" by a fair coin; and six covariates. Display
        names are in ``attrs["labels"]``.

    Examples
    --------
    >>> pressure_trial(100).shape
    (100, 8)
    """
    n, random = _size_and_generator(n, seed)
    age, systolic = random.normal(62, 9, n).round(), random.normal(155, 13, n).round()
    bmi, (sex, diabetes, smoker, drug) = (
        random.normal(28, 4, n).round(1),
        random.random((n, 4)).T < [[0.5], [0.3], [0.2], [0.5]],
    )
    untreated = -0.25 * (systolic - 150) + 0.2 * (age - 62) + 0.4 * (bmi - 28) + random.normal(0, 8, n)
    change = untreated + drug * (-8 - 0.3 * (systolic - 155) + 6 * diabetes)
    columns = (
        change.round(),
        np.where(drug, "drug", "placebo"),
        age,
        np.where(sex, "Female", "Male"),
        systolic,
        bmi,
    )
    frame = pd.DataFrame(dict(zip(TRIAL_LABELS, (*columns, 1 * diabetes, 1 * smoker), strict=True)))
    frame.attrs["labels"] = dict(TRIAL_LABELS)
    return frame


def _size_and_generator(n: int, seed: int) -> tuple[int, np.random.Generator]:
    for name, value, least in (("n", n, 1), ("seed", seed, 0)):
        if not is_whole(value) or value < least:
            raise CfimpError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(n), np.random.default_rng(int(seed))


@checks_keywords
def simulate(experiment: int, n: int = 3000, seed: int = 0) -> pd.DataFrame:
    """Draw a sample from one of the three experiments of Bénard and Josse (2023).

    Parameters
    ----------
    experiment : {1, 2, 3}
        1: the effect is ``max(x1, 0) + 0.6 max(x2, 0)``; ``x1`` also confounds, and ``x5`` is close to it.
        2: the effect is ``0.6 max(x2, 0)``; ``x1`` only confounds.
        3: the effect is ``10 x1 (1 - x1)``, and ``x1`` is also the propensity.
    n : int
        Rows.
    seed : int
        The same seed gives the same sample.

    Returns
    -------
    pandas.DataFrame
        The outcome ``y``, the treatment ``w``, and ``x1`` to ``x8`` (to ``x5`` in Experiment 3).

    Examples
    --------
    >>> list(simulate(3, n=100))
    ['y', 'w', 'x1', 'x2', 'x3', 'x4', 'x5']
    """
    if experiment not in (1, 2, 3):
        raise CfimpError(f"There is no experiment {experiment!r}. Choose 1, 2 or 3.")
    n, random = _size_and_generator(n, seed)
    if experiment == 3:
        x = random.uniform(size=(5, n))
        x[0] **= 3
        propensity, effect, baseline = x[0], 10 * x[0] * (1 - x[0]), x[1]
    else:
        x = random.standard_normal((8, n))
        x[4] = CORRELATION * x[0] + np.sqrt(1 - CORRELATION**2) * x[4]
        propensity = 0.4 + 0.2 * (x[0] > 0)
        effect, baseline = 0.6 * np.maximum(x[1], 0), (x[2] * x[3]) ** 2
        if experiment == 1:
            effect += np.maximum(x[0], 0)
        else:
            baseline += np.maximum(x[0], 0)
    w = random.binomial(1, propensity)
    y = baseline + effect * w + random.normal(scale=np.sqrt(NOISE_VARIANCE), size=n)
    return pd.DataFrame({"y": y, "w": w} | {f"x{j}": column for j, column in enumerate(x, start=1)})


class Demo(NamedTuple):
    """A study of ``cfimp demo``, with the keywords of its ``fit`` and its ``report``."""

    formula: str
    data: Callable[[], pd.DataFrame]
    fit: dict[str, Any]
    report: dict[str, Any]


DEMOS = {
    "nhefs": Demo(
        NHEFS_FORMULA,
        partial(nhefs, decode=True),
        {"groups": NHEFS_GROUPS},
        {"title": "Who gains weight on quitting smoking? The NHEFS study"},
    ),
    "simulated-trial": Demo(
        "change ~ arm | .",
        pressure_trial,
        {"contrast": ("drug", "placebo"), "propensity": 0.5, "benefit": "lower"},
        {"title": "Whose blood pressure falls most? A simulated trial", "subgroups": ["sex", {"age": [65]}]},
    ),
}
