"""The tables of importance: by term, and by member of a group."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.base.arguments import methods_check_keywords
from cfimp.base.arrays import Columns
from cfimp.base.errors import CfimpError
from cfimp.effects.estimates import critical_value
from cfimp.effects.multiple_testing import benjamini_hochberg, holm
from cfimp.effects.standard_errors import study_degrees
from cfimp.forest import Runner
from cfimp.importance.debiased import importance_limits
from cfimp.importance.drop_and_relearn import Shares
from cfimp.model.stages import with_sets
from cfimp.model.tables import Tables
from cfimp.results import Results


@methods_check_keywords
class ImportanceTables(Tables):
    """The methods of `Fit` that say which variables matter."""

    _runner: Runner

    def modifiers(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the findings: the variables that modify the effect, as far as the data can tell.

        A finding is one variable, or up to five that the data cannot tell apart, with a probability of at
        least 90% that it holds a modifier. The summary and the report name these variables, and no others.

        Parameters
        ----------
        level
            The level of the interval around ``debiased``.

        Returns
        -------
        pandas.DataFrame
            A row for each ``finding``, numbered from 0, surest first; none if no variation was detected.
            ``variables`` is a tuple, likeliest first, and ``probability`` is that one of them modifies the
            effect. ``importance`` and, with inference, ``debiased``, ``conf_low`` and ``conf_high`` are those
            of the variables together, as in `importance`.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.modifiers()["variables"].tolist()
        [('x2',)]
        """
        sets = self._results.evidence.credible_sets if self._results.detected else []
        dropped = list(map(self.study.columns_of, sets))
        table = share_table(self._with_findings if sets else self._results, dropped, level)
        table = table.drop(columns=["uncorrected", "bias", "split_frequency"])
        table.insert(0, "variables", pd.Series(sets, dtype=object))
        table.insert(1, "probability", np.array([self._results.evidence.probability(at) for at in dropped]))
        order = [name for name in ("probability", "debiased", "importance") if name in table]
        return table.sort_values(order, ascending=False, ignore_index=True).rename_axis("finding")

    @cached_property
    def _with_findings(self) -> Results:
        sets = map(self.study.columns_of, self._results.evidence.credible_sets)
        return with_sets(self._results, list(sets), self._runner)

    @property
    def _probabilities(self) -> pd.Series:
        """Each variable's probability of modifying the effect, likeliest first."""
        found = {name: self._results.evidence.probability(at) for name, at in self.study.variables.items()}
        return pd.Series(found).sort_values(ascending=False, kind="stable")

    def importance(self, by: str = "term", *, level: float = 0.95) -> pd.DataFrame:
        """Return the share of the effect's variance that is lost without each term, largest first.

        The order is that of ``debiased``, or without inference, of ``importance``.

        Parameters
        ----------
        by : {"term", "variable"}
            The formula's terms and the groups, or each variable on its own.
        level
            The level of the interval around ``debiased``.

        Returns
        -------
        pandas.DataFrame
            By ``term`` or ``variable``, these columns. All but the first three entries need inference.

            - ``importance``: the forest's estimate. It can fall a little outside 0 to 1.
            - ``uncorrected``, ``bias``: the same without the correction for confounding, and its bias.
            - ``split_frequency``: the term's share of the top splits, for comparison only.
            - ``debiased``, ``conf_low``, ``conf_high``: a more accurate estimate, and its interval, all
              within 0 to 1. When no variation is detected, it may rank noise, and every interval is 0 to 1.
            - ``p_value``, ``p_adjusted``: the one-sided test that the term adds to the others as a modifier,
              and Holm's adjustment over the table's rows.
            - ``probability``: that the term modifies the effect. Close proxies share it; see `modifiers`.
            - ``q_value``: the p-value adjusted for the false discovery rate, by Benjamini and Hochberg.
            - ``alone``: the share that the term would account for if nothing else were known.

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
            part that no member has alone and, with inference, ``shapley``, ``debiased`` and
            ``group_debiased``. Empty without groups.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x2 + (x1 + x5)", cfimp.datasets.simulate(1, n=1000), trees=200)
        >>> sorted(fit.decomposition().loc["(x1 + x5)"].index)
        ['x1', 'x5']
        """
        return decomposition_table(self._results)


def share_table(results: Results, dropped: Sequence[Columns], level: float) -> pd.DataFrame:
    """Return the importances of some sets of columns."""
    multiple = critical_value(level, study_degrees(results.study.sampling))
    shares = [results.importances.values[columns] for columns in dropped]
    table = pd.DataFrame(shares, columns=list(Shares._fields), dtype=float)
    table["split_frequency"] = [results.basis.forest.split_frequency[list(at)].sum() for at in dropped]
    if results.inference is not None:
        share, error = np.reshape([results.inference.debiased[columns] for columns in dropped], (-1, 2)).T
        table["debiased"] = share
        table["conf_low"], table["conf_high"] = (
            importance_limits(share, error, multiple) if results.detected else (0.0, 1.0)
        )
    return table


def importance_table(results: Results, rows: Mapping[str, tuple[str, ...]], level: float) -> pd.DataFrame:
    """Return a row for each labelled set of variables, largest first."""
    dropped = [results.study.columns_of(variables) for variables in rows.values()]
    table = share_table(results, dropped, level).set_axis(list(rows))
    if results.inference is None:
        return table.sort_values("importance", ascending=False, kind="stable")
    p_values, evidence = np.array(list(map(results.term_p_value, dropped))), results.evidence
    return table.assign(
        p_value=p_values,
        p_adjusted=holm(p_values),
        probability=list(map(evidence.probability, dropped)),
        q_value=benjamini_hochberg(p_values),
        # A term accounts alone for at least what is lost without it.
        alone=np.maximum([evidence.alone[columns] for columns in dropped], table["debiased"]),
    ).sort_values(["debiased", "importance"], ascending=False, kind="stable")


def decomposition_table(results: Results) -> pd.DataFrame:
    """Return a row for each member of each group, in the order of the table of importance."""
    study, inference = results.study, results.inference

    def forest(*variables: str) -> float:
        return results.importances.values[study.columns_of(variables)].importance

    def leading(*variables: str) -> float:
        return inference.debiased[study.columns_of(variables)][0] if inference else forest(*variables)

    rows = {}
    for label, members in sorted(study.names.groups.items(), key=lambda group: -leading(*group[1])):
        shared = forest(*members) - sum(map(forest, members))
        for member in sorted(members, key=leading, reverse=True):
            rows[label, member] = [forest(member), forest(*members), shared]
            if inference:
                rows[label, member] += [inference.shapley[label][member], leading(member), leading(*members)]
    columns = ["importance", "group_importance", "shared"]
    columns += ["shapley", "debiased", "group_debiased"] if inference else []
    index = pd.MultiIndex.from_tuples(list(rows), names=["group", "variable"])
    return pd.DataFrame(list(rows.values()), index, columns, dtype=float)
