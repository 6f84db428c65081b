"""Effects by level of the leading variables, their linear projection, and strata of baseline risk."""

import pandas as pd

from cfimp.errors import CfimpError
from cfimp.model.fitted import Fit
from cfimp.report import figures, numbers
from cfimp.report.blocks import Content, Picture, Row, Table
from cfimp.report.sections.data import MOST_LEVELS
from cfimp.report.selection import SMALLEST_SUBGROUP, leading_variables, levels_of, showable
from cfimp.report.wording import ESTIMATE_HEADER, Wording, listing, plain_cells


def build(fit: Fit, words: Wording) -> Content | None:
    """Gather the section, unless no subgroup is large enough to show."""
    levels = {name: table for name in leading_variables(fit) if len(table := levels_of(fit, name))}
    if not levels:
        return None
    ratios = "risk_ratio" in fit.ate().index
    names = listing(words.terms(levels))
    try:
        projection, refusal = _projection(fit, words, list(levels)), ""
    except CfimpError as error:
        projection, refusal = None, str(error)
    return {
        "names": names,
        "figure": Picture.of(
            "subgroups",
            figures.subgroups(fit, words),
            title="Effect by level of the leading variables, with 95% confidence intervals.",
            note="Exploratory. The table that follows has the values.",
            alt=f"Forest plot of the effect by level of {names}. The table that follows has the values.",
        ),
        "subgroups": _subgroups(fit, words, levels, ratios),
        "projection": projection,
        "projection_refusal": refusal,
        **(_baseline_risk(fit, words) if ratios else {"risk_figure": None, "risk_table": None}),
    }


def _cells(words: Wording, row: pd.Series, ratios: pd.DataFrame | None) -> list[str]:
    cells = [numbers.count(row["n"]), *words.effect_cells(row)[:2]]
    return cells if ratios is None else [*cells, *plain_cells(ratios.loc[str(row.name)].squeeze())[:2]]


def _header(ratios: bool) -> list[str]:
    return (
        ["Rows", "Difference", "95% CI", "Risk ratio", "95% CI"] if ratios else ["Rows", "Effect", "95% CI"]
    )


def _subgroups(fit: Fit, words: Wording, levels: dict[str, pd.DataFrame], ratios: bool) -> Table:
    rows = []
    for name, table in levels.items():
        ratio_table = levels_of(fit, name, "ratio") if ratios else None
        rows.append(Row([words.term(name)], "heading"))
        rows += [
            Row([str(level), *_cells(words, row, ratio_table)], "member") for level, row in table.iterrows()
        ]
    note = "Numeric variables are cut at their quartiles. Intervals do not allow for the choice of variables."
    if any(table["n"].sum() < fit.n for table in levels.values()):
        note += (
            f" Levels with under {SMALLEST_SUBGROUP} rows, or too few to compare treatments, are not shown."
        )
    return Table(
        "subgroups", f"{words.effect_name}, by subgroup.", ["Subgroup", *_header(ratios)], rows, note
    )


def _projection(fit: Fit, words: Wording, names: list[str]) -> Table | None:
    study = fit.study
    columns = {name: study.columns[study.variables[name][0]] for name in names}
    columns = {name: column for name, column in columns.items() if len(column.levels or ()) <= MOST_LEVELS}
    if not columns:
        return None
    labels = {}
    for name, column in columns.items():
        label = words.term(column.name if column.name in study.labels or column.name != name else name)
        labels[column.name] = f"{label}, per unit"
        labels |= {
            f"{column.name}[{level}]": f"{label}: {level}" for level in (*(column.levels or ()), "(missing)")
        }
    table = fit.projection([column.name for column in columns.values()])
    note = "Each coefficient is a difference in the effect, with the other variables held fixed."
    references = [
        f"{words.term(name)}: {next(v for v in column.levels if f'{column.name}[{v}]' not in table.index)}"
        for name, column in columns.items()
        if column.levels
    ]
    return Table(
        "projection",
        f"{words.effect_name}: best linear summary.",
        ["", *ESTIMATE_HEADER],
        [Row([labels.get(str(term), str(term)), *words.effect_cells(row)]) for term, row in table.iterrows()],
        note + (f" Reference levels are {'; '.join(references)}." if references else ""),
    )


def _baseline_risk(fit: Fit, words: Wording) -> Content:
    strata, ratios = showable(fit.baseline_risk()), fit.baseline_risk(scale="ratio")
    if len(strata) < 2:
        return {"risk_figure": None, "risk_table": None}
    return {
        "risk_figure": Picture.of(
            "baseline-risk",
            figures.baseline_risk(fit, words),
            title="Risk difference by quarter of baseline risk, with 95% confidence intervals.",
            note="Q1 has the lowest predicted risk without treatment.",
            alt="; ".join(f"{name}: {words.effect(row)}" for name, row in strata.iterrows()),
        ),
        "risk_table": Table(
            "baseline-risk",
            f"{words.effect_name}, by quarter of baseline risk.",
            ["Quarter", "Baseline risk", *_header(ratios=True)],
            [
                Row([str(name), numbers.percent(row["baseline"], 1), *_cells(words, row, ratios)])
                for name, row in strata.iterrows()
            ],
            "Baseline risk is the mean predicted risk without treatment.",
        ),
    }
