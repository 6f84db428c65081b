"""The tables on whether the effect varies, along what, and by how much."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cfimp.effects.averages import average_effect
from cfimp.effects.calibration import calibration
from cfimp.effects.spread import detectable, spread
from cfimp.effects.targeting import rate
from cfimp.effects.uncertainty import SIGNIFICANCE, Estimate, estimate_table, holm
from cfimp.importance.scan import Scan
from cfimp.results import Results

P_RANGE = (1e-300, 1 - 1e-4)  # of a p-value that is shown as a z statistic, so that the latter is finite


def heterogeneity_table(results: Results, level: float) -> pd.DataFrame:
    """Return a row for each test of a constant effect."""
    p_values = {"scan": results.deferred.scan.p_value, "overall": results.p_value}
    if risk := results.deferred.risk.get(results.study.scale):
        p_values["risk"] = risk.p_value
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
