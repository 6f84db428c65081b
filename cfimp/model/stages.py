"""From a checked study to its `Results`: a function for each costly stage of a fit."""

import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from cfimp.base.arrays import Columns, Floats
from cfimp.base.errors import CfimpError
from cfimp.base.memo import AFRESH, Memo
from cfimp.base.names import quoted
from cfimp.base.process import one_blas_thread
from cfimp.designs.dose import shared_curve
from cfimp.designs.instrument import uptake_study
from cfimp.designs.scales import other_scale, own_scale
from cfimp.designs.several_arms import contrast_in
from cfimp.effects.compliers import complier_share
from cfimp.effects.constant_odds import with_constant_odds
from cfimp.effects.ensemble import Ensemble, refine
from cfimp.effects.estimates import SIGNIFICANCE, USUAL_LEVEL, critical_value
from cfimp.effects.fitted_effect import EffectModel
from cfimp.forest import Runner, Sample, Settings, grow
from cfimp.forest.memory import largest_batch
from cfimp.forest.progress import learner_work, tree_work
from cfimp.importance import shapley
from cfimp.importance.debiased import Parts, debiased_importance
from cfimp.importance.drop_and_relearn import Importances, drop_importance
from cfimp.importance.scan import Scan
from cfimp.importance.sequential import FOLDS, Sequential
from cfimp.importance.verdict import averaged_tests, further_settings
from cfimp.learn.arms import fit_arms
from cfimp.learn.balancing import CONVERTED, calibrated_propensity, for_weighted_rows
from cfimp.learn.centering import center, centering_methods
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import MIN_PAIRED_TREES
from cfimp.learn.ipcw import reordered, with_pseudo_outcomes
from cfimp.learn.mean_model import MeanModel
from cfimp.learn.uptake import with_uptake_models
from cfimp.learn.user_models import is_papers_method, name_of
from cfimp.model.pooling import pooled_results
from cfimp.results import Basis, Deferred, ForestFit, Inference, Nuisance, Results, modifier_sample
from cfimp.results.deferred import scan_study
from cfimp.study.association import most_associated
from cfimp.study.censoring import LossModel
from cfimp.study.labels import derivation
from cfimp.study.study import Study
from cfimp.version import __version__

LIBRARIES = ("numpy", "pandas", "scipy", "scikit-learn", "statsmodels", "formulaic")
CENSORING_FITS, CENTRING_FITS, EFFECT_FITS = 45, 30, 45  # of learners, as is usual; for the progress bar


class Plan(NamedTuple):
    """The arguments of `cfimp.fit` that choose the stages, and the ``call`` as it is recorded."""

    centering: Any
    inference: bool
    reference: str | None
    call: str


@dataclass(frozen=True, eq=False)
class Setup:
    """What the stages of all of a study's contrasts share.

    Attributes
    ----------
    sample, means
        The modifiers as the forests read them, and the model of a mean given all covariates.
    methods, settings, runner
        The centring's method for each role, and the forests' settings and place to run.
    """

    sample: Sample
    means: MeanModel
    methods: Mapping[str, Any]
    settings: Settings
    runner: Runner

    @cached_property
    def modifiers(self) -> Covariates:
        """The modifiers as the learners read them."""
        sample = self.sample
        return (
            self.means.covariates
            if self.means.sample is sample
            else Covariates.of(sample.X, sample.categorical)
        )


class Relearnt(NamedTuple):
    """What the further forests give. ``lost`` is the part of each row's effect that each term holds."""

    importances: Importances
    lost: Mapping[Columns, np.ndarray]
    shapley: dict[str, dict[str, float]]
    sequential: Sequential
    other_scale_p: float | None


class EffectFit(NamedTuple):
    """What the learners give: both scales' scans, the effect model, and its ``lost`` parts."""

    scan: Scan
    other_scan: Scan | None
    model: EffectModel
    lost: dict[Columns, Floats]


