"""A study's names, units and contrast, as the report's sentences use them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.names import NUMBER, fold, no_yes, unit_in
from cfimp.base.weighted import joint_codes
from cfimp.columns.covariates import group_name
from cfimp.columns.identifiers import PERSON_NAME
from cfimp.columns.values import BOOLEAN, find_levels
from cfimp.effects.rules import Path, describe
from cfimp.study.design import Design
from cfimp.study.labels import derivation
from cfimp.study.parts import OVERALL
from cfimp.study.ranges import LEAST_NAMED
from cfimp.study.study import Study
from cfimp.study.treatment import COMPLIERS, Arm
from cfimp.text import numbers
from cfimp.text.phrases import NO, YES, in_sentence, joined
from cfimp.text.scales import Differences, Ratios

ESTIMATE_HEADER = ("Estimate", "95% CI", "p")
#: Characters up to which the arms' names make a better title than the treatment's.
TITLE_CONTRAST = 32
#: What a label ends in if that is a unit, and not a remark such as "ever" or "0 to 10".
UNIT = re.compile(r"(?!ever|never|log|baseline|current|total|any)[^\d\s]\S*( per \S+| a \S+| Hg)?")
#: A label that asks or describes, and so names nothing that is present or absent.
DESCRIPTION = re.compile(r"\?|ed\b|^(fe)?male\b|^(is|has|was|black|white|hispanic)\b|\b(sex|smoker)\b", re.I)

RARE_LEVEL = "a rare level"


@dataclass(frozen=True)
class Wording:
    """Turns a study's columns and estimates into words.

    ``noun`` is the user's plural for the rows. With ``all_arms``, it speaks of every contrast together; and
    with ``outcomes``, of a family that has those.
    """

    study: Study
    noun: str | None = None
    all_arms: bool = False
    outcomes: str = ""

    @cached_property
    def design(self) -> Design:
        """The kinds of outcome and treatment, which have the words that differ between them."""
        return self.study.design.labelled(self.study.labels)

    @property
    def participants(self) -> str:
        """The rows, in the plural. Where they may be several visits of one person, they are observations."""
        study = self.study
        repeated = study.n_people < study.n or PERSON_NAME.fullmatch(study.sampling.cluster_name or "")
        return self.noun or ("observations" if repeated else "participants")

    def people(self, count: float) -> str:
        """Count rows."""
        return f"{numbers.count(count)} {'of the ' * (count == 1)}{self.participants}"

    @property
    def counted(self) -> str:
        """The rows, and the people if there are fewer of those."""
        study, people = self.study, self.study.n_people
        if study.sampling.cluster is not None and PERSON_NAME.fullmatch(study.sampling.cluster_name or ""):
            people = int(study.sampling.cluster.max()) + 1
        return self.people(study.n) + (f" of {people:,} people" if people < study.n else "")

    def label(self, name: str) -> str:
        """Return the label of a column. An expression of one column is written with that column's."""
        study = self.study
        if name in study.labels or name in study.names.groups or (derived := derivation(name)) is None:
            return study.label(name)
        label = study.label(derived.column)
        if derived.equals is None:
            return label.join(derived.pieces)
        level = self._level_label(derived.column, derived.equals)
        if YES.fullmatch(level or derived.equals) and derived.column in study.labels:
            return label
        return level if level and not YES.fullmatch(level) else f"{label} = {derived.equals}"

    def level(self, column: str, level: str, plain: str | None = None) -> str:
        """Return the display name of one value of a column; if it has none, `plain` or the value itself."""
        if self.is_rare(column, level):
            return RARE_LEVEL
        if given := self._level_label(column, level):
            return given
        if level in ("0", "1", "False", "True") and self.is_indicator(column):
            return "Yes" if level in ("1", "True") else "No"
        return plain or level

    def is_rare(self, column: str, level: str) -> bool:
        """Say whether so few have a level of a factor that to name it could single them out."""
        return level in self._rare.get(column, ())

    def discreet(self, remark: str) -> str:
        """Return a remark on the input without the labels of rows, or any spelling of a rare level."""
        rare = {fold(level) for levels in self._rare.values() for level in levels}
        remark = re.sub(r" \(index .*?\)(?=[.,])", "", remark)
        return re.sub(r"(?<!\w)(['\"])(.*?)\1", lambda m: RARE_LEVEL if fold(m[2]) in rare else m[0], remark)

    @cached_property
    def _rare(self) -> dict[str, set[str]]:
        study, rare = self.study, {}
        for column, x in zip(study.names.columns, study.X.T, strict=True):
            if column.levels is not None and column.levels != BOOLEAN:
                rows = (
                    np.arange(study.n)
                    if study.sampling.person is None
                    else np.unique(joint_codes(study.sampling.person, x), return_index=True)[1]
                )
                counts = np.bincount(x[rows][~np.isnan(x[rows])].astype(int), minlength=len(column.levels))
                rare[column.name] = {column.levels[k] for k in np.flatnonzero(counts < LEAST_NAMED)}
        return rare

    def levels(self, column: str, levels: Sequence[str]) -> dict[str, str]:
        """Return the display names of all the values of a column that the fit may not hold."""
        name = self.level if set(levels) <= {"0", "1", "False", "True"} else self._level_label
        return {level: name(column, level) or level for level in levels}

    def is_indicator(self, name: str) -> bool:
        """Say whether a covariate or a condition is only ever 0 and 1, or false and true."""
        return self._indicators.get(
            name, (derived := derivation(name)) is None or bool(re.search("[<=>]", "".join(derived.pieces)))
        )

    @cached_property
    def _indicators(self) -> dict[str, bool]:
        return dict.fromkeys(self.study.sampling.site_levels, False) | {
            column.name: column.levels in (None, ("False", "True"))
            and np.array_equal(np.unique(values[values == values]), [0, 1])
            for column, values in zip(self.study.names.columns, self.study.X.T, strict=True)
        }

    def _level_label(self, column: str, level: str) -> str | None:
        given, derived = self.study.names.level_labels, derivation(column)
        labels = given.get(column) or (given.get(derived.column, {}) if derived and derived.is_column else {})
        (at,) = find_levels([level], list(labels))
        return None if at is None else list(labels.values())[at]

    def term(self, name: str) -> str:
        """Return the display name of a variable or group."""
        if self._lists_members(name):
            return group_name(map(self.label, self.study.names.groups[name]))
        return self.label(name) + (" (group)" if name in self.study.names.groups else "")

    def name(self, name: str) -> str:
        """Return the bare name of a variable or group as it stands inside a sentence."""
        study = self.study
        if name == study.outcome and name not in study.labels and (subject := self.design.outcome.subject):
            event = subject.expression
            if event in study.labels or (subject.is_phrase and self._names_a_level(event)):
                return in_sentence(self.label(event))
            return (
                subject.name
                if subject.is_phrase
                else in_sentence(self.label(event) if self._names_a_level(event) else subject.name)
            )
        if self._lists_members(name):
            return self.term(name)
        return (
            name
            if self.label(name) == name and name not in study.names.groups
            else in_sentence(self._bare_label(name))
        )

    def unit_of(self, name: str) -> str:
        """Return the unit in a numeric covariate's label. A sentence puts it after the numbers."""
        return self._units.get(name, "")

    @cached_property
    def _units(self) -> dict[str, str]:
        names = (
            c.name for c in self.study.names.columns if c.levels is None and not self.is_indicator(c.name)
        )
        units = {name: unit_in(self._plain_label(name)) for name in names}
        bare = {name: self.label(name)[: -len(unit) - 3] for name, unit in units.items() if unit}
        counts = Counter([*bare.values(), *map(self.label, units)])
        return {name: units[name] for name in bare if counts[bare[name]] == 1 and UNIT.fullmatch(units[name])}

    def _bare_label(self, name: str) -> str:
        return self.label(name)[: -len(unit) - 3] if (unit := self.unit_of(name)) else self.label(name)

    def with_unit(self, name: str, text: str) -> str:
        """Follow a covariate's value, or a range of them, by its unit."""
        unit = self.unit_of(name)
        if numbers.with_unit("1", unit).startswith("1"):
            return numbers.with_unit(text, unit)
        return re.sub(r"−?\d[\d.]*", lambda found: numbers.with_unit(numbers.grouped(found[0]), unit), text)

    def path(self, path: Path) -> str:
        """List the conditions of a rule or a region, as in "diabetes: no; age: above 65"."""

        def level(name: str, level: str) -> str:
            shown = self.level(name, level)
            return shown.lower() if shown in ("Yes", "No") else shown

        return describe(path, self.study, self.name, level, self.with_unit, (": ", "; "))

    def having(self, column: str, shown: str) -> str:
        """Return what follows a number, to say that it is of those with a value as tables show it."""
        name, is_yes = self.name(column), bool(YES.fullmatch(shown))
        if is_yes or NO.fullmatch(shown):
            if self.label(column) == column and not re.search("[<=>]", name):
                return f"with {name} = {int(is_yes) if self.is_indicator(column) else shown}"
            if "?" in name:
                return f"in those who answered {'yes' if is_yes else 'no'} to {name}"
            if DESCRIPTION.search(name):
                return f"in those {'' if is_yes else 'not '}recorded as {name}"
            return f"{'with' if is_yes else 'without'} {name}"
        if re.fullmatch(r"(up to|over) .*\d", shown):
            return f"with {name} {self.with_unit(column, shown)}"
        if self.unit_of(column) and shown[-1:].isdigit():
            return f"with {name} of {self.with_unit(column, shown)}"
        return f"for {name} {shown}" if shown.isdigit() and name != column else f"where {name} was {shown}"

    def _names_a_level(self, condition: str) -> bool:
        derived = derivation(condition)
        return bool(
            derived and derived.equals is not None and self._level_label(derived.column, derived.equals)
        )

    def _lists_members(self, name: str) -> bool:
        return self.study.is_unnamed_group(name) and name not in self.study.labels

    def mention(self, name: str) -> str:
        """Return `name`, and say if it is that of a group."""
        return ("the group " if name in self.study.names.groups else "") + self.name(name)

    def mentions(self, names: Iterable[str], most: int = 6) -> str:
        """List variables inside a sentence."""
        names = list(names)
        shown = (
            ("the group " if name in self.study.names.groups else "") + text
            if label == self.term(name)
            else label
            for name, text, label in zip(names, self.names(names), self.terms(names), strict=True)
        )
        return joined(list(shown), most)

    def names(self, names: Iterable[str]) -> list[str]:
        """Return each `name`."""
        return list(map(self.name, names))

    def terms(self, names: Iterable[str]) -> list[str]:
        """Return display names, with the column's own name where two would read the same."""
        shown = {name: self.term(name) for name in names}
        repeated = pd.Index(shown.values()).duplicated(keep=False)
        return [
            f"{label} [{name}]" if twice else label
            for (name, label), twice in zip(shown.items(), repeated, strict=True)
        ]

    def user_texts(self) -> list[str]:
        """Return every name, label and level that the user supplied and the report can show."""
        study = self.study
        names = [
            study.outcome,
            study.treatment,
            self._cause,
            *study.terms,
            *study.variables,
            *study.names.adjust_only,
        ]
        names += filter(
            None,
            [
                study.sampling.weights_name,
                study.sampling.cluster_name,
                study.sampling.survey_name,
                study.subset,
            ],
        )
        names += [*study.strata_names, *self.design.outcome.expressions, *self.design.outcome.levels]
        levels = [level for column in study.names.columns for level in column.levels or ()]
        levels += [level for own in study.sampling.site_levels.values() for level in own]
        levels += [label for by_level in study.names.level_labels.values() for label in by_level.values()]
        arms = *(study.contrast or ()), *study.design.treatment.levels
        names += [self.part, *(study.member.keys if study.member else ())]
        return [
            study.formula,
            self.outcomes,
            self.participants,
            *names,
            *map(self.label, names),
            *levels,
            *arms,
        ]

    @property
    def outcome(self) -> str:
        """The outcome's label, inside a sentence. Its unit goes with the effects instead."""
        if self.outcomes:
            return self.outcomes
        name = self.mention(self.study.outcome)
        unit = self.design.outcome.unit_given(self._plain_label(self.study.outcome))
        return name[: -len(unit) - 3] if unit and unit == unit_in(name) else name

    def _plain_label(self, name: str) -> str:
        """Return a label, unless it is that of a column whose unit the expression changes."""
        derived = None if name in self.study.labels else derivation(name)
        return self.label(name) if derived is None or derived.is_column else ""

    @property
    def treatment(self) -> str:
        """The treatment's label, inside a sentence."""
        return self.mention(self.study.treatment)

    @property
    def _cause(self) -> str:
        return self.study.uptake.name if self.study.uptake else self.study.treatment

    @property
    def taken(self) -> str:
        """The same; but where that is an instrument, the label of the treatment that was taken."""
        return self.mention(self._cause)

    @property
    def cause(self) -> tuple[str, str]:
        """The subject of a sentence on the effect, and any arm that it is compared with."""
        if self.study.uptake:
            return self.taken, ""
        if not self.arms:
            return f"a higher {self.treatment}", ""
        if self._yes_and_no:
            return "the absence of " * (self.contrast != "yes against no") + self.treatment, ""
        return self.arm_in_sentence(self.arms[0].level), self.arm_in_sentence(self.arms[-1].level)

    @property
    def title(self) -> str:
        """The default title."""
        study = self.study
        short = study.treatment in study.names.level_labels and len(self.contrast) <= TITLE_CONTRAST
        named = short or study.treatment not in study.labels
        cause = self.contrast if named and self._arms_have_names and not study.uptake else self.taken
        return f"Effect of {cause} on {self.outcome}"

    @property
    def arms(self) -> tuple[Arm, ...]:
        """The arms that are spoken of, the control or reference last."""
        treatment = self.design.treatment
        arms = treatment.every_arm if self.all_arms else treatment.arms
        return tuple(sorted(arms, key=lambda arm: arm.code == 0))

    @cached_property
    def _arm_names(self) -> dict[str, str]:
        levels = [arm.level for arm in self.design.treatment.every_arm]
        return {level: self._level_label(self.study.treatment, level) or level for level in levels}

    @cached_property
    def _yes_and_no(self) -> tuple[str, str] | None:
        return no_yes(list(self._arm_names.values()))

    @property
    def _arms_have_names(self) -> bool:
        names = self._arm_names.values()
        return bool(names) and not self._yes_and_no and not any(map(NUMBER.fullmatch, names))

    @cached_property
    def roles(self) -> tuple[str, str]:
        """What two arms without names are called. Unless it was given in order to help, it is an exposure."""
        study, sampling = self.study, self.study.sampling
        if study.uptake:
            return "Encouraged" if sampling.propensity is None else "Assigned", "Control"
        has_cases = sampling.prevalence is not None or study.matched_sets is not None
        is_meant = sampling.propensity is not None or study.benefit not in (
            None,
            self.design.outcome.presumed_benefit,
        )
        return ("Treated", "Control") if is_meant and not has_cases else ("Exposed", "Unexposed")

    def arm(self, level: str) -> str:
        """Return an arm's name, to head a column."""
        name = self._arm_names[level]
        if self._yes_and_no:
            return self.roles[level != self.design.treatment.arms[0].level]
        return f"Arm {name}" if NUMBER.fullmatch(name) else name

    def arm_in_sentence(self, level: str) -> str:
        """Return an arm's name, inside a sentence."""
        name = self._arm_names[level]
        return self.arm(level).lower() if self._yes_and_no or NUMBER.fullmatch(name) else name

    def with_arm(self, level: str) -> str:
        """Return what follows a count or a mean, to say whose it is."""
        if self._yes_and_no:
            is_yes, is_treated = (
                self._arm_names[level] == self._yes_and_no[0],
                self.arm(level) == self.roles[0],
            )
            if is_yes == is_treated and not self._is_a_thing:
                return f"in the {self.arm(level).lower()} group"
            return f"{'with' if is_yes else 'without'} {self.treatment}"
        name = self.arm_in_sentence(level)
        return f"in {name}" if NUMBER.fullmatch(self._arm_names[level]) else f"in the {name} group"

    @property
    def _is_a_thing(self) -> bool:
        """Whether one can be with the treatment: "aspirin", and not "quitting smoking" or a column's name."""
        name = self.study.treatment
        return name in self.study.labels and not re.search(r"^\w+ing \w|“|^\w+ed\b", self.treatment)

    def for_all(self, level: str) -> str:
        """Name the choice of one arm for all, as in "choosing laser for everyone"."""
        if self._yes_and_no:
            return f"treating {'everyone' if self._arm_names[level] == self._yes_and_no[0] else 'no one'}"
        return f"choosing {self.arm_in_sentence(level)} for everyone"

    @property
    def contrast(self) -> str:
        """The arms that are compared, as in "A against B"; empty for a dose."""
        if not self.arms:
            return ""
        *others, control = (
            self._arm_names[arm.level] if self._yes_and_no else self.arm_in_sentence(arm.level)
            for arm in self.arms
        )
        if self._yes_and_no:
            return "yes against no" if control == self._yes_and_no[1] else "no against yes"
        if len(others) > 1 and any(" and " in name for name in others):
            return f"{numbers.spelt(len(others), 'treatment').lower()} against {control}"
        return f"{joined(others)} against {control}"

    @property
    def part(self) -> str:
        """What tells this comparison from the others of its family: the arms, the outcome or the visit."""
        if (member := self.study.member) is None:
            return self.contrast
        if member.level == "outcome":
            return self.outcome
        if member.key == OVERALL:
            return "the mean over the visits"
        return f"{member.column} {member.key}" if NUMBER.fullmatch(member.key) else member.key

    def got(self, level: str) -> str:
        """Return what follows "was" or "were", to say that someone is in an arm."""
        if self._yes_and_no:
            return self.arm(level).lower().replace("control", "in the control group")
        return self.with_arm(level)

    def population(self, target: str | None = None) -> str:
        """Name a target population, by default the study's, inside a sentence."""
        target = target or self.study.target or "all"
        for arm in self.design.treatment.arms:
            if arm.role == target:
                return f"the {self.participants} who were {self.got(arm.level)}"
        if target in ("all", COMPLIERS):
            return f"all {self.participants}" if target == "all" else COMPLIERS
        choice = (
            "any of the treatments"
            if self.study.contrasts > 1
            else "either " + ("exposure" if self.roles[0] == "Exposed" and self._yes_and_no else "treatment")
            if self.arms
            else "another dose"
        )
        return f"the {self.participants} who could well have had {choice}"

    @property
    def is_targeted(self) -> bool:
        """Whether the results describe another population than all."""
        return self.study.target not in (None, "all")

    @property
    def among(self) -> str:
        """What follows a title or a claim, to say whom it is of; nothing if that is all."""
        return f" among {self.population()}" if self.is_targeted else ""

    @property
    def measure(self) -> str:
        """What the treatment is said to change."""
        measure = self.outcomes or self.design.outcome.measure(self.outcome)
        return re.sub("^the risk of", "the chance of", measure) if self.study.benefit == "higher" else measure

    @property
    def comparison(self) -> str:
        """The treatment, with the values that are compared."""
        study = self.study
        if study.uptake:
            return self.taken
        if (
            self._arms_have_names
            and study.treatment in study.names.level_labels
            and study.treatment not in study.labels
        ):
            return self.contrast
        if self.contrast == "yes against no":
            return self.treatment
        return self.design.treatment.comparison(self.treatment, self.contrast)

    @property
    def gain(self) -> str:
        """What the targeting curve ranks by."""
        return "effect" if self.study.benefit is None else "benefit"

    @property
    def scale(self) -> float:
        """The factor from an estimate to its displayed unit."""
        return self.design.outcome.display_factor

    @property
    def unit(self) -> str:
        """The unit of an effect, such as "kg" or "mmHg per mg"; empty if there is none to give."""
        per = self.design.treatment.per(
            re.sub(r"^([a-z]{2,}[^su])s$", r"\1", unit_in(self._plain_label(self.study.treatment)))
        )
        return (self.design.outcome.unit_given(self._plain_label(self.study.outcome)) + per).strip()

    @property
    def mean_unit(self) -> str:
        """The unit of a mean outcome: "%" for a risk."""
        return (
            "%" if self.scale != 1 else self.design.outcome.unit_given(self._plain_label(self.study.outcome))
        )

    def mean(self, value: float, decimals: int) -> str:
        """Write a mean outcome with its unit."""
        return numbers.with_unit(numbers.number(value * self.scale, decimals), self.mean_unit)

    def on(self, scale: str) -> Differences:
        """Return how effects on a scale are shown."""
        return {phrasing.kind: phrasing for phrasing in (Differences, Ratios)}[scale](self)

    @property
    def effect_scale(self) -> Differences:
        """How effects on the study's own scale are shown."""
        return self.on(self.study.scale)

    @property
    def effect_name(self) -> str:
        """The title of an axis or table of effects, with their unit."""
        unit = self.unit.replace(" ", numbers.NO_BREAK)
        return f"Effect on {self.measure}{f' ({unit})' if unit else ''}"

    def decimals(self, std_error: float) -> int:
        """Return the decimals that an effect's standard error supports, in its displayed unit."""
        return numbers.decimals_for(std_error * self.scale)

    def amount(self, value: float, std_error: float) -> str:
        """Write an effect with its unit."""
        return numbers.with_unit(numbers.number(value * self.scale, self.decimals(std_error)), self.unit)

    def limits(self, row: pd.Series, std_error: float | None = None) -> str:
        """Write an effect's confidence limits, to the digits of `std_error` or else of its own."""
        low, high = row["conf_low"] * self.scale, row["conf_high"] * self.scale
        return numbers.interval(low, high, self.decimals(std_error or row["std_error"]))

    def effect(self, row: pd.Series, std_error: float | None = None) -> str:
        """Write an effect with its unit and interval."""
        amount = self.amount(row["estimate"], std_error or row["std_error"])
        return f"{amount} (95% CI {self.limits(row, std_error)})"

    def effect_cells(self, row: pd.Series, std_error: float | None = None) -> list[str]:
        """Return an effect's cells under `ESTIMATE_HEADER`. Rows given one `std_error` round alike."""
        estimate = numbers.number(row["estimate"] * self.scale, self.decimals(std_error or row["std_error"]))
        return [estimate, self.limits(row, std_error), numbers.p_value(row["p_value"])]


def checked_noun(participants: str | None) -> str | None:
    """Return a report's argument ``participants``."""
    if participants is not None and not (isinstance(participants, str) and participants.strip()):
        raise CfimpError(f"participants must be a plural such as 'patients', not {participants!r}.")
    return participants


def plain_cells(row: pd.Series, decimals: int | None = None) -> list[str]:
    """Return the cells under `ESTIMATE_HEADER` of an estimate that has no unit."""
    decimals = numbers.decimals_for(row["std_error"]) if decimals is None else decimals
    return [
        numbers.number(row["estimate"], decimals),
        numbers.interval(row["conf_low"], row["conf_high"], decimals),
        numbers.p_value(row["p_value"]),
    ]
