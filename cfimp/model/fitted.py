"""The result of `cfimp.fit`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cfimp.errors import CfimpError
from cfimp.estimate import balance, effects, subgroups, targeting
from cfimp.estimate.calibration import calibration
from cfimp.estimate.folds import row_weights
from cfimp.estimate.projection import project
from cfimp.estimate.scores import Scores
from cfimp.estimate.sensitivity import sensitivity
from cfimp.estimate.sequential import Sequential, sequential_tests
from cfimp.estimate.uncertainty import (
    Estimate,
    critical_value,
    degrees_of_freedom,
    estimate_table,
    interval_columns,
)
from cfimp.forest import Forest, Runner
from cfimp.forest.settings import whole_number
from cfimp.inputs.read import as_frame
from cfimp.inputs.study import encode_new
from cfimp.model.caveats import Caveat, find_caveats
from cfimp.model.results import Results, modifier_sample
from cfimp.model.saving import read_results, write_results
from cfimp.model.selection import covariates_in, named_covariate
from cfimp.model.summary import Summary, summarize
from cfimp.model.tables import VERDICT_LEVEL, decomposition_table, importance_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_BINS = 100  # percentiles


class Fit:
    """A fitted study. Make one with `cfimp.fit`.

    Every table is a new, plain DataFrame. Estimates have the columns ``estimate``, ``std_error``,
    ``conf_low``, ``conf_high`` and ``p_value``, and ``level`` is that of their intervals.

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
        Each row's out-of-bag effect.
    groups : dict
        The members of each group.
    forest_noise : float
        The share of the effects' variance that a change of seed alone loses.
    call : str
        The call that made the fit; ``versions`` has those of the software.
    """

    def __init__(
        self, results: Results, runner: Runner | None = None, context: Mapping[str, Any] | None = None
    ) -> None:
        self._results, self._runner, self._context = results, runner or Runner(), dict(context or {})
        self.study, self.settings = results.study, results.settings
        self.centering, self.centering_name = results.centering, results.centering_name
        self.n, self.groups = results.study.n, results.study.groups
        self.inference = results.debiased is not None
        self.effects, self.forest_noise = results.effects, results.importances.forest_noise
        self.call, self.versions = results.call, results.versions

    def __reduce__(self) -> tuple[type[Fit], tuple[Results]]:
        # The context may hold functions that cannot be pickled, and the threads are this machine's.
        return Fit, (self._results,)

    def __repr__(self) -> str:
        return f"<cfimp.Fit: {self.study.formula!r}, {self.n:,} rows, {self.settings.trees:,} trees>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def scores(self) -> Scores:
        """The doubly robust scores (``scores.effect``), and what they are made of."""
        study, centering = self.study, self.centering
        return Scores(
            y=study.y,
            w=study.w,
            y_hat=centering.y_hat,
            w_hat=centering.w_hat,
            tau=self.effects,
            weights=row_weights(study.n, study.weights),
            cluster=study.cluster,
            dose_variance=centering.w_variance if study.dose else None,
            known_propensity=study.propensity is not None,
        )

    @cached_property
    def _forest(self) -> Forest:
        sample = modifier_sample(self.study)
        return Forest(sample, self.scores.y_c, self.scores.w_c, self.settings, self._runner)

    @cached_property
    def _sequential(self) -> Sequential:
        """Without inference, the verdict's forests are grown when something first needs them."""
        return self._results.sequential or sequential_tests(
            self._forest.sample, self.scores.y_c, self.scores.w_c, [], self.settings, self._runner
        )

    @cached_property
    def _ranking(self) -> targeting.Ranking:
        held_out = self._sequential
        return targeting.rank_within_folds(held_out.held_out_effect, held_out.fold, self.scores.weights)

    @property
    def heterogeneity_detected(self) -> bool:
        """The verdict: whether the sequential test rejects a constant effect at the 5% level."""
        return self._sequential.p_value < VERDICT_LEVEL

    @cached_property
    def caveats(self) -> list[Caveat]:
        """What limits this fit, warnings first. Each has a ``code``, a ``level`` and a ``message``."""
        return find_caveats(self._results, self.scores, self._sequential.p_value)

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
            ``importance``, ``uncorrected``, ``bias`` and ``split_frequency``. With inference, also
            ``debiased``, ``conf_low``, ``conf_high``, ``p_value`` and ``p_adjusted`` (Holm). When no
            variation is detected, every interval is 0 to 1.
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
        """
        return decomposition_table(self._results)

    def heterogeneity(self, *, level: float = 0.95) -> pd.DataFrame:
        """Test whether the effect varies. All p-values are one-sided.

        Returns
        -------
        pandas.DataFrame
            ``sequential``, the verdict, whose estimate is a z statistic; ``calibration``, the differential
            slope; and ``rate``, the area under the targeting curve.
        """
        tests = {
            "sequential": Estimate(self._sequential.z, 1.0),
            "calibration": calibration(self.scores)["differential"],
            "rate": targeting.rate(self.scores, self._ranking),
        }
        return _one_sided(tests, level, "test")

    def calibration(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the ``mean`` and ``differential`` slopes, ideally 1, with one-sided tests of 0."""
        return _one_sided(calibration(self.scores), level, "coefficient")

    def targeting(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the effect in the ``share`` with the largest held-out predictions, less that in all."""
        curve = targeting.targeting_curve(self.scores, self._ranking)
        return estimate_table(curve, level, "share").reset_index()

    def ate(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the doubly robust average effect.

        Returns
        -------
        pandas.DataFrame
            Estimates for ``all``, ``treated``, ``control`` and ``overlap``; for a dose, the first and the
            last. A binary outcome with events in both arms also has ``risk_ratio``.
        """
        rows = effects.average_effects(self.scores)
        if self._has_risks and (ratio := effects.risk_ratio(self.scores, np.ones(self.n, bool))) is not None:
            rows["risk_ratio"] = ratio
        return estimate_table(rows, level, "target")

    def crude(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the unadjusted difference in means, or slope on the dose, as the row ``crude``."""
        return estimate_table({"crude": effects.crude_effect(self.scores)}, level, "target")

    def risks(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return a binary outcome's adjusted risk had all been ``treated``, and had all been ``control``."""
        self._require_risks("risks()")
        return estimate_table(effects.arm_means(self.scores), level, "arm")

    def subgroups(
        self, by: str, *, bins: int = 4, scale: str = "difference", level: float = 0.95
    ) -> pd.DataFrame:
        """Return doubly robust effects by level or quantile bin of a covariate.

        Parameters
        ----------
        by
            A covariate, or ``"effect"`` for quantile groups of the held-out predicted effect, from ``Q1``,
            the lowest. The first of the four folds has no such prediction and is not in those groups.
        bins
            The number of quantile bins.
        scale : {"difference", "ratio"}
            ``"ratio"`` gives risk ratios, for a binary outcome.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates and ``n``. A subgroup with under two rows in an arm, or within one cluster, has NaN
            for its standard error, interval and p-value.
        """
        bins = whole_number("bins", bins, 2, MAX_BINS)
        if isinstance(by, str) and by == "effect":
            return self._by_group(subgroups.by_rank(self._ranking, bins), by, scale, level)
        column, values = named_covariate(self.study, by)
        groups = subgroups.by_value(values, column.levels, self.scores.weights, bins)
        return self._by_group(groups, column.name, scale, level)

    def baseline_risk(self, *, bins: int = 4, scale: str = "difference", level: float = 0.95) -> pd.DataFrame:
        """Return effects by quantile group of the outcome predicted without treatment, lowest first.

        The arguments and columns are those of `subgroups`, and ``baseline`` is the group's mean prediction.
        """
        if self.study.dose:
            raise CfimpError("A dose has no untreated arm, so no baseline risk. Use subgroups() instead.")
        baseline, weights = self.scores.predicted(0), self.scores.weights
        if self.study.binary_outcome:
            baseline = baseline.clip(0, 1)
        ranking = targeting.rank_within_folds(baseline, np.zeros(self.n), weights)
        groups = subgroups.by_rank(ranking, whole_number("bins", bins, 2, MAX_BINS))
        means = [np.average(baseline[rows], weights=weights[rows]) for rows in groups.values()]
        return self._by_group(groups, "baseline_risk", scale, level).assign(baseline=means)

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
            first, and a covariate with missing values has ``name[(missing)]``.
        """
        return estimate_table(project(self.scores, covariates_in(self.study, terms)), level, "term")

    def predict(
        self, data: Any = None, *, level: float = 0.95, context: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Return each row's effect, with a little-bag standard error.

        Parameters
        ----------
        data
            New rows, in any form that `cfimp.fit` takes. Columns are matched by name. Without it, the rows
            of the fit are predicted out of bag.
        level
            The level of the intervals.
        context
            As in `cfimp.fit`. A saved or pickled fit does not keep its context, and needs it again.

        Returns
        -------
        pandas.DataFrame
            Estimates, with the index of the input.
        """
        critical_value(level)  # refuse a bad level before any tree is regrown
        if data is None:
            index, value, std_error = self.study.index, self.effects, self._forest.oob_std_error
        else:
            frame = as_frame(data)
            X = encode_new(self.study, frame, self._context if context is None else context)
            index, (value, std_error) = frame.index, self._forest.predict(X, self._runner)
        columns = interval_columns(value, std_error, degrees_of_freedom(self.study.cluster), level)
        return pd.DataFrame(columns, index=index)

    def baseline_table(self) -> pd.DataFrame:
        """Return Table 1: each covariate's mean and standard deviation by arm, or each level's share.

        ``level`` is empty for a number. For a dose, "treated" means above the median dose.
        """
        return balance.baseline_table(self.study)

    def balance(self) -> pd.DataFrame:
        """Return standardised differences ``before`` and ``after`` weighting; correlations for a dose."""
        return balance.balance(self.study, self.scores)

    def sensitivity(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the average effect without the rows whose propensity is within ``trim`` of 0 or 1.

        Returns
        -------
        pandas.DataFrame
            By ``trim`` (0, 0.01, 0.05, 0.1; only 0 for a dose): estimates, ``n``, the ``e_value`` of the
            estimate, and ``e_value_limit``, that of the confidence limit nearer to no effect.
        """
        return sensitivity(self.scores, self.study.binary_outcome, level)

    def summary(self) -> Summary:
        """Return the main results as text, which shows itself at a prompt and as tables in a notebook."""
        return summarize(self)

    def plot(self, kind: str = "importance") -> Figure:
        """Return one of the report's figures."""
        from cfimp.report import plot

        return plot(self, kind)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        authors: str | Sequence[str] | None = None,
        template: str | os.PathLike[str] | None = None,
        page_size: str = "A4",
    ) -> Path:
        """Write the study report.

        Parameters
        ----------
        path
            A file name that ends in ``.html`` or ``.pdf``.
        title, authors
            Shown on the first page.
        template
            A folder whose files replace single sections or the style sheet.
        page_size : {"A4", "Letter"}

        Returns
        -------
        pathlib.Path
            The file written.
        """
        from cfimp.report import write_report

        return write_report(self, path, title=title, authors=authors, template=template, page_size=page_size)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the fit to a ``.cfimp`` file for `cfimp.load`, and return the path.

        The file holds every analysed row's outcome, treatment, covariates and index label. Protect it as
        you would the data.
        """
        return write_results(replace(self._results, sequential=self._sequential), path)

    @property
    def _has_risks(self) -> bool:
        return self.study.binary_outcome and not self.study.dose

    def _require_risks(self, what: str) -> None:
        if not self._has_risks:
            raise CfimpError(f"{what} needs a binary outcome and two arms. Use differences, as in ate().")

    def _by_group(self, groups: dict[str, np.ndarray], name: str, scale: str, level: float) -> pd.DataFrame:
        if scale not in ("difference", "ratio"):
            raise CfimpError(f"scale must be 'difference' or 'ratio', not {scale!r}.")
        if ratio := scale == "ratio":
            self._require_risks("scale='ratio'")
        rows = {label: subgroups.subgroup_effect(self.scores, mask, ratio) for label, mask in groups.items()}
        return estimate_table(rows, level, name).assign(n=[int(mask.sum()) for mask in groups.values()])


def load(path: str | os.PathLike[str], *, threads: int | None = None, progress: bool | str = "auto") -> Fit:
    """Read a fit that `Fit.save` wrote. The file holds no code, and none is run.

    Parameters
    ----------
    path
        The file.
    threads, progress
        As in `cfimp.fit`, for the trees that `Fit.predict` regrows.

    Returns
    -------
    Fit

    Raises
    ------
    CfimpError
        If the file is damaged, altered, too large, or in a newer format.
    """
    return Fit(read_results(path), Runner(threads, None, progress))


def _one_sided(tests: Mapping[str, Estimate], level: float, name: str) -> pd.DataFrame:
    return estimate_table(tests, level, name).assign(p_value=[test.one_sided_p for test in tests.values()])
