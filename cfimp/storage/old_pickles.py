"""From the fields that releases 0.1.0 to 0.3.0 pickled, to the plain values that are pickled today.

The objects here are only bags of fields, and no method of theirs is called. A study's fields become a
document in the format of its own release, which the migrations then bring up to date.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cfimp.base.weighted import group_means
from cfimp.storage.row_labels import write_index

Fields = Mapping[str, Any]
#: The key in a saved fit of each class of outcome and of treatment.
KINDS = {
    **{name: name.lower() for name in ("Binary", "Continuous", "Rate", "Dose")},
    "RestrictedMean": "restricted_mean",
    "RiskByHorizon": "risk_by_horizon",
    "TwoArms": "two_arms",
    "OneOfSeveral": "one_of_several",
}


def _arrays(fields: Fields) -> dict[str, np.ndarray]:
    return {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}


def _entries(fields: Fields) -> dict[str, Any]:
    plain = (str, int, float, tuple, list, dict, type(None))
    return {name: value for name, value in fields.items() if isinstance(value, plain) and name != "columns"}


def _learners(scores: list[Fields]) -> list[list[Any]]:
    return [[score[key] for key in ("target", "learner", "r2", "weight")] for score in scores]


def _study(fields: Fields) -> Fields:
    if "design" in fields:
        kinds = vars(fields["design"])
        parts = {name: vars(fields[name]) for name in ("names", "sampling", "provenance")}
        parts |= {role: vars(kinds[role]) | {"kind": KINDS[type(kinds[role]).__name__]} for role in kinds}
        document = {name: _entries(part) for name, part in parts.items()} | _entries(fields)
        document |= {"version": 3, "edition": next(iter(parts["provenance"]["edition"]))}
        fields = {name: value for part in (*parts.values(), fields) for name, value in part.items()}
    else:
        document = {"version": 2 if "outcome_kind" in fields else 1, "study": _entries(fields)}
    document["columns"] = [(c.name, c.variable, c.levels, bool(c.ordered)) for c in fields["columns"]]
    document["index"] = write_index(fields["index"])
    return {"part": (document, _arrays(fields)), "index": fields["index"]}


def _with_centering(study: Any, settings: Any, centering: Any, method: str) -> tuple[Any, Any]:
    document, arrays = study.pickled
    entries = {"settings": vars(settings), "centering": method, "learners": _learners(centering.learners)}
    return document | entries, arrays | _arrays(vars(centering))


def results(old: Any) -> tuple[Any, Any]:
    """Return the results of release 0.1.0 in format 1. They lack the tests if those were never asked for."""
    (document, arrays), tests = (
        _with_centering(old.study, old.settings, old.centering, old.centering_name),
        old.sequential,
    )
    entries = {
        "split_frequency": old.split_frequency.tolist(),
        "importance": [(columns, *row) for columns, row in old.importances.values.items()],
        "forest_noise": old.importances.forest_noise,
        "verdict": tests and (tests.z, tests.p_value),
        "term_p": list(tests.term_p.items()) if tests else [],
        "debiased": old.debiased and [(columns, *row) for columns, row in old.debiased.items()],
        **{name: getattr(old, name) for name in ("shapley", "call", "versions")},
    }
    return document | entries, arrays | {"effects": old.effects} | (_arrays(vars(tests)) if tests else {})


def _scores(fields: Fields) -> Fields:
    """Add the scores themselves, which were computed from these fields when they were read."""
    found = {name: value for name, value in fields.items() if name not in ("data", "design")}
    found |= (
        {name: value for name, value in vars(fields["data"]).items() if name != "edition"}
        if "data" in fields
        else {}
    )
    y, w, w_hat, tau, weights = (found[name] for name in ("y", "w", "w_hat", "tau", "weights"))
    if "data" not in fields:
        chance = w_hat if found["known_propensity"] else w_hat.clip(0.01, 0.99)
        found["balancing"] = (
            (w - chance) / (chance * (1 - chance))
            if found["dose_variance"] is None
            else (w - w_hat)
            / found["dose_variance"].clip(0.04 * np.average((w - w_hat) ** 2, weights=weights))
        )
    n, strata = len(y), found.get("strata")
    usual: dict[str, Any] = {
        "presence": np.ones(n),
        "extrapolated": np.zeros((n, 2), bool),
        "target": "all",
        "doubt": 0.0,
    }
    even = weights if strata is None else np.where(np.bincount(strata)[strata] >= 50, weights, weights > 0)
    found = usual | {"contrasted": True, "stratum_weights": even} | found
    fitted = tau * (w - w_hat) * found["contrasted"]
    fitted = fitted if strata is None else fitted - group_means(fitted, strata, found["stratum_weights"])
    residual = (y - found["y_hat"] - fitted) * found["contrasted"]
    effect = found["presence"] * tau + found["balancing"] * residual
    renamed = {"membership": found["presence"], "extrapolation_sd": found["doubt"]}
    return found | renamed | {"effect": effect, "population": weights * found["presence"]}


def _policy(fields: Fields) -> Fields:
    usual = {"budget": None, "extrapolated": np.zeros(fields["_outcomes"].shape, bool)}
    return usual | {name.lstrip("_"): value for name, value in fields.items()}


def _validated(old: Any) -> Fields:
    copies = []
    for basis in (copy.basis for copy in (old.results, *old.results.copies)):
        nuisance, unseen = basis.nuisance, None
        document, arrays = _with_centering(basis.study, basis.settings, nuisance.centering, nuisance.method)
        if loss := nuisance.loss:
            cuts, relative = loss.hazards or (None, None)
            unseen = None if cuts is None else cuts.tolist(), _learners(loss.learners)
            arrays |= _arrays({"seen_chance": loss.chance, "log_hazards": relative})
        copies.append((document | {"unseen": unseen}, arrays))
    codes = {"SameRows": "same_rows", "OutsideRange": "outside_range"}
    facts = {codes[name]: vars(fact) for fact in old.facts if (name := type(fact).__name__) in codes}
    return vars(old) | {"copies": copies, "facts": facts, "index": old.results.basis.study.index}


AS_PLAIN: dict[str, Callable[[Fields], Fields]] = {
    "Study": _study,
    "Scores": _scores,
    "Policy": _policy,
    "Validation": lambda fields: {"contrasts": list(map(_validated, fields["_contrasts"]))},
}