def estimate(studies: Sequence[Study], plan: Plan, settings: Settings, runner: Runner) -> list[Results]:
    """Return the results of each contrast of each member of a family. The first's target serves for all."""
    memo, target, works = Memo() if len(studies) > 1 else AFRESH, studies[0].target, []
    for member in studies:
        study, loss, setup = prepared(replace(member, target=target), plan.centering, settings, runner, memo)
        for coded, nuisance in with_target(list(fit_nuisance(study, loss, plan.reference, setup))):
            works.append(partial(_estimate_one, coded, nuisance, plan, setup))
            target = coded.target
    with one_blas_thread():  # or one work's setting would change the last bits of another
        return runner.abreast(works, studies[0].X.size)


def _estimate_one(study: Study, nuisance: Nuisance, plan: Plan, setup: Setup, runner: Runner) -> Results:
    setup = replace(setup, runner=runner)
    basis, scanned = grow_forest(study, nuisance, setup)
    return Results(basis, *describe(basis, scanned, plan, setup), plan.call, dict(_versions()))


def prepared(
    study: Study, centering: Any, settings: Settings, runner: Runner, memo: Memo = AFRESH
) -> tuple[Study, LossModel | None, Setup]:
    """Return the study with its pseudo-outcomes, any model behind those, and what the later stages share."""
    methods, sampling = centering_methods(study, centering), (study.sampling.weights, study.sampling.units)

    def shared() -> tuple[Floats, Sample, MeanModel]:
        sample = modifier_sample(study)
        whole = Sample(study.X, study.categorical, *sampling) if study.names.adjust_only else sample
        return study.X, sample, MeanModel(whole, settings, runner, memo)

    X, sample, means = memo(shared, f"covariates, {settings}", study.X, *sampling)
    study, loss = with_pseudo_outcomes(replace(study, X=X), settings.seed, runner, memo)
    return study, loss, Setup(sample, means, methods, settings, runner)


def with_target(contrasts: Sequence[tuple[Study, Nuisance]]) -> list[tuple[Study, Nuisance]]:
    """Give a study that has no target the widest that the data can speak for in all its contrasts."""
    if contrasts[0][0].target is not None:
        return list(contrasts)
    supported = [nuisance.supported_targets(study) for study, nuisance in contrasts]
    for (study, nuisance), own in zip(contrasts, supported, strict=True):
        if not own:
            closest = most_associated(study, study.w, study.row_weights * nuisance.apply(study).contrasted)
            raise CfimpError(
                f"The covariates, {closest or study.names.columns[0].name!r} most of all, all but decide "
                f"{study.treatment!r}, so almost no comparable rows differ in treatment. Leave out any that "
                "record the treatment."
                + (
                    " A stepped-wedge study needs a model of parallel trends, which this is not."
                    if study.strata_names
                    else ""
                )
            )
    target = next(one for one in supported[0] if all(one in own for own in supported))
    return [(replace(study, target=target), nuisance) for study, nuisance in contrasts]


def describe(
    basis: Basis, scanned: Scan | None, plan: Plan, setup: Setup
) -> tuple[Importances, Inference | None, Deferred]:
    """Run the stages that say how the effect varies in the target population."""
    study, runner = basis.study, setup.runner
    if not plan.inference:
        sample, data = basis.in_target(setup.sample), basis.forest_scores.data
        importances, _ = drop_importance(
            sample, data, basis.forest.effects, study.tested_columns, setup.settings, runner
        )
        return importances, None, Deferred(basis, runner.local(), scan=scanned)
    relearnt, learnt = runner.both(
        partial(drop_and_relearn, basis, setup),
        partial(fit_learners, basis, scanned, setup),
        study.X.size,
    )
    deferred = Deferred(
        basis,
        runner.local(),
        sequential=relearnt.sequential,
        other_p=relearnt.other_scale_p,
        scan=learnt.scan,
        other_scan=learnt.other_scan,
    )
    return (
        relearnt.importances,
        infer(basis, relearnt, learnt, not is_papers_method(plan.centering), setup),
        deferred,
    )


