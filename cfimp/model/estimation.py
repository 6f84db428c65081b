"""From a checked study to its `Results`: the costly steps of a fit, in order."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, cached_property, partial
from importlib.metadata import version
from typing import Any

import numpy as np

from cfimp.base.arrays import Columns, Floats
from cfimp.designs.centred import Centred
from cfimp.designs.ipcw import LossModel
from cfimp.designs.scales import SCALES, other_scale
from cfimp.designs.several_arms import contrast_in
from cfimp.effects.dose_response import dose_outcomes
from cfimp.effects.ensemble import Ensemble
from cfimp.effects.model import EffectModel
from cfimp.effects.refinement import refine
from cfimp.effects.uncertainty import SIGNIFICANCE
from cfimp.forest import Runner, Sample, Settings, grow
from cfimp.importance import shapley
from cfimp.importance.debiased import debiased_importance
from cfimp.importance.parts import Parts
from cfimp.importance.relearn import Importances, drop_importance
from cfimp.importance.scan import Scan, scan
from cfimp.importance.verdict import Tests, averaged_tests
from cfimp.learn.arms import fit_arms
from cfimp.learn.centering import Centering, center, centering_methods
from cfimp.learn.covariates import Covariates
from cfimp.learn.mean_model import MeanModel
from cfimp.learn.methods import name_of
from cfimp.learn.treated import learns_strata
from cfimp.learn.unseen import reordered, with_pseudo_outcomes
from cfimp.results import Results, modifier_sample
from cfimp.study.study import Study
from cfimp.version import __version__

LIBRARIES = ("numpy", "pandas", "scipy", "scikit-learn", "statsmodels", "formulaic")


class Estimation:
    """Centres a study, grows its forests and, with `inference`, tests them and fits the effect model."""

    def __init__(
        self, study: Study, method: Any, inference: bool, settings: Settings, runner: Runner, call: str
    ) -> None:
        self._inference, self._settings, self._runner, self._call = inference, settings, runner, call
        self._sample, self._methods = modifier_sample(study), centering_methods(study, method)
        self._study, self._unseen = with_pseudo_outcomes(study, settings.seed, runner)
        whole = (
            Sample(study.X, study.categorical, study.sampling.weights, study.sampling.units)
            if study.names.adjust_only
            else None
        )
        self._means = MeanModel(whole or self._sample, settings, runner)

    def results(self) -> Results:
        """Return the results of a study with one contrast."""
        study = self._study
        # A method that the user chose for the outcome is kept, and so are the means of strata.
        recentre = name_of(self._methods["outcome"]) == "stack" and study.sampling.strata is None
        return self._contrast(study, center(study, self._methods, self._means), self._unseen, recentre)

    def against(self, reference: str) -> list[Results]:
        """Return the results of each other arm against the `reference`."""
        whole, results = self._study, []
        models = fit_arms(whole, self._methods, self._means)
        for level in (level for level in whole.design.treatment.levels if level != reference):
            study = contrast_in(whole, level, reference)
            unseen = self._unseen and reordered(self._unseen, whole, study)
            results.append(self._contrast(study, models.centering(study), unseen, False))
        return results

    @cached_property
    def _modifiers(self) -> Covariates:
        sample = self._sample
        return (
            Covariates.of(sample.X, sample.categorical)
            if self._study.names.adjust_only
            else self._means.covariates
        )

    def _contrast(
        self, study: Study, centering: Centering, unseen: LossModel | None, recentre: bool
    ) -> Results:
        sample, settings, runner = self._sample, self._settings, self._runner
        scale, differences = SCALES[study.scale], centering.apply(study)
        first = data = scale.centred(differences)
        scanned = around = None
        if scale.logged and (scanned := _scan(study, first, runner)).p_value < SIGNIFICANCE:
            learners = Ensemble(self._modifiers, np.zeros(study.n), settings.seed, runner)
            data = scale.centred(differences, around := refine(scale, differences, learners))
        forest = grow(sample, data.y_c, data.w_c, settings, runner, label="Causal forest")
        results = Results(
            study=study,
            settings=settings,
            centering=centering,
            centering_name=" and ".join(dict.fromkeys(map(name_of, self._methods.values()))),
            effects=forest.oob_prediction,
            split_frequency=forest.split_frequency,
            importances=Importances({}, np.nan),
            sequential=None,
            debiased=None,
            shapley={},
            call=self._call,
            versions=dict(_versions()),
            scan=scanned,
            unseen=unseen,
            around=around,
        )
        if not self._inference:
            importances, _ = drop_importance(
                sample, data, results.effects, study.tested_columns, settings, runner
            )
            return replace(results, importances=importances)
        (results, forest_lost, other_p), (scanned, other_scan, model, lost) = runner.both(
            partial(self._forests, results),
            partial(self._learners, results, recentre and not scale.logged),
            study.X.size,
        )
        data, tests, unit = replace(data, y_hat=model.y_hat), results.sequential, np.std(results.effects)
        assert tests is not None
        for own, part in lost.items():
            lost[own] = part + model.forest_weight * (unit * forest_lost[own].astype(float))
        ensemble = Ensemble(self._modifiers, results.effects, settings.seed, runner)
        papers = results.centering_name == "forest"  # the paper's method is kept throughout
        return replace(
            results,
            scan=scanned,
            other_scale=None if other_scan is None else Tests(other_scan, other_p),
            effect_model=model,
            debiased=debiased_importance(
                dict.fromkeys(study.tested_columns, model.held_out) | lost, data, model.held_out
            ),
            priority=None if papers else ensemble.in_sequence(data, tests.fold, tests.held_out_effect),
        )

    def _forests(
        self, results: Results, runner: Runner
    ) -> tuple[Results, Mapping[Columns, np.ndarray], float]:
        """Add the importances and their tests. Also return what each loses, and the other scale's p-value."""
        sample, settings, study, data = (
            self._sample,
            self._settings,
            results.study,
            results.forest_scores.data,
        )
        tested, first = study.tested_columns, results.scale.centred(results.data)
        plans = {name: shapley.plan(group, settings.seed) for name, group in study.names.groups.items()}
        coalitions = {part: study.columns_of(part) for plan in plans.values() for part in plan.subsets}
        dropped = [*tested, *coalitions.values()]
        importances, lost = drop_importance(
            sample, data, results.effects, dropped, settings, runner, set(tested)
        )
        worth = {part: importances.values[columns].importance for part, columns in coalitions.items()}
        refined, other = None if results.around is None else data, _on_other_scale(results)
        results = replace(
            results,
            importances=importances,
            shapley={name: plan.shares(worth) for name, plan in plans.items()},
            sequential=averaged_tests(sample, first, tested, settings, runner, refined),
        )
        return (
            results,
            lost,
            np.nan if other is None else averaged_tests(sample, other, [], settings, runner).p_value,
        )

    def _learners(
        self, results: Results, recentre: bool, runner: Runner
    ) -> tuple[Scan, Scan | None, EffectModel, dict[Columns, Floats]]:
        """Return the scans on both scales, the effect model, and what its learners lose without each term."""
        study, seed, scores = results.study, self._settings.seed, results.forest_scores
        scanned = results.scan or _scan(study, results.scale.centred(results.data), runner)
        other, baseline = _on_other_scale(results), self._means.on(runner) if recentre else None
        ensemble = Ensemble(self._modifiers, results.effects, seed, runner)
        model = ensemble.fit(scores.data, baseline, scores.design.outcome.bounds)
        parts = Parts(model, self._modifiers, replace(scores.data, y_hat=model.y_hat), seed)
        partial_sets = [
            own for own in dict.fromkeys(study.tested_columns) if len(own) < study.names.n_modifiers
        ]
        lost = dict(zip(partial_sets, runner.map(Parts.lost, parts, partial_sets), strict=True))
        return scanned, None if other is None else _scan(study, other, runner), model, lost


