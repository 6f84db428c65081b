"""The table of the conventional regression."""

from collections.abc import Sequence

import pandas as pd

from cfimp.base.keywords import methods_check_keywords
from cfimp.base.names import listing
from cfimp.base.process import warn_user
from cfimp.designs.response import LINEAR
from cfimp.effects.conventional.regression import Regression, conventional
from cfimp.effects.imputations import pooled_rows
from cfimp.effects.uncertainty import critical_value, estimate_table, exponentiated
from cfimp.model.tables import Tables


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

        It is linear, logistic, Poisson or Cox, as the outcome is, and conditional on any small strata. It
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
            ``"odds ratio"``, ``"rate ratio"``, ``"mean ratio"`` or ``"hazard ratio"``.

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
