"""The average effect, crude and adjusted, with overlap and balance."""

from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.checks.balance import IMBALANCE
from cfimp.report import curves, figures, members
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.highlights import worst_balance
from cfimp.report.sections.content import Content
from cfimp.report.sections.findings import lead_of
from cfimp.study.treatment import COMPLIERS
from cfimp.text import numbers
from cfimp.text.contrast import Contrast
from cfimp.text.headline import COMPETING, by_arm
from cfimp.text.narrative import Narrative
from cfimp.text.phrases import capitalised
from cfimp.text.scales import Differences
from cfimp.text.wording import ESTIMATE_HEADER

UNIDENTIFIED = "†"


class Average(Content):
    """With several arms, the sentences are of the first contrast, and the exhibits of all."""

    @property
    def crude(self) -> str:
        return self.words.on("difference").phrase(self.contrast.crude, self.contrast.decimals, "95% CI")

    @property
    def adjusted(self) -> str:
        return self.words.on("difference").phrase(self.contrast.difference, self.contrast.decimals, "95% CI")

    @property
    def appendix(self) -> list[Table | Picture | None]:
        moved = [] if self.narrative.randomised else [self.propensity, self.balance]
        return [self.effects if self.narrative.several else None, *self._curves[1:], *moved]

    @property
    def curves(self) -> list[Picture]:
        """The first outcome's risk over time or its categories' shares, unless page one has those."""
        lead = lead_of(self.spec)
        return [] if lead and lead.kind == "shift" else self._curves[:1]

    @property
    def uptake(self) -> str:
        """With an instrument, say who takes the treatment more."""
        uptake = self.contrast.uptake
        share = uptake.words.on("difference").phrase(uptake.difference, 0, "95% CI")
        sentence = (
            f"{capitalised(self.words.treatment)} raised the share who took the treatment by {share}: the "
            "compliers."
        )
        if not uptake.modifiers:
            return f"{sentence} No one characteristic was shown to mark them."
        return (
            f"{sentence} Their share differed with {uptake.words.mentions(uptake.modifiers)}. That shows who "
            "takes the treatment more, and not in whom it works better."
        )

    @cached_property
    def effects(self) -> Table:
        words, rows = self.words, []
        for contrast in self.narrative.contrasts:
            lines = self._rows(contrast)
            heading = (
                [
                    Row(
                        [capitalised(contrast.words.part) if self.narrative.member else contrast.words.part],
                        "heading",
                    )
                ]
                if self.narrative.several
                else []
            )
            rows += heading + [
                line._replace(style="member" if self.narrative.several else "") for line in lines
            ]
        note = "CI: confidence interval. P-values are two-sided"
        note += (
            f", and like the intervals do not allow for the number of {self.study.compared}."
            if self.narrative.several
            else "."
        )
        if not (self.narrative.randomised or self.narrative.several or self.study.uptake):
            note += " Overlap weighting favours those whose treatment the covariates predict least well."
        if any(row.cells[0].endswith(UNIDENTIFIED) for row in rows):
            note += (
                f" {UNIDENTIFIED} Rests on extrapolation to people who had no counterparts in the other arm."
            )
        note += (
            " The crude difference and the regression are of all who were analysed."
            if words.is_targeted and not self.study.uptake
            else ""
        )
        if not self.fit.scores.data.compared.all():
            note += " Adjusted values leave out the strata that allow no comparison."
        return self.make_table(
            "average", f"Average effect on {words.measure}{words.among}.", ["", *ESTIMATE_HEADER], rows, note
        )

    def _rows(self, contrast: Contrast) -> list[Row]:
        words, shown = contrast.words, contrast.words.on("difference")
        unit, mean_unit = (f" ({text})" if text else "" for text in (shown.unit, words.mean_unit))

        def row(
            label: str, estimate: pd.Series, decimals: int | None = contrast.decimals, on: Differences = shown
        ) -> Row:
            return Row([label, *on.cells(estimate, decimals), numbers.p_value(estimate["p_value"])])

        def mark(target: str) -> str:
            return UNIDENTIFIED * (target not in (*contrast.fit._supported_targets, COMPLIERS))

        noun, is_instrument = words.design.outcome.mean_noun, bool(self.study.uptake)
        if is_instrument:
            rows = [row(f"{shown.title}, by assignment", contrast.ate.loc["assignment"])]
        else:
            rows = [row(f"Crude {shown.name}{unit}", contrast.crude)]
        for arm, mean in zip(words.arms, contrast.shown_means() if contrast.has_means else (), strict=False):
            label = f"Adjusted {noun} {words.with_arm(arm.level)}{mean_unit}"
            limits = shown.cells(contrast.means.loc[arm.role], contrast.decimals)[1]
            rows.append(Row([label, numbers.number(mean * words.scale, contrast.decimals), limits]))
        label = f"{shown.title}, among compliers" if is_instrument else f"Adjusted {shown.name}{unit}"
        rows.append(row(label + mark(contrast.fit.target), contrast.difference))
        if contrast.ratio is not None:
            label = f"Adjusted {words.on('ratio').name}{mark(contrast.fit.target)}"
            rows.append(row(label, contrast.ratio, None, words.on("ratio")))
        if contrast.win_odds is not None:
            rows.append(
                row(
                    f"Adjusted win odds{mark(contrast.fit.target)}",
                    contrast.win_odds,
                    None,
                    words.on("ratio"),
                )
            )
        if usual := contrast.conventional:
            rows.append(
                row(usual.label + mark("all"), usual.row, usual.decimals(contrast.decimals), usual.shown)
            )
            rows += [row(f"The same, {name}", own, None, usual.shown) for name, own in usual.periods.items()]
        if self.narrative.several:
            risks = by_arm(contrast).get(COMPETING)
            rows += [Row([f"{COMPETING}: {' against '.join(risks)}"])] if risks else []
        if not (self.narrative.randomised or self.narrative.several or is_instrument):
            rows.append(Row(["In other populations"], "heading"))
            targets = (
                {"all": f"{shown.name.capitalize()} in all"}
                | {arm.role: f"Difference among those {words.with_arm(arm.level)}" for arm in words.arms}
                | {"overlap": f"Overlap-weighted {shown.name}"}
            )
            rows += [
                row(label + mark(target), contrast.ate.loc[target])._replace(style="member")
                for target, label in targets.items()
                if target != contrast.fit.target
            ]
        return rows

    @cached_property
    def _curves(self) -> list[Picture]:
        """Each outcome's risk over time, or its categories' shares."""
        found = (
            picture(own, f"-{at + 1}" * bool(at))
            for at, own in enumerate(self.narrative.by_outcome)
            for picture in (self._survival, self._shift)
        )
        return [picture for picture in found if picture]

    def _survival(self, narrative: Narrative, suffix: str) -> Picture | None:
        if (
            not (method := (words := narrative.words).design.outcome.crude_curve_name)
            or not narrative.contrasts[0].has_arms
        ):
            return None
        tables = curves.survival_by_arm(narrative)
        ends = (
            f"{numbers.percent(table['risk'].iloc[-1])} {words.with_arm(arm.level)}"
            for arm, table in zip(words.arms, tables, strict=True)
        )
        return self.make_picture(
            f"survival{suffix}",
            lambda: curves.survival(narrative, tables),
            f"Risk of {words.outcome} over time{words.among}, had all been in each arm.",
            "The curves are adjusted for the covariates and for incomplete follow-up."
            + " Bands are pointwise 95% confidence limits"
            + ("." if narrative.several else f", and dotted lines the {method} estimates."),
            f"Rising curves, which end at {', '.join(ends)}.",
        )

    def _shift(self, narrative: Narrative, suffix: str) -> Picture | None:
        if narrative.contrasts[0].win_odds is None:
            return None
        return self.make_picture(
            f"shift{suffix}",
            lambda: members.shift(narrative.contrasts),
            *members.shift_text(narrative),
        )

    @cached_property
    def dose_response(self) -> Picture | None:
        if self.narrative.member:
            return None
        try:
            curve = self.fit.dose_response()
        except CfimpError:  # there are arms, small strata, or nearly one dose only
            return None
        return self.make_picture(
            "dose-response",
            lambda: curves.dose_response(self.contrast, curve),
            "The outcome expected had all been given each dose.",
            "Adjusted for the covariates, with pointwise 95% confidence limits, over the middle 95% of the "
            "doses. The effect elsewhere in this report is a slope along this curve.",
            "Line with a confidence band.",
        )

    @property
    def why_no_dose_response(self) -> str:
        """Why a dose has no curve; empty if it has one, or if there are arms."""
        return (
            ""
            if self.words.arms or self.narrative.member or self.dose_response is not None
            else "nearly all had the same dose"
        )

    @cached_property
    def _chances(self) -> np.ndarray:
        if not self.narrative.by_arm:
            return self.fit.centering.w_hat[self.fit.scores.data.compared]
        scores = [contrast.fit.scores for contrast in self.narrative.contrasts]
        return np.concatenate(
            [
                arm_scores.design.treatment.chance_of(k, arm_scores.data.w_hat, arm_scores.data)[
                    arm_scores.data.compared
                ]
                for arm_scores in scores
                for k in (0, 1)
            ]
        )

    @property
    def varies(self) -> bool:
        """Whether the propensity differs between rows. If not, weighting changes nothing."""
        propensities = (
            contrast.fit.centering.w_hat[contrast.fit.scores.data.compared]
            for contrast in self.narrative.contrasts
        )
        return any(not np.allclose(w_hat, w_hat[0], rtol=1e-9, atol=0) for w_hat in propensities)

    @property
    def propensity_range(self) -> str:
        low, high = self._chances.min(), self._chances.max()
        return numbers.number(low) if np.isclose(low, high) else numbers.probability_range(low, high)

    @cached_property
    def propensity(self) -> Picture | None:
        if (
            self.narrative.by_arm
            or not self.varies
            or not self.words.design.treatment.offers("propensity plot")
        ):
            return None
        return self.make_picture(
            "propensity",
            lambda: figures.propensity(self.contrast),
            "Probability of treatment given the covariates, by arm.",
            "The arms can be compared where both are found.",
            f"Mirrored histograms of the propensity. It runs from {self.propensity_range}.",
        )

    @cached_property
    def _balance(self) -> pd.DataFrame:
        return worst_balance(self.narrative.contrasts)

    @property
    def imbalanced(self) -> dict[str, float]:
        before, after = (self._balance > IMBALANCE).sum()
        return {"before": before, "after": after, "of": len(self._balance), "bound": IMBALANCE}

    @property
    def still_imbalanced(self) -> str:
        names = self._balance.index[self._balance["after"] > IMBALANCE]
        return self.words.mentions(names) if len(names) else ""

    @cached_property
    def balance(self) -> Picture | None:
        if not self.varies or not len(rows := figures.balance_rows(self._balance, self.words)):
            return None
        return self.make_picture(
            "balance",
            lambda: figures.balance(self.narrative.contrasts, rows),
            "Balance of the covariates before and after adjustment.",
            f"The dashed line is at {IMBALANCE}, the usual limit."
            + figures.shown_note(len(rows), len(self._balance), "that are least balanced after adjustment")
            + (
                " A categorical covariate is shown by its worst category."
                if any(c.levels for c in self.study.names.columns)
                else ""
            )
            + (
                " Each is shown for its worst comparison with the reference." if self.narrative.by_arm else ""
            ),
            "Dot plot. Imbalanced covariates: {before} before adjustment and {after} after.".format(
                **self.imbalanced
            ),
        )
