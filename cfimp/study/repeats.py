"""Signs that rows are not independent, though the study takes them to be."""

import re

import numpy as np
import pandas as pd
from scipy.special import fdtri

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.study.association import column_associations
from cfimp.study.study import Study
from cfimp.study.units import group_means, joint_codes

REPEATED_SHARE = 0.05  # of the rows; fewer repeats than this hardly change a standard error
BEYOND_CHANCE = 4  # times as many repeats as shuffled columns have
RELATED = 0.5  # columns this closely associated may be one measurement, and tie together for that reason
MIN_PEOPLE = 10
SHARED_VARIANCE = 0.05  # of the outcome, among the rows of one identifier
ID_LEVEL = 1e-3  # the p-value at which that is beyond chance
PERSON_NAME = re.compile(
    r"(^|[\W_])(?i:id|ident\w*|seqn|subj\w*|patient|participant|person|pid|usubjid|eid)($|[\W_\d])"
    r"|[a-z]I[dD]$|^(?i:pat|pt|subj?|subject|patient|person|participant|record|study|case|child|hh)(?i:id|no|nr)$"
)


def repeating_ids(study: Study, frame: pd.DataFrame) -> tuple[str, ...]:
    """Name the columns that are called an identifier, repeat, and whose rows have alike outcomes.

    `frame` has the study's rows, with all of the data's columns.
    """
    found = []
    for at, name in enumerate(map(str, frame.columns)):
        if not PERSON_NAME.search(name) or name in (study.outcome, study.treatment):
            continue
        try:
            ids = pd.factorize(frame.iloc[:, at])[0]
        except TypeError:  # cells that are lists label nobody
            continue
        rows = _first_rows(np.where(ids < 0, -1 - np.arange(study.n), ids), study) & (ids >= 0)
        if rows.any() and _share_outcomes(study.y[rows], joint_codes(ids[rows])):
            found.append(name)
    return tuple(found)


def repeated_rows(study: Study) -> int:
    """Count the rows that repeat an earlier one, in all columns or in all covariates, if that is no chance.

    Chance is what remains once separate measurements are shuffled against each other. Discrete columns are
    shuffled as one block, so that their ties, however related, never count.
    """
    covariates = joint_codes(*study.X.T)
    if covariates.max() + 1 > (1 - REPEATED_SHARE) * study.n:
        return 0
    rng = np.random.default_rng(0)
    tests = [
        (joint_codes(covariates, study.w, study.seen), [joint_codes(covariates, study.w), study.seen]),
        (covariates, _separate_measurements(study)),
    ]
    counts = [0]
    for codes, parts in tests:
        rows = _first_rows(codes, study)
        repeats = rows.sum() - len(np.unique(codes[rows]))
        if parts and repeats >= REPEATED_SHARE * study.n:
            chance = rows.sum() - 1 - joint_codes(*(rng.permutation(part[rows]) for part in parts)).max()
            counts.append(repeats * (repeats > BEYOND_CHANCE * chance))
    return int(max(counts))


def _first_rows(codes: np.ndarray, study: Study) -> Mask:
    """Keep one row of each code in each cluster or stratum: repeats within those are allowed for."""
    keep = np.ones(study.n, bool)
    for groups in (study.sampling.cluster, study.sampling.strata):
        if groups is not None:
            keep &= np.isin(np.arange(study.n), np.unique(joint_codes(codes, groups), return_index=True)[1])
    return keep


def _separate_measurements(study: Study) -> list[np.ndarray]:
    """Return many-valued columns unrelated to each other, and one block of unrelated discrete ones."""
    discrete = [column.is_discrete(x) for column, x in zip(study.names.columns, study.X.T, strict=True)]
    strength = column_associations(study.X, study.categorical, np.ones(study.n))
    measured: list[int] = []
    block: list[int] = []
    for j in np.argsort(discrete, kind="stable"):
        same_variable = any(
            study.names.columns[j].variable == study.names.columns[k].variable for k in measured
        )
        if not same_variable and not (strength[j, measured] >= RELATED).any():
            (block if discrete[j] else measured).append(j)
    if not measured:
        return []
    return [*study.X.T[measured], *([joint_codes(*study.X.T[block])] if block else [])]


def _share_outcomes(y: Floats, codes: Codes) -> bool:
    """Say, by analysis of variance, whether rows with the same code have alike outcomes."""
    n, people = len(y), codes.max() + 1
    if people < MIN_PEOPLE or n - people < REPEATED_SHARE * n:
        return False
    means = group_means(y, codes, np.ones(n))
    between, within = np.sum((means - y.mean()) ** 2) / (people - 1), np.sum((y - means) ** 2) / (n - people)
    needed = max(1 + SHARED_VARIANCE * n / people, fdtri(people - 1, n - people, 1 - ID_LEVEL))
    return bool(between > needed * within)
