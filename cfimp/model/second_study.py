"""Test a model in another study: read that as the first was read, centre it by itself, and predict it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError, Mistakes
from cfimp.base.fact import Fact
from cfimp.base.names import level_name, listing, quoted
from cfimp.checks.second_study import OutsideRange, SameRows, study_facts
from cfimp.columns.doubts import Reading
from cfimp.columns.evaluation import sources
from cfimp.columns.scope import Scope
from cfimp.columns.values import find_levels
from cfimp.designs.kinds import Question
from cfimp.designs.several_arms import reference_level
from cfimp.effects.portable import Portable
from cfimp.forest import Runner, Settings
from cfimp.formula.parser import parse_formula
from cfimp.model.distilling import spreads_of
from cfimp.model.inputs import FOLLOW_THE_ROWS, WHERE_IT_RUNS, built_studies, checked_data, settings_for
from cfimp.model.stages import fit_nuisance, prepared, with_target
from cfimp.results import Basis, ForestFit
from cfimp.results.validated import Validated, recalibrated_results
from cfimp.study.imputations import as_imputed
from cfimp.study.new_rows import encode_rows
from cfimp.study.sampling import SamplingArguments
from cfimp.study.study import Study

#: The keywords of `cfimp.fit` that describe a study or the work on it, with their defaults.
DESIGN: dict[str, Any] = {
    **{part.name: part.default for part in fields(SamplingArguments)},
    **{name: getattr(Question(), name) for name in ("missing_outcome", "benefit", "target")},
    **dict.fromkeys(("imputation", "contrast", "labels", "level_labels", "context", "threads", "executor")),
    "visit": None,
    "same_units": False,
    "trees": None,
    "seed": Settings.seed,
    "centering": "stack",
    "progress": "auto",
}
OF_THE_MODEL = ("scale", "horizon", "measure", "reference")
OTHER_UNIT = 8  # a ratio of two spreads, each of which has been rounded to a power of 2
OFTEN_OUTSIDE = 0.05  # of the rows; fewer can pass a study's extremes by chance


def validated_in(
    model: Portable, data: Any, adjust: str | Sequence[str] | None, design: Mapping[str, Any]
) -> list[Validated]:
    """Do the work of `Model.validate`."""
    arguments = _arguments(model, data, adjust, design)
    copies = checked_data(arguments, [])
    if not copies.frames[0].index.is_unique:  # rows are found again by their labels
        copies = copies._replace(frames=[frame.reset_index(drop=True) for frame in copies.frames])
    _require_columns(model, copies.frames[0], arguments, adjust is None)
    frames, studies = _studies(model, arguments, copies.frames)
    copies = copies._replace(frames=list(frames))
    studies = as_imputed(studies, copies) if len(studies) > 1 else studies
    if not arguments["same_units"]:
        _require_units(model, studies[0])
    names = replace(model.names, missing=studies[0].names.missing)
    encoded = [
        encode_rows(names, model.ranges.complete, frame.loc[study.index], arguments["context"], warn=False)
        for frame, study in zip(copies.frames, studies, strict=True)
    ]
    facts = _facts(model, encoded[0])
    predicted = [[rows[0] for rows in model.predict(X)] for X in encoded]
    settings = settings_for(studies[0], arguments)
    runner = Runner(*(arguments[name] for name in WHERE_IT_RUNS))
    contrasts = list(zip(*(_centred(study, arguments, settings, runner) for study in studies), strict=True))
    target, found = with_target([(bases[0].study, bases[0].nuisance) for bases in contrasts])[0][0].target, []
    for bases in contrasts:
        at = _comparison_of(model, bases[0].study)
        targeted = [replace(basis, study=replace(basis.study, target=target)) for basis in bases]
        own = [copy[at] for copy in predicted]
        results = recalibrated_results(targeted, own, np.zeros(studies[0].n, int))
        found.append(
            Validated(
                results, own, model.asked.checksum, model.fingerprint.rows, facts + study_facts(results)
            )
        )
    return found


def _arguments(model: Portable, data: Any, adjust: Any, design: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of `cfimp.fit` that ask of `data` what the first study asked."""
    mistakes, asked = Mistakes(), model.asked
    for name in (name for name in OF_THE_MODEL if name in design):
        mistakes.add(f"validate() takes the model's own {name}, so leave out {name}=.")
    is_list = isinstance(adjust, list | tuple) and all(isinstance(name, str) for name in adjust)
    if not (is_list or isinstance(adjust, str | None)):
        mistakes.add(f"adjust must be a list of names, or text such as 'age + sex', not {adjust!r}.")
    if (asked.visit is None) != (design.get("visit") is None):
        mistakes.add(
            "The model is of no visit, so leave out visit=, and give one row for each person."
            if asked.visit is None
            else f"The model is of the visit {asked.visit!r}. Name this study's columns in id= and visit=."
        )
    mistakes.raise_any()
    further = " + ".join(
        asked.adjust_only if adjust is None else map(quoted, adjust) if is_list else [adjust]
    )
    arguments = (
        asdict(Settings()) | dict.fromkeys(FOLLOW_THE_ROWS) | DESIGN | {"benefit": asked.benefit, **design}
    )
    is_all_arms = asked.by_arm and arguments["contrast"] is None
    if arguments["contrast"] is None and not asked.by_arm:
        arguments["contrast"] = asked.levels[::-1] or None
    return arguments | {
        "formula": f"{model.names.formula} | {further}" if further.strip() else model.names.formula,
        "data": data,
        "reference": asked.levels[0] if is_all_arms else None,
        "scale": asked.scale,
        "horizon": asked.horizon,
        "measure": "risk" if asked.horizon and asked.is_risk else "rmst",
        "inference": False,
        "groups": None,
    }


