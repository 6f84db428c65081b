"""The importance of every term."""

from cfimp.model.fitted import Fit
from cfimp.report import figures, numbers
from cfimp.report.blocks import Content, Picture, Row, Table
from cfimp.report.selection import supported_terms
from cfimp.report.wording import Wording

#: Estimation error alone moves the sum of importances by about 0.2, so only a sum beyond these is read.
LOW_SUM, HIGH_SUM = 0.75, 1.25


def build(fit: Fit, words: Wording) -> Content:
    """Gather the section."""
    table = fit.importance()
    own = fit.importance(by="variable")["importance"]
    most_split = str(table["split_frequency"].idxmax())
    # Page one has this figure already, unless there are intervals or more rows to add.
    adds = figures.has_intervals(fit) or len(table) > figures.MOST_ROWS // 2
    return {
        "figure": importance_picture(fit, words, "importance", figures.MOST_ROWS) if adds else None,
        "table": _table(fit, words),
        "sum": _sum(fit, own.sum()) if len(own) > 1 else "",
        "most_split": words.term(most_split) if most_split != table.index[0] else "",
    }


def importance_picture(fit: Fit, words: Wording, name: str, rows: int, intervals: bool = True) -> Picture:
    """Return the importance figure, with a caption that says how far to trust it."""
    importance = fit.importance()["importance"]
    if not fit.heterogeneity_detected:
        note = "Exploratory: no variation in the effect was detected."
    elif not fit.inference:
        note = "Single variables were not tested."
    elif len(supported_terms(fit)):
        note = "A bar is dark where a test supports it, allowing for the number of tests, and pale otherwise."
    else:
        note = "No bar is supported by its own test, allowing for the number of tests."
    shown = f": the {rows} highest of {len(importance):,}" if len(importance) > rows else ""
    return Picture.of(
        name,
        figures.importance(fit, words, rows, intervals),
        title=f"Importance for the variation in the effect{shown}.",
        note=note + (" A group overlaps with its members, so bars do not add up." if fit.groups else ""),
        alt="Bar chart. "
        + "; ".join(f"{words.term(str(t))}: {numbers.number(v)}" for t, v in importance.head(rows).items()),
    )


def _table(fit: Fit, words: Wording) -> Table:
    table, intervals = fit.importance(), figures.has_intervals(fit)
    header = ["Term", "Importance"]
    header += ["Debiased", "95% CI"] if intervals else []
    header += ["p", "Holm p"] if fit.inference else []
    rows = []
    for label, (_, row) in zip(words.terms(table.index), table.iterrows(), strict=True):
        cells = [label, numbers.number(row["importance"])]
        if intervals:
            cells += [numbers.number(row["debiased"]), numbers.interval(row["conf_low"], row["conf_high"])]
        if fit.inference:
            cells += [numbers.p_value(row["p_value"]), numbers.p_value(row["p_adjusted"])]
        rows.append(Row([*cells, numbers.number(row["split_frequency"])]))
    notes = ["Importance is a difference of two estimates, so chance can put it below 0 or above 1."]
    if intervals:
        notes.append("The interval is that of the debiased estimate; it is not valid for a true value of 0.")
    elif fit.inference:
        notes.append("With no variation detected, every interval is the whole of 0 to 1 and is not shown.")
    if fit.inference:
        notes.append("p: one-sided test that the term modifies the effect. Holm p allows for all the tests.")
    notes.append("Splits: the term's share of the forest's early splits.")
    title = "Importance of each term for the variation in the effect"
    title += "." if fit.heterogeneity_detected else " (exploratory)."
    return Table("importance", title, [*header, "Splits"], rows, " ".join(notes))


def _sum(fit: Fit, total: float) -> str:
    opening = f"Taken one at a time, the variables' importances sum to {numbers.number(total)}"
    if not fit.heterogeneity_detected:
        return f"{opening}. With no variation detected, the sum has no interpretation."
    if any(caveat.code == "forest_noise" and caveat.level == "warning" for caveat in fit.caveats):
        return f"{opening}. The forest has too few trees for the sum to be interpreted."
    if total < LOW_SUM:
        return (
            f"{opening}. Independent variables would give 1 or more, so this suggests related variables that "
            "stand in for each other. A group shows their joint importance."
        )
    if total > HIGH_SUM:
        return f"{opening}. A sum well above 1 suggests variables that interact, or noise in the estimates."
    return f"{opening}, near the 1 expected when they act separately and are not closely related."
