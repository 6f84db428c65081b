"""The steps from a formula and a frame to a study that are the same for every design."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError, Mistakes
from cfimp.base.names import listing
from cfimp.base.weighted import group_means, joint_codes
from cfimp.columns.codes import checked_missing
from cfimp.columns.covariates import Layout, encode, lay_out, variable_columns
from cfimp.columns.evaluation import Evaluator, rows_meeting
from cfimp.columns.scope import Scope
from cfimp.columns.values import Column
from cfimp.formula.parser import parse_formula
from cfimp.study.labels import (
    LevelLabels,
    checked_labels,
    checked_level_labels,
    merged_levels,
    unmatched_levels,
)
from cfimp.study.parts import MISSING_REASONS, Names, Provenance, Sampling
from cfimp.study.sampling import (
    SamplingArguments,
    code_clusters,
    expanded,
    is_known,
    named_sites,
    normalize_weights,
    read_labels,
    read_weights,
    units_drawn,
)
from cfimp.study.study import Study

if TYPE_CHECKING:
    from cfimp.study.design import Design

MAX_ROWS = 100_000_000  # rows are numbered in 32 bits, and memory runs out long before that does


class Coded(NamedTuple):
    """What the design decides about the rows that are kept. The fields are those of `Study` and its parts."""

    y: Floats
    y_seen: Floats | None
    w: Floats
    design: Design
    scale: str
    benefit: str | None
    target: str | None
    treatment_type: str
    propensity: Floats | None
    arm_chances: Floats | None
    left_out_by_arm: dict[str, int]


class Draft:
    """A study in the making: the rows that are still in, and the count of those left out, by reason.

    `cfimp.designs.build_study` codes the outcome and the treatment between its steps. The arguments are
    those of `cfimp.fit`.
    """

    def __init__(
        self,
        formula: str,
        frame: pd.DataFrame,
        sampling: SamplingArguments,
        groups: Mapping[str, Sequence[str]] | None,
        context: Mapping[str, Any] | None,
        by_arm: bool = False,
    ) -> None:
        self.formula = parse_formula(formula, context)
        if sampling.frequency is not None:
            frame = expanded(frame, sampling.frequency)
        call = f"{formula} {sampling.subset} {sampling.weights}"
        scope = self.scope = Scope(frame, context, checked_missing(sampling.missing), call)
        if not 0 < len(frame) <= MAX_ROWS:
            raise CfimpError(
                f"The data has {len(frame):,} rows; it must have some, and at most {MAX_ROWS:,}."
            )
        mistakes = Mistakes()
        sampling.check(scope, mistakes, by_arm)
        mistakes.raise_any()
        self.layout = lay_out(self.formula, scope, groups)
        self.evaluator = Evaluator(scope)
        sampling = replace(sampling.joined_with(self.formula), weights=sampling.weights_name)
        if sampling.follows_strata(scope):
            if not sampling.strata_names:
                raise CfimpError("propensity='strata' needs the strata. Name their column in strata=.")
            sampling = replace(sampling, propensity_known=True)
        self._text, self.frame, self.sampling = formula, frame, sampling
        self.left_out: dict[str, int] = {}

        # A survey's units are counted before any row goes: a part of it is a domain, and not a smaller
        # survey.
        survey, cluster = (
            [] if name is None else [name] for name in (sampling.survey_strata, sampling.cluster)
        )
        self._survey = self._combinations(survey)
        self._drawn = (
            units_drawn(self._survey, self._combinations(survey + cluster) if cluster else None)
            if survey
            else None
        )
        if sampling.subset is not None:
            self._keep_subset(sampling.subset)
        #: The frame's rows that the subset leaves out.
        self.outside = ~np.isin(np.arange(len(frame)), scope.rows)
        # Rows of zero weight go before all else is read, so that nothing at all is learnt from them.
        self._weights = np.ones(len(frame))
        if sampling.weights is not None:
            self._weights[scope.rows] = read_weights(scope, sampling.weights)
        self.leave_out({"zero weight": self._weights[scope.rows] == 0})
        self._clusters = self._combinations(cluster and cluster + survey)
        self._strata = self._combinations(sampling.strata_names)
        self._people = self._combinations([] if sampling.id is None else [sampling.id])

    def _keep_subset(self, condition: str) -> None:
        met = rows_meeting(condition, self.scope)
        if not self.leave_out(
            {"outside the subset": met.data == 0, MISSING_REASONS["subset"]: met.missing}
        ).any():
            self.scope.remarks.raise_doubts()
            raise CfimpError(f"No row meets subset={condition!r}. Check the condition against the data.")

    def _combinations(self, names: Sequence[str]) -> Floats:
        """Return a code for each combination of some columns, by row of the frame; NaN if one is missing."""
        codes = np.zeros(len(self.frame))
        if columns := [read_labels(self.scope, name) for name in names]:
            codes[self.scope.rows] = np.where(np.isnan(columns).any(axis=0), np.nan, joint_codes(*columns))
        return codes

    def missing_sampling(self) -> dict[str, Mask]:
        """Return the rows that lack a weight, a cluster or a stratum, by reason."""
        given = {
            "weight": self._weights,
            "survey stratum": self._survey,
            "cluster": self._clusters,
            "stratum": self._strata,
            "id": self._people,
        }
        return {MISSING_REASONS[role]: np.isnan(values[self.scope.rows]) for role, values in given.items()}

    def shares_by_stratum(self, w: Floats, codes: Sequence[int]) -> Floats:
        """Return the share of each row's stratum that is in each arm; equal shares if it lacks an arm."""
        shares = group_means(
            1.0 * np.equal.outer(w, codes), joint_codes(self._strata[self.scope.rows]), np.ones(len(w))
        )
        return np.where((shares > 0).all(axis=1, keepdims=True), shares, 1 / len(codes))

    def restore_prevalence(self, cases: Floats) -> None:
        """Weight the frame's `cases` (1) and controls (0) to their shares of the population."""
        name, share = self.sampling.weights, self.sampling.prevalence
        assert share is not None
        whole = Scope(self.frame, self.scope.context)
        weights = np.ones(len(cases)) if name is None else np.nan_to_num(read_weights(whole, name))
        for code, wanted in ((1, share), (0, 1 - share)):
            self._weights[cases == code] *= wanted / weights[cases == code].sum()

    def leave_out(self, reasons: Mapping[str, Mask]) -> Mask:
        """Leave out rows, counting each under the first reason that applies, and return those kept."""
        keep = np.ones(len(self.scope.rows), dtype=bool)
        for reason, applies in reasons.items():
            if count := int((keep & applies).sum()):
                self.left_out[reason] = count
            keep &= ~applies
        self.scope.rows = self.scope.rows[keep]
        return keep

    def finish(self, coded: Coded, labels: Any, level_labels: Any) -> Study:
        """Encode the covariates and the sampling, and join them to what the design has `coded`."""
        scope, frame = self.scope, self.frame
        X, columns = encode(self.layout, self.evaluator)
        if (
            coded.propensity is not None
            and self.sampling.propensity_known is None
            and not is_known(coded.propensity)
        ):
            scope.remarks.note(
                "The propensity has many values, so it is taken as an estimate. If the design fixed it, give "
                "propensity_known=True."
            )
        level_labels = checked_level_labels(level_labels)
        names = self._names(columns, coded.treatment_type, checked_labels(labels), level_labels)
        sampling = self._coded_sampling(coded)
        provenance = Provenance(
            index=scope.index,
            n_read=len(frame),
            subset=self.sampling.subset,
            left_out=self.left_out,
            left_out_by_arm=coded.left_out_by_arm,
            notes=(*map(str, frame.attrs.get("notes", ())), *scope.remarks.notes),
        )
        study = Study(
            coded.y,
            coded.w,
            X,
            coded.y_seen,
            coded.design,
            coded.scale,
            coded.benefit,
            coded.target,
            names,
            sampling,
            provenance,
            is_named=coded.target is not None,
        )
        notes = (*study.notes, *unmatched_levels(study, level_labels))
        return replace(study, provenance=replace(provenance, checksum=_checksum(study), notes=notes))

    def _names(
        self,
        columns: tuple[Column, ...],
        treatment_type: str,
        labels: dict[str, str],
        level_labels: LevelLabels,
    ) -> Names:
        scope, layout, attributes = self.scope, self.layout, self.frame.attrs
        roles = self.formula.outcome.name, self.formula.treatment.name
        _note_unknown([*labels, *level_labels], scope, layout, roles)
        in_file = checked_level_labels(attributes.get("level_labels"))
        return Names(
            formula=self._text,
            outcome=roles[0],
            treatment=roles[1],
            treatment_type=treatment_type,
            columns=columns,
            n_modifiers=len(layout.modifiers),
            variables=variable_columns(layout.modifiers),
            adjust_only=variable_columns(layout.adjust_only, len(layout.modifiers)),
            terms=layout.terms,
            groups=layout.groups,
            labels=_as_spelt(
                checked_labels(attributes.get("labels")) | {k: v for k, v in labels.items() if v}, scope
            ),
            level_labels=_as_spelt(merged_levels(in_file, level_labels), scope),
            dates=tuple(column.name for column in columns if column.name in scope.remarks.dates),
            scalings=self.evaluator.scalings,
            missing=scope.missing,
        )

    def _coded_sampling(self, coded: Coded) -> Sampling:
        given, rows = self.sampling, self.scope.rows
        if (known := given.propensity_known) is None and coded.propensity is not None:
            known = is_known(coded.propensity)
        sites = named_sites(self.scope, [*given.strata_names, *filter(None, [given.cluster])])
        return Sampling(
            weights=None
            if given.weights is None and given.prevalence is None
            else normalize_weights(self._weights[rows]),
            cluster=None if given.cluster is None else code_clusters(self._clusters[rows], given.cluster),
            weights_name=given.weights,
            cluster_name=given.cluster,
            strata=joint_codes(self._strata[rows]) if given.strata_names else None,
            strata_names=given.strata_names,
            propensity=coded.propensity if known else None,
            supplied_propensity=None if known else coded.propensity,
            arm_chances=coded.arm_chances,
            survey_strata=None if self._drawn is None else joint_codes(self._survey[rows]),
            survey_units=None if self._drawn is None else self._drawn[rows],
            survey_name=given.survey_strata,
            prevalence=None if given.prevalence is None else float(given.prevalence),
            person=None if given.id is None else joint_codes(self._people[rows]),
            id_name=given.id,
            frequency_name=given.frequency,
            matched=None if given.matched is None else bool(given.matched),
            site_levels={name: values.levels or () for name, values in sites.items()},
            sites=np.column_stack([values.data for values in sites.values()]) if sites else None,
        )


