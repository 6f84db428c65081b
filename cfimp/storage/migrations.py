"""From each format's document and arrays to those of the next.

A migration is given one comparison's results, or only some of their entries, such as the study's. It changes
no stored value, except to express it as the next format does. It calls no estimator, so none can break it.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Part(NamedTuple):
    """A ``document`` of plain values, with the ``version`` of its format, and its ``arrays``."""

    document: dict[str, Any]
    arrays: dict[str, np.ndarray]


def _from_1(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> Part:
    """Format 2 has kinds of outcome and treatment in place of flags, and many more designs."""
    study = document["study"]
    study = study | {
        "outcome_kind": "binary" if study["binary_outcome"] else "continuous",
        "treatment_kind": "dose" if study["dose"] else "two_arms",
        "first_release": True,
        "treatment_type": "text",
        "scale": "difference",
        **dict.fromkeys(("subset", "horizon", "benefit")),
        **{name: {} for name in ("surv_names", "level_labels")},
        **{name: [] for name in ("strata_names", "repeating_ids", "arms", "dates")},
    }
    return Part(
        document | {"study": study} | dict.fromkeys(("effect_model", "unseen", "other_scale")), arrays
    )


def _from_2(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> Part:
    """Format 3 divides the study into parts. Each takes from its entry the fields that it needs."""
    study = document["study"]
    treated, control = study["contrast"] or (None, None)
    entries = {
        "names": study,
        "sampling": study | {"survey_name": None, "prevalence": None},
        "provenance": study | {"copies": 1, "imputed": {}, "stacked_by": None},
        "outcome": {
            "kind": study["outcome_kind"],
            "event": study["outcome_event"],
            "horizon": study["horizon"],
            "names": study["surv_names"],
        },
        "treatment": {
            "kind": study["treatment_kind"],
            "treated": treated,
            "control": control,
            "levels": study["arms"],
        },
        "scale": study["scale"],
        "benefit": study["benefit"],
        "target": None,
        "edition": "0.1.0" if study["first_release"] else "0.2.0",
        # The paper's method was known by the name of the centring.
        "uses_ensemble": bool(document.get("effect_model")) and document["centering"] != "forest",
        "implied": [],
        "baseline": None,
    }
    return Part(document | entries, arrays)


def _from_3(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> Part:
    """Format 4 leaves out what needs no forest: most tests, and the errors of rows. It has more designs."""
    other, model = document.get("other_scale"), document.get("effect_model")
    known, faults = document["provenance"], []
    if known["stacked_by"]:
        faults.append(
            f"{known['stacked_by']!r} seems to number imputed copies, which were not pooled. Fit again."
        )
    elif known["repeating_ids"]:
        faults.append(
            f"Rows with the same {known['repeating_ids'][0]!r} were taken as independent. Fit again."
        )
    matched = True if "constant_odds" in arrays else None
    document = document | {
        "other_p": other and other[2],
        "across": False,
        "member": None,
        "uptake": None,
        "is_unmended": True,
        "predicts_everyone": True,  # stored predictions must come back, whatever their support
        "target": document["target"] or "all",
        "is_named": True,
        "names": document["names"] | {"missing": {}},
        "sampling": document["sampling"]
        | {"id_name": None, "frequency_name": None, "matched": matched, "site_levels": {}},
        "provenance": known | {"warnings": [*known["warnings"], *faults]},
    }
    if model:  # its last predictor served the errors
        forest_weight, leaves, (*sizes, _), learners = model
        document["effect_model"] = [forest_weight, leaves, sizes, learners]
        kept, whole = np.sum(sizes, axis=0), np.sum(model[2], axis=0)
        for name, at in {"factors": 0, "coefficients": 0, "limits": 0, "splits": 1, "values": 1}.items():
            values = arrays[f"model_{name}"]
            arrays = arrays | {f"model_{name}": values[: len(values) * kept[at] // max(whole[at], 1)]}
    if document["edition"] == "0.1.0" and document.get("debiased"):
        document["debiased"] = [
            [at, share, _angle_error(share, error)] for at, share, error in document["debiased"]
        ]
    if document["edition"] == "0.2.0" and {"weights", "strata"} <= arrays.keys():
        # The models were fitted with unweighted means in strata of under 50 rows.
        _, strata, sizes = np.unique(arrays["strata"], return_inverse=True, return_counts=True)
        arrays = arrays | {"stratum_weights": np.where(sizes[strata] >= 50, arrays["weights"], 1.0)}
    return Part(document, arrays)


def _angle_error(share: float, error: float) -> float:
    """From the error of a share to that of its angle, such that the 95% interval is no shorter."""
    low, angle, high = np.arcsin(np.sqrt(np.clip(share + 1.96 * error * np.array([-1, 0, 1]), 0, 1)))
    return float(np.sin(max(angle - low, high - angle)) / 1.96)


MIGRATIONS: list[Callable[[dict[str, Any], dict[str, np.ndarray]], Part]] = [_from_1, _from_2, _from_3]
FORMAT_VERSION = len(MIGRATIONS) + 1


def migrated(document: dict[str, Any], arrays: dict[str, np.ndarray]) -> Part:
    """Return a part of any format in today's."""
    for migration in MIGRATIONS[document["version"] - 1 :]:
        document, arrays = migration(document, arrays)
    return Part(document | {"version": FORMAT_VERSION}, arrays)


def model_from_1(document: Mapping[str, Any]) -> dict[str, Any]:
    """A model's format 2 names its predictors, since it may have one more, and knows more of its study."""
    parts = ["effect", "log_error", "baseline"]
    comparisons = [[*rest, parts[: len(sizes)], sizes] for *rest, sizes in document["comparisons"]]
    asked = document["asked"] | {"spreads": None, "visit": None, "categories": []}
    more = {"names": document["names"] | {"missing": {}}, "asked": asked}
    return {**document, **more, "comparisons": comparisons, "grain": 0.0}
