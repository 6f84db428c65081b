"""From a formula and a frame to a study, with its outcome and treatment recognised and coded."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.designs.binary import Binary
from cfimp.designs.design import Design, recognise_outcome, recognise_treatment
from cfimp.designs.outcome import Outcome
from cfimp.designs.question import Question
from cfimp.designs.rate import Counts
from cfimp.designs.scales import SCALES
from cfimp.designs.several_arms import OneOfSeveral, pair_of
from cfimp.designs.survival.follow_up import FollowUp
from cfimp.designs.survival.lookalikes import lookalikes
from cfimp.designs.treatment import Treatment
from cfimp.formula.surv import read_surv
from cfimp.study.draft import Coded, Draft
from cfimp.study.evaluation import Evaluator
from cfimp.study.losses import loss_predictors
from cfimp.study.parts import MISSING_REASONS
from cfimp.study.sampling import SamplingArguments, read_propensity
from cfimp.study.scope import Scope
from cfimp.study.study import Study
from cfimp.study.values import BOOLEAN, Remarks, Values

MAX_NAMED_ARMS = 10  # more arms than this outside a contrast are doses, and are counted together
ROUNDED_CHANCE = 0.005  # a chance may have been written to two decimals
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

    Returns
    -------
    Study
        The rows that have an outcome, a treatment, a positive weight, a cluster and a stratum. With a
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
    propensity = sampling.get("propensity")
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

    other_arms, lost = _other_arms(given, w), observed.missing & (question.missing_outcome == "drop")
    predictors = _loss_predictors(draft, lost, w, treatment)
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
        treatment.check(w[keep & ~observed.missing], parsed.treatment.name, remarks)
    except CfimpError as error:
        counts = "".join(f" Left out for {reason}: {count:,}." for reason, count in draft.left_out.items())
        raise CfimpError(f"{error}{counts}") from None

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
    if sampling.get("prevalence") is not None:
        draft.restore_prevalence(_cases(frame, draft, outcome, seen))
    if other_arms and propensity is not None:
        remarks.note("The propensity is taken as the chance of treatment within the two arms compared.")
    if question.benefit is None and outcome.presumed_benefit:
        remarks.note(
            f"The event is presumed to be bad, so a {outcome.presumed_benefit} {outcome.noun} counts as a "
            "benefit. If it is good, as recovery is, say so with benefit=."
        )
    chance, arm_chances = _given_chances(draft, treatment, propensity)
    coded = Coded(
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
        lookalikes=lookalikes(frame),
        loss_predictors=predictors,
    )
    study = draft.finish(coded, labels, level_labels)
    _check_clusters(study, treatment)
    if refusal := SCALES[study.scale].refusal(study):
        raise CfimpError(refusal)
    return study


def _read_outcome(draft: Draft) -> FollowUp | Counts | Values:
    outcome, offset = draft.formula.outcome, draft.formula.offset
    surv = read_surv(outcome, draft.scope.context)
    if offset is None:
        return FollowUp.read(surv, draft.evaluator) if surv else draft.evaluator.evaluate(outcome)
    if surv:
        raise offset.span.error("Surv() has its own time at risk. Leave out the offset, or count the events.")
    return Counts.read(outcome, offset, draft.evaluator)


def _cases(frame: pd.DataFrame, draft: Draft, outcome: Outcome, seen: Floats) -> Floats:
    """Return 1 for each case in the whole frame, 0 for each control, and NaN for any other row."""
    entry = draft.formula.outcome
    if not isinstance(outcome, Binary):
        raise CfimpError(
            f"prevalence is the share of cases, so it needs a yes/no outcome, which {entry.name!r} is not. "
            f"For "
            "any other outcome, give each row the inverse of its chance of being sampled, as weights=."
        )
    if np.isnan(seen).any():
        raise CfimpError(
            "With prevalence, a row that lacks its outcome is neither a case nor a control, and has no "
            "weight. "
            "Use missing_outcome='drop'."
        )
    values, rows = Evaluator(Scope(frame, draft.scope.context)).evaluate(entry).data, draft.scope.rows
    case, control = (values == values[rows[seen == code][0]] for code in (1, 0))
    return np.where(case | control, case, np.nan)


def _given_chances(draft: Draft, treatment: Treatment, given: Any) -> tuple[Floats | None, Floats | None]:
    """Return the propensity that the user gave, and any chances by arm."""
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


def _loss_predictors(draft: Draft, lost: Mask, w: Floats, treatment: Treatment) -> tuple[str, ...]:
    if not lost[rows := ~np.isnan(w)].any():
        return ()
    arms = [w[rows] == arm.code for arm in treatment.every_arm]
    return loss_predictors(draft.covariate_columns(rows), lost[rows], arms)


def _other_arms(treatment: Values, w: Floats) -> dict[str, NDArray[np.bool_]]:
    """Return the rows of each arm that the contrast does not compare."""
    outside = np.isnan(w) & ~treatment.missing
    others = replace(treatment, data=np.where(outside, treatment.data, np.nan)).as_factor()
    levels = others.levels or ()
    if len(levels) > MAX_NAMED_ARMS:
        return {"treatment outside the contrast": outside}
    return {
        f"treatment {level!r}, outside the contrast": others.data == at for at, level in enumerate(levels)
    }


def _check_clusters(study: Study, treatment: Treatment) -> None:
    if study.sampling.cluster is not None and any(
        np.ptp(study.sampling.cluster[study.w == a.code]) == 0 for a in treatment.every_arm
    ):
        raise CfimpError(
            f"One arm lies within a single cluster of {study.sampling.cluster_name!r}, so the "
            "treatment's effect cannot be told from that cluster's. Each arm needs at least two clusters."
        )
