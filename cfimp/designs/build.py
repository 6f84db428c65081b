"""From a formula and a frame to a study, with its outcome and treatment recognised and coded."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing, mentions
from cfimp.columns.doubts import Doubt
from cfimp.columns.evaluation import Evaluator, sources
from cfimp.columns.scope import Scope
from cfimp.columns.values import BOOLEAN, Remarks, Values
from cfimp.designs.binary import Binary
from cfimp.designs.doubts import remark_on_study, remark_on_weights
from cfimp.designs.gaps import with_gaps_set_aside
from cfimp.designs.instrument import with_uptake
from cfimp.designs.kinds import Question, recognise_outcome, recognise_treatment
from cfimp.designs.propensity_check import with_checked_propensity
from cfimp.designs.rate import Counts
from cfimp.designs.scales import SCALES
from cfimp.designs.several_arms import OneOfSeveral, pair_of
from cfimp.designs.survival.follow_up import FollowUp
from cfimp.formula.part import Entry
from cfimp.formula.specials import read_surv
from cfimp.study.design import Design
from cfimp.study.draft import Coded, Draft
from cfimp.study.kind import MIN_ARM_ROWS
from cfimp.study.outcome import Outcome
from cfimp.study.parts import MISSING_REASONS
from cfimp.study.people import with_people
from cfimp.study.ranges import LEAST_NAMED
from cfimp.study.sampling import SamplingArguments, read_propensity, with_survey_units
from cfimp.study.strata import with_strata
from cfimp.study.study import Study
from cfimp.study.treatment import Treatment

MAX_NAMED_ARMS = 10  # more arms than this outside a contrast are doses, and are counted together
ROUNDED_CHANCE = 0.005  # a chance may have been written to two decimals
ONE_SIDED = 0.1  # of the rows that chance would take from the other arms
NUMBER_KINDS = ("integer", "floating", "mixed-integer-float")


def build_study(
    formula: str,
    frame: pd.DataFrame,
    *,
    contrast: Sequence[object] | None = None,
    reference: object = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    labels: Mapping[str, str] | None = None,
    level_labels: Mapping[str, Mapping[Any, str]] | None = None,
    context: Mapping[str, Any] | None = None,
    question: Question | None = None,
    taken: Entry | None = None,
    settled: Callable[[Doubt], bool] = lambda doubt: False,
    **sampling: Any,
) -> Study:
    """Check a table against a formula, and encode it.

    Parameters
    ----------
    formula
        ``outcome ~ treatment | modifiers``, optionally followed by ``| adjust-only covariates``.
    frame
        The data. It is not modified.
    contrast, reference, groups, labels, level_labels, context, question, sampling
        As in `cfimp.fit`. `question` has been checked, and `sampling` has the fields of `SamplingArguments`.
    taken
        With an instrument, which `formula` has as its treatment, the treatment taken.
    settled
        Says which doubts need no answer.

    Returns
    -------
    Study
        The rows that have a treatment, a positive weight, a cluster and a stratum. With a
        `reference`, the study is yet to be divided into its contrasts.

    Raises
    ------
    CfimpError
        If the formula or the data cannot be used, with the cause and a remedy.

    Examples
    --------
    >>> frame = pd.DataFrame({"y": range(40), "w": [0, 1] * 20, "age": range(20, 60)})
    >>> build_study("y ~ w | age + log(age)", frame).variables
    {'age': (0, 1)}
    """
    by_arm, question = reference is not None, question or Question()
    draft = Draft(formula, frame, SamplingArguments(**sampling), groups, context, by_arm)
    try:
        remark_on_weights(draft)
        study = draft.finish(
            _coded(draft, None if taken else contrast, by_arm, question), labels, level_labels
        )
        remark_on_study(study, draft)
        study = _mended(study, draft)
        study = with_uptake(study, draft, taken, contrast) if taken else study
    finally:  # a doubt may be the cause of another error, so it comes first
        draft.scope.remarks.raise_doubts(settled)
    _check_clusters(study, study.design.treatment)
    if refusal := SCALES[study.scale].refusal(study):
        raise CfimpError(refusal)
    return study


def _mended(study: Study, draft: Draft) -> Study:
    """Do what is right under every reading of the data."""
    study = with_people(study.design.outcome.rescored(study), draft.frame.iloc[draft.scope.rows])
    study = with_strata(with_checked_propensity(study, _selection(draft, study.design.treatment)))
    if study.sampling.matched and not study.matched_sets:
        raise CfimpError(
            "matched=True needs a yes/no outcome, and the sets of cases and controls as strata=, with some "
            "in which the exposure varies."
        )
    if study.matched_sets and study.design.outcome.exposure is None and np.isnan(study.seen).any():
        study = replace(study.part(~np.isnan(study.seen), MISSING_REASONS["outcome"]), y_seen=None)
    return with_survey_units(with_gaps_set_aside(study, draft.scope.remarks))


def _selection(draft: Draft, treatment: Treatment) -> str:
    """Say whether the subset undoes a randomisation, as a per-protocol analysis does."""
    if draft.sampling.subset is None or draft.sampling.propensity is None:
        return ""
    whole = Scope(draft.frame, draft.scope.context, draft.scope.missing)
    try:
        w = treatment.encode(Evaluator(whole).evaluate(draft.formula.treatment, "factor"))
    except CfimpError:  # the subset may be there to leave out what cannot be read
        return ""
    arms = [w == arm.code for arm in treatment.every_arm]
    sizes, lost = (np.array([np.sum(arm & rows) for arm in arms]) for rows in (True, draft.outside))
    others = lost.sum() * (1 - sizes[lost.argmax()] / sizes.sum())  # that chance would take from other arms
    names_it = any(mentions(draft.sampling.subset, name) for name in sources(draft.formula.treatment, whole))
    is_one_sided = others >= MIN_ARM_ROWS and lost.sum() - lost.max() < ONE_SIDED * others
    return (
        "The subset chooses people by their treatment." if is_one_sided or (names_it and lost.any()) else ""
    )


def _coded(draft: Draft, contrast: Sequence[object] | None, by_arm: bool, question: Question) -> Coded:
    """Recognise the treatment and the outcome, and leave out the rows that cannot be used."""
    propensity, prevalence = draft.sampling.propensity, draft.sampling.prevalence
    parsed, remarks = draft.formula, draft.scope.remarks
    given = draft.evaluator.evaluate(
        parsed.treatment, "factor" if by_arm or contrast is not None else "infer"
    )
    observed = _read_outcome(draft)
    name = parsed.treatment.name
    treatment = OneOfSeveral.among(given, name) if by_arm else recognise_treatment(given, name, contrast)
    if refusal := treatment.target_refusal(question.target or "all"):
        raise CfimpError(refusal)
    if propensity is not None:
        treatment.require("known propensity")
    w, stored_as = treatment.encode(given), _stored_as(draft, given)

    # In a case-control sample, a row with no outcome is neither a case nor a control, and has no weight.
    lost = observed.missing & (question.missing_outcome == "drop" or prevalence is not None)
    other_arms = _other_arms(given, w)
    keep = draft.leave_out(
        {
            MISSING_REASONS["treatment"]: given.missing,
            **other_arms,
            MISSING_REASONS["outcome"]: lost,
            **draft.missing_sampling(),
        }
    )
    left_out = {arm.level: int((~keep & (w == arm.code)).sum()) for arm in treatment.every_arm}
    try:
        treatment.check(w[keep & ~observed.missing], parsed.treatment.name)
    except CfimpError as error:
        counts = "".join(f" Left out for {reason}: {count:,}." for reason, count in draft.left_out.items())
        counts += (
            f" {observed.missing[keep].sum():,} rows lack the outcome."
            if observed.missing[keep].any()
            else ""
        )
        raise CfimpError(f"{error}{counts}") from None

    treatment.remark(w[keep], parsed.treatment, draft.scope)
    outcome: Outcome
    arms = {f"arm {arm.level!r}": w[keep] == arm.code for arm in treatment.every_arm}
    arms = arms or {"the study": keep[keep]}
    if isinstance(observed, Counts):
        outcome, y, seen = observed.outcome(keep, arms)
    elif isinstance(observed, FollowUp):
        outcome, y, seen = observed.outcome(keep, arms, question.horizon, question.measure, remarks)
    else:
        outcome, y, seen = _plain_outcome(
            replace(observed, data=observed.data[keep]), parsed.outcome.name, remarks
        )
    if prevalence is not None:
        draft.restore_prevalence(_cases(draft, outcome, seen))
    if propensity is not None and any(rows.any() for rows in other_arms.values()):
        remarks.note("The propensity is taken as the chance of treatment within the two arms compared.")
    if question.benefit is None and outcome.presumed_benefit:
        remarks.note(
            f"The event is presumed to be bad, so a {outcome.presumed_benefit} {outcome.noun} counts as a "
            "benefit. If it is good, as recovery is, say so with benefit=."
        )
    chance, arm_chances = _given_chances(draft, treatment, w[keep])
    return Coded(
        y=y,
        y_seen=seen if np.isnan(seen).any() or isinstance(observed, Counts) else None,
        w=w[keep],
        design=Design(outcome, treatment),
        scale=question.scale,
        target=question.target,
        benefit=question.benefit or outcome.presumed_benefit,
        treatment_type=stored_as,
        propensity=chance,
        arm_chances=arm_chances,
        left_out_by_arm=left_out if any(left_out.values()) else {},
    )


def _read_outcome(draft: Draft) -> FollowUp | Counts | Values:
    outcome, offset = draft.formula.outcome, draft.formula.offset
    surv = read_surv(outcome, draft.scope.context)
    if offset is None:
        return FollowUp.read(surv, draft.evaluator) if surv else draft.evaluator.evaluate(outcome)
    if surv:
        raise offset.span.error("Surv() has its own time at risk. Leave out the offset, or count the events.")
    return Counts.read(outcome, offset, draft.evaluator)


def _cases(draft: Draft, outcome: Outcome, seen: Floats) -> Floats:
    """Return 1 for each case in the whole frame, 0 for each control, and NaN for any other row."""
    entry = draft.formula.outcome
    if not isinstance(outcome, Binary):
        raise CfimpError(
            f"prevalence is the share of cases, so it needs a yes/no outcome, which {entry.name!r} is not. "
            f"For "
            "any other outcome, give each row the inverse of its chance of being sampled, as weights=."
        )
    values, rows = (
        Evaluator(Scope(draft.frame, draft.scope.context, draft.scope.missing)).evaluate(entry).data,
        draft.scope.rows,
    )
    case, control = (values == values[rows[seen == code][0]] for code in (1, 0))
    return np.where(case | control, case, np.nan)


def _given_chances(draft: Draft, treatment: Treatment, w: Floats) -> tuple[Floats | None, Floats | None]:
    """Return the propensity that the user gave, and any chances by arm."""
    given: Any = draft.sampling.propensity
    if draft.sampling.follows_strata(draft.scope):
        code_of = {arm.level: arm.code for arm in treatment.every_arm}
        shares = draft.shares_by_stratum(w, [code_of[level] for level in treatment.levels] or [1, 0])
        if not isinstance(treatment, OneOfSeveral):
            return shares[:, 0], None
        return pair_of(shares, treatment.levels, treatment.treated, treatment.control)[0], shares
    if given is None or not isinstance(treatment, OneOfSeveral):
        return None if given is None else read_propensity(draft.scope, given), None
    levels, name = treatment.levels, draft.formula.treatment.name
    if not isinstance(given, Mapping):
        given = dict.fromkeys(levels, 1 / len(levels))
    named = {treatment.level_of(arm, "propensity", name): chance for arm, chance in given.items()}
    if len(given) != len(levels) or len(named) != len(levels):
        raise CfimpError(f"propensity must give each arm's chance once. The arms are {listing(levels)}.")
    chances = np.column_stack([read_propensity(draft.scope, named[level]) for level in levels])
    total = chances.sum(axis=1, keepdims=True)
    if (np.abs(total - 1) > ROUNDED_CHANCE * len(levels)).any():
        raise CfimpError(
            "The arms' propensities must add up to 1, but add up to "
            f"{total.flat[np.abs(total - 1).argmax()]:.3g}. Give each arm's chance among the arms that are "
            "analysed."
        )
    chances /= total
    return pair_of(chances, levels, treatment.treated, treatment.control)[0], chances


def _stored_as(draft: Draft, values: Values) -> str:
    """Say whether the data has the treatment as a number, a boolean or text."""
    entry = draft.formula.treatment
    if entry.expression is not None:
        return "number" if values.levels is None else "boolean" if values.levels == BOOLEAN else "text"
    kind = pd.api.types.infer_dtype(draft.scope.series(entry.name).dropna().drop_duplicates().tolist())
    return "boolean" if kind == "boolean" else "number" if kind in NUMBER_KINDS else "text"


def _plain_outcome(values: Values, name: str, remarks: Remarks) -> tuple[Outcome, Floats, Floats]:
    """Return the outcome, a number for each row, and those that are known. A missing one is the median."""
    known = replace(values, data=values.data[~values.missing])
    outcome, seen = recognise_outcome(known), np.full(len(values.data), np.nan)
    seen[~values.missing] = outcome.encode(known, name, remarks)
    y = np.where(values.missing, np.nanquantile(seen, 0.5, method="lower"), seen)
    return outcome, y, seen


def _other_arms(treatment: Values, w: Floats) -> dict[str, NDArray[np.bool_]]:
    """Return the rows of each arm that the contrast does not compare."""
    outside = np.isnan(w) & ~treatment.missing
    others = replace(treatment, data=np.where(outside, treatment.data, np.nan)).as_factor()
    levels = others.levels or ()
    arms = {
        f"treatment {level!r}, outside the contrast": others.data == at
        for at, level in enumerate(levels[:MAX_NAMED_ARMS])
    }
    named = {
        reason: rows
        for reason, rows in arms.items()
        if rows.sum() >= LEAST_NAMED and len(levels) <= MAX_NAMED_ARMS
    }
    return named | {"treatment outside the contrast": outside}


def _check_clusters(study: Study, treatment: Treatment) -> None:
    if study.sampling.cluster is not None and any(
        np.ptp(study.sampling.cluster[study.w == a.code]) == 0 for a in treatment.every_arm
    ):
        raise CfimpError(
            f"One arm lies within a single cluster of {study.sampling.cluster_name!r}, so the "
            "treatment's effect cannot be told from that cluster's. Each arm needs at least two clusters."
        )