def fit_nuisance(
    study: Study, loss: LossModel | None, reference: str | None, setup: Setup
) -> Iterator[tuple[Study, Nuisance]]:
    """Yield the study as each contrast codes it, with that contrast's nuisance models."""
    method = " and ".join(dict.fromkeys(map(name_of, setup.methods.values())))
    if weighted := for_weighted_rows(study, setup.means):
        study = study.noting(CONVERTED)
    if reference is None:
        centering = with_constant_odds(study, center(weighted or study, setup.methods, setup.means))
        if not study.design.treatment.arms and centering.constant_odds is None:
            centering = replace(centering, curve=shared_curve(centering.apply(study)))
        centering = with_uptake_models(study, centering, setup.means) if study.uptake else centering
        nuisance = calibrate(study, Nuisance.of(study, centering, method, loss, setup.means.memo), setup)
        if study.uptake:
            _require_first_stage(study, nuisance)
        yield study, nuisance
        return
    models = fit_arms(weighted or study, setup.methods, setup.means)
    for level in study.design.treatment.levels:
        if level != reference:
            coded = contrast_in(study, level, reference)
            centering = with_constant_odds(coded, models.centering(coded))
            yield coded, Nuisance.of(coded, centering, method, loss and reordered(loss, study, coded))


def _require_first_stage(study: Study, nuisance: Nuisance) -> None:
    assert study.uptake is not None
    share, name, taken = complier_share(nuisance.apply(study)), study.treatment, study.uptake.name
    if not nuisance.supported_targets(study):
        raise CfimpError(
            f"Some kinds of people never have one of the values of the instrument {name!r}. Leave them out "
            "with subset=. A fit with the instrument as its treatment names them."
        )
    if not abs(share.value) > critical_value(USUAL_LEVEL, share.df) * share.std_error:
        raise CfimpError(
            f"The instrument {name!r} was not shown to change {taken!r}: the share who take it differs by "
            f"{share.value:z.3f}, with a standard error of {share.std_error:.3f}. So the data say nothing "
            "of the treatment's effect. Check that the right columns are named."
        )
    if share.value < 0:
        turned = (
            f"!({name})"
            if derivation(name)
            else f"!({quoted(name)} == {study.design.treatment.arms[0].level!r})"
        )
        raise CfimpError(
            f"The instrument {name!r} makes {taken!r} less likely. Turn it round, as in "
            f'instrument="{turned}", and any propensity with it.'
        )


def calibrate(study: Study, nuisance: Nuisance, setup: Setup) -> Nuisance:
    """Add the weights of two arms whose propensity was estimated. Only our own estimate of it is tilted."""
    sampling = study.sampling
    if not study.design.treatment.arms or sampling.propensity is not None or sampling.strata is not None:
        return nuisance
    covariates = setup.means.covariates if setup.methods.get("treatment") == "stack" else None
    data, absent = nuisance.apply(study), nuisance.support.absent
    calibrated = partial(calibrated_propensity, data, absent, covariates)
    propensity = setup.means.memo(calibrated, "weights", study.X, data.w, data.w_hat, data.weights, absent)
    return replace(nuisance, centering=replace(nuisance.centering, calibrated=propensity))


def grow_forest(study: Study, nuisance: Nuisance, setup: Setup) -> tuple[Basis, Scan | None]:
    """Grow the causal forest. A linearised scale first needs the scan, to tell if one point serves all."""
    settings, runner = setup.settings, setup.runner
    scale, differences = own_scale(study), nuisance.apply(study)
    data, scanned, expansion_point = scale.centred(differences), None, None
    if scale.is_linearised and (scanned := scan_study(study, data, runner)).p_value < SIGNIFICANCE:
        expansion_point = refine(
            scale, differences, Ensemble(setup.modifiers, np.zeros(study.n), settings.seed, runner)
        )
        data = scale.centred(differences, expansion_point)
    grown = grow(setup.sample, data.y_c, data.w_c, settings, runner, label="Causal forest")
    forest = ForestFit(grown.oob_prediction, grown.split_frequency, expansion_point)
    return Basis(study, settings, nuisance, forest), scanned if study.target in (None, "all") else None


