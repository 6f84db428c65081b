"""The main results on one screen: findings, the leading terms, warnings in full, and notes by name."""

from __future__ import annotations

import html
import re
import textwrap
from collections import Counter
from typing import Any, TypeAlias

import pandas as pd

from cfimp.base.names import printable
from cfimp.base.process import SETTINGS_LOCK
from cfimp.study.study import Study
from cfimp.text import numbers
from cfimp.text.answer import Answer
from cfimp.text.contrast import Contrast
from cfimp.text.headline import headline
from cfimp.text.narrative import Narrative
from cfimp.text.phrases import joined
from cfimp.text.protocols import FittedStudy

TERMINAL_WIDTH = 100  # columns of a terminal
LEADING_TERMS = 5  # beside any others that are supported
FORMULA_LENGTH = 260  # three lines

Passage: TypeAlias = str | pd.DataFrame


class Summary(str):
    """Text that shows itself without quotes at a prompt, and with tables in a notebook."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarize(fit: FittedStudy) -> Summary:
    """Do the work of `Fit.summary`."""
    narrative = Narrative(fit)
    ranks = [
        _importance(contrast, narrative.several)
        for contrast in (narrative.contrasts[at] for at in narrative.detailed)
    ]
    return as_summary([_study(narrative), _findings(narrative), *ranks, _caveats(narrative)])


def as_summary(sections: list[list[Passage]]) -> Summary:
    """Lay out sections, each of which starts with its heading."""
    summary = Summary("\n\n".join("\n".join(map(_as_text, section)) for section in sections))
    summary._html = "".join(
        f"<h4>{html.escape(printable(str(heading)))}</h4>{''.join(map(_as_html, blocks))}"
        for heading, *blocks in sections
    )
    return summary


def _as_text(block: Passage) -> str:
    if isinstance(block, pd.DataFrame):
        with SETTINGS_LOCK, pd.option_context("display.max_colwidth", None):
            text = _printable(block).to_string(index_names=False)
            return re.sub(r" +$", "", text.replace(numbers.NO_BREAK, " "), flags=re.MULTILINE)
    text = textwrap.fill(
        printable(block),
        TERMINAL_WIDTH,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return text.replace(numbers.NO_BREAK, " ")


def _as_html(block: Passage) -> str:
    if isinstance(block, pd.DataFrame):
        return _printable(block).to_html(index_names=False, border=0)
    return f"<p>{html.escape(printable(block))}</p>"


def _printable(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(index=printable, columns=printable).map(printable)


def _fixed(value: Any) -> str:
    return f"{value:z.3f}"


def _named(study: Study, name: str) -> str:
    return f"{study.labels[name]} [{name}]" if name in study.labels else name


def _study(narrative: Narrative) -> list[Passage]:
    study, design, fit = narrative.study, narrative.words.design, narrative.contrasts[0].fit
    lost = "".join(f"; {count:,} left out ({reason})" for reason, count in study.left_out.items())
    settings = [
        f"{fit.settings.trees:,} trees",
        f"seed {fit.settings.seed}",
        f"{fit.centering_name} centring",
    ]
    if narrative.words.effect_scale.logged:
        settings.append("ratio scale")
    if study.sampling.propensity is not None:
        settings.append("known propensity")
    if study.sampling.supplied_propensity is not None:
        settings.append("supplied propensity")
    if study.sampling.strata is not None:
        settings.append(f"{study.sampling.strata.max() + 1:,} strata of {' and '.join(study.strata_names)}")
    if study.sampling.prevalence is not None:
        settings.append(f"weighted to a prevalence of {study.sampling.prevalence:g}")
    if study.sampling.weights_name is not None:
        settings.append(f"weighted by {study.sampling.weights_name}")
    if study.sampling.cluster is not None:
        settings.append(f"{study.sampling.cluster.max() + 1:,} clusters of {study.sampling.cluster_name}")
    if study.sampling.survey_name is not None:
        settings.append(f"design strata of {study.sampling.survey_name}")
    if study.provenance.copies > 1:
        settings.append(f"{study.provenance.copies} imputed copies")
    target = f"{study.target}" + (", since the data cannot speak for all" if narrative.redirected else "")
    compared = design.treatment.summary(study.w)
    if narrative.by_arm:
        *others, reference = (
            f"{arm.level} ({(study.w == arm.code).sum():,} rows)" for arm in narrative.words.arms
        )
        compared = f"{', '.join(others)} against {reference}"
    return [
        "Causal forest with variable importance",
        f"Formula:   {textwrap.shorten(narrative.formula, FORMULA_LENGTH, placeholder=' ...')}",
        *_outcomes(narrative),
        *([f"Treatment: {_named(study, study.uptake.name)}"] if study.uptake else []),
        f"{'Assigned: ' if study.uptake else 'Treatment:'} {_named(study, study.treatment)}: {compared}",
        *([] if study.subset is None else [f"Subset:    {' '.join(study.subset.split())}"]),
        f"Rows:      {study.n:,} used of {study.n_read:,}{lost}",
        *([f"Target:    {target}"] if study.is_named or study.target not in (None, "all") else []),
        f"Fit:       {', '.join(settings)}",
    ]


def _outcomes(narrative: Narrative) -> list[str]:
    if (member := narrative.member) and member.outcome:
        return [
            f"Outcome:   {member.outcome}, at {member.column} {joined(member.keys[:-1], len(member.keys))}"
        ]
    return [
        f"Outcome:   {_named(own.study, own.study.outcome)}{own.words.design.outcome.summary()}"
        for own in narrative.by_outcome
    ]


def _findings(narrative: Narrative) -> list[Passage]:
    header, rows, note = headline(narrative)
    table = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], header[1:])
    is_weak = any(fact.code == "overlap" and fact.serious for fact, _ in narrative.caveats)
    passages: list[Passage] = [
        " ".join(Answer(narrative).sentences),
        table.stack().to_frame("") if narrative.several else table,
        f"{note} {narrative.population}".strip(),
        "Overlap is weak: read the warning below before using these." * is_weak,
    ]
    return ["Findings:", *(passage for passage in passages if len(passage))]


def _importance(contrast: Contrast, several: bool) -> list[Passage]:
    fit, table = contrast.fit, contrast.importance
    leading = table[table.index.isin([*table.index[:LEADING_TERMS], *contrast.supported])]
    columns = (["debiased", "conf_low", "conf_high"] if fit.has_intervals else []) + [
        "importance",
        "uncorrected",
    ]
    shown = leading[columns].map(_fixed)
    if fit.has_intervals:  # an interval of no width is not valid at an importance of 0
        shown.loc[shown["conf_low"] == shown["conf_high"], ["conf_low", "conf_high"]] = "-"
    if fit.inference:
        shown["probability"] = leading["probability"].map("{:.2f}".format)
        shown["p_adjusted"] = leading["p_adjusted"].map(numbers.p_value)
    whose = f" for {contrast.words.part}" if several else ""
    caution = "" if contrast.verdict.detected else "; the ranking is exploratory"
    more = [f"{len(table) - len(leading):,} more in importance()"] if len(leading) < len(table) else []
    more += ["the groups' members in decomposition()"] if fit.groups else []
    more += ["the findings in modifiers()"] if contrast.modifiers else []
    heading = f"Importance{whose} (share of the effect's variance lost without the term{caution}):"
    return [heading, shown, *([f"See {joined(more)}."] if more else [])]


def _caveats(narrative: Narrative) -> list[Passage]:
    warnings = [str(caveat) for fact, caveat in narrative.caveats if fact.serious]
    notes = Counter(fact.code for fact, _ in narrative.caveats if not fact.serious)
    names = ", ".join(code + (f" ({count})" if count > 1 else "") for code, count in notes.items())
    return ["Caveats:", *warnings, f"Notes, in full in caveats: {names}."]
