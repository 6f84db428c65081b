"""From results to the saved format, and back."""

import io
import os
from collections.abc import Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cfimp.base.errors import CfimpError
from cfimp.designs.scales import MAX_LOG_RATIO
from cfimp.effects.dose_response import DoseOutcomes
from cfimp.forest import Settings
from cfimp.importance.relearn import Importances, Shares
from cfimp.importance.scan import Scan
from cfimp.importance.sequential import Sequential
from cfimp.importance.verdict import Tests
from cfimp.learn.centering import Centering
from cfimp.legacy import current_document
from cfimp.results import Results
from cfimp.storage.archive import FORMAT_VERSION, damaged, pack, unpack
from cfimp.storage.effect_model import read_model, write_model
from cfimp.storage.fields import DOCUMENT, SETTINGS, read_learners, write_learners
from cfimp.storage.schema import conform, require_valid, valid_codes, valid_vector
from cfimp.storage.study import read_study, write_study
from cfimp.storage.unseen import read_unseen, write_unseen
from cfimp.study.study import Study


class Saved(NamedTuple):
    """The results of each of a file's ``contrasts``, and whether they were saved as one fit ``by_arm``."""

    contrasts: list[Results]
    by_arm: bool


def to_bytes(contrasts: Sequence[Results], name: str, by_arm: bool = False) -> bytes:
    """Return the saved form of results whose verdicts have been computed. Errors call it `name`.

    Of each contrast after the first, only the entries and arrays that differ from the first's are written.
    """
    (document, arrays), *others = map(_written, contrasts)
    entries, more = [], {}
    for k, (own_document, own_arrays) in enumerate(others):
        entries.append({key: value for key, value in own_document.items() if value != document[key]})
        entries[-1]["arrays"] = list(own_arrays)
        for key, array in own_arrays.items():
            if key not in arrays or not np.array_equal(array, arrays[key], equal_nan=True):
                more[f"arm{k}/{key}"] = array
    return pack(document | {"other_arms": entries if by_arm else None}, arrays | more, name)


def _written(results: Results) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    study, centering, tests, debiased = results.study, results.centering, results.sequential, results.debiased
    assert tests is not None and results.scan is not None
    model, learnt = (None, {}) if results.effect_model is None else write_model(results.effect_model)
    unseen, chances = (None, {}) if results.unseen is None else write_unseen(results.unseen)
    other, (entries, arrays) = results.other_scale, write_study(study)
    document = {
        **entries,
        "settings": {name: getattr(results.settings, name) for name in SETTINGS},
        "centering": results.centering_name,
        "learners": write_learners(centering.learners),
        "split_frequency": results.split_frequency.tolist(),
        "importance": [(columns, *row) for columns, row in results.importances.values.items()],
        "forest_noise": results.importances.forest_noise,
        "verdict": (tests.z, tests.p_value),
        "term_p": list(tests.term_p.items()),
        "debiased": None if debiased is None else [(columns, *row) for columns, row in debiased.items()],
        "shapley": results.shapley,
        "call": results.call,
        "versions": results.versions,
        "scan": (results.scan.p_value, results.scan.variables),
        "effect_model": model,
        "unseen": unseen,
        "other_scale": other and (other.scan.p_value, other.scan.variables, other.sequential),
    }
    arrays |= {name: getattr(centering, name) for name in ("y_hat", "w_hat", "w_variance", "differences")}
    arrays |= {"effects": results.effects, "held_out_effect": tests.held_out_effect, "fold": tests.fold}
    arrays |= learnt | chances | {"priority": results.priority, "around": results.around}
    arrays |= results.dose_outcomes._asdict() if results.dose_outcomes else {}
    return document, {key: array for key, array in arrays.items() if array is not None}


