"""The importances and the tests of imputed data, from the results of each copy."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from cfimp.designs.centred import Centred
from cfimp.effects.few_events import USUAL_LEVEL
from cfimp.effects.imputations import pooled_z, rubin
from cfimp.effects.uncertainty import critical_value
from cfimp.forest import Runner
from cfimp.importance.relearn import Importances, Shares
from cfimp.importance.risk import RiskTest
from cfimp.importance.scan import Scan, scan
from cfimp.importance.verdict import Tests
from cfimp.results import Basis, Deferred, Inference, Results

P_RANGE = (1e-300, 1 - 1e-15)  # so that each p-value has a finite z


def pooled_results(copies: Sequence[Results], runner: Runner) -> Results:
    """Return the first copy's results, which hold the others, with the importances and tests of all."""
    first = copies[0]
    if len(copies) == 1:
        return first
    tests, others = (
        [copy.deferred.sequential for copy in copies],
        [copy.deferred.other_scale for copy in copies],
    )
    z = float(pooled_z(np.array([test.z for test in tests])))
    term_p = _by_key([test.term_p for test in tests], _pooled_p)
    scanned, other_scale = _scan(copies, Basis.tested_data), None
    if all(others):
        other_p = _pooled_p([other.sequential for other in others if other])
        other_scale = Tests(_scan(copies, Basis.other_scale_data), other_p)
    risk = _by_key([copy.deferred.risk for copy in copies], _pooled_risk)
    importances = Importances(
        _by_key(
            [copy.importances.values for copy in copies], lambda rows: Shares(*np.mean(rows, axis=0).tolist())
        ),
        float(np.mean([copy.importances.forest_noise for copy in copies])),
    )
    shared = _inference([copy.inference for copy in copies if copy.inference])
    first, *rest = (
        replace(
            copy,
            importances=importances,
            inference=copy.inference and replace(copy.inference, **shared),
            deferred=Deferred(
                copy.basis,
                runner.local(),
                sequential=replace(test, z=z, p_value=float(ndtr(-z)), term_p=term_p),
                scan=scanned,
                other_scale=other_scale,
                risk=risk,
            ),
            copies=(),
        )
        for copy, test in zip(copies, tests, strict=True)
    )
    return replace(first, copies=tuple(rest))


def _by_key(tables: Sequence[Mapping[Any, Any]], pool: Callable[[list[Any]], Any]) -> dict[Any, Any]:
    shared = (key for key in tables[0] if all(key in table for table in tables))
    return {key: pool([table[key] for table in tables]) for key in shared}


def _pooled_risk(tests: Sequence[RiskTest]) -> RiskTest:
    return RiskTest(float(pooled_z(np.array([test.z for test in tests]))), max(test.share for test in tests))


def _pooled_p(p_values: Sequence[float]) -> float:
    """Pool one-sided p-values through their z statistics."""
    return float(ndtr(pooled_z(ndtri(np.clip(p_values, *P_RANGE)))))


def _scan(copies: Sequence[Results], data_of: Callable[[Basis], Centred | None]) -> Scan:
    """Each copy's own scan would find the interactions that its imputation happened to draw."""
    study, X = copies[0].study, np.vstack([copy.study.X for copy in copies])
    return scan(
        X, study.categorical, study.variables, *filter(None, (data_of(copy.basis) for copy in copies))
    )


def _inference(parts: Sequence[Inference]) -> dict[str, Any]:
    if not parts:
        return {}
    return {
        "debiased": _by_key([part.debiased for part in parts], _pooled_share),
        "term_scores": _by_key([part.term_scores for part in parts], _pooled_p),
        "shapley": _by_key(
            [part.shapley for part in parts], lambda rows: _by_key(rows, lambda v: float(np.mean(v)))
        ),
    }


def _pooled_share(rows: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Pool a debiased importance as an angle. Its error grows to allow for having few copies."""
    shares, errors = np.array(rows).T
    angle, error, degrees = rubin(np.arcsin(np.sqrt(shares)), errors)
    return float(np.sin(angle) ** 2), float(
        error * critical_value(USUAL_LEVEL, degrees) / critical_value(USUAL_LEVEL)
    )
