"""Whatever a small study with rare events is asked, it answers or says why not."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import cfimp

OUTCOMES = {
    "y": {},
    "count": {},
    "cost": {},
    "Surv(time, y)": {"horizon": 0.8, "measure": "risk"},
    "Surv(time, event = y)": {"horizon": 0.8},
}
DESIGNS = (
    {},
    {"propensity": 0.5},
    {"strata": "site"},
    {"cluster": "site"},
    {"weights": "k"},
    {"target": "treated"},
)


def small_study(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([45, 90, 200]))
    data = pd.DataFrame({"x": rng.normal(size=n), "flag": 1 * (rng.random(n) < 0.1), "empty": np.nan})
    data["level"], data["site"] = rng.choice(list("abc"), n, p=[0.7, 0.25, 0.05]), rng.integers(8, size=n)
    data["w"] = 1 * (rng.random(n) < expit(data.x * rng.integers(2)))
    data["y"] = 1 * (rng.random(n) < expit(data.x - rng.choice([2, 3])))
    data = data.assign(count=data.y * rng.integers(1, 5, n), cost=data.y * rng.lognormal(size=n))
    data = data.assign(time=rng.uniform(0, 2, n), k=rng.uniform(1, 3, n), x=data.x.mask(rng.random(n) < 0.03))
    outcome = list(OUTCOMES)[seed % len(OUTCOMES)]
    options = OUTCOMES[outcome] | DESIGNS[rng.integers(len(DESIGNS))]
    return (
        f"{outcome} ~ w | x + flag + level + empty",
        data,
        options | {"scale": rng.choice(["difference", "ratio"])},
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_every_call_gives_an_answer_or_a_reason(seed, tmp_path):
    formula, data, options = small_study(seed)
    other, quick = small_study(seed + 1000)[1], {"trees": 50, "threads": 1}
    arguments = {
        "subgroups": ["level"],
        "projection": ["x + level"],
        "effect_curve": ["x"],
        "transport": [data],
        "rule_value": ["x > 0"],
        "plot": ["findings"],
        "validate": [data.site % 2],
        "report": [tmp_path / "report.html"],
        "save": [tmp_path / "fit.cfimp"],
    }
    with warnings.catch_warnings(record=True) as warned, contextlib.suppress(cfimp.CfimpError):
        warnings.simplefilter("always")
        fit = cfimp.fit(formula, data, benefit="lower", **options, **quick)
        texts = [fit.summary()]
        for name in (name for name in dir(fit) if not name.startswith("_")):
            with contextlib.suppress(cfimp.CfimpError):
                if callable(member := getattr(fit, name)):
                    found = member(*arguments.get(name, []))
                    texts += [found.summary()] if name == "validate" else []
        with contextlib.suppress(cfimp.CfimpError):
            texts.append(fit.model().validate(other, **quick).summary())
        assert not re.findall(r".*\b(?:nan|inf)\b.*", "\n".join(texts))
    assert not [(w.filename, w.lineno, w.message) for w in warned if w.category is not UserWarning]
