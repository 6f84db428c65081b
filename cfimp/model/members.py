"""From one call of `cfimp.fit` to the call for each of its outcomes or visits, or for its instrument."""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.names import listing, mentions, no_yes, quoted, unit_in
from cfimp.columns.codes import EVERY_COLUMN, checked_missing
from cfimp.columns.doubts import Reading
from cfimp.columns.evaluation import Evaluator, sources
from cfimp.columns.scope import Scope
from cfimp.designs.visits import by_person
from cfimp.formula.parser import Formula, parse_formula
from cfimp.formula.part import Entry
from cfimp.formula.span import Span
from cfimp.formula.specials import read_cbind, read_surv
from cfimp.study.parts import OVERALL, Member
from cfimp.study.study import Study

BY_OUTCOME = {"benefit": None, "horizon": None, "measure": "rmst", "scale": "difference"}  # with the defaults
PARTS = ("treatment", "modifier_part", "adjust_part")
NAMING_COLUMNS = ("weights", "cluster", "strata", "survey_strata", "subset", "propensity")


class Call(NamedTuple):
    """One fit's ``arguments``, each copy's frame, its place in any family, and each copy's ``visits``.

    With an instrument, ``taken`` is the treatment of the user's formula.
    """

    arguments: Mapping[str, Any]
    frames: Sequence[pd.DataFrame]
    member: Member | None = None
    visits: Sequence[pd.DataFrame] = ()
    taken: Entry | None = None

    def restated(self, reading: Reading, given: Mapping[str, Any]) -> Reading:
        """Return a reading of this member's data as a change to the call of the family, which was `given`."""
        if self.arguments is given:
            return reading
        key, span = self.member.key if self.member else "", reading.span
        changes = {
            name: {**given[name], key: value}
            if name in BY_OUTCOME and isinstance(given[name], Mapping)
            else value
            for name, value in reading.arguments.items()
        }
        if span and span.formula == self.arguments["formula"]:
            own, whole = (parse_formula(one["formula"]) for one in (self.arguments, given))
            outcome = (read_cbind(whole.outcome, given["context"] or {}) or {key: whole.outcome})[key]
            pairs = (
                (own.outcome.span, outcome.span),
                *((getattr(own, name).span, getattr(whole, name).span) for name in PARTS),
            )
            old, new = next(pair for pair in pairs if pair[0].start <= span.start <= span.end <= pair[0].end)
            shift = new.start - old.start - max(old.text.find(new.text), 0)
            span = Span(
                new.formula, *(min(max(at + shift, new.start), new.end) for at in (span.start, span.end))
            )
        return reading._replace(span=span, arguments=changes)

    def placed(self, study: Study, copy: int) -> Study:
        """Return the study of one copy, with its place in the family."""
        if not self.visits:
            return replace(study, member=self.member)
        visits = self.visits[copy].loc[study.index].to_numpy(copy=True)
        if study.drawn is not None:  # a row that lacks a confounder lends no outcome
            visits[study.drawn.any(axis=1)] = np.nan
        return replace(study, member=self.member, visits=visits)


def calls_in(arguments: Mapping[str, Any], frames: Sequence[pd.DataFrame]) -> list[Call]:
    """Return the call itself, or that for each member of its family."""
    context = arguments["context"] or {}
    formula = parse_formula(arguments["formula"], context)
    outcomes, visit = read_cbind(formula.outcome, context), arguments["visit"]
    if arguments.get("instrument") is not None:
        return [_by_instrument(arguments, frames, formula, outcomes is not None)]
    if sum(part is not None for part in (outcomes, visit, arguments["reference"])) > 1:
        raise CfimpError(
            "cbind(), visit= and reference= cannot be combined. Fit one outcome at a time, or choose two "
            "arms with contrast=."
        )
    if outcomes is not None:
        if arguments["prevalence"] is not None:
            raise CfimpError(
                "cbind() cannot be combined with prevalence=, which is that of one outcome. Give the cases "
                "and the controls their sampling weights in weights=."
            )
        return _by_outcome(arguments, frames, formula, outcomes)
    return [Call(arguments, frames)] if visit is None else _by_visit(arguments, frames, formula)


