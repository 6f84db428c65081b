"""The importance table and the decomposition of groups."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cfimp.effects.standard_errors import study_degrees
from cfimp.effects.uncertainty import critical_value, holm
from cfimp.importance.debiased import importance_limits
from cfimp.results import Results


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
            table["conf_low"], table["conf_high"] = importance_limits(share, error, multiple, study.edition)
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
