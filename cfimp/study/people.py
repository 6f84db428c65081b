"""Who the rows are: columns that only label them, people with several rows, and rows that repeat."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import fdtri

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import mentions
from cfimp.base.weighted import group_means, joined_units, joint_codes, varies_within
from cfimp.columns.identifiers import (
    LABEL_NAME,
    PERSON_NAME,
)
from cfimp.study.association import column_associations
from cfimp.study.sampling import code_clusters
from cfimp.study.study import Study

REPEATED_SHARE = 0.05  # of the rows; fewer repeats than this hardly change a standard error
BEYOND_CHANCE = 4  # times as many repeats as shuffled columns have
RELATED = 0.5  # columns this closely associated may be one measurement, and tie together for that reason
MIN_PEOPLE = 10
FIXED_AMONG = 30  # covariates, which are enough to show that some are fixed for each person
SHARED_VARIANCE = 0.05  # of the outcome, among the rows of one identifier
ID_LEVEL = 1e-3  # the p-value at which that is beyond chance
ALIKE_ROWS = "identical covariates"  # the name of the clusters that are made of such rows


def with_people(study: Study, frame: pd.DataFrame) -> Study:
    """Keep whole each person who has several rows, or else each group that was treated together.

    `frame` has the study's rows, with all of the data's columns.
    """
    sampling, labels = study.sampling, dict(_labels(study, frame))
    name, person = sampling.id_name, sampling.person
    if person is None:
        found = (
            name
            for name, codes in labels.items()
            if PERSON_NAME.fullmatch(name) and _are_people(study, codes)
        )
        if (name := next(found, None)) is not None:
            person = labels[name]
            study = study.noting(f"Rows with the same {name!r} are taken to be of one person.")
    if person is not None and name is not None and person.max() + 1 < study.n:
        return _clustered(
            replace(study, sampling=replace(sampling, person=person, id_name=name)), person, name
        )
    if person is not None:
        return study
    for name, codes in labels.items():
        is_whole = sampling.cluster is None and not varies_within(study.w, codes).any()
        if is_whole and _share_outcomes(study.y, codes):
            note = (
                f"Rows with the same {name!r} have one treatment and alike outcomes, so they form a cluster."
            )
            return _clustered(study.noting(note), codes, name)
    if sampling.frequency_name is None and (rows := repeated_rows(study)):
        note = f"{rows:,} rows repeat another in every covariate, beyond chance, so they form clusters."
        return _clustered(study.noting(note), joint_codes(*study.X.T), ALIKE_ROWS)
    return study


def _labels(study: Study, frame: pd.DataFrame) -> Iterator[tuple[str, Codes]]:
    """Yield the codes of each column that is called an identifier. A row that has none is alone."""
    for at, name in enumerate(map(str, frame.columns)):
        is_role = mentions(f"{study.outcome} {study.treatment}", name)
        if (PERSON_NAME.fullmatch(name) or LABEL_NAME.search(name)) and not is_role:
            column = frame.iloc[:, at]
            codes = pd.factorize(
                column.astype(str).mask(column.isna()) if column.dtype == object else column
            )[0]
            yield name, joint_codes(np.where(codes < 0, -1 - np.arange(study.n), codes))


def _are_people(study: Study, codes: Codes) -> bool:
    """Numbers that start again in each site or arm also repeat, but their rows have nothing in common."""
    people, repeats = codes.max() + 1, study.n - codes.max() - 1
    if people < MIN_PEOPLE or repeats < MIN_PEOPLE:
        return False
    shuffled = np.random.default_rng(0).permutation(codes)

    def changes(x: Floats, codes: Codes) -> int:
        return int(joint_codes(codes, x).max() + 1 - people)

    fixed = [
        changes(x, codes) == 0 for x in study.X.T[:FIXED_AMONG] if changes(x, shuffled) >= MIN_PEOPLE / 2
    ]
    return np.sum(fixed) > len(fixed) / 4 or _share_outcomes(study.y, codes)


def _clustered(study: Study, codes: Codes, name: str) -> Study:
    """Join the clusters that some codes cross, unless the strata already keep those rows together."""
    sampling = study.sampling
    strata = sampling.strata
    if strata is not None and joint_codes(strata, codes).max() == strata.max() == codes.max():
        return study
    cluster = codes if sampling.cluster is None else joined_units(sampling.cluster, codes)
    if (
        sampling.cluster is not None and cluster.max() < sampling.cluster.max() / 2
    ):  # labels start again in each
        person = None if sampling.person is None else joint_codes(sampling.cluster, codes)
        return replace(study, sampling=replace(sampling, person=person))
    if sampling.survey_strata is not None and sampling.cluster is None:
        raise CfimpError(
            f"Rows with the same {name} belong together. In a survey, name its units in cluster=."
        )
    clustered = replace(
        sampling,
        cluster=code_clusters(cluster.astype(float), name),
        cluster_name=sampling.cluster_name or name,
    )
    return replace(study, sampling=clustered)


def repeated_rows(study: Study) -> int:
    """Count the rows that repeat an earlier one, in all columns or in all covariates, if that is no chance.

    Chance is what remains once separate measurements are shuffled against each other. Discrete columns are
    shuffled as one block, so that their ties, however related, never count.
    """
    covariates = joint_codes(*study.X.T)
    if not MIN_PEOPLE <= covariates.max() + 1 <= (1 - REPEATED_SHARE) * study.n:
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