def _by_instrument(
    arguments: Mapping[str, Any], frames: Sequence[pd.DataFrame], formula: Formula, is_list: bool
) -> Call:
    given = {
        f"{name}=": arguments[name] is not None for name in ("visit", "reference", "prevalence", "target")
    }
    for name, is_given in (given | {"cbind()": is_list, "imputed data": len(frames) > 1}).items():
        if is_given:
            raise CfimpError(
                f"instrument= cannot be combined with {name}. It gives the effect in compliers, on one "
                "outcome."
            )
    text, scope = (
        arguments["instrument"],
        Scope(frames[0], arguments["context"], checked_missing(arguments["missing"])),
    )
    if not isinstance(text, str):
        raise CfimpError(f"instrument must be the name of a column, or a condition, not {text!r}.")
    written = quoted(text) if scope.has(text) or not re.search("[=<>(]", text) else text
    own = _rewritten(formula, written, sources(formula.treatment, scope), formula.treatment.span)
    entry = parse_formula(own, scope.context).treatment
    if shared := set(sources(entry, scope)) & set(sources(formula.treatment, scope)):
        raise CfimpError(
            f"{shared.pop()!r} is both the treatment and the instrument. The formula's treatment is the one "
            "that was taken, and the instrument is what pushed people to it, such as the arm assigned."
        )
    if no_yes(levels := Evaluator(scope).evaluate(entry, "factor").as_factor().levels or ()) is None:
        calls = " or ".join(f'instrument="{written} == {level!r}"' for level in levels[:2])
        raise CfimpError(
            f"The instrument {text!r} has the values {listing(levels)}, but must be yes or no. Name the one "
            f"that leads to the treatment, as in {calls}."
        )
    return Call({**arguments, "formula": own}, frames, taken=formula.treatment)


def _by_outcome(
    arguments: Mapping[str, Any], frames: Sequence[pd.DataFrame], formula: Formula, outcomes: dict[str, Entry]
) -> list[Call]:
    for name in BY_OUTCOME:
        if isinstance(given := arguments[name], Mapping) and (
            unknown := [key for key in given if key not in outcomes]
        ):
            raise CfimpError(
                f"{name} names {listing(unknown)}, but the outcomes are {listing(list(outcomes))}."
            )
    scope, calls, labels = Scope(frames[0], arguments["context"]), [], dict(arguments["labels"] or {})
    timed = {key for key, entry in outcomes.items() if read_surv(entry, scope.context)}
    names = {key: labels.pop(key, key) for key, entry in outcomes.items() if key != entry.name}
    for key, entry in outcomes.items():
        own = dict(arguments)
        for name, default in BY_OUTCOME.items():
            if isinstance(own[name], Mapping):
                own[name] = own[name].get(key, default)
            elif name in ("horizon", "measure") and timed and key not in timed:
                own[name] = default
        is_sum = entry.expression and isinstance(entry.expression.tree, ast.BinOp | ast.UnaryOp)
        others = [name for other in outcomes.values() for name in _columns(other, scope)]
        own["formula"] = _rewritten(formula, f"I({entry.span.text})" if is_sum else entry.span.text, others)
        own["labels"] = labels | (
            {parse_formula(own["formula"]).outcome.name: names[key]} if key in names else {}
        )
        calls.append(Call(own, frames, Member("outcome", key, tuple(outcomes), arguments["formula"])))
    return calls


def _columns(outcome: Entry, scope: Scope) -> list[str]:
    surv = read_surv(outcome, scope.context)
    return [name for part in (filter(None, surv[:3]) if surv else [outcome]) for name in sources(part, scope)]


