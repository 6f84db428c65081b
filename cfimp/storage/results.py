"""One contrast's results as a document and arrays, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cfimp.designs.scales import MAX_LOG_RATIO
from cfimp.effects.dose_response import DoseOutcomes
from cfimp.forest import Runner, Settings
from cfimp.importance.drop_and_relearn import Importances, Shares
from cfimp.importance.sequential import Sequential
from cfimp.learn.centering import Centering
from cfimp.results import Basis, Deferred, ForestFit, Inference, Nuisance, Results
from cfimp.storage.fields import CENTERING, NUISANCE, RESULTS, SETTINGS, read_learners, write_learners
from cfimp.storage.migrations import Part
from cfimp.storage.predictors import (
    read_baseline,
    read_loss,
    read_model,
    write_baseline,
    write_loss,
    write_model,
)
from cfimp.storage.schema import conform, require_valid, valid_codes, valid_vector
from cfimp.storage.study import read_study, write_study
from cfimp.storage.unmended import with_faults
from cfimp.study.study import Study

Saved = Mapping[str, Any]
Arrays = Mapping[str, np.ndarray]


def write_nuisance(basis: Basis) -> Part:
    """Return a study with its settings and its nuisance models."""
    nuisance, (entries, arrays) = basis.nuisance, write_study(basis.study)
    loss, chances = (None, {}) if nuisance.loss is None else write_loss(nuisance.loss)
    entries |= {
        "settings": {name: getattr(basis.settings, name) for name in SETTINGS},
        "centering": nuisance.method,
        "across": nuisance.centering.across,
        "learners": write_learners(nuisance.centering.learners),
        "unseen": loss,
    }
    arrays |= {name: array for name in CENTERING if (array := getattr(nuisance.centering, name)) is not None}
    return Part(entries, arrays | chances)


def read_nuisance(
    document: Saved, arrays: Arrays, index: pd.Index | None
) -> tuple[Study, Settings, Nuisance]:
    """Return those, or raise ValueError. Any `index` replaces the saved row labels."""
    saved, study = conform(document, NUISANCE), read_study(document, arrays, index)
    return study, Settings(**saved["settings"]), _nuisance(saved, arrays, study)


def write_results(results: Results) -> Part:
    """Return the document and the arrays."""
    forest, deferred, inference = results.basis.forest, results.deferred, results.inference
    (entries, arrays), tests = write_nuisance(results.basis), deferred.sequential
    model, learnt = write_model(results.effect_model)
    baseline, means = write_baseline(results.baseline_model)
    document = {
        **entries,
        "split_frequency": forest.split_frequency.tolist(),
        "importance": [(columns, *row) for columns, row in results.importances.values.items()],
        "forest_noise": results.importances.forest_noise,
        "verdict": (tests.z, tests.p_value),
        "term_p": list(tests.term_p.items()),
        "debiased": inference and [(columns, *row) for columns, row in inference.debiased.items()],
        "shapley": inference.shapley if inference else {},
        "call": results.call,
        "versions": results.versions,
        **model,
        **baseline,
        "uses_ensemble": results.uses_ensemble,
        "other_p": deferred.other_p,
    }
    arrays |= {"effects": forest.effects, "held_out_effect": tests.held_out_effect, "fold": tests.fold}
    arrays |= learnt | means | ({} if forest.expansion_point is None else {"around": forest.expansion_point})
    arrays |= {"priority": results.priority} if results.uses_ensemble else {}
    arrays |= deferred.dose_outcomes._asdict() if deferred.dose_outcomes else {}
    return Part(document, arrays)


def read_results(document: Saved, arrays: Arrays, runner: Runner, index: pd.Index | None) -> Results:
    """Return the results, or raise ValueError. Any `index` replaces the saved row labels."""
    saved, (study, settings, nuisance) = (
        conform(document, RESULTS),
        read_nuisance(document, arrays, index),
    )
    if document.get("is_unmended"):
        study = with_faults(study, nuisance)
    basis = Basis(study, settings, nuisance, _forest(saved, arrays, study))
    shares = {columns: Shares(*row) for columns, *row in saved["importance"]}
    require_valid(set(study.tested_columns) <= shares.keys(), "importances")
    require_valid(0 <= (saved["other_p"] or 0) <= 1, "p-values")
    sequential, modifiers = (
        saved["verdict"] and _sequential(saved, arrays),
        study.categorical[: study.names.n_modifiers],
    )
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
            other_p=saved["other_p"],
            baseline_model=saved["baseline"] and read_baseline(saved["baseline"], arrays, modifiers),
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
    odds, curve = (
        valid_vector(arrays, name) if name in arrays else None for name in ("constant_odds", "curve")
    )
    learners = read_learners(saved["learners"])
    centering = Centering(
        y_hat,
        w_hat,
        w_variance,
        learners,
        differences,
        calibrated,
        common,
        in_means,
        odds,
        curve,
        saved["across"],
        *(valid_vector(arrays, name) for name in ("taken_hat", "uptake") if study.uptake),
    )
    require_valid(centering.uptake is None or (centering.uptake > 0).all(), "uptake")
    return Nuisance.of(study, centering, saved["centering"], read_loss(saved["unseen"], arrays, study))


def _forest(saved: Saved, arrays: Arrays, study: Study) -> ForestFit:
    effects, splits = valid_vector(arrays, "effects"), np.array(saved["split_frequency"])
    require_valid(np.ptp(effects) > 0 and len(splits) == study.names.n_modifiers, "forest")
    point = valid_vector(arrays, "around") if "around" in arrays else None
    require_valid(point is None or study.uptake or np.abs(point).max() <= MAX_LOG_RATIO, "ratios")
    return ForestFit(effects, splits, point)


def _sequential(saved: Saved, arrays: Arrays) -> Sequential:
    held_out, fold = valid_vector(arrays, "held_out_effect", missing=True), valid_vector(arrays, "fold")
    require_valid(fold.any() and np.array_equal(np.isnan(held_out), fold == 0), "folds")
    (z, p_value), term_p = saved["verdict"], dict(saved["term_p"])
    require_valid(all(0 <= p <= 1 for p in (p_value, *term_p.values())), "p-values")
    return Sequential(z, p_value, term_p, held_out, valid_codes(fold, len(fold), "folds"))


def _inference(saved: Saved, arrays: Arrays, study: Study, tests: Sequential | None) -> Inference:
    if tests is None:
        raise ValueError("it lacks the tests")
    debiased, shapley = (
        {columns: (share, error) for columns, share, error in saved["debiased"]},
        saved["shapley"],
    )
    require_valid(set(study.tested_columns) <= debiased.keys() & tests.term_p.keys(), "tests")
    require_valid(
        all(shapley[name].keys() == set(members) for name, members in study.names.groups.items()), "shares"
    )
    model, priority = None, tests.held_out_effect
    if saved["effect_model"] is not None:
        model = read_model(saved, arrays, study)
    if saved["uses_ensemble"]:
        priority = valid_vector(arrays, "priority", missing=True)
        require_valid(model is not None and np.array_equal(np.isnan(priority), tests.fold == 0), "folds")
    return Inference(debiased, shapley, model, saved["uses_ensemble"], priority)