def _call_for(arguments: Mapping[str, Any], reading: Reading) -> str:
    """Write what to add to the call for a reading.

    The model has settled any that would change its question.
    """
    changes = reading.changes({**arguments, "formula": None})
    if not changes or not changes.keys() <= DESIGN.keys():
        return ""
    return f"validate(..., {', '.join(f'{name}={value!r}' for name, value in changes.items())})"


def _require_columns(
    model: Portable, frame: pd.DataFrame, arguments: Mapping[str, Any], is_default: bool
) -> None:
    parsed, scope = parse_formula(arguments["formula"]), Scope(frame, arguments["context"])
    for entries, opening, remedy in (
        (parsed.modifiers, "The model needs the modifier {}", "Rename or add the column."),
        (
            parsed.adjust_only if is_default else (),
            "The first study was adjusted for {}",
            "Say what to adjust this one for with adjust=, which may be [].",
        ),
    ):
        for entry in entries:
            try:
                sources(entry, scope)
            except CfimpError:
                raise CfimpError(f"{opening.format(entry.name)}, which this data lacks. {remedy}") from None


def _studies(
    model: Portable, arguments: Mapping[str, Any], frames: Sequence[pd.DataFrame]
) -> tuple[Sequence[pd.DataFrame], list[Study]]:
    """Build each copy's rows and study, and refuse one that does not ask the model's question."""
    asked, names = model.asked, model.names
    try:
        if not (built := built_studies(arguments, frames, partial(_call_for, arguments), asked.visit)):
            raise CfimpError(f"The model is of the visit {asked.visit!r}, which this study lacks. Recode it.")
        ((call, studies),) = built
        if arguments["reference"] is not None:
            reference_level(studies[0], arguments["reference"])
    except CfimpError as error:
        if str(error).startswith(("contrast names", "reference names")):
            remedy = "Recode it." if asked.by_arm else "Recode it, or give contrast=(treated, control)."
            raise CfimpError(
                f"The model compares the levels {listing(asked.levels)} of {names.treatment!r}, which this "
                f"study codes otherwise: {error} {remedy}"
            ) from None
        if asked.horizon is not None and "horizon" in str(error):
            raise CfimpError(
                f"{error} But the model's effects are those up to {asked.horizon:g}, so check that the times "
                "have the same unit, or fit the first study again with an earlier horizon."
            ) from None
        raise
    design = studies[0].design
    if bool(design.treatment.arms) != bool(asked.levels):
        kinds = ("a dose", "two arms")[:: 1 if design.treatment.arms else -1]
        raise CfimpError(
            f"For the model, {names.treatment!r} is {kinds[0]}, but here it is {kinds[1]}. Recode it."
        )
    if design.outcome.mean_is_probability != asked.is_risk:
        kinds = ("a number", "yes or no")[:: -1 if asked.is_risk else 1]
        raise CfimpError(
            f"For the model, {names.outcome!r} is {kinds[0]}, but here it is {kinds[1]}. Recode it."
        )
    if tuple(design.outcome.scored_categories) != asked.categories:
        kind = f"ordered as {listing(asked.categories)}" if asked.categories else "a plain number"
        raise CfimpError(f"For the model, {names.outcome!r} is {kind}, but here it is not. Recode it.")
    return call.frames, [
        replace(
            study,
            names=replace(
                study.names,
                labels=names.labels | study.labels,
                level_labels=names.level_labels | study.names.level_labels,
            ),
        )
        for study in studies
    ]