def _rewritten(formula: Formula, new: str, unswept: Iterable[str] = (), span: Span | None = None) -> str:
    """Return a formula with another outcome, or `span`.

    Its dot leaves out some columns unless they are named.
    """
    span = span or formula.outcome.span
    text, rest = span.formula, span.formula[span.end :]
    removed = "".join(f" - {quoted(name)}" for name in dict.fromkeys(unswept) if not mentions(rest, name))
    for part in (formula.adjust_part, formula.modifier_part):
        if any(entry.is_dot for entry in part.entries):
            text = text[: part.span.end] + removed + text[part.span.end :]
    return text[: span.start] + new + text[span.end :]


def _by_visit(arguments: Mapping[str, Any], frames: Sequence[pd.DataFrame], formula: Formula) -> list[Call]:
    person, visit, span = arguments["id"], arguments["visit"], formula.outcome.span
    if person is None or not isinstance(visit, str):
        raise CfimpError("visit= is the name of a column, and needs id=, the column that names the person.")
    if arguments["frequency"] is not None or arguments["prevalence"] is not None:
        raise CfimpError(
            "visit= cannot be combined with frequency= or prevalence=. Give each person their own rows."
        )
    missing, copies = checked_missing(arguments["missing"]), []
    rest = " ".join(
        [
            span.formula[: span.start],
            span.formula[span.end :],
            *(str(arguments[name] or "") for name in NAMING_COLUMNS),
        ]
    )
    if mentions(rest, visit):
        raise CfimpError(
            f"Each visit gets its own fit, so {visit!r} can have no other role. Leave it out of the "
            "formula. To leave out a visit, delete its rows."
        )
    has_dot = any(entry.is_dot for entry in (*formula.modifiers, *formula.adjust_only))
    removed = [entry.name for entry in (*formula.modifiers, *formula.adjust_only) if entry.removed]
    for frame in frames:
        scope = Scope(frame, arguments["context"], missing)
        own = {person, visit, *sources(formula.outcome, scope)}
        used = [
            c for c in frame if c not in removed and (mentions(rest, str(c)) or (has_dot and c not in own))
        ]
        copies.append(by_person(frame, scope, formula, person, visit, used))
    name, keys = formula.outcome.name.replace("`", ""), (*copies[0].outcomes, OVERALL)
    is_declared = name.startswith("numeric(")
    name = name.removeprefix("numeric(").removesuffix(")") if is_declared else name
    kept, labels = (
        [*copies[0].baseline, *removed],
        frames[0].attrs.get("labels", {}) | dict(arguments["labels"] or {}),
    )
    label = labels.get(name, name)
    unit = f" ({unit_in(label)})" if unit_in(label) else ""
    shared: dict[str, Any] = {
        "formula": _rewritten(formula, f"numeric({quoted(name)})" if is_declared else quoted(name)),
        "id": None,
        "missing": {column: codes for column, codes in missing.items() if column in kept}
        | ({c: missing[EVERY_COLUMN] for c in kept if c not in missing} if EVERY_COLUMN in missing else {}),
    }
    calls = []
    for key in keys:
        bare = label.removesuffix(unit)
        shown = (
            f"mean {bare} over the visits"
            if key == OVERALL
            else f"{bare} at {labels.get(visit, visit)} {key}"
        )
        given = {
            column: text
            for column, text in (arguments["labels"] or {}).items()
            if column not in (visit, person)
        }
        own_labels = given | {parse_formula(shared["formula"]).outcome.name: shown + unit}
        tables = [
            one.baseline.assign(
                **dict.fromkeys(removed, 0),
                **{name: one.outcomes.mean(axis=1, skipna=False) if key == OVERALL else one.outcomes[key]},
            )
            for one in copies
        ]
        member = Member("visit", key, keys, arguments["formula"], labels.get(visit, visit), bare)
        calls.append(
            Call(
                {**arguments, **shared, "labels": own_labels},
                tables,
                member,
                [one.outcomes for one in copies],
            )
        )
    return calls
