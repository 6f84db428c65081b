"""Test a fit on its own sites, each of which a model of the others predicts.

This is internal-external cross-validation. Each model is fitted from the start, so that nothing of a site's
outcomes reaches its own predictions: not through the centring, the censoring or the ensemble's weights.

References
----------
Steyerberg and Harrell (2016). Prediction models need appropriate internal, internal-external, and external
    validation. Journal of Clinical Epidemiology 69.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import level_name, listing
from cfimp.base.process import warn_user
from cfimp.base.weighted import varies_within
from cfimp.checks.second_study import study_facts
from cfimp.columns.cleaning import with_gaps
from cfimp.columns.values import Remarks, rows_phrase
from cfimp.effects.calibration import mutual_inflation
from cfimp.forest import Forest, Runner
from cfimp.model.stages import fit_effect_model, fit_nuisance, grow_forest, prepared
from cfimp.results import Results
from cfimp.results.validated import Sites, Validated, recalibrated_results
from cfimp.study.lookup import covariate_or_expression
from cfimp.study.sampling import MIN_CLUSTERS
from cfimp.study.study import Study

MOST_FOLDS = 10  # more sites than this are left out in groups, since each fold takes a fit
MOST_SITES = 1000


def validated_by(contrasts: Sequence[Results], by: Any, runner: Runner) -> list[Validated]:
    """Do the work of `Fit.validate`."""
    sites = _sites(contrasts[0].study, by)
    for results in contrasts:
        _check(results.study, sites)
    if (method := contrasts[0].basis.nuisance.method) not in ("forest", "stack"):
        warn_user(
            f"A fit does not keep its learners for centring ({method}), so the models that leave out a site "
            "are centred by the stack. To keep yours, fit the other sites and validate on that site's rows."
        )
    fold, found = _folds(sites), []
    for results in contrasts:
        by_fold = [
            np.array([_predicted_without(copy, fold == k, sites, runner) for k in range(sites.folds)])
            for copy in results.each
        ]
        predicted = [each[fold, np.arange(len(fold))] for each in by_fold]
        tested = recalibrated_results([copy.basis for copy in results.each], predicted, sites.codes)
        inflation = mutual_inflation(by_fold[0], fold, sites.codes, tested.scale_scores.data)
        study = results.study
        found.append(
            Validated(
                tested, predicted, study.provenance.checksum, study.n, study_facts(tested), sites, inflation
            )
        )
    return found


def _sites(study: Study, by: Any) -> Sites:
    """Find the sites in the fit's covariates or its design, or else in the labels that are given."""
    name, sampling = str(by if isinstance(by, str) else getattr(by, "name", None) or "site"), study.sampling
    design = {sampling.survey_name: sampling.survey_strata, sampling.cluster_name: sampling.cluster}
    design |= {study.strata_names[0]: sampling.strata} if len(study.strata_names) == 1 else {}
    if isinstance(by, str):
        try:
            column, values = covariate_or_expression(study, by)
            labels = (
                pd.Series(values)
                if column.levels is None
                else pd.Categorical.from_codes(
                    np.nan_to_num(values, nan=-1).astype(int), pd.Index(column.levels)
                )
            )
        except CfimpError:
            if (codes := design.get(by)) is None:
                raise CfimpError(
                    f"The fit does not hold {by!r}: it is no covariate, and not its cluster or strata. Give "
                    f"the column itself, as in by=data[{by!r}]."
                ) from None
            labels = pd.Categorical.from_codes(
                codes, pd.Index([f"no. {k + 1}" for k in range(codes.max() + 1)])
            )
    else:
        labels = with_gaps(_aligned(study, by), name, Remarks(), False)
    codes, distinct = pd.factorize(labels, sort=True)
    if (codes < 0).any():
        where = rows_phrase(study.index, codes < 0)
        raise CfimpError(f"{name!r} is missing in {where}. Fill it in, or fit again without those rows.")
    if not 2 <= len(distinct) <= MOST_SITES:
        raise CfimpError(
            f"by= needs from 2 to {MOST_SITES:,} sites, but {name!r} has {len(distinct):,} values."
        )
    return Sites(name, codes, list(map(level_name, distinct)), min(len(distinct), MOST_FOLDS))