def _require_units(model: Portable, study: Study) -> None:
    """Stop if the outcome or the dose seems to be in another unit. Neither a risk nor a ratio has one."""
    asked, names = model.asked, (model.names.outcome, model.names.treatment)
    have_units = (not (asked.is_risk or model.logged), not asked.levels)
    for name, has_unit, first, second in zip(
        names, have_units, asked.spreads or (), spreads_of(study), strict=False
    ):
        if has_unit and not 1 / OTHER_UNIT < second / first < OTHER_UNIT:
            raise CfimpError(
                f"The standard deviation of {name!r} is about {second:.2g} here, and was about {first:.2g} "
                "in the model's study. If the units differ, convert it. If they do not, add "
                "same_units=True."
            )


def _centred(study: Study, arguments: Mapping[str, Any], settings: Settings, runner: Runner) -> list[Basis]:
    """Return each contrast with its nuisance models. No causal forest is grown."""
    reference = arguments["reference"] and reference_level(study, arguments["reference"])
    study, loss, setup = prepared(study, arguments["centering"], settings, runner)
    none = ForestFit(np.zeros(study.n), np.empty(0), None)
    return [
        Basis(coded, settings, nuisance, none)
        for coded, nuisance in fit_nuisance(study, loss, reference, setup)
    ]


def _comparison_of(model: Portable, study: Study) -> int:
    """Return the position of the model's comparison that a contrast stands for."""
    if not model.asked.by_arm:
        return 0
    levels = [arm.level for arm in study.design.treatment.arms]
    treated, control = find_levels(list(map(level_name, levels)), model.asked.levels)
    if not treated or control != 0:
        raise CfimpError(
            f"The model compares {listing(model.asked.levels[1:])} with {model.asked.levels[0]!r}, and not "
            f"{levels[0]!r} with {levels[1]!r}. Recode the arms, or leave some out with "
            "subset=."
        )
    return treated - 1


def _facts(model: Portable, X: Floats) -> list[Fact]:
    facts: list[Fact] = [SameRows(serious=True)] * model.fingerprint.is_in(
        np.where(np.isinf(X), np.nan, X), model.ranges
    )
    outside = model.ranges.outside(X)
    if rows := int(outside.any(axis=1).sum()):
        order = np.argsort(-outside.sum(axis=0), kind="stable")[: outside.any(axis=0).sum()]
        columns = tuple(model.names.columns[at].name for at in order)
        facts.append(OutsideRange(rows, columns, serious=rows > OFTEN_OUTSIDE * len(X)))
    return facts
