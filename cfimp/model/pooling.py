"""The importances and the forests' tests of imputed data, from the results of each copy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from cfimp.effects.estimates import USUAL_LEVEL, critical_value
from cfimp.effects.rubin import by_key, pooled_p, pooled_z, rubin
from cfimp.importance.drop_and_relearn import Importances, Shares
from cfimp.results import Inference, Results


def pooled_results(copies: Sequence[Results]) -> Results:
    """Return the first copy's results, which hold the others, with the importances and tests of all."""
    first = copies[0]
    if len(copies) == 1:
        return first
    tests, others = [copy.deferred.sequential for copy in copies], [copy.deferred.other_p for copy in copies]
    z = float(pooled_z(np.array([test.z for test in tests])))
    term_p = by_key([test.term_p for test in tests], pooled_p)
    other_p = None if None in others else pooled_p([p for p in others if p is not None])
    importances = Importances(
        by_key(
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
            deferred=copy.deferred.having(
                sequential=replace(test, z=z, p_value=float(ndtr(-z)), term_p=term_p), other_p=other_p
            ),
            copies=(),
        )
        for copy, test in zip(copies, tests, strict=True)
    )
    return replace(first, copies=tuple(rest))


def _inference(parts: Sequence[Inference]) -> dict[str, Any]:
    if not parts:
        return {}
    return {
        "debiased": by_key([part.debiased for part in parts], _pooled_share),
        "shapley": by_key(
            [part.shapley for part in parts], lambda rows: by_key(rows, lambda v: float(np.mean(v)))
        ),
    }


def _pooled_share(rows: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """Pool a debiased importance as an angle. Its error grows to allow for having few copies."""
    shares, errors = np.array(rows).T
    angle, error, degrees = rubin(np.arcsin(np.sqrt(shares)), errors)
    return float(np.sin(angle) ** 2), float(
        error * critical_value(USUAL_LEVEL, degrees) / critical_value(USUAL_LEVEL)
    )
