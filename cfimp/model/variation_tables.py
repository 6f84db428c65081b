"""The tables on whether the effect varies, along what, and by how much."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cfimp.base.arguments import methods_check_keywords
from cfimp.base.errors import CfimpError
from cfimp.designs.scales import SCALES
from cfimp.effects.averages import average_effect
from cfimp.effects.calibration import calibration
from cfimp.effects.estimates import SIGNIFICANCE, Estimate, estimate_table
from cfimp.effects.multiple_testing import holm
from cfimp.effects.spread import detectable, spread
from cfimp.effects.targeting import rate, targeting_curve
from cfimp.importance.scan import Scan
from cfimp.model.tables import Tables
from cfimp.results import Results

P_RANGE = (1e-300, 1 - 1e-4)  # of a p-value that is shown as a z statistic, so that the latter is finite


@methods_check_keywords
class VariationTables(Tables):
    """The methods of `Fit` that test and measure variation."""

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
            ``risk``, the test that the effect changes with the risk without treatment, in either direction.
            The verdict joins ``sequential``, ``scan`` and a part of ``risk``, and allows for the number of
            arms. The estimates of those four are the z statistics that go with their p-values.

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
        if (tests := self._results.tests.get(scale)) is None:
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
        self._require_risks("variation")
        return variation_table(self._results, level)

    def learners(self) -> pd.DataFrame:
        """Return how well each learner did on held-out rows.

        Returns
        -------
        pandas.DataFrame
            ``r2`` and the ``weight`` in the stack, by (target, learner). For the target ``effect``, ``r2`` is
            the share of the outcome's variance, of that which a constant effect leaves, that is explained.
            The row ``outcome models`` is there if part of the effect follows baseline risk.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> print(fit.learners().loc[("effect", "stack"), "r2"] > 0)
        True
        """
        nuisance = self._results.basis.nuisance
        parts = nuisance.loss, nuisance.centering, self._results.effect_model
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
        self._require_risks("targeting")
        better = self.study.better
        table = self._table(
            lambda r: targeting_curve(r.scale_scores, r.ranking.toward(better)), level, "share"
        )
        return table.reset_index()


def heterogeneity_table(results: Results, level: float) -> pd.DataFrame:
    """Return a row for each test of a constant effect."""
    own = results.own_tests
    p_values = {
        "scan": own.scan.p_value,
        "overall": results.p_value,
        "risk": results.risk_p(results.study.scale),
    }
    tests = {
        "sequential": Estimate(results.deferred.sequential.z, 1.0),
        **results.pooled(_further_tests),
        **{name: Estimate(-ndtri(np.clip(p, *P_RANGE)), 1.0) for name, p in p_values.items()},
    }
    table = one_sided_table(tests, level, "test")
    table.loc[list(p_values), "p_value"] = list(p_values.values())
    return table


def _further_tests(results: Results) -> dict[str, Estimate]:
    return {
        "calibration": calibration(results.basis.target_forest_scores)["differential"],
        "rate": rate(results.scale_scores, results.ranking.toward(results.study.better)),
    }


def one_sided_table(tests: Mapping[str, Estimate], level: float, name: str) -> pd.DataFrame:
    """Return estimates with tests against a true value of 0 or less."""
    return estimate_table(tests, level, name).assign(p_value=[test.one_sided_p for test in tests.values()])


def scale_table(results: Results) -> pd.DataFrame:
    """Return the verdict on each scale."""
    table = pd.DataFrame({"p_value": results.p_values}).rename_axis("scale")
    return table.assign(detected=table["p_value"] < SIGNIFICANCE)


def interaction_table(scan: Scan) -> pd.DataFrame:
    """Return a row for each variable, strongest evidence first."""
    p_values = pd.Series(scan.variables).rename_axis("variable").sort_values(kind="stable")
    return pd.DataFrame({"p_value": p_values, "p_adjusted": holm(p_values.to_numpy())})


def variation_table(results: Results, level: float) -> pd.DataFrame:
    """Return the effect's spread, whose test is the verdict, and the difference that could be found."""
    rows = results.pooled(
        lambda copy: {"sd": spread(copy.scale_scores), "all": average_effect(copy.scale_scores)}
    )
    rows["detectable"] = Estimate(detectable(rows.pop("all")), np.nan)
    table = estimate_table(rows, level, "measure")
    table.loc["sd", "p_value"] = results.p_value
    table.loc["sd", "conf_low"] = table["conf_low"].clip(lower=0)["sd"] if results.detected else 0.0
    return table
