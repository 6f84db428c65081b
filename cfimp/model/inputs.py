"""From the arguments of `cfimp.fit` to checked studies."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from cfimp.base.arguments import unknown_keyword
from cfimp.base.errors import CfimpError, Mistakes, UnknownKeyword
from cfimp.base.weighted import unit_codes
from cfimp.columns.doubts import Doubt, Doubtful, Reading
from cfimp.columns.scope import Scope
from cfimp.designs.build import build_study
from cfimp.designs.kinds import Question
from cfimp.files.read import as_frame, is_table
from cfimp.forest import Runner, Settings
from cfimp.formula.parser import parse_formula
from cfimp.formula.specials import read_cbind, read_surv
from cfimp.learn.user_models import check_centering, is_papers_method
from cfimp.model.members import Call, calls_in
from cfimp.study.imputations import Copies, copies_in, match_copies
from cfimp.study.labels import checked_labels, checked_level_labels
from cfimp.study.sampling import SamplingArguments
from cfimp.study.study import Study

# These say where the work is done, and change no result.
WHERE_IT_RUNS = ("threads", "executor", "progress")
FOLLOW_THE_ROWS = ("trees", "min_node_size", "sample_fraction")


def checked_data(arguments: Mapping[str, Any], unknown: Iterable[str]) -> Copies:
    """Return the data as frames, or raise one error that lists every argument that is wrong in itself."""
    mistakes = Mistakes()
    for name in unknown:
        mistakes.add(unknown_keyword("fit", name, list(arguments)), UnknownKeyword)
    is_family = False
    timed, context = None, arguments["context"] if isinstance(arguments["context"], Mapping) else {}
    with mistakes.collect():
        outcome = parse_formula(arguments["formula"]).outcome
        is_family = read_cbind(outcome, context) is not None
        timed = read_surv(outcome, context) is not None
    if not is_family:  # whose members are checked one by one
        _question(arguments).check(mistakes, timed)
    for call, names in ((Settings, [part.name for part in fields(Settings)]), (Runner, WHERE_IT_RUNS)):
        for name in names:
            with mistakes.collect():
                if not (name in FOLLOW_THE_ROWS and arguments[name] is None):
                    call(**{name: arguments[name]})
    with mistakes.collect():
        weighted = arguments["weights"] is not None or arguments["prevalence"] is not None
        check_centering(arguments["centering"], weighted=weighted)
    for check, name in ((checked_labels, "labels"), (checked_level_labels, "level_labels")):
        with mistakes.collect():
            check(arguments[name])
    groups, contrast = arguments["groups"], arguments["contrast"]
    for name, valid, wanted in (
        ("inference", isinstance(arguments["inference"], bool | np.bool_), "True or False"),
        (
            "groups",
            isinstance(groups, Mapping | None) or str(groups) == "auto",
            "'auto' or a dict of lists of modifiers",
        ),
        (
            "contrast",
            contrast is None or (isinstance(contrast, list | tuple) and len(contrast) == 2),
            "a pair (treated, control)",
        ),
    ):
        if not valid:
            mistakes.add(f"{name} must be {wanted}, not {arguments[name]!r}.")
    if by_arm := arguments["reference"] is not None:
        if contrast is not None:
            mistakes.add(
                "Give contrast= to compare two arms, or reference= to compare all with one, not both."
            )
        if not np.isscalar(arguments["reference"]):
            mistakes.add(f"reference must be one level of the treatment, not {arguments['reference']!r}.")
    with mistakes.collect():
        copies = _copies(arguments)
        sampling = SamplingArguments(
            **{part.name: arguments[part.name] for part in fields(SamplingArguments)}
        )
        sampling.check(Scope(copies.frames[0], arguments["context"]), mistakes, by_arm)
    mistakes.raise_any()
    return copies


def _copies(arguments: Mapping[str, Any]) -> Copies:
    """Return the imputed copies of the data, or else the data alone."""
    data, column = arguments["data"], arguments["imputation"]
    mentioned = " ".join(
        str(arguments[name]) for name in ("formula", "cluster", "strata", "subset", "id", "visit")
    )
    tables = list(data.values()) if isinstance(data, Mapping) else data
    if not (isinstance(tables, list | tuple) and tables and all(map(is_table, tables))):
        return copies_in(as_frame(data), column, mentioned)
    if column is not None:
        raise CfimpError("Give imputed data as a list of tables, or as one table with imputation=, not both.")
    labels = list(map(str, data if isinstance(data, Mapping) else range(1, len(tables) + 1)))
    return match_copies(dict(zip(labels, map(as_frame, tables), strict=True)), mentioned)


def built_studies(
    arguments: Mapping[str, Any],
    frames: Sequence[pd.DataFrame],
    write: Callable[[Reading], str],
    only: str | None = None,
) -> list[tuple[Call, list[Study]]]:
    """Return the call and each copy's study, for each member of any family, or `only` for one.

    `write` gives the call for a reading, if there can be one.
    """

    def settled(doubt: Doubt) -> bool:
        return not any(map(write, doubt.readings))

    try:
        calls = (
            call for call in calls_in(arguments, frames) if only in (None, call.member and call.member.key)
        )
        return [(call, _built(call, arguments, settled)) for call in calls]
    except Doubtful as error:
        raise Doubtful.of(error.doubts, write) from None


def _built(call: Call, given: Mapping[str, Any], settled: Callable[[Doubt], bool]) -> list[Study]:
    arguments, question, mistakes = call.arguments, _question(call.arguments), Mistakes()
    named = {name: arguments[name] for name in ("contrast", "reference", "labels", "level_labels", "context")}
    named |= {part.name: arguments[part.name] for part in fields(SamplingArguments)}
    named |= {
        "groups": None if isinstance(arguments["groups"], str) else arguments["groups"],
        "settled": settled,
    }
    try:
        question.check(
            mistakes,
            read_surv(parse_formula(arguments["formula"]).outcome, arguments["context"] or {}) is not None,
        )
        mistakes.raise_any()
        studies = [
            build_study(arguments["formula"], frame, question=question, taken=call.taken, **named)
            for frame in call.frames
        ]
        if call.member and studies[0].matched_sets:
            raise CfimpError(
                "Its cases were matched with controls, which a family of outcomes or visits cannot allow "
                "for. Fit that outcome alone."
            )
    except Doubtful as error:
        restated = partial(call.restated, given=given)
        raise Doubtful.of([Doubt(finding, [*map(restated, own)]) for finding, own in error.doubts]) from None
    except CfimpError as error:
        if call.member is None:
            raise
        raise CfimpError(f"For the {call.member.level} {call.member.key!r}: {error}") from None
    return [call.placed(study, copy) for copy, study in enumerate(studies)]


def _question(arguments: Mapping[str, Any]) -> Question:
    return Question(**{part.name: arguments[part.name] for part in fields(Question)})


def settings_for(study: Study, arguments: Mapping[str, Any]) -> Settings:
    """Return the settings that were given. Those left out follow the rows, but for the paper's method."""
    smallest = np.unique(study.w, return_counts=True)[1].min() if study.design.treatment.arms else study.n / 2
    units = int(unit_codes(study.n, study.sampling.units).max()) + 1
    is_papers = is_papers_method(arguments["centering"])
    usual = Settings() if is_papers else Settings.for_size(study.n, max(int(2 * smallest), 1), units)
    if arguments["min_node_size"] is not None:  # a smaller fraction is right only with its own size of leaf
        usual = replace(usual, sample_fraction=Settings.sample_fraction)
    given = {part.name: arguments[part.name] for part in fields(Settings)}
    return replace(usual, **{name: value for name, value in given.items() if value is not None})


class FitOptions(TypedDict, total=False):
    """All but ``reference`` and ``visit``, which decide the type of the result."""

    trees: int | None
    seed: int
    centering: Any
    inference: bool
    propensity: float | str | Mapping[Any, float | str] | None
    propensity_known: bool | None
    frequency: str | None
    id: str | None
    instrument: str | None
    matched: bool | None
    missing: Sequence[Any] | Mapping[str, Any] | None
    weights: str | None
    cluster: str | None
    strata: str | Sequence[str] | None
    survey_strata: str | None
    prevalence: float | None
    imputation: str | None
    subset: str | None
    contrast: Sequence[object] | None
    scale: str | Mapping[str, str]
    horizon: float | Mapping[str, float] | None
    measure: str | Mapping[str, str]
    missing_outcome: str
    benefit: str | Mapping[str, str] | None
    target: str | None
    groups: Mapping[str, Sequence[str]] | str | None
    labels: Mapping[str, str] | None
    level_labels: Mapping[str, Mapping[Any, str]] | None
    context: Mapping[str, Any] | None
    threads: int | None
    executor: Any
    progress: bool | str
    min_node_size: int | None
    mtry: int | None
    sample_fraction: float | None
    honesty_fraction: float
    alpha: float
