"""The tables of average effects, and those that check their adjustment."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cfimp.base.arguments import methods_check_keywords
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.base.process import warn_user
from cfimp.checks.balance import balance_table, baseline_table
from cfimp.checks.strata import odds_ratio
from cfimp.effects import averages
from cfimp.effects.arm_means import within_range
from cfimp.effects.conventional import hazards
from cfimp.effects.conventional.regression import TREATMENT, Regression, conventional
from cfimp.effects.dose_response import dose_response
from cfimp.effects.estimates import (
    Estimate,
    critical_value,
    estimate_table,
    exponentiated,
)
from cfimp.effects.ordinal import win_odds
from cfimp.effects.rubin import pooled, pooled_curve, pooled_rows
from cfimp.effects.sensitivity import sensitivity
from cfimp.effects.survival import survival_table
from cfimp.model.tables import Tables
from cfimp.results import Results
from cfimp.study.links import LINEAR
from cfimp.study.treatment import COMPLIERS, TARGETS


@methods_check_keywords
class AverageTables(Tables):
    """The methods of `Fit` that describe a whole population."""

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
            and a rate has ``rate_ratio``. With ``scale="ratio"``, the ratio of the arms' means is ``ratio``;
            the other rows stay differences. Ratios describe the fit's target. A population that the data
            cannot speak for has NaN, unless you named it. Cases matched with controls have only
            ``odds_ratio``. For an ordinal outcome, the effect is the chance that a treated person is in a
            higher category than a control, less that of a lower one; and ``win_odds`` follows.
            With an instrument, the rows are ``compliers`` and ``assignment``, the intention-to-treat effect.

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
        self._require_means("crude")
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
        self._require_means("risks")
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
        self._require_means("means")
        self.scores.design.treatment.require("means by arm")
        return within_range(self._table(lambda r: averages.arm_means(r.scores), level, "arm"), self.scores)

    def distribution(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return an ordinal outcome's adjusted share in each category, had all been in each arm.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates without p-values, by (arm, category), from the lowest category.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=1000)
        >>> data["grade"] = data["y"].round().clip(-1, 1).astype("category").cat.as_ordered()
        >>> fit = cfimp.fit("grade ~ w | x1 + x2", data, trees=200)
        >>> print(fit.distribution().loc["treated", "estimate"].sum().round(9))
        1.0
        """

        def rows(copy: Results) -> dict[tuple[str, str], Estimate]:
            if copy.categories is None:
                raise CfimpError(
                    "distribution() needs arms, and an outcome that is an ordered factor. See means()."
                )
            return copy.categories.distribution(copy.scores)

        table = estimate_table(self._results.pooled(rows), level).drop(columns="p_value")
        return table.clip(0, 1).set_axis(pd.MultiIndex.from_tuples(table.index, names=["arm", "category"]))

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
        self._require_means("survival")
        critical_value(level)
        return survival_table(self._risk_curves(times), level)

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
        self._require_risks("dose_response")
        return estimate_table(
            pooled_curve(list(map(dose_rows, self._results.each))), level, self.study.treatment
        )

    def baseline_table(self) -> pd.DataFrame:
        """Return Table 1: each covariate's mean and standard deviation by arm, or each level's share.

        For a dose, "treated" means above the median dose. With a target other than all, the arms are
        weighted to it. A date is in days from 1 January 1970.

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
        return baseline_table(self.study, self._compared)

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
        return balance_table(self.study, self._compared)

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
        self._require_means("sensitivity")
        return sensitivity([copy.scores for copy in self._results.each], level)


def average_rows(results: Results) -> dict[str, Estimate]:
    """Return the rows of `Fit.ate`."""
    basis, scores = results.basis, results.scores
    if basis.study.uptake:
        return {
            COMPLIERS: averages.average_effect(scores),
            "assignment": averages.average_effect(results.whole_scores),
        }
    rows = averages.average_effects(results.whole_scores)
    if basis.target == "overlap" and basis.nuisance.centering.common_overlap is not None:
        rows["overlap"] = averages.average_effect(scores)  # the population that all arms share
    if (categories := results.categories) is not None:
        rows = {
            name: categories.net_benefit(
                scores if name == basis.target else results.whole_scores.tilted(name)
            )
            for name in rows
        }
        rows["win_odds"] = win_odds(rows[basis.target])
    if (ratio := averages.risk_ratio(scores)) is not None:
        rows[scores.design.outcome.ratio_row] = ratio
    if basis.scale.logged:
        rows["ratio"] = averages.mean_ratio(scores) or Estimate(np.nan, np.nan)
    unknown = Estimate(np.nan, np.nan)
    if sets := basis.study.matched_sets:
        return dict.fromkeys(rows, unknown) | {"odds_ratio": odds_ratio(basis.study, sets.codes) or unknown}
    return {
        name: unknown if name in TARGETS and not basis.answers_for(name) else row
        for name, row in rows.items()
    }


def dose_rows(results: Results) -> dict[float, Estimate]:
    """Return the rows of `Fit.dose_response`."""
    results.scores.design.treatment.require("dose response")
    outcomes = results.deferred.dose_outcomes
    assert outcomes is not None
    return dose_response(results.study, results.scores.data, outcomes)


@methods_check_keywords
class RegressionTable(Tables):
    """The method of `Fit` that gives what a reviewer expects."""

    def regression(
        self,
        terms: str | Sequence[str] | None = None,
        interactions: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the conventional regression of the outcome on the treatment and the covariates.

        It is linear, logistic, Poisson, Cox or proportional odds, as the outcome is, and conditional on any
        small strata. For a number at several visits, it is the mixed model for repeated measures, and
        with an instrument, two-stage least squares. It
        describes all rows, whatever the target, and all follow-up, whatever the horizon. Errors are robust
        for counts, and with weights or clusters. A missing covariate gets its mean and an indicator.

        Parameters
        ----------
        terms
            A list of names, or terms as R writes them: ``"ns(age, 3) + sex * stage"``. By default, all
            covariates; ``"1"`` gives the treatment alone.
        interactions
            Terms whose product with the treatment is added, such as ``["age"]`` for ``treatment:age``. The
            row ``treatment`` is then the effect where they are 0, or at their first level.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``term``, with ``treatment`` first; and their ``measure``: ``"difference"``,
            ``"odds ratio"``, ``"rate ratio"``, ``"mean ratio"``, ``"hazard ratio"`` or
            ``"common odds ratio"``.

        Raises
        ------
        CfimpError
            If there are more terms than events, or the treatment has no finite coefficient of its own.

        Warns
        -----
        UserWarning
            Of other terms with no estimate, which are NaN; of few events; and of rows with no outcome.

        Examples
        --------
        >>> fit = cfimp.fit("y > 1 ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.regression(interactions=["x2"])["measure"].to_dict()
        {'treatment': 'odds ratio', 'x1': 'odds ratio', 'x2': 'odds ratio', 'treatment:x2': 'odds ratio'}
        """
        critical_value(level)
        copies = self._regressions(terms, interactions)
        for remark in _remarks(copies):
            warn_user(remark)
        return self._coefficients(copies, level)

    def hazard_ratios(
        self,
        terms: str | Sequence[str] | None = None,
        cuts: Sequence[float] | None = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the Cox model's hazard ratio over all follow-up and by period, and test that it is constant.

        A later period compares only those who are left, so its ratio is no longer a randomised comparison.

        Parameters
        ----------
        terms
            What to adjust for, as in `regression`.
        cuts
            The times that divide the periods. By default, the median time of the events.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The row ``all``, and one for each period. ``chi_squared`` and ``p_proportional`` are the test of
            proportional hazards, as R's ``cox.zph`` gives it for the treatment. With weights or clusters, its
            variance is robust.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=600)
        >>> fit = cfimp.fit("Surv(exp(-y), x8 < 1) ~ w | x1 + x2", data, horizon=1, trees=100)
        >>> list(fit.hazard_ratios(cuts=[1.1]).index)
        ['all', 'up to 1.1', 'after 1.1']
        """
        critical_value(level)
        if self.study.design.outcome.time_limit is None or self.study.uptake:
            raise CfimpError("hazard_ratios() needs an outcome Surv(time, event), and no instrument.")
        cuts = [hazards.halfway(self.study)] if cuts is None else cuts
        times = pd.to_numeric(pd.Series(np.ravel(cuts)), errors="coerce")
        if times.empty or not (np.diff([0, *times, np.inf]) > 0).all():
            raise CfimpError(f"cuts must be rising times above 0, such as [180, 365], not {cuts!r}.")
        copies = [
            (copy.study, model)
            for copy, model in zip(self._results.each, self._regressions(terms), strict=True)
        ]
        rows = [
            {"all": model.coefficients[TREATMENT]} | hazards.by_period(study, terms, list(times))
            for study, model in copies
        ]
        test = estimate_table({0: pooled([hazards.drift(*copy, terms) for copy in copies])}, level).iloc[0]
        return exponentiated(estimate_table(pooled_rows(rows), level, "period")).assign(
            chi_squared=(test["estimate"] / test["std_error"]) ** 2, p_proportional=test["p_value"]
        )

    def _regressions(
        self, terms: str | Sequence[str] | None = None, interactions: str | Sequence[str] | None = None
    ) -> list[Regression]:
        if terms is None and interactions is None:
            return [copy.regression for copy in self._results.each]
        return [conventional(copy.study, terms, interactions) for copy in self._results.each]

    def _coefficients(self, copies: Sequence[Regression], level: float = 0.95) -> pd.DataFrame:
        table = estimate_table(pooled_rows([copy.coefficients for copy in copies]), level, "term")
        family = copies[0].family
        return (table if family == LINEAR else exponentiated(table)).assign(measure=family.measure)


def _remarks(copies: Sequence[Regression]) -> list[str]:
    first, remarks = copies[0], []
    if first.left_out:
        remarks.append(
            f"The regression leaves out {first.left_out:,} rows with no outcome or no time at risk."
        )
    if names := list(dict.fromkeys(name for copy in copies for name in copy.collinear)):
        remarks.append(
            f"There is no estimate for {listing(names)}, which other terms or the strata determine."
        )
    if names := list(dict.fromkeys(name for copy in copies for name in copy.infinite)):
        remarks.append(
            f"There is no finite estimate for {listing(names)}: some group of rows has only events, or none "
            "(separation). The other estimates hold."
        )
    if first.is_sparse:
        remarks.append(
            f"The regression has {first.columns:,} coefficients for {first.information:,} events, so its "
            "ratios are likely to be too far from 1. Give fewer terms."
        )
    return remarks
