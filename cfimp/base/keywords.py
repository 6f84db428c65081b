"""What to say about a keyword that `fit` does not take."""

from collections.abc import Sequence

from cfimp.base.names import suggestion

_IN_FORMULA = "Name it in the formula: outcome ~ treatment | modifiers | adjust-only covariates."
_AUTOMATIC = "Leave it out: the kinds of outcome and treatment are read from their values."

#: The names that R (grf, glm, survey) and EconML use, by our keyword. Dots count as underscores.
OTHER_NAMES = {
    "trees": ("num_trees", "n_estimators", "ntree", "n_trees", "ntrees"),
    "cluster": ("clusters", "id", "ids", "cluster_id"),
    "weights": ("sample_weights", "sample_weight", "weight", "freq_weight"),
    "strata": ("stratum", "blocks", "block", "fixef", "fe"),
    "seed": ("random_state",),
    "threads": ("num_threads", "n_jobs", "nthreads"),
    "propensity": ("w_hat", "ps", "pscore", "propensity_score"),
    "min_node_size": ("min_samples_leaf", "nodesize"),
    "mtry": ("max_features",),
    "sample_fraction": ("max_samples",),
    "centering": ("centring", "model_y", "model_t"),
    "horizon": ("tau", "t_star", "time_horizon"),
    "measure": ("target",),
    "progress": ("verbose",),
    "reference": ("ref", "control", "baseline", "control_name"),
    "scale": ("link", "effect_scale"),
    "contrast": ("treatment_levels", "categories"),
}
NO_EQUIVALENT = {
    **dict.fromkeys(("family", "discrete_outcome", "discrete_treatment"), _AUTOMATIC),
    **dict.fromkeys(("x", "y", "w", "t", "outcome", "treatment", "covariates"), _IN_FORMULA),
    **dict.fromkeys(("honesty", "honest"), "Leave it out: the trees are always honest."),
    "y_hat": "Give a model as centering=, or use CausalForest, whose fit takes y_hat.",
    "na_action": "Rows that lack a covariate stay in. For those that lack the outcome, see missing_outcome=.",
}


def unknown_keyword(name: str, known: Sequence[str]) -> str:
    """Return the message for one keyword."""
    key = name.lower().replace(".", "_")
    ours = (
        key if key in known else next((ours for ours, theirs in OTHER_NAMES.items() if key in theirs), None)
    )
    hint = f"Use {ours}= instead." if ours else NO_EQUIVALENT.get(key) or suggestion(key, known)
    return f"fit() has no argument {name!r}. {hint}"
