"""One contrast's results as a document and arrays, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfimp.designs.scales import MAX_LOG_RATIO
from cfimp.effects.dose_response import DoseOutcomes
from cfimp.forest import Runner, Settings
from cfimp.importance.relearn import Importances, Shares
from cfimp.importance.risk import RiskTest
from cfimp.importance.scan import Scan
from cfimp.importance.sequential import Sequential
from cfimp.importance.verdict import Tests
from cfimp.learn.centering import Centering
from cfimp.results import Basis, Deferred, ForestFit, Inference, Nuisance, Results
from cfimp.storage.effect_model import read_baseline, read_model, write_baseline, write_model
from cfimp.storage.fields import CENTERING, SETTINGS, read_learners, write_learners
from cfimp.storage.ipcw import read_loss, write_loss
from cfimp.storage.schema import require_valid, valid_codes, valid_vector
from cfimp.storage.study import read_study, write_study
from cfimp.study.study import Study

Saved = Mapping[str, Any]
Arrays = Mapping[str, np.ndarray]


def write_results(results: Results) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the document and the arrays."""
    basis, deferred, inference = results.basis, results.deferred, results.inference
    centering, forest, tests, other = (
        basis.nuisance.centering,
        basis.forest,
        deferred.sequential,
        deferred.other_scale,
    )
    entries, arrays = write_study(basis.study)
    model, learnt = write_model(results.effect_model)
    baseline, means = write_baseline(results.baseline_model)
    loss, chances = (None, {}) if basis.nuisance.loss is None else write_loss(basis.nuisance.loss)
    document = {
        **entries,
        "settings": {name: getattr(basis.settings, name) for name in SETTINGS},
        "centering": basis.nuisance.method,
        "learners": write_learners(centering.learners),
        "split_frequency": forest.split_frequency.tolist(),
        "importance": [(columns, *row) for columns, row in results.importances.values.items()],
        "forest_noise": results.importances.forest_noise,
        "verdict": (tests.z, tests.p_value),
        "term_p": list(tests.term_p.items()),
        "term_scores": list(inference.term_scores.items()) if inference else [],
        "debiased": inference and [(columns, *row) for columns, row in inference.debiased.items()],
        "shapley": inference.shapley if inference else {},
        "call": results.call,
        "versions": results.versions,
        "scan": (deferred.scan.p_value, deferred.scan.variables),
        **model,
        **baseline,
        "uses_ensemble": results.uses_ensemble,
        "unseen": loss,
        "other_scale": other and (other.scan.p_value, other.scan.variables, other.sequential),
        "risk": deferred.risk,
    }
    arrays |= {name: getattr(centering, name) for name in CENTERING}
    arrays |= {"effects": forest.effects, "held_out_effect": tests.held_out_effect, "fold": tests.fold}
    arrays |= learnt | means | chances | {"around": forest.expansion_point}
    arrays |= {"priority": results.priority} if results.uses_ensemble else {}
    arrays |= deferred.dose_outcomes._asdict() if deferred.dose_outcomes else {}
    return document, {key: array for key, array in arrays.items() if array is not None}


def read_results(saved: Saved, arrays: Arrays, runner: Runner, index: pd.Index | None) -> Results:
    """Return the results, or raise ValueError. Any `index` replaces the saved row labels."""
    study = read_study(saved, arrays)
    if index is not None:
        study = replace(study, provenance=replace(study.provenance, index=index))
    basis = Basis(
        study, Settings(**saved["settings"]), _nuisance(saved, arrays, study), _forest(saved, arrays, study)
    )
    shares = {columns: Shares(*row) for columns, *row in saved["importance"]}
    require_valid(set(study.tested_columns) <= shares.keys(), "importances")
    sequential, (scan, other_scale) = _sequential(saved, arrays), _scans(saved, study)
    risk = {scale: RiskTest(*test) for scale, test in saved["risk"].items()}
    require_valid(all(0 < test.share < 1 for test in risk.values()), "tests")
    modifiers = study.categorical[: study.names.n_modifiers]
    baseline = saved["baseline"] and read_baseline(saved["baseline"], arrays, modifiers)
    doses = None
    if DoseOutcomes._fields[0] in arrays:
        doses = DoseOutcomes(*(valid_vector(arrays, name) for name in DoseOutcomes._fields))
    return Results(
        basis,
        Importances(shares, saved["forest_noise"]),
        None if saved["debiased"] is None else _inference(saved, arrays, study, sequential),
        Deferred(
            basis,
            runner,
            sequential=sequential,
            scan=scan,
            other_scale=other_scale,
            risk=risk,
            baseline=baseline,
            dose_outcomes=doses,
        ),
        saved["call"],
        saved["versions"],
    )


