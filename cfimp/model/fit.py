"""The result of `cfimp.fit`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.base.atomic import write_atomically
from cfimp.base.errors import CfimpError
from cfimp.base.fact import Fact
from cfimp.base.keywords import methods_check_keywords
from cfimp.checks import find_facts
from cfimp.checks.balance import balance_table, baseline_table
from cfimp.designs.scales import SCALES
from cfimp.designs.scores import Scores
from cfimp.designs.survival.curves import RiskCurves
from cfimp.effects import averages, subgroups
from cfimp.effects.bounded import within_range
from cfimp.effects.calibration import calibration
from cfimp.effects.curve import effect_curve
from cfimp.effects.divisions import MAX_BINS, Division, Subgroup, by_copy, crossed, divide
from cfimp.effects.imputations import pooled_curve
from cfimp.effects.projection import project
from cfimp.effects.sensitivity import sensitivity
from cfimp.effects.survival import survival_table
from cfimp.effects.targeting import targeting_curve
from cfimp.effects.uncertainty import (
    Estimate,
    critical_value,
    estimate_table,
    exponentiated,
)
from cfimp.files.read import as_frame
from cfimp.forest import Runner
from cfimp.forest.settings import whole_number
from cfimp.importance.risk import RiskTest
from cfimp.model.average_tables import average_rows, dose_rows
from cfimp.model.importance_tables import decomposition_table, importance_table
from cfimp.model.policy import Policy
from cfimp.model.prediction import Prediction, prediction_table
from cfimp.model.stages import leading_target, retargeted
from cfimp.model.variation_tables import (
    heterogeneity_table,
    interaction_table,
    one_sided_table,
    scale_table,
    variation_table,
)
from cfimp.results import Results
from cfimp.storage.pickles import pickled
from cfimp.storage.saving import Saved, to_bytes
from cfimp.study.labels import relabelled
from cfimp.study.lookup import covariates_in, named_covariate
from cfimp.study.new_rows import encode_new
from cfimp.text.caveats import Caveat, caveats_of
from cfimp.text.summary import Summary, summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@methods_check_keywords
class Fit:
    """A fitted study. Make one with `cfimp.fit`.

    Every table is a new, plain DataFrame. Estimates have the columns ``estimate``, ``std_error``,
    ``conf_low``, ``conf_high`` and ``p_value``, and ``level`` is that of their intervals. With imputed data,
    estimates and tests are pooled over the copies. ``study``, ``centering``, ``scores`` and the tables that
    only describe the data are those of the first copy.

    Attributes
    ----------
    n : int
        The number of rows used.
    study : Study
        Those rows as arrays, with their names, and the counts of rows left out.
    settings : Settings
        The forests' settings.
    centering : Centering
        The held-out means of the outcome and the treatment; ``centering_name`` is the method.
    inference : bool
        Whether importance has tests and intervals.
    effects : numpy.ndarray
        Each row's effect by the causal forest alone, out of bag.
    scale : str
        ``"difference"`` or ``"ratio"``: the scale of each row's effect, and of all that says how it varies.
    target : str
        The population that the tables describe: ``"all"``, ``"treated"``, ``"control"`` or ``"overlap"``.
    groups : dict
        The members of each group.
    forest_noise : float
        The share of the effects' variance that a change of seed alone loses.
    call : str
        The call that made the fit; ``versions`` has those of the software.

    Examples
    --------
    >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
    >>> fit.n, fit.heterogeneity_detected
    (1000, True)
    """

    def __init__(
        self,
        results: Results,
        runner: Runner | None = None,
        context: Mapping[str, Any] | None = None,
        lead: Results | None = None,
    ) -> None:
        self._results, self._runner, self._context = results, runner or Runner(), dict(context or {})
        self.study, self.settings = results.study, results.basis.settings
        self.centering, self.centering_name = results.basis.nuisance.centering, results.basis.nuisance.method
        self.n, self.groups = results.study.n, results.study.names.groups
        self.inference = results.inference is not None
        self.scale, self.target = results.study.scale, results.basis.target
        self._retargeted = {} if lead is None else {lead.basis.target: Fit(lead, runner, context)}
        self.effects, self.forest_noise = (
            self._unlogged(np.mean([copy.basis.forest.effects for copy in results.each], axis=0)),
            results.importances.forest_noise,
        )
        self.call, self.versions = results.call, results.versions

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return pickled(self._saved)

    def __repr__(self) -> str:
        return f"<cfimp.Fit: {self.study.formula!r}, {self.n:,} rows, {self.settings.trees:,} trees>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def scores(self) -> Scores:
        """The doubly robust scores (``scores.effect``), and what they are made of."""
        return self._results.scores

    @cached_property
    def _predictions(self) -> list[Prediction]:
        return [Prediction(copy, self._runner) for copy in self._results.each]

    @property
    def _risk_tests(self) -> dict[str, RiskTest]:
        return self._results.deferred.risk

    @property
    def supported_target(self) -> str | None:
        """The first of all, treated, control and overlap that the data can speak for, if any."""
        return next(iter(self._results.basis.supported_targets), None)

    @property
    def heterogeneity_detected(self) -> bool:
        """The verdict: whether the ``overall`` test rejects a constant effect at the 5% level."""
        return self._results.detected

    @property
    def predicted_effects(self) -> Floats:
        """The estimates of ``predict()``, without the cost of their standard errors."""
        return self._unlogged(np.mean([copy.fitted_effects for copy in self._predictions], axis=0))

    @property
    def uses_ensemble(self) -> bool:
        """Whether the ensemble, and not the forest alone, gives each row's effect."""
        return self._results.uses_ensemble

    @property
    def has_intervals(self) -> bool:
        """Whether `importance` has estimates, and not placeholders, for ``debiased`` and its interval."""
        return self._results.has_intervals

    @cached_property
    def facts(self) -> list[Fact]:
        """What the checks measured. This is for the summary and the report; programs should use `caveats`."""
        return find_facts(self._results)

    @cached_property
    def caveats(self) -> list[Caveat]:
        """What limits this fit, warnings first. Each has a ``code``, a ``level`` and a ``message``."""
        return caveats_of([self])

    def importance(self, by: str = "term", *, level: float = 0.95) -> pd.DataFrame:
        """Return the share of the effect's variance that is lost without each term, largest first.

        Parameters
        ----------
        by : {"term", "variable"}
            The formula's terms and the groups, or each variable on its own.
        level
            The level of the interval around ``debiased``.

        Returns
        -------
        pandas.DataFrame
            By ``term`` or ``variable``: ``importance``, ``uncorrected``, ``bias`` and ``split_frequency``.
            With inference, also ``debiased``, ``conf_low``, ``conf_high``, ``p_value`` and ``p_adjusted``
            (Holm). When no variation is detected, every interval is 0 to 1.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.importance().index[0]
        'x2'
        """
        if by not in ("term", "variable"):
            raise CfimpError(f"by must be 'term' or 'variable', not {by!r}.")
        rows = self.study.terms if by == "term" else {name: (name,) for name in self.study.variables}
        return importance_table(self._results, rows, level).rename_axis(by)

    def decomposition(self) -> pd.DataFrame:
        """Divide each group's importance among its members.

        Returns
        -------
        pandas.DataFrame
            By (group, variable): the member's own ``importance``, ``group_importance``, the ``shared``
            part that no member has alone and, with inference, ``shapley``. Empty without groups.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x2 + (x1 + x5)", cfimp.datasets.simulate(1, n=1000), trees=200)
        >>> sorted(fit.decomposition().loc["(x1 + x5)"].index)
        ['x1', 'x5']
        """
        return decomposition_table(self._results)

    def heterogeneity(self, *, level: float = 0.95) -> pd.DataFrame:
        """Test whether the effect varies. All p-values are one-sided.

        Parameters
        ----------
        level
            The level of the intervals, which are two-sided.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``test``: ``sequential``, the forests' test; ``calibration``, the differential
            slope; ``rate``, the rank-weighted average treatment effect (RATE), here the area under the
            targeting curve; ``scan``, the test along simple features; ``overall``, the verdict; and
            ``risk``, the test that the effect changes with baseline risk, in either direction. The verdict
            joins ``sequential``, ``scan`` and ``risk``, and allows for the number of arms. The estimates of
            those four are the z statistics that go with their p-values.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> print(fit.heterogeneity().loc["overall", "p_value"] < 0.05)
        True
        """
        return heterogeneity_table(self._results, level)

    def scales(self) -> pd.DataFrame:
        """Return the verdict on whether the effect varies, as a ``difference`` and as a ``ratio``.

        There is a ratio for arms, if the outcome is never negative.

        Returns
        -------
        pandas.DataFrame
            By ``scale``, the fit's own first: the verdict's ``p_value``, and whether variation is
            ``detected``.

        Examples
        --------
        >>> fit = cfimp.fit("I(y > 1) ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> list(fit.scales().index)
        ['difference', 'ratio']
        """
        return scale_table(self._results)

    def interactions(self, *, scale: str | None = None) -> pd.DataFrame:
        """Test, for each variable taken alone, whether the effect differs along it.

        A close proxy of a modifier passes too. `importance` tests whether a variable adds to the others.

        Parameters
        ----------
        scale : {"difference", "ratio"}, optional
            Any of those in `scales`. By default, the fit's own.

        Returns
        -------
        pandas.DataFrame
            ``p_value`` and ``p_adjusted`` (Holm), by variable, with the strongest evidence first.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.interactions().index[0]
        'x2'
        """
        scale = self._scale(scale)
        if (tests := self._results.tests_on(scale)) is None:
            remedy = SCALES[scale].refusal(self.study) or f"Fit again with scale={scale!r}."
            raise CfimpError(f"This fit has no tests on the {scale} scale. {remedy}")
        return interaction_table(tests.scan)

    def variation(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return how much the effect varies, in its own units; for a ratio, in those of its logarithm.

        Parameters
        ----------
        level
            The level of the interval around ``sd``.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``measure``. ``sd`` is the standard deviation of the effect that the model accounts
            for. Its p-value is the verdict's. ``detectable`` is the difference between two equal halves of
            the study, named beforehand, that it had 80% power to find. That row has only an estimate.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> print(0.2 < fit.variation().loc["sd", "estimate"] < 0.5)
        True
        """
        return variation_table(self._results, level)

    def learners(self) -> pd.DataFrame:
        """Return how well each learner did on held-out rows.

        Returns
        -------
        pandas.DataFrame
            ``r2`` and the ``weight`` in the stack, by (target, learner). For the target ``effect``, ``r2`` is
            the share of the outcome's variance, of that which a constant effect leaves, that is explained.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> print(fit.learners().loc[("effect", "stack"), "r2"] > 0)
        True
        """
        parts = self._results.basis.nuisance.loss, self.centering, self._results.effect_model
        rows = [learner for part in parts if part is not None for learner in part.learners]
        return pd.DataFrame(rows).set_index(["target", "learner"])

    def calibration(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the forest's calibration slopes, ideally 1, with one-sided tests of 0.

        Parameters
        ----------
        level
            The level of the intervals, which are two-sided.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``coefficient``: ``mean``, the slope on the forest's average prediction, and
            ``differential``, that on each row's departure from it.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> list(fit.calibration().index)
        ['mean', 'differential']
        """
        slopes = self._results.pooled(lambda copy: calibration(copy.basis.target_forest_scores))
        return one_sided_table(slopes, level, "coefficient")

    def targeting(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the effect in the ``share`` with the largest held-out predictions, less that in all.

        This is the targeting operator characteristic (TOC), whose area is the RATE in `heterogeneity`. With
        ``benefit="lower"``, the lowest come first and the sign is turned, so that a gain is positive. On the
        ratio scale, the effect is the logarithm of the ratio.

        Parameters
        ----------
        level
            The level of the intervals, which hold share by share.

        Returns
        -------
        pandas.DataFrame
            Twenty rows, numbered from 0: the column ``share``, from 0.05 to 1, and estimates.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> top_fifth = fit.targeting().set_index("share").loc[0.2]
        >>> print(top_fifth["estimate"] > 0)
        True
        """
        better = self.study.better
        table = self._table(
            lambda r: targeting_curve(r.scale_scores, r.ranking.toward(better)), level, "share"
        )
        return table.reset_index()

    def ate(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the doubly robust average effect, by augmented inverse probability weighting (AIPW).

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``target``: ``all``, ``treated``, ``control`` and ``overlap``; for a dose, the first
            and the last, per unit. A binary outcome with events in both arms also has ``risk_ratio``,
            and a rate has ``rate_ratio``. With
            ``scale="ratio"``, the ratio of the arms' means is ``ratio``; the other rows stay differences.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> low, high = fit.ate().loc["all", ["conf_low", "conf_high"]]
        >>> 0.1 < low < high < 0.5
        True
        """
        return self._table(average_rows, level, "target")

    def crude(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the unadjusted difference in means, or slope on the dose.

        Parameters
        ----------
        level
            The level of the interval.

        Returns
        -------
        pandas.DataFrame
            One estimate, whose ``target`` is ``crude``.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> print(fit.crude().loc["crude", "estimate"] > fit.ate().loc["all", "estimate"])
        True
        """
        return self._table(
            lambda r: {"crude": averages.crude_effect(r.study, r.whole_scores)}, level, "target"
        )

    def risks(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return a binary outcome's adjusted risk had all been ``treated``, and had all been ``control``.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``arm``: ``treated`` and ``control``.

        Examples
        --------
        >>> fit = cfimp.fit("I(y > 1) ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> list(fit.risks().index)
        ['treated', 'control']
        """
        if not self.scores.design.has_risks:
            raise CfimpError(
                "risks() needs two arms, and a binary outcome or measure='risk'. Use differences, as in "
                "ate()."
            )
        return self.means(level=level)

    def means(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the adjusted mean outcome had all been ``treated``, and had all been ``control``.

        For a time to an event, it is the restricted mean or the risk, as ``measure`` says.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``arm``: ``treated`` and ``control``.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> list(fit.means().index)
        ['treated', 'control']
        """
        self.scores.design.treatment.require("means by arm")
        return within_range(self._table(lambda r: averages.arm_means(r.scores), level, "arm"), self.scores)

    def survival(self, times: Sequence[float] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the risk of the event over time had all been ``treated``, and had all been ``control``.

        Parameters
        ----------
        times
            Times up to the horizon. By default, 61 that are evenly spaced, or all if the data has fewer.
        level
            The level of the intervals, which hold time by time.

        Returns
        -------
        pandas.DataFrame
            By (arm, time): the adjusted ``risk``, with ``std_error``, ``conf_low`` and ``conf_high``;
            ``crude_risk``, by Kaplan and Meier or by Aalen and Johansen; and the number still ``at_risk``.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=1000).eval("time = exp(-y)").eval("died = x8 < 1")
        >>> fit = cfimp.fit("Surv(time, died) ~ w | x1 + x2", data, horizon=1, trees=200)
        >>> fit.survival([0.5, 1]).loc["treated", "risk"].is_monotonic_increasing
        True
        """
        critical_value(level)
        copies: list[tuple[RiskCurves, Scores]] = []
        for copy in self._results.each:
            shared = copies[0][0].times if copies else times
            curves = copy.study.design.outcome.risk_curves(copy.study, copy.basis.nuisance.loss, shared)
            copies.append((curves, copy.scores))
        return survival_table(copies, level)

    def subgroups(
        self, by: str | Sequence[str], *, bins: Any = 4, scale: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return doubly robust effects by level or band of a covariate: group average effects (GATE).

        Parameters
        ----------
        by
            A covariate, an expression of covariates such as ``"age > 45"``, or a list of two of these. Or
            ``"effect"`` for quantile groups of the held-out predicted effect, from ``Q1``, the lowest. The
            first of the four folds has no such prediction and is not in those groups.
        bins
            The number of quantile bins; or cut-points, each of which belongs to the band below it; or a dict
            of these by covariate.
        scale : {"difference", "ratio"}, optional
            By default, the fit's own. ``"ratio"`` divides the arms' risks or means.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By subgroup, with an index level for each of `by`: estimates, ``n`` and ``p_interaction``, the
            test that the subgroups have one effect, which leaves out the rows that lack the covariate. With
            arms, also ``n_treated`` and ``n_control``, any ``events_treated`` and ``events_control``, and the
            adjusted ``mean_treated`` and ``mean_control``. A subgroup with under two rows in an arm, or
            within one cluster, has NaN for its standard error, interval and p-value.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.subgroups("x2", bins=2)["estimate"].is_monotonic_increasing
        True
        """
        if isinstance(by, str) and by == "effect":
            bins = whole_number("bins", bins, 2, MAX_BINS)
            groups = [subgroups.by_rank(copy.ranking, bins) for copy in self._results.each]
            return self._by_group(groups, scale, level).rename_axis(by)
        divisions = self._divide(by, bins)
        groups = by_copy(crossed([division.groups for division in divisions]), len(self._results.each))
        table = self._by_group(groups, scale, level)
        return table.rename_axis([division.column.name for division in divisions])

    def baseline_risk(self, *, bins: int = 4, scale: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Return effects by quantile group of the outcome predicted without treatment, lowest first.

        Parameters
        ----------
        bins
            The number of quantile groups, from 2 to 100.
        scale : {"difference", "ratio"}, optional
            By default, the fit's own. ``"ratio"`` divides the arms' risks or means.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By ``baseline_risk``, from ``Q1``: the columns of `subgroups`, and ``baseline``, the group's mean
            prediction.

        Examples
        --------
        >>> fit = cfimp.fit("I(y > 1) ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> list(fit.baseline_risk(bins=3, scale="ratio").index)
        ['Q1', 'Q2', 'Q3']
        """
        self.scores.design.treatment.require("baseline risk")
        bins = whole_number("bins", bins, 2, MAX_BINS)
        groups, means = zip(
            *(subgroups.by_baseline(r.study, r.scores, bins) for r in self._results.each), strict=True
        )
        table = self._by_group(groups, scale, level).rename_axis("baseline_risk")
        table.insert(table.columns.get_loc("n") + 1, "baseline", pd.DataFrame(list(means)).mean())
        return table

    def projection(self, terms: str | Sequence[str], *, level: float = 0.95) -> pd.DataFrame:
        """Return the best linear projection of the effect on some covariates.

        Parameters
        ----------
        terms
            A sum such as ``"age + log(wt71)"``, or a list of names.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates for ``Intercept`` and the terms. A factor has ``name[level]`` for each level but its
            first, and a covariate with missing values has ``name[(missing)]``. On the ratio scale, the
            intercept is a ratio, and each term's estimate is the factor by which it multiplies that.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> list(fit.projection("x1 + x2").index)
        ['Intercept', 'x1', 'x2']
        """
        table = self._table(lambda r: project(r.scale_scores, covariates_in(r.study, terms)), level, "term")
        return self._on_scale(table)

    def effect_curve(self, variable: str, *, level: float = 0.95) -> pd.DataFrame:
        """Return the average effect along a numeric covariate, smoothed, with pointwise intervals.

        Parameters
        ----------
        variable
            The name of a numeric covariate.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by value of the covariate, over the middle 95% of the rows in which it is known.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> curve = fit.effect_curve("x2")
        >>> print(curve["conf_high"].iloc[0] < curve["conf_low"].iloc[-1])
        True
        """
        curves = []
        for copy in self._results.each:
            column, values = named_covariate(copy.study, variable)
            curves.append(effect_curve(copy.scores, column, values, copy.basis.scale.logged))
        return self._on_scale(estimate_table(pooled_curve(curves), level, column.name))

    def predict(
        self,
        data: Any = None,
        *,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
        model: str | None = None,
    ) -> pd.DataFrame:
        """Return each row's effect, the conditional average treatment effect (CATE).

        It is a difference or a ratio, as the fit's scale is.

        Parameters
        ----------
        data
            New rows, in any form that `cfimp.fit` takes. Columns are matched by name. Without it, the rows
            of the fit are predicted.
        level
            The level of the intervals.
        context
            As in `cfimp.fit`. A saved or pickled fit does not keep its context, and needs it again.
        model : {"ensemble", "forest"}, optional
            The ensemble, unless the fit has ``centering="forest"`` or no ensemble. It has seen the fit's own
            rows; the forest alone predicts them out of bag.

        Returns
        -------
        pandas.DataFrame
            Estimates, with the index of the input. For arms, ``mean_treated`` and ``mean_control`` follow:
            the risk or the mean outcome under each, whose difference or ratio is the estimate.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> new = cfimp.datasets.simulate(2, n=3, seed=1)
        >>> fit.predict(new)[["estimate", "conf_low", "conf_high"]].shape
        (3, 3)
        """
        critical_value(level)  # refuse a bad level before any tree is regrown
        model, frame = self._predictions[0].choose(model), None if data is None else as_frame(data)
        context = self._context if context is None else context
        rows = [
            None if frame is None else encode_new(copy.study, frame, context, warn=copy is self._results)
            for copy in self._results.each
        ]
        table = prediction_table(self._results, self._predictions, rows, model, level)
        return table.set_axis(self.study.index if frame is None else frame.index)

    def policy(self, depth: int = 2, cost: float = 0, variables: Sequence[str] | None = None) -> Policy:
        """Return the small tree of conditions that chooses the arms best. The fit needs ``benefit``.

        Parameters
        ----------
        depth
            The most conditions on the way to a choice: 1, 2 or 3.
        cost
            The benefit, in the outcome's units, that treatment must bring to be worth giving.
        variables
            The modifiers that the rule may use. By default, all.

        Returns
        -------
        Policy
            The rule, with its `Policy.rules` in words and its `Policy.value` on held-out rows.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2), benefit="higher", trees=200)
        >>> fit.policy(depth=1, cost=0.3).rules["arm"].tolist()
        [0, 1]
        """
        return Policy(self.study, [self.scores], self.settings.seed, self._context, depth, cost, variables)

    def dose_response(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the mean outcome had everyone been given each dose, smoothed, with pointwise intervals.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by dose, over the middle 95% of those given.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ x1 | x2 + x3 + x4", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> curve = fit.dose_response()["estimate"]
        >>> print(curve.iloc[-1] - curve.iloc[0] > 1)
        True
        """
        return estimate_table(
            pooled_curve(list(map(dose_rows, self._results.each))), level, self.study.treatment
        )

    def baseline_table(self) -> pd.DataFrame:
        """Return Table 1: each covariate's mean and standard deviation by arm, or each level's share.

        For a dose, "treated" means above the median dose.

        Returns
        -------
        pandas.DataFrame
            A row, numbered from 0, for each number and each level of a factor: ``variable``, ``level`` (empty
            for a number), ``treated_mean``, ``treated_sd``, ``control_mean``, ``control_sd``, the count
            ``missing``, and ``std_difference``.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> table = fit.baseline_table().set_index("variable")
        >>> print(table.loc["x1", "treated_mean"] > table.loc["x1", "control_mean"])
        True
        """
        return baseline_table(self.study, self.scores)

    def balance(self) -> pd.DataFrame:
        """Return standardised mean differences before and after weighting; correlations for a dose.

        Returns
        -------
        pandas.DataFrame
            ``before`` and ``after``, by ``covariate``. A factor has a row ``name: level`` for each level.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> before, after = fit.balance().loc["x1"]
        >>> abs(after) < abs(before)
        True
        """
        return balance_table(self.study, self.scores)

    def sensitivity(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the average effect without the rows whose propensity is within ``trim`` of 0 or 1.

        Parameters
        ----------
        level
            The level of the intervals, and so of the limit behind ``e_value_limit``.

        Returns
        -------
        pandas.DataFrame
            By ``trim`` (0, 0.01, 0.05, 0.1; only 0 for a dose): estimates, ``n``, the estimate's E-value as
            ``e_value``, and ``e_value_limit``, that of the confidence limit nearer to no effect. A trim that
            leaves nothing to compare has no row.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.sensitivity().index.tolist()
        [0.0, 0.01, 0.05, 0.1]
        """
        return sensitivity([copy.scores for copy in self._results.each], level)

    def summary(self) -> Summary:
        """Return the main results as text, which shows itself at a prompt and as tables in a notebook.

        Returns
        -------
        Summary
            A `str` with the study, the findings, the leading terms and the caveats.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> print(fit.summary())
        Causal forest with variable importance
        Formula:   y ~ w | .
        ...
        """
        return summarize(self)

    def plot(
        self,
        kind: str = "importance",
        by: Any = None,
        *,
        labels: Mapping[str, str] | None = None,
        level_labels: Mapping[str, Mapping[Any, str]] | None = None,
        participants: str | None = None,
    ) -> Figure:
        """Return one of the report's figures, which a notebook shows as a picture.

        Parameters
        ----------
        kind
            ``"findings"``, ``"importance"``, ``"groups"``, ``"bias"``, ``"subgroups"``, ``"effect_curve"``,
            ``"baseline_risk"``, ``"arms"``, ``"flow"``, ``"propensity"``, ``"balance"``, ``"targeting"``,
            ``"quantiles"``, ``"effects"``, ``"survival"``, ``"dose_response"`` or ``"policy"``.
        by
            For ``"subgroups"``, what `report` takes as ``subgroups``. For ``"effect_curve"`` and
            ``"policy"``, one covariate or several. For ``"importance"``, ``"term"`` or ``"variable"``.
        labels, level_labels, participants
            As in `report`.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which pyplot does not hold.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.plot("balance").savefig("balance.png")
        """
        from cfimp.report import plot  # loads Matplotlib

        return plot(self, kind, by, labels, level_labels, participants)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        authors: str | Sequence[str] | None = None,
        template: str | os.PathLike[str] | None = None,
        page_size: str = "A4",
        subgroups: Any = None,
        labels: Mapping[str, str] | None = None,
        level_labels: Mapping[str, Mapping[Any, str]] | None = None,
        participants: str | None = None,
    ) -> Path:
        """Write the study report.

        Parameters
        ----------
        path
            A file name that ends in ``.html``, ``.pdf`` or ``.docx``.
        title, authors
            Shown on the first page.
        template
            A folder whose files replace single sections or the style sheet.
        page_size : {"A4", "Letter"}
            The size of the paper.
        subgroups
            Those that were chosen before the data were seen: ``["sex", "age > 65"]``, or with cut-points,
            ``{"age": [45, 65]}``. A list within the list crosses two covariates.
        labels, level_labels
            As in `cfimp.fit`, for this report only.
        participants
            What to call the rows, in the plural: ``"patients"``.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.report("study.html", title="Who responds?").name
        'study.html'
        """
        from cfimp.report import write_report

        wording = {"labels": labels, "level_labels": level_labels, "participants": participants}
        look = {"title": title, "authors": authors, "template": template, "page_size": page_size}
        return write_report(self, path, subgroups=subgroups, **wording, **look)  # type: ignore[arg-type]

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the fit to a ``.cfimp`` file for `cfimp.load`.

        The file holds every analysed row's outcome, treatment, covariates and index label. Protect it as
        you would the data.

        Parameters
        ----------
        path
            The file to write.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.save("study.cfimp").name
        'study.cfimp'
        """
        return write_atomically(path, to_bytes(self._saved, str(path)))

    def _unlogged(self, slopes: Floats) -> Floats:
        return np.exp(slopes) if self._results.basis.scale.logged else slopes

    def _on_scale(self, slopes: pd.DataFrame) -> pd.DataFrame:
        return exponentiated(slopes) if self._results.basis.scale.logged else slopes

    def _scale(self, scale: str | None) -> str:
        if scale is not None and scale not in tuple(SCALES):
            raise CfimpError(f"scale must be 'difference' or 'ratio', not {scale!r}.")
        return scale or self.scale

    def _table(
        self, rows: Callable[[Results], Mapping[Any, Estimate]], level: float, name: str
    ) -> pd.DataFrame:
        return estimate_table(self._results.pooled(rows), level, name)

    def _divide(self, by: Any, bins: Any) -> list[Division]:
        return divide([(copy.study, copy.scores.data) for copy in self._results.each], by, bins)

    def _by_group(self, groups: Sequence[list[Subgroup]], scale: str | None, level: float) -> pd.DataFrame:
        scale = self._scale(scale)
        # A risk has its table even if an arm has no event: the ratios are then NaN.
        if not self.scores.design.has_risks and (refusal := SCALES[scale].refusal(self.study)):
            raise CfimpError(refusal)
        copies = [
            subgroups.Divided(copy.scores, own, copy.study.design.outcome.events(copy.study))
            for copy, own in zip(self._results.each, groups, strict=True)
        ]
        return subgroups.subgroup_table(copies, scale, level)

    @property
    def _contrasts(self) -> list[Fit]:
        return [self]

    @property
    def _supported_targets(self) -> tuple[str, ...]:
        return self._results.basis.supported_targets

    @property
    def _leading(self) -> Fit:
        """The fit with which the summary and the report lead."""
        return self._for_target(leading_target(self.study, self.supported_target))

    def _for_target(self, target: str) -> Fit:
        if target == self.target:
            return self
        if target not in self._retargeted:
            self._retargeted[target] = Fit(
                retargeted(self._results, target, self._runner), self._runner, self._context
            )
        return self._retargeted[target]

    @property
    def _saved(self) -> Saved:
        return Saved([self._results], False, [self._leading._results] * (self._leading is not self))

    def _relabelled(self, labels: Any, level_labels: Any) -> Fit:
        """Return this fit with further labels. Nothing is computed again."""
        twin = object.__new__(Fit)
        vars(twin).update(vars(self), study=relabelled(self.study, labels, level_labels), facts=self.facts)
        vars(twin).pop("caveats", None)
        return twin
