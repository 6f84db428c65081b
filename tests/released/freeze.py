"""Save and pickle small studies of every design, as a release's users would.

    python tests/released/freeze.py tests/released/v0_3

Run it once, on the commit of a release. Beside each file it writes a record of the values that the file
stores. It never overwrites a file.
"""

import hashlib
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from stored_values import NEW_ROWS, stored

import cfimp

ROWS = 200
QUICK = {"trees": 60, "threads": 1}
FORMULA = "y ~ w | x1 + (x2 + site)"


def people(n=ROWS, seed=0):
    """A trial in which the effect on `y` is 1 + x1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 2)).round(2), columns=["x1", "x2"])
    data["site"], data["w"] = rng.choice(["east", "north", "south"], n), rng.integers(2, size=n)
    return data.assign(y=(data.x2 + data.w * (1 + data.x1) + rng.normal(0, 0.7, n)).round(2)), rng


def overlap(seed=0):
    data, _ = people(seed=seed)
    return data.assign(w=data.w * (data.site != "east")), {}


def target(seed=0):
    return overlap(seed)[0], {"target": "treated"}


def case_control(seed=0):
    data, _ = people(2000, seed)
    data["y"] = (data.y > 2.5).astype(int)
    return data.groupby("y").head(ROWS // 2), {"prevalence": round(data.y.mean(), 3)}


def survey(seed=0):
    data, rng = people(seed=seed)
    data = data.assign(k=rng.integers(1, 5, ROWS), region=np.arange(ROWS) % 4, town=np.arange(ROWS) % 40)
    return data, {"weights": "k", "survey_strata": "region", "cluster": "town"}


def rate(seed=0):
    data, rng = people(seed=seed)
    data["years"] = rng.uniform(0.5, 3, ROWS).round(1)
    data["y"] = rng.poisson(data.years * np.exp(0.4 * data.y))
    return data, {"scale": "ratio"}


def matched(seed=0):
    data, _ = people(2000, seed)
    data["y"] = (data.y > 1).astype(int)
    data = data.groupby("y").head(ROWS // 2)
    return data.assign(pair=data.groupby("y").cumcount()), {"strata": "pair"}


def imputed(seed=0):
    data, rng = people(seed=seed)
    lost = rng.random(ROWS) < 0.1
    return [data.assign(x2=data.x2.mask(lost, rng.normal(size=ROWS).round(2))) for _ in range(2)], {}


def arms(seed=0):
    data, rng = people(300, seed)
    data["w"] = np.where(data.w == 1, "B", rng.choice(["A", "usual"], 300))
    return data, {"reference": "usual"}


def survival(seed=0):
    data, rng = people(seed=seed)
    event, lost = rng.exponential(np.exp(0.5 * data.y)), rng.exponential(4, ROWS)
    data = data.assign(time=np.minimum(event, lost).round(2) + 0.01, y=(event < lost).astype(int))
    return data, {"horizon": 1, "measure": "risk"}


STUDIES = [overlap, target, case_control, survey, rate, matched, imputed, arms, survival]
FORMULAS = {rate: f"{FORMULA} + offset(log(years))", survival: FORMULA.replace("y ~", "Surv(time, y) ~")}


def fit_of(study):
    data, options = study()
    return cfimp.fit(FORMULAS.get(study, FORMULA), data, benefit="higher", **QUICK, **options)


def validation_of(study, fit):
    data, options = study(seed=1)
    of_the_model = ("reference", "scale", "horizon", "measure")
    return fit.model().validate(data, **QUICK, **{k: v for k, v in options.items() if k not in of_the_model})


def things():
    """Return all that users can store, by the name of its file."""
    fits = {study.__name__: fit_of(study) for study in STUDIES}
    data, _ = people(100)
    X = data[["x1", "x2"]]
    asked = fits["arms"].policy(depth=1, cost={"A": 0.1, "B": "0.2 * x2"})
    read = fits["survey"].validate("region")
    asked.value(), read.summary()  # so that their pickles hold what they then remember
    return fits | {
        "model": fits["overlap"].model(),
        "model-of-arms": fits["arms"].model(),
        "causal-forest": cfimp.CausalForest(**QUICK).fit(X, data.y, data.w),
        "regression-forest": cfimp.RegressionForest(**QUICK).fit(X, data.y),
        "policies": {
            "asked": asked,
            "budget": fits["target"].policy(budget=0.3),
            **{name: fits[name].policy() for name in ("survey", "rate", "survival")},
        },
        "validations": {
            "read": read,
            **{
                s.__name__: validation_of(s, fits[s.__name__])
                for s in (overlap, rate, imputed, arms, survival)
            },
        },
        "parts": {
            name: getattr(fits["target"], name)
            for name in ("study", "scores", "centering", "settings", "caveats")
        }
        | {"summary": fits["target"].summary()},
    }


def main(folder):
    (folder / "data").mkdir(parents=True, exist_ok=True)
    if any((folder / "data").iterdir()):
        sys.exit(f"The files in {folder} are frozen, and are never made again.")
    made = things()
    for name, thing in made.items():
        (folder / "data" / f"{name}.pickle").write_bytes(pickle.dumps(thing, 4))
    for name, thing in made.items():
        if hasattr(thing, "save"):
            thing.save(folder / "data" / f"{name}.cfimp")
        record = json.dumps(stored(thing, NEW_ROWS), allow_nan=False, separators=(",", ":"))
        (folder / "data" / f"{name}.json").write_text(f"{record}\n", encoding="utf-8")
    files = sorted((folder / "data").iterdir())
    sums = [f"{hashlib.sha256(file.read_bytes()).hexdigest()}  data/{file.name}\n" for file in files]
    (folder / "SHA256SUMS").write_text("".join(sums), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
