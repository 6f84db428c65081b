"""What a pickle holds: the saved format, or plain values and arrays. It names one function, `unpickle`.

A fit's context is left behind, since it may hold functions, and so are the threads, which are this machine's.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from cfimp.checks.second_study import OutsideRange, SameRows, study_facts
from cfimp.effects.rules import Condition, Rule
from cfimp.forest import Runner
from cfimp.learn.centering import Centering
from cfimp.model.family import ArmsFit, Fits
from cfimp.model.fit import Fit
from cfimp.model.loading import opened
from cfimp.model.policy import Policy
from cfimp.model.portable import Model
from cfimp.model.validation import Validation
from cfimp.results import Basis, ForestFit
from cfimp.results.validated import Sites, Validated, recalibrated_results
from cfimp.storage import old_pickles
from cfimp.storage.migrations import FORMAT_VERSION, migrated
from cfimp.storage.models import model_bytes
from cfimp.storage.results import read_nuisance, read_results, write_nuisance
from cfimp.storage.row_labels import survives
from cfimp.storage.saving import from_bytes, to_bytes
from cfimp.storage.study import read_study, write_study
from cfimp.study.scores import Scores
from cfimp.study.study import Study

Plain = Mapping[str, Any]
#: The arrays of the centred data that depend on more than the study and its centring.
WEIGHTING = ("weights", "membership", "propensity", "balancing", "extrapolated", "target")
SCORES = (
    "effect",
    "population",
    "y",
    "w",
    "y_hat",
    "w_hat",
    "w_variance",
    "stratum_weights",
    "tau",
    "extrapolation_sd",
)
POLICY = ("study", "scores", "context", "columns", "effects", "outcomes", "loadings", "extrapolated")
FACTS = {"same_rows": SameRows, "outside_range": OutsideRange}


class Arrays:
    """What `Fit.scores` is once it has been pickled: its arrays, as attributes."""

    def __init__(self, arrays: Plain) -> None:
        vars(self).update(arrays)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return unpickle, ("Scores", vars(self))


def reduced(thing: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """Return what ``__reduce__`` does."""
    kind, write = next((kind, write) for kind, (write, _) in KINDS.items() if isinstance(thing, kind))
    return unpickle, (kind.__name__, write(thing))


def unpickle(kind: str, plain: Plain) -> Any:
    """Return the thing that was pickled."""
    return next(read for known, (_, read) in KINDS.items() if known.__name__ == kind)(plain)


def unpickle_fit(saved: bytes, index: pd.Index | None) -> Fit | ArmsFit | Fits | Model:
    """Return a fit or a model from the contents of its file. Any `index` replaces its row labels."""
    runner = Runner()
    return opened(from_bytes(saved, "The pickled fit", runner, index), runner)


def fit_of_results(results: Any) -> Fit:
    """Return the fit that release 0.1.0 pickled as its results."""
    return Fit(read_results(*_current(old_pickles.results(results)), Runner(), results.study.index))


def from_fields(kind: str, fields: dict[str, Any]) -> Any:
    """Return the thing whose fields an earlier release pickled."""
    plain = old_pickles.AS_PLAIN[kind](fields)
    thing = unpickle(kind, plain)
    if kind == "Study":  # whatever holds it is unpickled next, and adds its own entries to these
        vars(thing)["pickled"] = plain["part"]
    return thing


unpickle.__module__, unpickle.__qualname__ = "cfimp", "_unpickle"  # pickles hold this name for good


def _part(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Any, ...]:
    return document | {"version": FORMAT_VERSION}, arrays


def _current(part: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    document, arrays = part
    return migrated(json.loads(json.dumps(document)), arrays)


def _write_fit(fit: Fit | ArmsFit | Fits) -> Plain:
    """Row labels go beside the saved format, if it turns them into text."""
    index = fit.study.index
    return {"saved": to_bytes(fit._saved, "the pickled fit"), "index": None if survives(index) else index}


def _write_policy(policy: Policy) -> Plain:
    def nested(rule: Rule) -> tuple[Any, ...]:
        return rule.arm, rule.condition and tuple(rule.condition), tuple(map(nested, rule.branches))

    options = {name: getattr(policy, name) for name in ("depth", "cost", "budget", "levels", "recommended")}
    return options | {name: getattr(policy, f"_{name}") for name in POLICY} | {"tree": nested(policy.tree)}


def _read_policy(plain: Plain) -> Policy:
    def rule(arm: int, condition: Any, branches: Any) -> Rule:
        return Rule(arm, condition and Condition(*condition), tuple(rule(*branch) for branch in branches))

    study, kept, policy = plain["study"], plain["scores"], object.__new__(Policy)
    centering = Centering(kept.y_hat, kept.w_hat, kept.w_variance, [], stratum_weights=kept.stratum_weights)
    data = replace(centering.apply(study), **{name: getattr(kept, name) for name in WEIGHTING})
    vars(policy).update({f"_{name}": plain[name] for name in POLICY})
    vars(policy).update({name: plain[name] for name in ("depth", "cost", "budget", "levels")})
    policy._scores, policy.tree = (
        Scores(study.design, data, kept.tau, extrapolation_sd=kept.extrapolation_sd),
        rule(*plain["tree"]),
    )
    # An earlier release did not pickle its findings, and recommended a rule by its gain alone.
    policy.recommended = policy._gains if (known := plain.get("recommended")) is None else known
    return policy


def _write_validated(tested: Validated) -> Plain:
    return {
        "copies": [_part(*write_nuisance(copy.basis)) for copy in tested.results.each],
        "index": tested.study.index,
        "facts": {fact.code: asdict(fact) for fact in tested.facts if type(fact) in FACTS.values()},
        "sites": tested.sites and tuple(tested.sites),
        **{name: getattr(tested, name) for name in ("predicted", "origin", "modelled_rows", "inflation")},
    }


def _read_validated(plain: Plain) -> Validated:
    sites, predicted = plain["sites"] and Sites(*plain["sites"]), plain["predicted"]
    none = ForestFit(np.zeros(len(plain["index"])), np.empty(0), None)
    bases = [Basis(*read_nuisance(*_current(part), plain["index"]), none) for part in plain["copies"]]
    results = recalibrated_results(
        bases, predicted, sites.codes if sites else np.zeros(len(none.effects), int)
    )
    facts = [FACTS[code](**fields) for code, fields in plain["facts"].items()] + study_facts(results)
    return Validated(
        results, predicted, plain["origin"], plain["modelled_rows"], facts, sites, plain["inflation"]
    )


#: How each class is written as plain values, and read from them.
KINDS: dict[type, tuple[Callable[[Any], Plain], Callable[[Any], Any]]] = {
    **dict.fromkeys((Fit, ArmsFit, Fits), (_write_fit, lambda plain: unpickle_fit(**plain))),
    Model: (
        lambda model: {"saved": model_bytes(model._portable, "The model")},
        lambda plain: unpickle_fit(plain["saved"], None),
    ),
    Study: (
        lambda study: {"part": _part(*write_study(study)), "index": study.index},
        lambda plain: read_study(*_current(plain["part"]), plain["index"]),
    ),
    Scores: (lambda scores: {name: getattr(scores, name) for name in (*SCORES, *WEIGHTING)}, Arrays),
    Policy: (_write_policy, _read_policy),
    Validation: (
        lambda validation: {"contrasts": list(map(_write_validated, validation._contrasts))},
        lambda plain: Validation(list(map(_read_validated, plain["contrasts"]))),
    ),
}