def drop_and_relearn(basis: Basis, setup: Setup, runner: Runner) -> Relearnt:
    """Grow the forests of the importances, and of the sequential tests on both scales."""
    sample, settings, study = basis.in_target(setup.sample), setup.settings, basis.study
    tested = study.tested_columns
    plans = {name: shapley.plan(group, settings.seed) for name, group in study.names.groups.items()}
    coalitions = {part: study.columns_of(part) for plan in plans.values() for part in plan.subsets}
    dropped = [*tested, *coalitions.values()]
    importances, lost = drop_importance(
        sample, basis.forest_scores.data, basis.forest.effects, dropped, settings, runner, set(tested)
    )
    worth = {part: importances.values[columns].importance for part, columns in coalitions.items()}
    refined, other = (
        None if basis.forest.expansion_point is None else basis.target_forest_scores.data,
        basis.other_scale_data(),
    )
    return Relearnt(
        importances,
        lost,
        {name: plan.shares(worth) for name, plan in plans.items()},
        averaged_tests(sample, basis.tested_data(), tested, settings, runner, refined),
        None if other is None else averaged_tests(sample, other, [], settings, runner).p_value,
    )


def fit_learners(basis: Basis, scanned: Scan | None, setup: Setup, runner: Runner) -> EffectFit:
    """Run the scans that are still to be run, and fit the effect model with and without each term."""
    study = basis.study
    scanned = scanned or scan_study(study, basis.tested_data(), runner)
    model = fit_effect_model(basis, setup, runner)
    lost = learners_parts(basis, model, study.tested_columns, setup.modifiers, runner)
    other = basis.other_scale_data()
    return EffectFit(scanned, None if other is None else scan_study(study, other, runner), model, lost)


def learners_parts(
    basis: Basis, model: EffectModel, sets: Sequence[Columns], modifiers: Covariates, runner: Runner
) -> dict[Columns, Floats]:
    """Return the part of the learners' effects that is lost with each set that leaves some other modifier."""
    data = replace(basis.target_forest_scores.data, y_hat=model.y_hat)
    parts = Parts(model, modifiers, data, basis.settings.seed)
    subsets = [columns for columns in sets if len(columns) < basis.study.names.n_modifiers]
    return dict(zip(subsets, runner.map(Parts.lost, parts, subsets), strict=True))


def debiased_shares(
    basis: Basis, model: EffectModel, by_forest: Mapping[Columns, np.ndarray], lost: dict[Columns, Floats]
) -> dict[Columns, tuple[float, float]]:
    """Add the forest's parts to those that the learners have `lost`, and return the debiased importances."""
    unit = np.std(basis.forest.effects)
    for columns, part in lost.items():  # replaced one by one: they are the largest arrays of a wide study
        lost[columns] = part + model.forest_weight * (unit * by_forest[columns].astype(float))
    data = replace(basis.target_forest_scores.data, y_hat=model.y_hat)
    return debiased_importance(dict.fromkeys(by_forest, model.held_out) | lost, data, model.held_out)


def uptake_results(results: Results, runner: Runner) -> Results:
    """Return the results of the instrument's effect on the treatment taken, from a fit's own models."""
    basis, study = results.basis, uptake_study(results.study)
    centering, sample = basis.nuisance.centering, modifier_sample(study)
    assert centering.taken_hat is not None
    learners = [row for row in centering.learners if row["target"] == "treatment"]
    centering = replace(centering, y_hat=centering.taken_hat, learners=learners, taken_hat=None, uptake=None)
    setup = Setup(
        sample, MeanModel(sample, basis.settings, runner), {"outcome": None}, basis.settings, runner
    )
    own, scanned = grow_forest(
        replace(study, target="all"), replace(basis.nuisance, centering=centering, loss=None), setup
    )
    plan = Plan(
        "stack" if results.uses_ensemble else "forest", results.inference is not None, None, results.call
    )
    return Results(own, *describe(own, scanned, plan, setup), results.call, results.versions)