def from_file(path: str | os.PathLike[str]) -> Saved:
    """Load a saved fit of any format so far."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise CfimpError(f"There is no file {path}. Give the path of a fit written by save().")
    return _load(file, str(path))


def from_bytes(saved: bytes, name: str) -> Saved:
    """Load what `to_bytes` returned, in this or an earlier release."""
    return _load(io.BytesIO(saved), name)


def _load(source: Path | io.BytesIO, name: str) -> Saved:
    """Check every type, shape and cross-reference that later code relies on."""
    document, arrays = unpack(source, name)
    try:
        document = document if document["version"] == FORMAT_VERSION else current_document(document)
        parts = [(document, arrays)]
        for k, own in enumerate(conform(document["other_arms"], tuple[dict, ...] | None, "the arms") or ()):
            found = {
                key: arrays[f"arm{k}/{key}" if f"arm{k}/{key}" in arrays else key] for key in own["arrays"]
            }
            parts.append((document | own, found))
        contrasts = [_results(conform(own, DOCUMENT, "the document"), found) for own, found in parts]
        if by_arm := document["other_arms"] is not None:
            _check_arms([results.study for results in contrasts])
        return Saved(contrasts, by_arm)
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        raise damaged(name, error) from None


def _check_arms(studies: Sequence[Study]) -> None:
    first = studies[0]
    require_valid(first.design.treatment.levels and first.contrast, "arms")
    assert first.contrast
    wanted = [
        (level, first.contrast[1]) for level in first.design.treatment.levels if level != first.contrast[1]
    ]
    require_valid([study.contrast for study in studies] == wanted, "arms")
    for name in (
        "design.treatment.levels",
        "provenance.checksum",
        "n",
        "names",
        "scale",
        "design.outcome.kind",
    ):
        shared = attrgetter(name)
        require_valid(all(shared(study) == shared(first) for study in studies), "arms")


def _results(saved: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Results:
    study = read_study(saved, arrays)
    y_hat, w_hat, w_variance, effects = (
        valid_vector(arrays, x) for x in ("y_hat", "w_hat", "w_variance", "effects")
    )
    known = study.sampling.propensity if study.sampling.strata is None else None
    require_valid(known is None or np.array_equal(w_hat, known), "propensity")
    held_out, fold = valid_vector(arrays, "held_out_effect", missing=True), valid_vector(arrays, "fold")
    require_valid(fold.any() and np.array_equal(np.isnan(held_out), fold == 0), "folds")
    require_valid(np.ptp(effects) > 0 and len(saved["split_frequency"]) == study.names.n_modifiers, "forest")

    z, p_value = saved["verdict"]
    tests = Sequential(z, p_value, dict(saved["term_p"]), held_out, valid_codes(fold, study.n, "folds"))
    require_valid(all(0 <= p <= 1 for p in (p_value, *tests.term_p.values())), "p-values")
    rows = {columns: Shares(*row) for columns, *row in saved["importance"]}
    tested, debiased = set(study.tested_columns), None
    require_valid(tested <= rows.keys(), "importances")
    if saved["debiased"] is not None:
        debiased = {columns: (estimate, error) for columns, estimate, error in saved["debiased"]}
        require_valid(tested <= debiased.keys() & tests.term_p.keys(), "tests")
        require_valid(
            all(saved["shapley"][name].keys() == set(own) for name, own in study.names.groups.items()),
            "shares",
        )
        require_valid(
            study.edition.version == "0.1.0" or all(0 <= row[0] <= 1 for row in debiased.values()), "shares"
        )
    scan, model, priority = None if saved["scan"] is None else Scan(*saved["scan"]), None, None
    require_valid(study.edition.version == "0.1.0" or scan is not None, "tests")
    other = saved["other_scale"] and Tests(Scan(*saved["other_scale"][:2]), saved["other_scale"][2])
    require_valid(not other or 0 <= other.sequential <= 1, "p-values")
    for own in filter(None, (scan, other and other.scan)):
        require_valid(own.variables.keys() == study.variables.keys(), "tests")
        require_valid(all(0 <= p <= 1 for p in (own.p_value, *own.variables.values())), "p-values")
    differences, around = (
        valid_vector(arrays, x) if x in arrays else None for x in ("differences", "around")
    )
    require_valid(around is None or np.abs(around).max() <= MAX_LOG_RATIO, "ratios")
    require_valid((differences is None) == (not study.design.treatment.levels), "arms")
    require_valid(
        not study.design.treatment.levels or ((w_hat > 0) & (w_hat < 1) & (w_variance > 0)).all(),
        "propensity",
    )
    if saved["effect_model"] is not None:
        model = read_model(saved["effect_model"], arrays, study.categorical[: study.names.n_modifiers])
        if "priority" in arrays:
            priority = valid_vector(arrays, "priority", missing=True)
            require_valid(np.array_equal(np.isnan(priority), fold == 0), "folds")
    return Results(
        study=study,
        settings=Settings(**saved["settings"]),
        centering=Centering(y_hat, w_hat, w_variance, read_learners(saved["learners"]), differences),
        centering_name=saved["centering"],
        effects=effects,
        split_frequency=np.array(saved["split_frequency"]),
        importances=Importances(rows, saved["forest_noise"]),
        sequential=tests,
        debiased=debiased,
        shapley=saved["shapley"],
        call=saved["call"],
        versions=saved["versions"],
        scan=scan,
        effect_model=model,
        priority=priority,
        around=around,
        other_scale=other,
        dose_outcomes=DoseOutcomes(*(valid_vector(arrays, name) for name in DoseOutcomes._fields))
        if DoseOutcomes._fields[0] in arrays
        else None,
        unseen=read_unseen(saved["unseen"], arrays, study),
    )
