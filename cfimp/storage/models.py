"""A model without rows, in the container of a saved fit, and back. All of it is checked when it is read."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import NUMBER
from cfimp.columns.values import Column
from cfimp.designs.scales import SCALES
from cfimp.effects.portable import Asked, Comparison, Limits, Portable
from cfimp.formula.parser import parse_formula
from cfimp.learn.background import POINTS, Background
from cfimp.learn.boosting import LEAVES
from cfimp.learn.link_models import LinkModel
from cfimp.storage.archive import damaged, pack
from cfimp.storage.fields import NAMES, STUDY, Sizes, Texts
from cfimp.storage.migrations import model_from_1
from cfimp.storage.predictors import read_encoding, read_link_model, write_encoding, write_link_model
from cfimp.storage.schema import conform, require_valid
from cfimp.study.fingerprint import Fingerprint
from cfimp.study.parts import Names
from cfimp.study.ranges import Ranges

#: The entry that marks a model's file, and gives the version of its fields.
MARK, MODEL_VERSION = "model_version", 2
PREDICTORS = ("effect", "log_error", "baseline", "unsupported")
ASKED = {
    "adjust_only": Texts,
    "levels": Texts,
    "by_arm": bool,
    "scale": str,
    "horizon": float | None,
    "benefit": str | None,
    "is_risk": bool,
    "factor": float,
    "checksum": str,
    "version": str,
    "spreads": tuple[float, float] | None,
    "visit": str | None,
    "categories": Texts,
}
MODEL = {
    "names": NAMES,
    "columns": STUDY["columns"],
    "asked": ASKED,
    "rows": int,
    "digest": str,
    "grain": float,
    # The title, the share treated and the departure; and the names and sizes of the predictors.
    "comparisons": tuple[tuple[str, float, float, Texts, Sizes], ...],
}


def model_bytes(model: Portable, name: str) -> bytes:
    """Return the saved form. Errors call it `name`."""
    comparisons, arrays = [], write_encoding(model.encoding, "model")
    for k, one in enumerate(model.comparisons):
        predictors = {name: getattr(one, name) for name in PREDICTORS if getattr(one, name) is not None}
        _, sizes, more = write_link_model(LinkModel(one.link, list(predictors.values())), f"comparison{k}")
        comparisons.append((one.title, one.share, one.departure, list(predictors), sizes))
        arrays |= more
    document = {
        MARK: MODEL_VERSION,
        "names": {field: getattr(model.names, field) for field in NAMES},
        "columns": [(c.name, c.variable, c.levels, bool(c.ordered)) for c in model.names.columns],
        "asked": asdict(model.asked),
        "rows": model.fingerprint.rows,
        "digest": model.fingerprint.digest,
        "grain": model.fingerprint.grain,
        "comparisons": comparisons,
    }
    others = {name: np.array(getattr(model, name), float) for name in ("ranges", "background", "limits")}
    return pack(document, arrays | others | {"totals": model.fingerprint.totals}, name)


def read_portable(document: Mapping[str, Any], arrays: Mapping[str, Floats], name: str) -> Portable:
    """Return the model that `model_bytes` wrote."""
    if type(version := document[MARK]) is int and version > MODEL_VERSION:
        raise CfimpError(
            f"{name} is a model of version {version}, which is newer than this cfimp. Upgrade cfimp."
        )
    try:
        require_valid(version in (1, MODEL_VERSION), "version")
        return _read(conform(model_from_1(document) if version == 1 else document, MODEL), arrays)
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        raise damaged(name, error) from None


def _read(saved: Mapping[str, Any], arrays: Mapping[str, Floats]) -> Portable:
    names = Names(**saved["names"], columns=tuple(Column(*column) for column in saved["columns"]))
    asked, width = Asked(**saved["asked"]), len(names.columns)
    parse_formula(
        " | ".join([names.formula, *([" + ".join(asked.adjust_only)] if asked.adjust_only else [])])
    )
    places = sorted(j for columns in names.variables.values() for j in columns)
    require_valid(width and names.n_modifiers == width and set(places) == set(range(width)), "modifiers")
    require_valid(
        all(column.variable in names.variables and column.levels != () for column in names.columns), "levels"
    )
    require_valid(asked.scale in SCALES and asked.benefit in (None, "higher", "lower"), "question")
    require_valid(min(asked.spreads or [1]) > 0, "question")
    require_valid(asked.factor > 0 and (asked.horizon is None or asked.horizon > 0), "question")
    require_valid(
        len(saved["comparisons"]) == (len(set(asked.levels)) - 1 if asked.levels else 1) > 0, "arms"
    )
    require_valid(
        len(set(asked.levels)) == len(asked.levels) and (asked.by_arm or len(asked.levels) < 3), "arms"
    )
    require_valid(asked.levels or not asked.by_arm, "arms")
    require_valid(names.treatment_type != "number" or all(map(NUMBER.fullmatch, asked.levels)), "treatment")
    low, high, complete = arrays["ranges"].reshape(3, width)
    require_valid(np.isfinite([low, high]).all() and (low <= high).all(), "ranges")
    points, shares = arrays["background"].reshape(2, POINTS + 1, width)
    require_valid(
        not np.isinf(points).any() and (shares >= 0).all() and np.allclose(shares.sum(0), 1), "background"
    )
    limits = Limits(*arrays["limits"].reshape(len(Limits._fields)).tolist())
    require_valid(limits.low < limits.high and limits.largest > 0 and limits.degrees > 0, "limits")
    require_valid(
        saved["rows"] > 0 and 0 <= saved["grain"] < 1 and np.isfinite(arrays["totals"]).all(), "fingerprint"
    )
    comparisons = []
    for k, (title, share, departure, parts, sizes) in enumerate(saved["comparisons"]):
        require_valid(0 < share < 1 and departure >= 0 and set(parts) <= set(PREDICTORS), "comparison")
        link, predictors = read_link_model(LEAVES, sizes, arrays, f"comparison{k}", width)
        named: dict[str, Any] = {"baseline": None} | dict(zip(parts, predictors, strict=True))
        comparisons.append(Comparison(title, link=link, share=share, departure=departure, **named))
    categorical = np.array([column.levels is not None and not column.ordered for column in names.columns])
    return Portable(
        names,
        asked,
        read_encoding(arrays, "model", categorical),
        Ranges(low, high, complete > 0),
        Background(points, shares),
        Fingerprint(saved["rows"], saved["digest"], arrays["totals"], saved["grain"]),
        limits,
        comparisons,
    )
