"""From a checked study to its `Results`: the costly steps of a fit, in order."""

import platform
from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any

import numpy as np

from cfimp.arrays import Columns, Floats
from cfimp.designs.centred import Centred
from cfimp.designs.scales import SCALES, other_scale
from cfimp.designs.several_arms import contrast_in
from cfimp.effects.dose_response import dose_outcomes
from cfimp.effects.ensemble import Ensemble
from cfimp.effects.refinement import refine
from cfimp.effects.uncertainty import SIGNIFICANCE
from cfimp.forest import Runner, Sample, Settings, grow
from cfimp.importance import shapley
from cfimp.importance.debiased import debiased_importance
from cfimp.importance.parts import Parts
from cfimp.importance.relearn import drop_importance
from cfimp.importance.scan import Scan, scan
from cfimp.importance.verdict import Tests, averaged_tests
from cfimp.learn.arms import fit_arms
from cfimp.learn.centering import Centering, center, centering_methods
from cfimp.learn.covariates import Covariates
from cfimp.learn.mean_model import MeanModel
from cfimp.learn.methods import name_of
from cfimp.learn.treated import learns_strata
from cfimp.learn.unseen import Unseen, adjust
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
        self._study, self._unseen = adjust(study, settings.seed, runner.threads)
        whole = Sample(study.X, study.categorical, study.weights, study.units) if study.adjust_only else None
        self._means = MeanModel(whole or self._sample, settings, runner)

    def results(self) -> Results:
        """Return the results of a study with one contrast."""
        study = self._study
        # A method that the user chose for the outcome is kept, and so are the means of strata.
        recentre = name_of(self._methods["outcome"]) == "stack" and study.strata is None
        return self._contrast(study, center(study, self._methods, self._means), self._unseen, recentre)

    def against(self, reference: str) -> list[Results]:
        """Return the results of each other arm against the `reference`."""
        whole, results = self._study, []
        models = fit_arms(whole, self._methods, self._means)
        for level in (level for level in whole.arms if level != reference):
            study = contrast_in(whole, level, reference)
            unseen = self._unseen and self._unseen.reordered(whole, study)
            results.append(self._contrast(study, models.centering(study), unseen, False))
        return results

    @cached_property
    def _modifiers(self) -> Covariates:
        sample = self._sample
        return (
            Covariates.of(sample.X, sample.categorical) if self._study.adjust_only else self._means.covariates
        )

    def _contrast(self, study: Study, centering: Centering, unseen: Unseen | None, recentre: bool) -> Results:
        sample, settings, runner, inference = self._sample, self._settings, self._runner, self._inference
        scale, differences = SCALES[study.scale], centering.apply(study)
        first = data = scale.centred(differences)
        scanned = around = None
        if scale.logged and (scanned := _scan(study, first)).p_value < SIGNIFICANCE:
            learners = Ensemble(self._modifiers, np.zeros(study.n), settings.seed, runner.threads)
            data = scale.centred(differences, around := refine(scale, differences, learners))
        forest = grow(sample, data.y_c, data.w_c, settings, runner, label="Causal forest")
        tau, tested = forest.oob_prediction, study.tested_columns
        plans = {
            name: shapley.plan(group, settings.seed) for name, group in study.groups.items() if inference
        }
        coalitions = {part: study.columns_of(part) for plan in plans.values() for part in plan.subsets}
        importances, lost = drop_importance(
            sample,
            data,
            tau,
            [*tested, *coalitions.values()],
            settings,
            runner,
            set(tested) if inference else (),
        )
        worth = {part: importances.values[columns].importance for part, columns in coalitions.items()}
        refined = None if around is None else data
        results = Results(
            study=study,
            settings=settings,
            centering=centering,
            centering_name=" and ".join(dict.fromkeys(map(name_of, self._methods.values()))),
            effects=tau,
            split_frequency=forest.split_frequency,
            importances=importances,
            sequential=averaged_tests(sample, first, tested, settings, runner, refined)
            if inference
            else None,
            debiased=None,
            shapley={name: plan.shares(worth) for name, plan in plans.items()},
            call=self._call,
            versions=dict(_versions()),
            scan=scanned,
            unseen=unseen,
            around=around,
        )
        if not inference:
            return results
        unit = float(np.std(tau))
        return _with_effect_model(
            with_other_scale(with_tests(results, runner), runner),
            self._modifiers,
            self._means if recentre and not scale.logged else None,
            lambda own: unit * lost[own].astype(float),
            runner.threads,
        )


def with_tests(results: Results, runner: Runner) -> Results:
    """Run whichever of the verdict's two tests have not been run."""
    study, data = results.study, results.scale.centred(results.data)
    if results.sequential is None:
        tests = averaged_tests(modifier_sample(study), data, [], results.settings, runner)
        results = replace(results, sequential=tests)
    return results if results.scan is not None else replace(results, scan=_scan(study, data))


def with_other_scale(results: Results, runner: Runner) -> Results:
    """Run the tests that a fit on the other scale would run, if there is one and they have not been run."""
    study = results.study
    if results.other_scale is not None or (scale := other_scale(study)) is None:
        return results
    data = scale.centred(results.data)
    sequential = averaged_tests(modifier_sample(study), data, [], results.settings, runner)
    return replace(results, other_scale=Tests(_scan(study, data), sequential.p_value))


def _scan(study: Study, data: Centred) -> Scan:
    return scan(study.X, study.categorical, study.variables, data)


def with_dose_outcomes(results: Results, runner: Runner) -> Results:
    """Fit the models behind a dose's curve, if there is one and they have not been fitted."""
    scores = results.scores
    possible = scores.design.treatment.offers("dose response") and learns_strata(results.study)
    if results.dose_outcomes is not None or not possible:
        return results
    outcomes = dose_outcomes(results.study, results.data, results.settings.seed, runner.threads)
    return replace(results, dose_outcomes=outcomes)


def _with_effect_model(
    results: Results,
    covariates: Covariates,
    baseline: MeanModel | None,
    forest_lost: Callable[[Columns], Floats],
    threads: int,
) -> Results:
    seed, first, tests = results.settings.seed, results.forest_scores, results.sequential
    assert tests is not None
    ensemble = Ensemble(covariates, results.effects, seed, threads)
    model = ensemble.fit(first.data, baseline, first.design.outcome.bounds)
    data = replace(first.data, y_hat=model.y_hat)
    parts = Parts(model, covariates, forest_lost, data, seed)
    debiased = debiased_importance(parts, data, model.held_out, results.study.tested_columns, threads)
    papers = results.centering_name == "forest"  # the paper's method is kept throughout
    priority = None if papers else ensemble.in_sequence(data, tests.fold, tests.held_out_effect)
    return replace(results, effect_model=model, debiased=debiased, priority=priority)


@cache
def _versions() -> dict[str, str]:
    own = {"cfimp": __version__, "python": platform.python_version()}
    return own | {library: version(library) for library in LIBRARIES}
