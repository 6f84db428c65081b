"""What a validation found, in words."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.base.fact import Fact
from cfimp.checks.second_study import OutsideRange, SameRows
from cfimp.checks.strata import MatchedOnOutcome
from cfimp.effects.estimates import SIGNIFICANCE, USUAL_LEVEL
from cfimp.results.validated import CONFIRMED, CONTRADICTED, UNCERTAIN, UNTESTED, Validated
from cfimp.study.study import Study
from cfimp.text import numbers
from cfimp.text.caveats import Caveat, caveats_by_arm
from cfimp.text.summary import Summary, as_summary
from cfimp.text.wording import Wording, checked_noun

SLOPE = "The calibration slope is 1 if the predicted differences are the right size, and 0 if they are noise."


class ValidationText:
    """The sentences on some validated ``contrasts``, under the labels of their study or of a `named` one."""

    def __init__(
        self, contrasts: Sequence[Validated], participants: str | None = None, named: Study | None = None
    ) -> None:
        self.contrasts, self.several, noun = contrasts, len(contrasts) > 1, checked_noun(participants)
        studies = [contrast.study for contrast in contrasts]
        if named is not None:
            labels = {"labels": named.labels, "level_labels": named.names.level_labels}
            studies = [replace(study, names=replace(study.names, **labels)) for study in studies]  # type: ignore[arg-type]
        self.each = [
            (contrast, Wording(study, noun)) for contrast, study in zip(contrasts, studies, strict=True)
        ]
        self.words, self.sites = Wording(studies[0], noun, all_arms=self.several), contrasts[0].sites

    def _has(self, kind: type[Fact]) -> bool:
        return any(isinstance(fact, kind) for contrast in self.contrasts for fact in contrast.facts)

    @property
    def has_sizes(self) -> bool:
        """Whether the study can give the size of an effect, which cases matched with controls cannot."""
        return not self._has(MatchedOnOutcome)

    @staticmethod
    def has_slope(contrast: Validated) -> bool:
        """Say whether the predictions differ, so that there is something to test."""
        return bool(np.isfinite(contrast.calibration(USUAL_LEVEL).loc["slope", "std_error"]))

    @property
    def has_groups(self) -> bool:
        """Whether effects can be shown by the size of their prediction."""
        return self.has_sizes and any(map(self.has_slope, self.contrasts))

    def verdict_of(self, contrast: Validated) -> str:
        """Return that of one contrast."""
        if not self.has_slope(contrast):
            return UNTESTED
        verdict = contrast.verdict(len(self.contrasts))
        return UNCERTAIN if verdict == CONTRADICTED and not self.has_sizes else verdict

    @cached_property
    def verdict(self) -> str:
        """That of all together."""
        verdicts = set(map(self.verdict_of, self.contrasts))
        return next(
            verdict for verdict in (CONFIRMED, UNCERTAIN, CONTRADICTED, UNTESTED) if verdict in verdicts
        )

    @cached_property
    def caveats(self) -> list[tuple[Fact, Caveat]]:
        """All caveats, warnings first."""
        return caveats_by_arm(self.each)

    @property
    def design(self) -> str:
        """Say who made the predictions, and on whom they were tested."""
        words, sites, study = self.words, self.sites, self.words.study
        if sites is None:
            whom = words.participants if self._has(SameRows) else "others"
            sentence = (
                f"A model that was fitted on {words.people(self.contrasts[0].modelled_rows)} was tested, "
                f"unchanged, on {numbers.count(study.n)} {whom}."
            )
        else:
            groups = f", which were left out in {sites.folds} sets" if sites.folds < len(sites.labels) else ""
            sentence = (
                f"The {words.people(study.n)} were divided by {words.name(sites.name)} into "
                f"{len(sites.labels):,} parts{groups}. The effects in each were predicted by a model of "
                "the others."
            )
        sentence += f" The results describe only {words.population()}." if words.is_targeted else ""
        if study.sampling.propensity is None:
            sentence += " Treatment was not taken as randomised, so the observed effects may be confounded."
        facts = (fact for contrast in self.contrasts for fact in contrast.facts)
        if any(isinstance(fact, OutsideRange) and fact.rows > study.n / 2 for fact in facts):
            sentence += (
                f" Most of these {words.participants} have values unlike any in the model's study. Unless "
                "the units and the coding are the same in both, what follows means nothing."
            )
        return sentence

    def finding(self, contrast: Validated, words: Wording) -> str:
        """State one contrast's verdict with its slope."""
        slope = contrast.calibration(1 - SIGNIFICANCE / len(self.contrasts)).loc["slope"]
        whose = f"For {words.contrast}, the" if self.several else "The"
        if self._has(SameRows):
            return (
                f"{whose} model has seen the outcomes of these {words.participants}, so they cannot test it."
            )
        if not self.has_slope(contrast):
            return f"{whose} model predicts no differences between people that this study can test."
        level = "95% confidence interval" + (", widened for the number of arms," if self.several else "")
        limits = numbers.interval(*slope[["conf_low", "conf_high"]])
        shown = f"{numbers.number(slope['estimate'])} ({level} {limits})"
        verdict = self.verdict_of(contrast)
        if verdict == CONTRADICTED:
            rest = (
                "The effects ran the other way."
                if slope["conf_high"] < 0
                else ("Differences as large as those predicted are ruled out, though smaller ones are not.")
            )
            return (
                f"{whose} predicted differences were contradicted: the calibration slope is {shown}. {rest}"
            )
        if verdict == UNCERTAIN:
            return (
                f"{whose} study is too small to tell whether the predicted differences are real: the "
                f"calibration slope is {shown}."
            )
        size = "smaller" if slope["conf_high"] < 1 else "larger" if slope["conf_low"] > 1 else ""
        rest = f" The differences were {size} than predicted." if size and self.has_sizes else ""
        return f"{whose} predicted differences were confirmed: the calibration slope is {shown}.{rest}"

    def on_average(self, contrast: Validated, words: Wording) -> str:
        """Compare the average effect with that predicted. Sites that predict each other must agree on it."""
        row, shown = contrast.average(USUAL_LEVEL), words.effect_scale
        if self.sites is not None or self._has(SameRows) or not self.has_sizes or not shown.is_known(row):
            return ""
        gap = contrast.calibration(USUAL_LEVEL).loc["mean"]
        is_clear = gap["p_value"] < SIGNIFICANCE  # the predictions are taken as fixed
        agreement = "more than chance in this study explains" if is_clear else "within chance"
        decimals = shown.decimals(row.to_frame().T)
        predicted = numbers.with_unit(numbers.number(shown.factor * row["predicted"], decimals), shown.unit)
        return (
            f"The average {shown.name} was {shown.phrase(row, decimals)}, against {predicted} predicted; "
            f"that gap is {agreement}."
        )

    @property
    def findings(self) -> list[str]:
        """A paragraph for each contrast."""
        return [f"{self.finding(*pair)} {self.on_average(*pair)}".strip() for pair in self.each]

    def summary(self) -> Summary:
        """Do the work of `Validation.summary`."""
        sections: list[list[str | pd.DataFrame]] = [
            [
                f"Validation: {self.verdict}",
                self.design,
                *self.findings,
                *([SLOPE] if self.has_groups else []),
            ]
        ]
        for contrast, words in self.each if self.has_groups else ():
            table = contrast.groups(4, USUAL_LEVEL).rename(columns={"estimate": "observed"})
            arm = f", for {words.contrast}" if self.several else ""
            heading = f"The {words.effect_scale.name} in each quarter of the predictions{arm}:"
            table = table[["predicted", "observed", "conf_low", "conf_high"]]
            sections.append(
                [heading, table.map("{:z.3g}".format).where(np.isfinite(table), numbers.NOT_AVAILABLE)]
            )
        if warnings := [str(caveat) for fact, caveat in self.caveats if fact.serious]:
            sections.append(["Caveats:", *warnings])
        return as_summary(sections)
