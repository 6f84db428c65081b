"""The one table of page one and of the summary: each arm's counts, and the effect on each scale."""

import math
import re
from collections.abc import Sequence
from os.path import commonprefix
from typing import NamedTuple

import numpy as np

from cfimp.checks.adjustment import NoCounterparts
from cfimp.text import numbers
from cfimp.text.contrast import Contrast
from cfimp.text.conventional import Conventional
from cfimp.text.narrative import Narrative
from cfimp.text.phrases import capitalised

MOST_ROWS = 6  # of several contrasts
BY_PERIOD, COMPETING = "†", "Crude risk of the competing event"
ROLES = ("Difference", "Ratio", "Regression", "Number needed")


class Headline(NamedTuple):
    """A ``header``, ``rows`` of cells of which the first is the name, and a ``note``."""

    header: list[str]
    rows: list[list[str]]
    note: str


def headline(narrative: Narrative) -> Headline:
    """Return a row for each number; or with several contrasts, a row for each of those."""
    if narrative.several:
        return _of_several(narrative)
    (contrast,), arms = narrative.contrasts, [narrative.words.arm(arm.level) for arm in narrative.words.arms]
    rows = [[label, *cells, ""] for label, cells in by_arm(contrast).items()]
    rows += [[label, *[""] * len(arms), cell] for label, cell in _effects(contrast, True).values()]
    return Headline(["", *arms, "Estimate (95% CI)"], rows, _note(narrative, [contrast]))


def _of_several(narrative: Narrative) -> Headline:
    contrasts, words = narrative.contrasts, narrative.contrasts[0].words
    shown = contrasts[:MOST_ROWS]
    if narrative.study.visits is not None:
        shown[-1] = contrasts[-1]
    counts = [next(iter(by_arm(one).items()), ("", [])) for one in shown]
    counted = "events/n" if any("/" in label for label, _ in counts) else "n"
    arms = ["Listed arm" if narrative.by_arm and arm.code else words.arm(arm.level) for arm in words.arms]
    header = ["", *(f"{arm}, {counted}" for arm in arms)]
    rows = [
        [one.words.arm(one.words.arms[0].level) if narrative.by_arm else capitalised(one.words.part), *cells]
        for one, (_, cells) in zip(shown, counts, strict=True)
    ]
    effects = [_effects(one, False) for one in shown]
    for role in (role for role in ROLES if any(role in own for own in effects)):
        # The column is headed by the words that its labels share, and each cell has the rest of its own.
        shared = commonprefix([own[role][0].split() for own in effects if role in own])
        shared = shared[:-1] if shared[-1:] == ["to"] else shared
        header.append(" ".join(shared) or role)
        for row, own in zip(rows, effects, strict=True):
            label, cell = own.get(role, ("", numbers.NOT_AVAILABLE))
            cell = re.sub(r"\(.*\)", lambda limits: limits[0].replace(" ", numbers.NO_BREAK), cell)
            row.append(": ".join(filter(None, [" ".join(label.split()[len(shared) :]), cell])))
    note = f"Brackets hold 95% intervals, which do not allow for the number of {narrative.study.compared}. "
    note += f"The table has {len(shown)} of the {len(contrasts)}. " * (len(shown) < len(contrasts))
    return Headline(header, rows, note + _note(narrative, shown))


def by_arm(contrast: Contrast) -> dict[str, list[str]]:
    """Return what is said of each arm, the counts first."""
    words, study, outcome = contrast.words, contrast.fit.study, contrast.words.design.outcome
    if not (arms := [study.w == arm.code for arm in words.arms]):
        return {}
    known = np.ones(study.n, bool) if outcome.deadline else ~np.isnan(study.seen)
    sizes, noun = [numbers.count(np.sum(rows & known)) for rows in arms], words.participants
    if (events := outcome.events(study)) is None:
        lines = {capitalised(noun) + " with an outcome" * (not known.all()): sizes}
    else:
        name = "Cases" if contrast.matched or study.sampling.prevalence is not None else "Events"
        lines = {
            f"{name}/{noun}": [f"{events[rows].sum():,}/{n}" for rows, n in zip(arms, sizes, strict=True)]
        }
    if all(tallies := [outcome.tally(rows) for rows in arms]):
        lines["Observed"] = tallies
    if study.uptake:
        taken = (study.uptake.taken[rows] for rows in arms)
        lines["Took the treatment"] = [f"{own.sum():,.0f} ({numbers.percent(own.mean())})" for own in taken]
    if contrast.has_means and contrast.is_identified:
        lines[
            f"Adjusted {outcome.mean_noun}" + " in the population" * (study.sampling.prevalence is not None)
        ] = [words.mean(mean, contrast.decimals) for mean in contrast.shown_means()]
    if (competing := outcome.competing(study)) is not None:
        risks = (np.average(competing[rows], weights=study.row_weights[rows]) for rows in arms)
        lines[COMPETING] = [numbers.percent(risk, 1) for risk in risks]
    return lines


