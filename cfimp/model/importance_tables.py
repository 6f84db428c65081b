"""The tables of importance: by term, and by member of a group."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.keywords import methods_check_keywords
from cfimp.effects.standard_errors import study_degrees
from cfimp.effects.uncertainty import (
    critical_value,
    holm,
)
from cfimp.importance.debiased import importance_limits
from cfimp.model.tables import Tables
from cfimp.results import Results


@methods_check_keywords
class ImportanceTables(Tables):
    """The methods of `Fit` that say which variables matter."""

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
            By ``term`` or ``variable``, these columns. The last two entries need inference.

            - ``importance``: the forest's estimate. It can fall a little outside 0 to 1.
            - ``uncorrected``, ``bias``: the same without the correction for confounding, and its bias.
            - ``split_frequency``: the term's share of the top splits, for comparison only.
            - ``debiased``, ``conf_low``, ``conf_high``: a more accurate estimate, and its interval, all
              within 0 to 1. When no variation is detected, it may rank noise, and every interval is 0 to 1.
            - ``p_value``, ``p_adjusted``: the one-sided test that the term adds to the others as a modifier,
              and Holm's adjustment over the table's rows.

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


def importance_table(results: Results, rows: Mapping[str, tuple[str, ...]], level: float) -> pd.DataFrame:
    """Return a row for each labelled set of variables, largest first."""
    study = results.study
    multiple = critical_value(level, study_degrees(study.sampling))
    dropped = [study.columns_of(variables) for variables in rows.values()]
    table = pd.DataFrame([results.importances.values[columns] for columns in dropped], index=list(rows))
    table["split_frequency"] = [
        results.basis.forest.split_frequency[list(columns)].sum() for columns in dropped
    ]
    if results.inference is not None:
        share, error = np.array([results.inference.debiased[columns] for columns in dropped]).T
        table["debiased"] = share
        if not results.detected:
            table["conf_low"], table["conf_high"] = 0.0, 1.0
        else:
            table["conf_low"], table["conf_high"] = importance_limits(share, error, multiple)
        table["p_value"] = list(map(results.term_p_value, dropped))
        table["p_adjusted"] = holm(table["p_value"].to_numpy())
    return table.sort_values("importance", ascending=False, kind="stable")


def decomposition_table(results: Results) -> pd.DataFrame:
    """Return a row for each member of each group, largest group first."""
    study, inference = results.study, results.inference

    def value(variables: tuple[str, ...]) -> float:
        return results.importances.values[study.columns_of(variables)].importance

    groups, variables, rows = [], [], []
    for label, members in sorted(study.names.groups.items(), key=lambda group: -value(group[1])):
        alone, total = {member: value((member,)) for member in members}, value(members)
        for member in sorted(members, key=alone.__getitem__, reverse=True):
            groups.append(label)
            variables.append(member)
            row = [alone[member], total, total - sum(alone.values())]
            rows.append([*row, inference.shapley[label][member]] if inference else row)
    return pd.DataFrame(
        rows,
        index=pd.MultiIndex.from_arrays([groups, variables], names=["group", "variable"]),
        columns=["importance", "group_importance", "shared", *(["shapley"] if inference else [])],
        dtype=float,
    )