def with_sets(results: Results, sets: Sequence[Columns], runner: Runner) -> Results:
    """Return results that also have the importances of some sets of columns, as if those had been groups."""
    if not (sets := [columns for columns in sets if columns not in results.study.tested_columns]):
        return results
    copies = []
    for copy in results.each:
        basis, inference, whole = copy.basis, copy.inference, modifier_sample(copy.study)
        sample, data = basis.in_target(whole), basis.forest_scores.data
        more, lost = drop_importance(sample, data, basis.forest.effects, sets, basis.settings, runner, sets)
        if inference is not None:
            debiased = dict.fromkeys(sets, (np.nan, np.nan))
            if (model := inference.effect_model) is not None:
                parts = learners_parts(basis, model, sets, Covariates.of(whole.X, whole.categorical), runner)
                debiased = debiased_shares(basis, model, lost, parts)
            inference = replace(inference, debiased=debiased)
        copies.append(replace(copy, importances=more, inference=inference))
    added = pooled_results(copies)
    importances = replace(results.importances, values=added.importances.values | results.importances.values)
    if (inference := results.inference) and added.inference:
        inference = replace(inference, debiased=added.inference.debiased | inference.debiased)
    return replace(results, importances=importances, inference=inference)


def fit_effect_model(basis: Basis, setup: Setup, runner: Runner) -> EffectModel:
    """Fit the ensemble to all rows."""
    study, scores = basis.study, basis.forest_scores
    # A method that the user chose for the outcome is kept. So are the means of strata, the models that
    # several arms share, a linearisation, and a dose's curve.
    kept = study.sampling.strata is not None or study.design.treatment.levels or basis.scale.is_linearised
    kept = kept or basis.data.curve is not None
    means = setup.means.on(runner) if setup.methods["outcome"] == "stack" and not kept else None
    return _ensemble(basis, setup, runner).fit(scores.data, means, scores.design)


def _ensemble(basis: Basis, setup: Setup, runner: Runner) -> Ensemble:
    effects, seed = basis.forest.effects, setup.settings.seed
    # What one odds ratio implies is already taken out of a matched study, and must not be put back.
    baseline = None if basis.tests_odds or basis.study.uptake else basis.baseline
    return Ensemble(setup.modifiers, effects, seed, runner, baseline)


def infer(
    basis: Basis, relearnt: Relearnt, learnt: EffectFit, uses_ensemble: bool, setup: Setup
) -> Inference:
    """Join the forests' parts to the learners' for the debiased importances, and rank the rows."""
    model, tests = learnt.model, relearnt.sequential

    def ranking(runner: Runner) -> Iterator[Floats]:
        everyone = replace(basis.forest_scores.data, y_hat=model.y_hat)
        yield _ensemble(basis, setup, runner).in_sequence(everyone, tests.fold, tests.held_out_effect)

    with setup.runner.at_once([ranking] if uses_ensemble else []) as rankings:
        debiased = debiased_shares(basis, model, relearnt.lost, learnt.lost)
        priority = next(rankings[0]) if uses_ensemble else tests.held_out_effect
    return Inference(debiased, relearnt.shapley, model, uses_ensemble, priority)


@cache
def _versions() -> dict[str, str]:
    ours = {"cfimp": __version__, "python": platform.python_version()}
    return ours | {library: version(library) for library in LIBRARIES}


def foreseen_work(study: Study, plan: Plan, settings: Settings) -> float:
    """Return the work on one copy of the data."""
    n, trees, terms = study.n, settings.trees, len(study.tested_columns)

    def shared(predicted: int, variants: int = terms + 1) -> float:
        """Return the work of one tree for all variants, whose batches depend on the rows `predicted`."""
        batches = -(-max(variants - 1, 1) // largest_batch(predicted))
        return sum(tree_work(n, len(batch)) for batch in np.array_split(range(variants), batches))

    single = tree_work(n)
    quarter = settings.auxiliary_trees()
    contrast = trees * (single + shared(n))
    if plan.inference:
        further = sum(split.auxiliary_trees() for split in further_settings(settings))
        other = 0 if other_scale(study) is None else quarter + further
        contrast += (FOLDS - 1) / 2 * (quarter * shared(n // FOLDS) + (further + other) * single)
        contrast += settings.auxiliary_trees(MIN_PAIRED_TREES) * shared(n, terms) + learner_work(
            n, EFFECT_FITS
        )
    contrasts = 1 if plan.reference is None else len(study.design.treatment.levels) - 1
    stacks = 0 if is_papers_method(plan.centering) else learner_work(n, CENTRING_FITS)
    stacks += learner_work(n, CENSORING_FITS) if study.design.outcome.time_limit else 0
    return stacks + 2 * quarter * single + contrasts * contrast
