"""Everything that is costly to compute, from which a `Fit` derives the rest."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from cfimp.base.arrays import Columns, Floats
from cfimp.base.memo import kept_with
from cfimp.designs.scales import SCALES, Scale, other_scale
from cfimp.effects.compliers import complier_scores
from cfimp.effects.conventional.regression import Regression, conventional
from cfimp.effects.estimates import SIGNIFICANCE, Estimate
from cfimp.effects.fitted_effect import EffectModel
from cfimp.effects.ordinal import Categories
from cfimp.effects.positivity import extrapolated_effect_sd
from cfimp.effects.potential_outcomes import BaselineModel
from cfimp.effects.rubin import pooled_p, pooled_rows, pooled_z
from cfimp.effects.sensitivity import log_ratio_per_effect
from cfimp.effects.targeting import Ranking, rank_within_folds
from cfimp.importance.debiased import UNINFORMATIVE
from cfimp.importance.drop_and_relearn import Importances
from cfimp.importance.risk_test import RiskTest, untreated_p
from cfimp.importance.scan import Scan, scan
from cfimp.importance.term_statistics import Evidence
from cfimp.importance.verdict import Tests, term_p_value
from cfimp.learn.covariates import Covariates
from cfimp.learn.linear import linear_columns
from cfimp.results.basis import Basis
from cfimp.results.deferred import Deferred
from cfimp.study.centred import Centred
from cfimp.study.scores import Scores
from cfimp.study.study import Study

K = TypeVar("K")


@dataclass(frozen=True, eq=False)
class Inference:
    """What ``inference=True`` adds, on the study's scale.

    Attributes
    ----------
    debiased
        By set of columns, the debiased importance and the standard error of its angle.
    shapley
        Each group's importance, divided among its members.
    effect_model, uses_ensemble
        The ensemble, and whether it gives each row's effect and score in place of the forest alone.
    priority
        Each row's effect as predicted, by whichever of those two is used, from the sequential test's earlier
        folds. It is NaN in the first fold.
    """

    debiased: dict[Columns, tuple[float, float]]
    shapley: dict[str, dict[str, float]]
    effect_model: EffectModel | None
    uses_ensemble: bool
    priority: Floats


@dataclass(frozen=True, eq=False)
class Results:
    """The stages of one contrast's fit, with the ``call`` and the software's ``versions`` that made it.

    With imputed data, these are of the first copy, and ``copies`` has the others. The importances and the
    tests of the first are those of all together.
    """

    basis: Basis
    importances: Importances
    inference: Inference | None
    deferred: Deferred
    call: str
    versions: dict[str, str]
    copies: tuple["Results", ...] = ()

    @property
    def each(self) -> tuple["Results", ...]:
        """The results of each imputed copy of the data; without imputations, these alone."""
        return self, *self.copies

    def pooled(self, estimates: Callable[["Results"], Mapping[K, Estimate]]) -> dict[K, Estimate]:
        """Return some estimates of each copy, pooled by Rubin's rules."""
        return pooled_rows(list(map(estimates, self.each)))

    @property
    def study(self) -> Study:
        """The rows, coded for this contrast."""
        return self.basis.study

    @property
    def effect_model(self) -> EffectModel | None:
        """The ensemble, if there is one."""
        return None if self.inference is None else self.inference.effect_model

    @property
    def uses_ensemble(self) -> bool:
        """Whether the effect model, and not the forest alone, gives each row's effect."""
        return self.inference is not None and self.inference.uses_ensemble

    @property
    def baseline_model(self) -> BaselineModel | None:
        """The model behind each person's two means, if there are arms."""
        return (
            self.deferred.baseline(self.whole_scores.tau)
            if self.study.design.treatment.arms and not self.study.uptake
            else None
        )

    @property
    def priority(self) -> Floats:
        """The held-out effects by which rows are ranked, each within its fold of the sequential test."""
        return self.deferred.sequential.held_out_effect if self.inference is None else self.inference.priority

    @cached_property
    def ranking(self) -> Ranking:
        """The rows in the order of their `priority`."""
        return rank_within_folds(self.priority, self.deferred.sequential.fold, self.basis.target_weights)

    @cached_property
    def model_scores(self) -> Scores:
        """The doubly robust scores of the effect model, for all and on the study's scale."""
        return self._by_model(self.basis.forest_scores)

    @cached_property
    def scale_scores(self) -> Scores:
        """Those behind every measure of how the effect varies, in the target and on the study's scale."""
        forest = self.basis.target_forest_scores
        scores = self._by_model(forest) if self.uses_ensemble else forest
        if not self.basis.scale.logged:
            return replace(scores, extrapolation_sd=self.whole_scores.extrapolation_sd)
        return replace(scores, extrapolation_sd=extrapolated_effect_sd(scores, 1.0))

    @cached_property
    def whole_scores(self) -> Scores:
        """The scores of all, which are differences."""
        basis = self.basis
        scores = self.model_scores if self.uses_ensemble else basis.forest_scores
        differences = basis.nuisance.centering.differences
        if differences is None and (basis.scale.is_linearised or basis.data.curve is not None):
            differences = basis.scale.differences(basis.data, scores.tau)
        if differences is not None:
            scores = Scores(self.study.design, basis.data, differences, scores.known_propensity)
        return replace(
            scores, extrapolation_sd=extrapolated_effect_sd(scores, 1 / log_ratio_per_effect(scores))
        )

    @cached_property
    def scores(self) -> Scores:
        """Those behind every average effect in the target."""
        whole = self.whole_scores
        if self.basis.target == "all":
            return whole
        if self.study.uptake:
            return complier_scores(self.scale_scores, whole, self.basis.target_data)
        return replace(whole, data=replace(self.basis.target_data, y_hat=whole.data.y_hat))

    @cached_property
    def categories(self) -> Categories | None:
        """The model of an ordinal outcome's categories, if there are arms."""
        design, loss = self.study.design, self.basis.nuisance.loss
        if not (design.outcome.scored_categories and design.treatment.arms):
            return None
        return Categories(self.whole_scores, 1.0 if loss is None else loss.chance)

    @cached_property
    def regression(self) -> Regression:
        """The conventional regression on all covariates."""
        return conventional(self.study)

    def _by_model(self, forest: Scores) -> Scores:
        model = self.effect_model
        assert model is not None
        return replace(forest, data=replace(forest.data, y_hat=model.y_hat), tau=model.held_out)

    @property
    def tests(self) -> dict[str, Tests]:
        """The verdict's tests on each scale that every copy has, the study's own first."""
        return {self.study.scale: self.own_tests} | self._other_tests

    @cached_property
    def own_tests(self) -> Tests:
        """Those on the study's own scale."""
        scanned = self._scan(Basis.tested_data) if self.copies else self.deferred.scan
        return Tests(scanned, self.deferred.sequential.p_value, self._risk(self.study.scale))

    @cached_property
    def _other_tests(self) -> dict[str, Tests]:
        other, *others = (other_scale(copy.study) for copy in self.each)
        if other is None or not all(others):
            return {}
        scanned = self._scan(Basis.other_scale_data) if self.copies else self.deferred.other_scan
        assert scanned is not None and self.deferred.other_p is not None
        return {other.kind: Tests(scanned, self.deferred.other_p, self._risk(other.kind))}

    def _scan(self, data_of: Callable[[Basis], Centred | None]) -> Scan:
        """Scan all copies at once: each one's own would find what its imputation happened to draw."""
        study, X = self.study, np.vstack([copy.study.X for copy in self.each])
        copies = filter(None, (data_of(copy.basis) for copy in self.each))
        return scan(X, study.categorical, study.variables, *copies)

    def _risk(self, scale: str) -> RiskTest:
        first, *others = tests = [copy.deferred.risk[scale] for copy in self.each]
        if not others:
            return first
        return RiskTest(float(pooled_z(np.array([test.z for test in tests]))), max(t.share for t in tests))

    def risk_p(self, scale: str) -> float:
        """Return the p-value of the claim that the effect on one of its scales changes with baseline risk."""
        if scale not in self.tests or not self.study.design.treatment.arms or self.study.uptake:
            return self.tests[scale].risk.p_value if scale in self.tests else 1.0
        return max(
            self.tests[scale].risk.p_value,
            pooled_p([kept_with(one, scale, partial(one._untreated_p, SCALES[scale])) for one in self.each]),
        )

    def _untreated_p(self, scale: Scale) -> float:
        basis, columns = self.basis, linear_columns(Covariates.of(*self.study.modifiers))
        return untreated_p(
            basis.baseline_on(scale), scale.centred(basis.target_data), basis.forest.effects, columns
        )

    @property
    def p_value(self) -> float:
        """The verdict's p-value."""
        return self.own_tests.p_value(self.study.comparisons)

    @property
    def p_values(self) -> dict[str, float]:
        """The verdict's p-value on each scale that the study has, its own first."""
        return {scale: tests.p_value(self.study.comparisons) for scale, tests in self.tests.items()}

    @cached_property
    def evidence(self) -> Evidence:
        """What the features of the modifiers say of each."""
        copies = []
        for copy in self.each:
            scores, model = copy.basis.target_forest_scores, copy.effect_model
            copies.append((copy.study, copy._by_model(scores) if model else scores))
        return Evidence(copies)

    def term_p_value(self, columns: Columns) -> float:
        """Return the p-value against some columns adding nothing to the others. It needs inference."""
        assert self.inference is not None
        if len(columns) == self.study.names.n_modifiers:  # without any modifier, the effect is a constant
            return self.p_value
        return term_p_value(self.deferred.sequential.term_p[columns], self.evidence.p_values[columns])

    @property
    def detected(self) -> bool:
        """Whether the verdict rejects a constant effect."""
        return self.p_value < SIGNIFICANCE

    @property
    def has_intervals(self) -> bool:
        """Whether the debiased importances are estimates.

        They are placeholders if no variation is detected, or if their own model of the effect is a constant.
        """
        if self.inference is None or not self.detected:
            return False
        return any(row != UNINFORMATIVE for row in self.inference.debiased.values())