def _aligned(study: Study, labels: Any) -> pd.Series:
    """Return the labels of the rows used: by the index of a series, or else by position."""
    if isinstance(labels, pd.Series) and labels.index.is_unique and study.index.isin(labels.index).all():
        return labels.loc[study.index]
    if np.ndim(labels) != 1 or len(labels) != study.n:
        raise CfimpError(
            f"by must be the name of a column, a Series with the data's index, or a label for each of the "
            f"{study.n:,} rows used."
        )
    return pd.Series(np.asarray(labels))


def _check(study: Study, sites: Sites) -> None:
    rows = study.design.treatment.contrasted(study.w)
    compared = np.unique(sites.codes[rows][varies_within(study.w[rows], sites.codes[rows])])
    if lacking := [label for k, label in enumerate(sites.labels) if k not in compared]:
        raise CfimpError(
            f"Only one of the treatments compared was given where {sites.name!r} is {listing(lacking)}, so "
            "no effect can be seen there. Merge such sites with others, and give those labels as by=; or fit "
            "again without them."
        )
    if study.sampling.cluster is not None and varies_within(sites.codes, study.sampling.cluster).any():
        raise CfimpError(
            f"Some clusters of {study.sampling.cluster_name!r} lie in several sites of {sites.name!r}, so "
            "the sites are not independent. Divide the study by something that keeps each cluster whole."
        )


def _folds(sites: Sites) -> Codes:
    """Deal the sites, largest first, each to the fold that has fewest rows."""
    sizes, fold, totals = np.bincount(sites.codes), np.zeros(len(sites.labels), int), np.zeros(sites.folds)
    for site in np.argsort(-sizes, kind="stable"):
        fold[site] = totals.argmin()
        totals[fold[site]] += sizes[site]
    return fold[sites.codes]


def _predicted_without(results: Results, held: Mask, sites: Sites, runner: Runner) -> Floats:
    """Return all rows' effects by a model of those that are not `held` out."""
    whole, settings = results.study, results.basis.settings
    centering = "forest" if results.basis.nuisance.method == "forest" else "stack"
    try:
        study, loss, setup = prepared(_part_of(whole, ~held), centering, settings, runner)
        ((study, nuisance),) = fit_nuisance(study, loss, None, setup)
        basis, _ = grow_forest(study, nuisance, setup)
    except CfimpError as error:
        left_out = listing([sites.labels[k] for k in np.unique(sites.codes[held])])
        raise CfimpError(f"No model can be fitted without {left_out}. {error} Use smaller sites.") from None
    X = whole.X[:, : whole.names.n_modifiers].copy()
    for j in np.flatnonzero(whole.categorical[: X.shape[1]]):
        X[~np.isin(X[:, j], study.X[:, j]), j] = np.nan  # as for any level that a model has not seen
    data = basis.forest_scores.data
    effects = Forest(setup.sample, data.y_c, data.w_c, settings, runner).predict(X, runner, std_error=False)[
        0
    ]
    if not results.uses_ensemble:
        return effects
    largest = basis.forest_scores.design.largest_effect
    return fit_effect_model(basis, setup, runner).predict(X, effects).clip(-largest, largest)


def _part_of(study: Study, rows: Mask) -> Study:
    """Return some rows as a study of the two arms compared, with their outcomes as they were read."""
    treatment = study.design.treatment
    part = study.part(rows & treatment.contrasted(study.w), "another site")
    treatment.alone.check(part.w[~np.isnan(part.seen)], study.treatment)
    if part.sampling.units is not None and part.sampling.units.max() + 1 < MIN_CLUSTERS:
        raise CfimpError(f"Fewer than {MIN_CLUSTERS} clusters are left.")
    if np.nanmin(part.seen) == np.nanmax(part.seen):
        raise CfimpError("The outcome is the same in all that is left.")
    design = replace(part.design, treatment=treatment.alone)
    return replace(part, y=np.nan_to_num(part.seen), design=design, target=None)
