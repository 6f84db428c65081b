"""From each earlier saved format to the next."""

from typing import Any

from cfimp.designs.first_release import first_release_kinds


def _from_format_1(document: dict[str, Any]) -> dict[str, Any]:
    study: dict[str, Any] = upgrade_study(document["study"]) | {"strata_names": [], "repeating_ids": []}
    study |= {"horizon": None, "surv_names": {}, "lookalikes": {}, "loss_predictors": []}
    study |= {"benefit": None, "treatment_type": "text", "arms": [], "scale": "difference"}
    study |= {"level_labels": {}, "dates": []}
    return (
        document
        | {"study": study}
        | dict.fromkeys(("scan", "effect_model", "unseen", "other_scale", "other_arms"))
    )


#: The step that leaves each format, in order.
STEPS = (_from_format_1,)


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    """Return a document in today's format."""
    for step in STEPS[document["version"] - 1 :]:
        document = step(document)
    return document


def upgrade_study(fields: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that a study of the first release lacks, whether it was saved or pickled."""
    return fields | first_release_kinds(fields) | {"subset": None, "first_release": True}