def with_tests(results: Results, runner: Runner) -> Results:
    """Run whichever of the verdict's two tests have not been run."""
    study, data = results.study, results.scale.centred(results.data)
    if results.sequential is None:
        tests = averaged_tests(modifier_sample(study), data, [], results.settings, runner)
        results = replace(results, sequential=tests)
    return results if results.scan is not None else replace(results, scan=_scan(study, data, runner))


def with_other_scale(results: Results, runner: Runner) -> Results:
    """Run the tests that a fit on the other scale would run, if there is one and they have not been run."""
    if results.other_scale is not None or (data := _on_other_scale(results)) is None:
        return results
    sequential = averaged_tests(modifier_sample(results.study), data, [], results.settings, runner)
    return replace(results, other_scale=Tests(_scan(results.study, data, runner), sequential.p_value))


def _on_other_scale(results: Results) -> Centred | None:
    scale = other_scale(results.study)
    return None if scale is None else scale.centred(results.data)


def _scan(study: Study, data: Centred, runner: Runner) -> Scan:
    return runner.map(_scan_of, study, [data])[0]


def _scan_of(study: Study, data: Centred) -> Scan:
    return scan(study.X, study.categorical, study.variables, data)


def with_dose_outcomes(results: Results, runner: Runner) -> Results:
    """Fit the models behind a dose's curve, if there is one and they have not been fitted."""
    scores = results.scores
    possible = scores.design.treatment.offers("dose response") and learns_strata(results.study)
    if results.dose_outcomes is not None or not possible:
        return results
    outcomes = dose_outcomes(results.study, results.data, results.settings.seed, runner)
    return replace(results, dose_outcomes=outcomes)


@cache
def _versions() -> dict[str, str]:
    own = {"cfimp": __version__, "python": platform.python_version()}
    return own | {library: version(library) for library in LIBRARIES}