def _nuisance(saved: Saved, arrays: Arrays, study: Study) -> Nuisance:
    y_hat, w_hat, w_variance = (valid_vector(arrays, name) for name in ("y_hat", "w_hat", "w_variance"))
    known, by_arm = (
        study.sampling.propensity
        if study.sampling.strata is None and study.sampling.weights is None
        else None,
        bool(study.design.treatment.levels),
    )
    require_valid(known is None or np.array_equal(w_hat, known), "propensity")
    require_valid(("differences" in arrays) == by_arm, "arms")
    require_valid(not by_arm or ((w_hat > 0) & (w_hat < 1) & (w_variance > 0)).all(), "propensity")
    differences = valid_vector(arrays, "differences") if by_arm else None
    calibrated = valid_vector(arrays, "calibrated") if "calibrated" in arrays else None
    if calibrated is not None:
        received = np.where(study.w == 1, calibrated, 1 - calibrated)
        require_valid(
            ((received > 0) & (received <= 1)).all() and np.isin(study.w, (0, 1)).all(), "propensity"
        )
    common = arrays["common_overlap"].reshape(2, study.n) if "common_overlap" in arrays else None
    require_valid(common is None or ((common > 0) & (common <= 1)).all(), "propensity")
    in_means = valid_vector(arrays, "stratum_weights") if "stratum_weights" in arrays else None
    require_valid(in_means is None or (in_means > 0).all(), "weights")
    odds = valid_vector(arrays, "constant_odds") if "constant_odds" in arrays else None
    learners = read_learners(saved["learners"])
    centering = Centering(y_hat, w_hat, w_variance, learners, differences, calibrated, common, in_means, odds)
    return Nuisance.of(study, centering, saved["centering"], read_loss(saved["unseen"], arrays, study))


def _forest(saved: Saved, arrays: Arrays, study: Study) -> ForestFit:
    effects, splits = valid_vector(arrays, "effects"), np.array(saved["split_frequency"])
    require_valid(np.ptp(effects) > 0 and len(splits) == study.names.n_modifiers, "forest")
    point = valid_vector(arrays, "around") if "around" in arrays else None
    require_valid(point is None or np.abs(point).max() <= MAX_LOG_RATIO, "ratios")
    return ForestFit(effects, splits, point)


def _sequential(saved: Saved, arrays: Arrays) -> Sequential:
    held_out, fold = valid_vector(arrays, "held_out_effect", missing=True), valid_vector(arrays, "fold")
    require_valid(fold.any() and np.array_equal(np.isnan(held_out), fold == 0), "folds")
    (z, p_value), term_p = saved["verdict"], dict(saved["term_p"])
    require_valid(all(0 <= p <= 1 for p in (p_value, *term_p.values())), "p-values")
    return Sequential(z, p_value, term_p, held_out, valid_codes(fold, len(fold), "folds"))


def _scans(saved: Saved, study: Study) -> tuple[Scan | None, Tests | None]:
    """Return the scan, and the tests on the other scale."""
    scan = None if saved["scan"] is None else Scan(*saved["scan"])
    require_valid(scan is not None or _is_from_first_release(study), "tests")
    other = saved["other_scale"] and Tests(Scan(*saved["other_scale"][:2]), saved["other_scale"][2])
    require_valid(not other or 0 <= other.sequential <= 1, "p-values")
    for found in filter(None, (scan, other and other.scan)):
        require_valid(found.variables.keys() == study.variables.keys(), "tests")
        require_valid(all(0 <= p <= 1 for p in (found.p_value, *found.variables.values())), "p-values")
    return scan, other


def _inference(saved: Saved, arrays: Arrays, study: Study, tests: Sequential) -> Inference:
    debiased, shapley = (
        {columns: (share, error) for columns, share, error in saved["debiased"]},
        saved["shapley"],
    )
    require_valid(set(study.tested_columns) <= debiased.keys() & tests.term_p.keys(), "tests")
    require_valid(
        all(shapley[name].keys() == set(members) for name, members in study.names.groups.items()), "shares"
    )
    require_valid(
        _is_from_first_release(study) or all(0 <= row[0] <= 1 for row in debiased.values()), "shares"
    )
    model, priority = None, tests.held_out_effect
    if saved["effect_model"] is not None:
        model = read_model(saved, arrays, study.categorical[: study.names.n_modifiers])
    if saved["uses_ensemble"]:
        priority = valid_vector(arrays, "priority", missing=True)
        require_valid(model is not None and np.array_equal(np.isnan(priority), tests.fold == 0), "folds")
    scores = dict(saved["term_scores"])
    require_valid(all(0 <= p <= 1 for p in scores.values()), "p-values")
    return Inference(debiased, shapley, model, saved["uses_ensemble"], priority, scores)


def _is_from_first_release(study: Study) -> bool:
    """That release had no scan, and did not keep its debiased importances within 0 to 1."""
    return study.edition.version == "0.1.0"
