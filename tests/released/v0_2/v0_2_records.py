"""Turns what release 0.2.0 exposes into plain values, and compares such values with those it recorded."""

import hashlib
import json
import pickle
from pathlib import Path

import pandas as pd
import released_records as first
from released_records import members, plain

import cfimp

HERE = Path(__file__).parent
DATA = HERE / "data"
LONGEST = 6  # a longer vector is abridged

#: With those of 0.1.0, these are all the fields and properties of a study, and the members of its scores.
STUDY = (
    *("outcome_kind", "treatment_kind", "strata", "strata_names", "strata_units", "supplied_propensity"),
    *("subset", "repeating_ids", "first_release", "y_seen", "time", "status", "horizon", "surv_names"),
    *("lookalikes", "loss_predictors", "benefit", "treatment_type", "arms", "arm_chances", "scale"),
    *("level_labels", "dates", "better", "contrasts", "seen", "given_propensity", "units", "tested_columns"),
)
SCORES = (
    *("w_variance", "propensity", "strata", "inflation", "first_release", "seen", "contrasted", "compared"),
    *("n", "precision", "pooled_effect", "inherited"),
)
FIT = ("scale", "predicted_effects", "has_intervals", "uses_ensemble")
ARMS_FIT = ("reference", "arms", "n", "scale", "inference", "groups", "call", "versions")

NEW_ROWS = {
    "x1": [-1.5, 0.1, 1.8],
    "x2": [0.3, -1.0, 1.2],
    "site": ["east", "north", "south"],
}


def of_study(study):
    columns = [members(column, first.COLUMN) for column in study.columns]
    return members(study, first.STUDY + STUDY) | {"columns": columns, "label": study.label(study.outcome)}


def of_scores(scores):
    found = members(scores, first.SCORES + SCORES)
    for arm in () if scores.dose else (0, 1):
        found |= plain({f"predicted {arm}": scores.predicted(arm), f"potential {arm}": scores.potential(arm)})
    return found


def of_centering(centering):
    found = members(centering, (*first.CENTERING, "differences"))
    keys = ("target", "learner", "r2", "weight")
    return found | {"learners": {key: [own[key] for own in found["learners"]] for key in keys}}


def of_policy(policy):
    found = members(policy, ("depth", "cost", "levels", "rules", "recommended"))
    chosen = {"own rows": policy.predict().tolist(), "new": policy.predict(pd.DataFrame(NEW_ROWS)).tolist()}
    return found | plain(chosen | {"value": policy.value()})


def of_contrast(fit):
    """Return every member and table of a `Fit`."""
    study, new = fit.study, pd.DataFrame(NEW_ROWS)
    names = ["importance", "decomposition", "heterogeneity", "scales", "interactions", "variation"]
    names += ["calibration", "targeting", "ate", "crude", "learners", "baseline_table", "balance"]
    names += ["sensitivity", "predict", *(["dose_response"] if study.dose else ["means", "baseline_risk"])]
    tables = {name: getattr(fit, name)() for name in names}
    tables |= {
        "projection": fit.projection("x1"),
        "effect_curve": fit.effect_curve("x1"),
        "subgroups of x1": fit.subgroups("x1", bins=[0], level=0.9),
        "subgroups of effect": fit.subgroups("effect", bins=2),
        "predict new rows": fit.predict(new),
        "predict new rows by the forest": fit.predict(new, model="forest"),
    }
    if "site" in study.variables:
        tables["subgroups of site"] = fit.subgroups("site")
    if "risk_ratio" in tables["ate"].index:
        other = "difference" if fit.scale == "ratio" else "ratio"
        tables["risks"] = fit.risks()
        tables["subgroups on the other scale"] = fit.subgroups("x1 > 0", scale=other)
        tables["interactions on the other scale"] = fit.interactions(scale=other)
    if study.time is not None:
        tables |= {"survival": fit.survival(), "survival at 0.5": fit.survival([0.5])}
    return {
        "fit": members(fit, (*first.FIT, *FIT, "heterogeneity_detected")),
        "study": of_study(study),
        "scores": of_scores(fit.scores),
        "centering": of_centering(fit.centering),
        "tables": plain(tables),
    }


