"""The table of bounds on hidden confounding."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property

import numpy as np
import pandas as pd

from cfimp.base.arguments import methods_check_keywords
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing, suggestion
from cfimp.base.process import one_blas_thread
from cfimp.effects.bounds import Bounded, Learnt, Strength, bounds_row, relearn
from cfimp.effects.estimates import critical_value
from cfimp.effects.subgroup_bins import Subgroup, by_copy
from cfimp.effects.subgroups import is_comparable
from cfimp.effects.within_strata import project_within
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.linear import linear_columns, ridge
from cfimp.model.tables import Tables
from cfimp.study.scores import Scores
from cfimp.study.strata import stratum_columns


@methods_check_keywords
class BoundsTable(Tables):
    """The method of `Fit` that asks how much rests on there being no hidden confounder."""

    _runner: Runner

    def confounding_bounds(
        self, by: str | None = None, like: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return how far hidden confounding could move the average effect, or a difference between subgroups.

        A confounder's strength is two shares: of the outcome's variance that the covariates leave, and of the
        treatment's. The bounds assume the worst about how it acts. Effects are differences.

        Parameters
        ----------
        by
            What divides the study in two: a covariate, or a condition such as ``"age > 65"``. A number is cut
            at its median.
        like
            A covariate, a group, or a list of covariates, for a confounder as strong as that.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            One row: the ``estimate``; the ``robustness_value``, which both shares must reach to take it to 0;
            and ``robustness_value_ci``, to take its interval there. With `like`: ``low`` and ``high``, the
            interval that allows for such a confounder; its shares, ``outcome_r2`` and ``treatment_r2``; and
            the ``times`` that its bias would fit in the estimate.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> low, estimate, high = fit.confounding_bounds(like="x1").iloc[0][["low", "estimate", "high"]]
        >>> low < estimate < high
        True
        """
        critical_value(level)
        self._require_means("confounding_bounds")
        name, pair = self._results.basis.target, None
        if by is not None:
            (division,) = self._divide([by], 2)
            if len(pair := [group for group in division.groups if group.known][::-1]) != 2:
                raise CfimpError(
                    f"confounding_bounds() compares two subgroups, but {by!r} gives "
                    f"{listing([group.label for group in pair[::-1]])}. Give a condition, such as 'age > 65'."
                )
            name = f"{division.column.name}: {pair[0].label} less {pair[1].label}"
        return pd.DataFrame([self._bounds(pair, like, level)], pd.Index([name], name="effect"))

    def _bounds(
        self, pair: Sequence[Subgroup] | None, like: str | Sequence[str] | None, level: float = 0.95
    ) -> dict[str, float]:
        """Return the row for the average, or for the first subgroup less the second."""
        each = self._results.each
        if pair is None:
            copies = [Bounded(copy.scores, [np.ones(copy.study.n, bool)]) for copy in each]
        else:
            copies = [
                _between(copy.scores, own) for copy, own in zip(each, by_copy(pair, len(each)), strict=True)
            ]
        if like is None:
            return bounds_row(copies, None, level)
        learnt = zip(copies, self._relearnt(tuple(self._columns(like))), self._relearnt(()), strict=True)
        found = [own.strength_of(without, whole) for own, without, whole in learnt]
        return bounds_row(copies, Strength(*np.mean(found, axis=0)), level)

    @cached_property
    def _relearnt(self) -> Callable[[tuple[int, ...]], list[Learnt]]:
        each, fitting = self._results.each, (self._results.basis.settings.seed, self._runner)
        return cache(lambda dropped: [relearn(copy.study, copy.scores, dropped, *fitting) for copy in each])

    def _columns(self, like: str | Sequence[str]) -> list[int]:
        study = self.study
        known = study.variables | study.names.adjust_only
        known |= {name: study.columns_of(members) for name, members in study.names.groups.items()}
        names = [like] if isinstance(like, str) or not isinstance(like, Sequence) else like
        for name in names:
            if not isinstance(name, str) or name not in known:
                raise CfimpError(
                    f"like names {name!r}, which is no covariate. {suggestion(str(name), list(known))}"
                )
        if stratum_columns(study)[columns := [j for name in names for j in known[name]]].any():
            raise CfimpError(
                "like names the strata, whose strength cannot be measured. Name another covariate."
            )
        return columns

    @cached_property
    def _strongest_confounder(self) -> str:
        """The covariate that adds most to linear models of both the outcome and the treatment."""
        study, data = self.study, self._results.whole_scores.data
        covariates = Covariates.of(np.where(stratum_columns(study), 0, study.X), study.categorical)
        columns, whose = data.within(linear_columns(covariates)), covariates.linear_factors[:, 0]
        known = study.variables | study.names.adjust_only
        with one_blas_thread():
            columns = columns - np.average(columns, axis=0, weights=data.weights)
            inverse = np.linalg.inv(columns.T * data.weights @ columns + np.eye(len(whose)))
            slopes = np.array(
                [
                    ridge(columns, data.within(y), data.weights)[1]
                    for y in (data.y - data.pooled_effect * data.w, data.w)
                ]
            )

        def strength(name: str) -> float:
            own = np.isin(whose, known[name])
            gains = np.sum(slopes[:, own] @ np.linalg.inv(inverse[np.ix_(own, own)]) * slopes[:, own], axis=1)
            return float(gains.prod()) if own.any() else -1.0

        return max(known, key=strength)


def _between(scores: Scores, pair: Sequence[Subgroup]) -> Bounded:
    rows = np.array([group.rows for group in pair])
    for group in pair:
        if not is_comparable(scores.data.subset(group.rows & scores.data.compared)):
            raise CfimpError(f"The subgroup {group.label!r} has too few in one arm. Give another condition.")
    if scores.data.strata is not None:
        scores = project_within(scores, np.column_stack([*rows, ~rows.any(axis=0)]).astype(float))[1]
    return Bounded(scores, list(rows))
