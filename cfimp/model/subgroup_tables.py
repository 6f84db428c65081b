"""The tables of effects in subgroups, and along covariates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arguments import methods_check_keywords, whole_number
from cfimp.base.errors import CfimpError
from cfimp.base.memo import kept_with
from cfimp.checks.balance import profile_table
from cfimp.columns.values import Values
from cfimp.designs.scales import SCALES
from cfimp.effects import subgroups
from cfimp.effects.estimates import (
    USUAL_LEVEL,
    critical_value,
    estimate_table,
)
from cfimp.effects.projection import effect_curve, project
from cfimp.effects.rubin import pooled_curve
from cfimp.effects.sites import MIN_SITES, random_effects
from cfimp.effects.subgroup_bins import MAX_BINS, Subgroup, by_copy, crossed
from cfimp.effects.survival import subgroup_curves
from cfimp.model.tables import Tables
from cfimp.results import Results
from cfimp.study.lookup import covariate_or_expression, covariate_positions, named_covariate
from cfimp.study.ranges import LEAST_NAMED
from cfimp.study.regression_terms import read_terms
from cfimp.study.sampling import MAX_SITES
from cfimp.study.scores import Scores


@methods_check_keywords
class SubgroupTables(Tables):
    """The methods of `Fit` that divide the study."""

    def subgroups(
        self, by: str | Sequence[str], *, bins: Any = 4, scale: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return doubly robust effects by level or band of a covariate: group average effects (GATE).

        Parameters
        ----------
        by
            A covariate, an expression of covariates such as ``"age > 45"``, a column of the strata or the
            clusters, or a list of two of these. Or
            ``"effect"`` for quantile groups of the held-out predicted effect, from ``Q1``, the lowest. The
            first of the four folds has no such prediction and is not in those groups.
        bins
            The number of quantile bins; or cut-points, each of which belongs to the band below it; or a dict
            of these by covariate. A date's cut-points are written as ``["2020-01-31"]``.
        scale : {"difference", "ratio"}, optional
            By default, the fit's own. ``"ratio"`` divides the arms' risks or means.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            By subgroup, with an index level for each of `by`: estimates, ``n`` and ``p_interaction``, the
            test that the subgroups have one effect, which leaves out the rows that lack the covariate and is
            not adjusted for other tests.

            With arms, also ``n_treated`` and ``n_control``, any ``events_treated`` and ``events_control``,
            and the adjusted ``mean_treated`` and ``mean_control``.

            A subgroup has NaN if it has under two rows in an arm, or many people with no counterparts. One
            within a single cluster has no interval. A ratio is NaN if an arm has no event. Last come
            ``shrunk``, ``shrunk_low`` and ``shrunk_high``: the effect after borrowing from the rest of the
            study, by empirical Bayes. Quote that for a subgroup that was chosen because it stood out.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.subgroups("x2", bins=2)["estimate"].is_monotonic_increasing
        True
        """
        self._require_risks("subgroups")
        if isinstance(by, str) and by == "effect":
            bins = whole_number("bins", bins, 2, MAX_BINS)
            groups = [subgroups.by_rank(copy.ranking, bins) for copy in self._results.each]
            return self._by_group(groups, scale, level).rename_axis(by)
        divisions = self._divide(by, bins)
        groups = by_copy(crossed([division.groups for division in divisions]), len(self._results.each))
        names = [division.column.name for division in divisions]
        return self._by_group(groups, scale, level, self.study.sampling.cluster_name in names).rename_axis(
            names
        )

    def between_sites(self, by: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return how far the effect differs between sites, by a random-effects analysis of their estimates.

        Parameters
        ----------
        by
            A covariate, or a column of the strata or the clusters. By default, the strata, or else the
            clusters. A site in which the arms cannot be compared is left out.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates on the fit's scale, by ``measure``: the ``mean`` of the sites' true effects; their
            ``sd``, for a ratio that of its logarithm; ``i_squared``, the share of the estimates' variance
            that is not chance; and ``new_site``, whose limits are a prediction interval. The p-value of the
            middle two is that of Cochran's test that all sites have one effect.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=1000).assign(site=list("abcde") * 200)
        >>> list(cfimp.fit("y ~ w | x1 + x2", data, strata="site", trees=200).between_sites().index)
        ['mean', 'sd', 'i_squared', 'new_site']
        """
        critical_value(level)
        table, logged = self._sites(by), self._results.basis.scale.logged
        effects, errors = table["estimate"].to_numpy(), table["std_error"].to_numpy()
        if len(table) < MIN_SITES:
            raise CfimpError(
                f"between_sites() needs {MIN_SITES} sites in which the arms can be compared, and there are "
                f"{len(table)}. Clusters that were treated whole have no effect of their own."
            )
        return random_effects(
            *((np.log(effects), errors / effects) if logged else (effects, errors)), logged, level
        )

    def _sites(self, by: str | None) -> pd.DataFrame:
        """Return the rows of `subgroups` for the sites that have an estimate."""
        return kept_with(self._results, ("sites", repr(by)), partial(self._estimate_sites, by)).copy()

    def _estimate_sites(self, by: str | None) -> pd.DataFrame:
        self._require_risks("between_sites")
        sampling = self.study.sampling
        names = (
            [by] if by is not None else [*sampling.strata_names] or [*filter(None, [sampling.cluster_name])]
        )
        if len(names) != 1:
            raise CfimpError(
                "between_sites() needs one column of sites. Name it in by=, or fit with it as strata=."
            )
        if by is None and names[0] not in (*sampling.site_levels, *covariate_positions(self.study)):
            raise CfimpError(
                f"The fit has no labels of {names[0]!r}. It keeps those of up to {MAX_SITES} sites, with "
                f"{LEAST_NAMED} rows each on average. Fit again, with larger sites if need be."
            )
        groups = []
        for copy in self._results.each:
            column, values = covariate_or_expression(copy.study, names[0])
            if column.levels is None and len(np.unique(values)) > MAX_SITES:
                raise CfimpError(f"{column.name!r} has over {MAX_SITES} values, so it does not name sites.")
            factor = Values(values, column.levels).as_factor()
            sites = (Subgroup(label, factor.data == at) for at, label in enumerate(factor.levels or ()))
            groups.append([site for site in sites if (site.rows & copy.scores.data.members).any()])
        table = self._by_group(groups, None, USUAL_LEVEL, names[0] == sampling.cluster_name).rename_axis(
            names[0]
        )
        return table[np.isfinite(table["std_error"]) & (table["std_error"] > 0)]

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
        self._require_means("baseline_risk")
        self.scores.design.treatment.require("baseline risk")
        bins = whole_number("bins", bins, 2, MAX_BINS)
        groups, means = zip(
            *(subgroups.by_baseline(r.study, r.scores, bins) for r in self._results.each), strict=True
        )
        table = self._by_group(groups, scale, level).rename_axis("baseline_risk")
        table.insert(table.columns.get_loc("n") + 1, "baseline", pd.DataFrame(list(means)).mean())
        return table

    def profile(self, bins: int = 4) -> pd.DataFrame:
        """Return Table 1 by quantile group of the held-out predicted effect: who gains most, and who least.

        The groups are those of ``subgroups("effect")``. They differ even if the predictions are noise, so
        read the verdict first.

        Parameters
        ----------
        bins
            The number of groups, from 2 to 100.

        Returns
        -------
        pandas.DataFrame
            The rows, ``variable`` and ``level`` of `baseline_table`. Then each group's mean or share, from
            ``Q1``, the lowest effects; their standard deviations, from ``Q1_sd``; and the ``std_difference``
            of the last group from the first.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> print(fit.profile().set_index("variable")["std_difference"].idxmax())
        x2
        """
        groups = subgroups.by_rank(self._results.ranking, whole_number("bins", bins, 2, MAX_BINS))
        if len(groups) < 2:
            raise CfimpError(
                "The held-out predictions are all alike, so they divide no one. See baseline_table()."
            )
        weights = self.scores.data.population.clip(0)
        return profile_table(self.study, {group.label: weights * group.rows for group in groups})

    def projection(self, terms: str | Sequence[str], *, level: float = 0.95) -> pd.DataFrame:
        """Return the best linear projection of the effect on some covariates.

        Parameters
        ----------
        terms
            A list of names, or terms as R writes them: ``"ns(age, 3) + sex * log(wt71)"``.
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
        self._require_risks("projection")
        table = self._table(lambda r: project(r.scale_scores, read_terms(r.study, terms)), level, "term")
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
        self._require_risks("effect_curve")
        curves = []
        for copy in self._results.each:
            column, values = named_covariate(copy.study, variable)
            scores = copy.scale_scores if copy.study.uptake else copy.scores
            curves.append(effect_curve(scores, column, values, copy.basis.scale.logged))
        table = self._on_scale(estimate_table(pooled_curve(curves), level, column.name))
        return (
            table.set_axis(pd.to_datetime(table.index, unit="D").round("s"))
            if column.name in self.study.names.dates
            else table
        )

    def _survival_by(self, by: Any, bins: Any) -> list[pd.DataFrame]:
        groups = by_copy(crossed([d.groups for d in self._divide(by, bins)]), len(self._results.each))
        rows = [[group.rows for group in own] for own in groups]
        return subgroup_curves(self._risk_curves(None), rows, USUAL_LEVEL)

    def _by_group(
        self, groups: Sequence[list[Subgroup]], scale: str | None, level: float, are_clusters: bool = False
    ) -> pd.DataFrame:
        """If the groups `are_clusters`, each is a population of its own, whose units are its people."""
        scale = self._scale(scale)
        # A risk has its table even if an arm has no event: the ratios are then NaN.
        if (self.study.uptake or not self.scores.design.has_risks) and (
            refusal := SCALES[scale].refusal(self.study)
        ):
            raise CfimpError(refusal)
        copies = [
            subgroups.Divided(
                _by_person(copy) if are_clusters else copy.scores,
                own,
                copy.study.design.outcome.events(copy.study),
                copy.study.extrapolates,
            )
            for copy, own in zip(self._results.each, groups, strict=True)
        ]
        return subgroups.subgroup_table(copies, scale, level)


def _by_person(results: Results) -> Scores:
    scores, person = results.scores, results.study.sampling.person
    if person is not None and person.max() == results.study.sampling.units.max():  # type: ignore[union-attr]
        return scores
    return replace(scores, data=replace(scores.data, cluster=person, survey_strata=None, survey_units=None))