def of_fit(fit):
    """Return the numbers of a `Fit` or an `ArmsFit`."""
    if isinstance(fit, cfimp.ArmsFit):
        found = {
            "fit": members(fit, (*ARMS_FIT, "heterogeneity_detected")),
            "study": members(fit.study, ("formula", "n", "arms", "labels", "checksum")),
            "tables": plain({"means": fit.means(), "predict new rows": fit.predict(pd.DataFrame(NEW_ROWS))}),
            "arms": {arm: of_contrast(own) for arm, own in fit.items()},
        }
    else:
        found = of_contrast(fit)
    if fit.study.benefit is not None:
        found["policy"] = of_policy(fit.policy())
    caveats = [[caveat.code, caveat.level] for caveat in fit.caveats]
    return found | {"settings": members(fit.settings, first.SETTINGS), "caveats": caveats}


#: A loose part is described by the first word of its name. Pickled sentences are the user's own copy, so
#: here the wording counts too.
PARTS = {
    "study": of_study,
    "scores": of_scores,
    "centering": of_centering,
    "settings": lambda settings: members(settings, first.SETTINGS),
    "caveats": lambda caveats: [members(caveat, first.CAVEAT) for caveat in caveats],
    "summary": lambda summary: {"text": str(summary), "repr": repr(summary), "html": summary._repr_html_()},
    "policy": of_policy,
    "error": lambda error: {
        "text": str(error),
        "caught by": [
            kind.__name__ for kind in (cfimp.CfimpError, TypeError, KeyError) if isinstance(error, kind)
        ],
    },
}


def numbers(name, thing):
    """Return the plain values of what a file of this name holds."""
    if name.endswith("forest"):
        return first.of_forest(thing, {key: NEW_ROWS[key] for key in ("x1", "x2")} | {"site": [0, 1, 2]})
    if isinstance(thing, dict):
        return {key: PARTS[key.split()[0]](part) for key, part in thing.items()}
    return of_fit(thing)


def flat(values):
    return [leaf for value in values for leaf in (flat(value) if isinstance(value, list) else [value])]


def digest(values):
    """Two values, and what changes if any other changes or moves. Nothing cancels in the sums."""
    leaves, sums, others = flat(values), [0.0, 0.0], []
    for k, leaf in enumerate(leaves):
        if isinstance(leaf, int | float):
            sums[leaf < 0] += leaf * (1 + k / len(leaves))
        else:
            others.append([k, leaf])
    rest = {"n": len(values), "sums": plain(sums)}
    if others:
        rest["text"] = hashlib.sha256(json.dumps(others).encode()).hexdigest()[:12]
    return [values[0], values[-1], rest]


def abridged(value, released=None):
    """Replace long vectors by their digests. A table is first cut to the rows that it had when `released`."""
    if isinstance(value, dict):
        released = released if isinstance(released, dict) else {}
        if "index_names" in value:
            rows = released.get("rows", len(value["index"]))
            columns = {name: values[:rows] for name, values in value["columns"].items()}
            index = value["index"][:rows]
            value = value | {"index": index, "columns": columns, "rows": len(index)}
        return {
            key: own if key == "caveats" else abridged(own, released.get(key)) for key, own in value.items()
        }
    if isinstance(value, list) and len(value) > LONGEST and not isinstance(value[0], dict):
        return digest(value)
    return value


def open_file(name):
    if name.endswith(".cfimp"):
        return cfimp.load(DATA / name)
    with open(DATA / name, "rb") as file:
        return pickle.load(file)


def recorded(name):
    return json.loads((DATA / f"{name}.json").read_text(encoding="utf-8"))


def assert_recorded(found, name):
    """Compare the result of `numbers` with the record beside a file."""
    released = recorded(name)
    compare = first.assert_same_fit if "fit" in released else first.assert_same
    compare(abridged(found, released), released)