def _note_unknown(labelled: Sequence[str], scope: Scope, layout: Layout, roles: tuple[str, str]) -> None:
    names = {c.entry.name for c in (*layout.modifiers, *layout.adjust_only)}
    known = {*scope.positions, *scope.spellings.values(), *layout.terms, *names, *roles}
    if unknown := [name for name in labelled if name not in known]:
        scope.remarks.note(f"The labels for {listing(unknown)} match no column or term, and are not used.")


def _as_spelt(labels: Mapping[str, Any], scope: Scope) -> dict[str, Any]:
    """Return labels under the formula's spellings of their columns."""
    return {scope.spellings.get(name, name): label for name, label in labels.items() if label}


def _checksum(study: Study) -> str:
    names = [
        study.outcome,
        study.treatment,
        [astuple(column) for column in study.names.columns],
    ]
    digest = hashlib.sha256(json.dumps(names).encode())
    for array in (
        study.y,
        study.w,
        *study.X.T,
        study.sampling.weights,
        study.sampling.cluster,
        study.sampling.propensity,
        study.sampling.supplied_propensity,
        study.sampling.arm_chances,
        study.sampling.strata,
        study.sampling.survey_strata,
        study.y_seen,
        *study.design.outcome.arrays.values(),
    ):
        if array is not None:  # NaN has many bit patterns
            digest.update(np.where(np.isnan(array), np.nan, array).astype("<f8").tobytes())
    return digest.hexdigest()
