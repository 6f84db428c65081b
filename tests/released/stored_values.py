"""The values that a saved or pickled thing stores, as plain JSON, and their comparison with a record."""

import hashlib
import json

import numpy as np
import pandas as pd

import cfimp

NEW_ROWS = {"x1": [-1.5, 0.1, 1.8], "x2": [0.3, -1.0, 1.2], "site": ["east", "north", "south"]}
LONGEST = 6  # a longer vector is abridged
STUDY = (
    *("formula", "outcome", "treatment", "contrast", "index", "n_read", "left_out", "variables", "terms"),
    *("strata_names", "subset", "labels", "notes", "y", "w", "X", "seen", "n"),
)
SETTINGS = ("trees", "seed", "min_node_size", "mtry", "sample_fraction", "honesty_fraction", "alpha")
SHARES = ["importance", "uncorrected", "bias", "split_frequency", "debiased"]


def plain(value):
    """Return a value as JSON holds it. Twelve digits are kept, and NaN and infinity become text."""
    if isinstance(value, pd.DataFrame):
        columns = {name: value[name].tolist() for name in value.columns}
        return plain({"index_names": list(value.index.names), "index": value.index, "columns": columns})
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.12g}") if np.isfinite(value) else str(value)
    return value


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


def abridged(value):
    if isinstance(value, dict):
        return {key: abridged(item) for key, item in value.items()}
    is_long = isinstance(value, list) and len(value) > LONGEST and not isinstance(value[0], dict)
    return digest(value) if is_long else value


def members(thing, names):
    return {name: getattr(thing, name) for name in names}


def by_row(table, columns):
    """The order of a table's rows is not stored."""
    return {str(label): dict(row) for label, row in table.filter(columns).iterrows()}


def of_fit(fit, new):
    return {
        "study": members(fit.study, STUDY),
        "settings": members(fit.settings, SETTINGS),
        "centering": members(fit.centering, ("y_hat", "w_hat", "w_variance")),
        "fit": members(fit, ("effects", "predicted_effects", "forest_noise", "call", "versions", "target")),
        "importance": by_row(fit.importance(), SHARES),
        "decomposition": by_row(fit.decomposition(), ["importance", "group_importance", "shapley"]),
        "learners": by_row(fit.learners(), ["r2", "weight"]),
        "sequential": fit.heterogeneity().loc["sequential", "estimate"],
        "predict": fit.predict(new)["estimate"],
        "predict by the forest": fit.predict(new, model="forest")["estimate"],
        "derived": {"ate": fit.ate().loc["all", ["estimate", "std_error"]]},
    }


def of_policy(policy, new):
    return members(policy, ("depth", "cost", "budget", "levels")) | {
        "rules": policy.rules,
        "own rows": policy.predict(),
        "new rows": policy.predict(new),
        "derived": {"value": by_row(policy.value(), ["estimate", "std_error"])},
    }


def of_validation(validation):
    return members(validation, ("n", "scale", "target")) | {
        "derived": {
            "verdict": validation.verdict,
            "calibration": by_row(validation.calibration(), ["estimate", "std_error"]),
            "groups": by_row(validation.groups(2), ["predicted", "estimate", "n"]),
        }
    }


def of_parts(parts):
    """Pickled sentences are the user's own copy, so their wording counts too."""
    summary = parts["summary"]
    return {
        "study": members(parts["study"], STUDY),
        "scores": members(parts["scores"], ("effect", "weights", "population", "tau", "y_hat", "w_hat")),
        "centering": members(parts["centering"], ("y_hat", "w_hat", "w_variance", "learners")),
        "settings": members(parts["settings"], SETTINGS),
        "caveats": [members(caveat, ("code", "level", "message", "prose")) for caveat in parts["caveats"]],
        "summary": {"text": str(summary), "repr": repr(summary), "html": summary._repr_html_()},
    }


def values_of(thing, new):
    if isinstance(thing, dict):
        return of_parts(thing) if "study" in thing else {k: values_of(one, new) for k, one in thing.items()}
    if isinstance(thing, cfimp.ArmsFit):
        return {arm: of_fit(fit, new) for arm, fit in thing.items()}
    if isinstance(thing, cfimp.Fit):
        return of_fit(thing, new)
    if isinstance(thing, cfimp.Policy):
        return of_policy(thing, new)
    if isinstance(thing, cfimp.Validation):
        return of_validation(thing)
    if isinstance(thing, cfimp.Model):
        return members(thing, ("formula", "variables", "n", "scale", "reference", "arms", "departure")) | {
            "predict": thing.predict(new)[["estimate", "std_error", "mean_treated", "mean_control"]],
            "explain": thing.explain(new),
        }
    found = members(thing, (*SETTINGS, "oob_prediction_", "split_frequency_", "feature_names_in_"))
    return found | {"predict": thing.predict(new[list(thing.feature_names_in_)])}


def stored(thing, new_rows):
    """Return a thing's record. What stands under "derived" is not stored, and may change with the methods."""
    return abridged(plain(values_of(thing, pd.DataFrame(new_rows))))
