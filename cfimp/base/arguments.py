"""Checks on the keywords and the numbers that users give to a public call."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

from cfimp.base.errors import CfimpError, Mistakes, UnknownKeyword
from cfimp.base.names import suggestion

P = ParamSpec("P")
R = TypeVar("R")
C = TypeVar("C", bound=type)

_IN_FORMULA = "Name it in the formula: outcome ~ treatment | modifiers | adjust-only covariates."
_AUTOMATIC = "Leave it out: the kinds of outcome and treatment are read from their values."

#: The names that R (grf, glm, survey) and EconML use, by our keyword. Dots count as underscores.
OTHER_NAMES = {
    "trees": ("num_trees", "n_estimators", "ntree", "n_trees", "ntrees"),
    "cluster": ("clusters", "ids", "cluster_id"),
    "weights": ("sample_weights", "sample_weight", "weight"),
    "frequency": ("freq_weight", "freq", "fweight"),
    "missing": ("na_values", "na_strings"),
    "strata": ("stratum", "blocks", "block", "fixef", "fe"),
    "seed": ("random_state",),
    "threads": ("num_threads", "n_jobs", "nthreads"),
    "propensity": ("w_hat", "ps", "pscore", "propensity_score"),
    "min_node_size": ("min_samples_leaf", "nodesize"),
    "mtry": ("max_features",),
    "sample_fraction": ("max_samples",),
    "centering": ("centring", "model_y", "model_t"),
    "horizon": ("tau", "t_star", "time_horizon"),
    "target": ("estimand", "target_sample", "population", "target_units"),
    "progress": ("verbose",),
    "reference": ("ref", "control", "baseline", "control_name"),
    "scale": ("link", "effect_scale"),
    "contrast": ("treatment_levels", "categories"),
}
#: What to do in place of a keyword of theirs that `cfimp.fit` has no use for.
NO_EQUIVALENT = {
    **dict.fromkeys(("family", "discrete_outcome", "discrete_treatment"), _AUTOMATIC),
    **dict.fromkeys(("x", "y", "w", "t", "outcome", "treatment", "covariates"), _IN_FORMULA),
    **dict.fromkeys(("honesty", "honest"), "Leave it out: the trees are always honest."),
    "y_hat": "Give a model as centering=, or use CausalForest, whose fit takes y_hat.",
    "na_action": "Rows that lack a covariate stay in. For those that lack the outcome, see missing_outcome=.",
}


def unknown_keyword(call: str, name: str, known: Sequence[str]) -> str:
    """Return the message for one keyword of a call that takes the `known` ones."""
    key = name.lower().replace(".", "_")
    ours = next((ours for ours in known if key == ours or key in OTHER_NAMES.get(ours, ())), None)
    if ours:
        hint = f"Use {ours}= instead."
    elif "formula" in known and key in NO_EQUIVALENT:
        hint = NO_EQUIVALENT[key]
    else:
        hint = suggestion(key, known) or "It takes none."
    return f"{call}() has no argument {name!r}. {hint}"


def checks_keywords(function: Callable[P, R], further: Sequence[str] = ()) -> Callable[P, R]:
    """Make a function answer each unknown keyword with the nearest of its own, or of some `further` ones."""
    parameters = inspect.signature(function).parameters.values()
    known = [
        *(one.name for one in parameters if one.name != "self" and one.kind != one.VAR_KEYWORD),
        *further,
    ]

    @functools.wraps(function)
    def checked(*arguments: P.args, **options: P.kwargs) -> R:
        mistakes = Mistakes()
        for name in options:
            if name not in known:
                call = type(arguments[0]).__name__ if function.__name__ == "__init__" else function.__name__
                mistakes.add(unknown_keyword(call, name, known), UnknownKeyword)
        mistakes.raise_any()
        return function(*arguments, **options)

    return checked


def takes_also(*further: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Return `checks_keywords`, for a function that gathers some `further` keywords."""
    return lambda function: checks_keywords(function, further)


def methods_check_keywords(kind: C) -> C:
    """Apply `checks_keywords` to each public method that a class defines."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(kind, name, checks_keywords(member))
    return kind


def is_number(value: object) -> bool:
    """Say whether an argument is a finite number, and no boolean."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_whole(value: Any) -> bool:
    """Say whether an argument is a whole number. It may be a float, as R's numbers are."""
    if isinstance(value, Integral):
        return not isinstance(value, bool)
    return is_number(value) and value == int(value)


def whole_number(name: str, value: Any, lowest: int, highest: int) -> int:
    """Return `value` as an int, or say what the argument `name` must be."""
    if not is_whole(value) or not lowest <= int(value) <= highest:
        raise CfimpError(f"`{name}` must be a whole number from {lowest} to {highest:,}, not {value!r}.")
    return int(value)