def _effects(contrast: Contrast, in_full: bool) -> dict[str, tuple[str, str]]:
    """Return the label and the cell of each estimate, by what heads its column if the labels differ."""
    words, shown, ratios, lines = (
        contrast.words,
        contrast.words.on("difference"),
        contrast.words.on("ratio"),
        {},
    )
    if contrast.odds_ratio is not None:
        lines["Ratio"] = "Mantel–Haenszel odds ratio", ratios.cell(contrast.odds_ratio)
    if not contrast.matched:
        whose = (
            " among compliers"
            if contrast.fit.study.uptake
            else ""
            if contrast.is_identified
            else ", extrapolated"
        )
        lines["Difference"] = shown.title + whose, shown.cell(contrast.difference, contrast.decimals)
    if contrast.fit.study.uptake:
        is_trial = contrast.fit.study.sampling.propensity is not None
        lines["Assignment"] = (
            "By assignment (intention to treat)" if is_trial else f"Effect of {words.treatment} itself",
            shown.cell(contrast.ate.loc["assignment"], contrast.decimals),
        )
    for name, row in ((ratios.name, contrast.ratio), ("win odds", contrast.win_odds)):
        if row is not None and contrast.is_identified:
            lines["Ratio"] = capitalised(name), ratios.cell(row)
    if (usual := contrast.conventional) and (contrast.is_identified or contrast.matched):
        cell = usual.shown.cell(usual.row, usual.decimals(contrast.decimals))
        if usual.periods and not in_full:
            cell = ", then ".join(usual.shown.cells(row)[0] for row in usual.periods.values()) + BY_PERIOD
        is_short = not in_full and usual.shown.logged
        cell += " unadjusted" * (is_short and not usual.adjusted)
        lines["Regression"] = capitalised(usual.model.family.measure) if is_short else usual.label, cell
        lines |= {
            name: (f"The same, {name}", ratios.cell(row)) for name, row in usual.periods.items() if in_full
        }
    if words.design.has_risks and contrast.sign and not contrast.matched:
        lines["Number needed"] = _needed(contrast)
    return lines


def _needed(contrast: Contrast) -> tuple[str, str]:
    """Return the number needed to treat, under the name that fits."""
    study, row, who = contrast.fit.study, contrast.difference, contrast.words.roles[0].lower()
    count, *limits = (math.ceil(1 / max(abs(row[k]), 1e-12)) for k in ("estimate", "conf_low", "conf_high"))
    cell = numbers.count(count) + f" ({min(limits):,} to {max(limits):,})" * (len(set(limits)) > 1)
    if study.benefit is None or who == "exposed":
        who, which = "exposed" if who == "exposed" else "treated", "fewer" if contrast.sign < 0 else "more"
        return f"Number {who} for one event {which}", cell
    return f"Number needed to {'treat' if contrast.sign == study.better else 'harm'}", cell


def _note(narrative: Narrative, shown: Sequence[Contrast]) -> str:
    words, study = narrative.words, narrative.study
    covariates = numbers.count(len(study.variables) + len(study.names.adjust_only), "characteristic")
    deadlines = {one.words.design.outcome.deadline for one in shown} - {""}
    usual = [one.conventional for one in shown if one.conventional and (one.is_identified or one.matched)]
    lacking = any(isinstance(fact, NoCounterparts) for fact, _ in narrative.caveats)
    is_narrowed, copies = lacking or (words.is_targeted and not study.uptake), study.provenance.copies
    is_lossy = not deadlines and any(np.isnan(one.fit.study.seen).any() for one in shown)
    lost, sides = study.n_read - study.n, [words.with_arm(arm.level) for arm in words.arms] or [""]
    first, last = "in the listed arm" if narrative.by_arm else sides[0], sides[-1]
    sentences = {
        f"Estimates are adjusted for {covariates}.": not narrative.matched,
        f"Events are those{min(deadlines, default='')}.": len(deadlines) == 1 and narrative.several,
        f"Compliers are those for whom {words.treatment} decided the treatment.": study.uptake,
        _of_hazards(usual, narrative.several): True,
        "The regression has few events for so many terms.": any(one.model.is_sparse for one in usual),
        "Counts leave out unknown outcomes, and estimates allow for them.": is_lossy,
        f"The win odds are the odds that someone {first} outranks someone {last}.": any(
            one.win_odds is not None for one in shown
        ),
        f"The counts and the regression are of all {words.participants}.": usual and is_narrowed,
        "They describe the population that the weights represent.": study.sampling.weights_name,
        "Intervals allow for the survey's design.": study.sampling.survey_name,
        f"Results are pooled over {copies} imputed copies, and counts come from the first copy.": copies > 1,
        f"Another {lost:,} {'was' if lost == 1 else 'were'} left out{narrative.why_left_out}.": lost,
    }
    return " ".join(sentence for sentence, applies in sentences.items() if sentence and applies)


def _of_hazards(models: Sequence[Conventional], several: bool) -> str:
    if not (tests := [one.p_proportional for one in models if not math.isnan(one.p_proportional)]):
        return ""
    sentence, test = "", numbers.p_clause(min(tests))
    if several and any(one.shown.words.design.outcome.has_competing for one in models):
        sentence = "Where an event competes, the hazard ratio is cause-specific. "
    if not any(one.periods for one in models):
        return f"{sentence}Hazards appeared proportional ({test}{' or more' * (len(tests) > 1)})."
    if several:
        return f"{sentence}{BY_PERIOD}For earlier and later follow-up, since hazards were not proportional."
    return f"Hazards were not proportional ({test})."
