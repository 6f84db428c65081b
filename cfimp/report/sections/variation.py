"""Whether the effect varies, by how much, and the checks beside that."""

import math
from functools import cached_property

from cfimp.importance.scan import MAX_PAIRED
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.forest_plot import quarters_plot
from cfimp.report.sections.content import Content
from cfimp.text import numbers
from cfimp.text.finding import along_risk, on_scale
from cfimp.text.phrases import joined
from cfimp.text.subgroups import discreet
from cfimp.text.wording import plain_cells


class Variation(Content):
    """The table of tests is shown in the appendix."""

    by_contrast = True

    @property
    def verdict(self) -> str:
        return self.contrast.verdict.sentence

    @property
    def appendix(self) -> list[Table | Picture | None]:
        return [
            self.tests,
            self.quantiles if self.contrast.verdict.detected and not self.narrative.matched else None,
        ]

    @property
    def other_scale(self) -> str:
        """The verdict on the scale that was not chosen, if there is one."""
        own, *other = self.fit.scales().index
        if not other or self.contrast.matched or not self.contrast.verdict.tested:
            return ""
        return f"That test is of the {self.words.on(own).name}. {on_scale(self.contrast, other[0])}"

    @property
    def by_risk(self) -> str:
        return along_risk(self.contrast) if self.contrast.by_risk else ""

    @property
    def missable(self) -> str:
        if not math.isfinite(size := self.contrast.detectable):
            return ""
        return (
            f"The study had an 80% chance of detecting effects {self.words.effect_scale.gap(size)} apart in "
            "two equal, prespecified subgroups, and this wider search had less."
        )

    @property
    def dissent(self) -> str:
        return joined(self.contrast.dissent) if self.contrast.dissent else ""

    @property
    def spread(self) -> str:
        return self.words.effect_scale.spread(self.contrast.sizes.loc["sd"])

    @property
    def test_described(self) -> str:
        pairs = " and each pair of them" if self.study.names.n_modifiers <= MAX_PAIRED else ""
        risk = f", and along the baseline {self.words.design.outcome.noun}"
        return (
            f"The test of a constant effect looks along each modifier{pairs}{risk}. It also asks whether a "
            "model of who responds, built on part of the study, holds in the rest. Its p-value is corrected "
            f"for multiple testing{self._for_several}."
        )

    @cached_property
    def quantiles(self) -> Picture | None:
        plan = quarters_plot(self.contrast, discreet(self.fit.subgroups("effect")), "Predicted effect")
        if sum(line.row is not None for line in plan.lines) < 2:
            return None
        return self.make_picture(
            "quantiles",
            plan,
            "The effect by quarter of predicted effect.",
            "Predictions come from models that had not seen those concerned, so part of the study has "
            "none. If they find real variation, the estimates are in the order of the predictions. The "
            "dashed line is the average effect.",
        )

    @cached_property
    def tests(self) -> Table:
        tests, slopes, shown = self.fit.heterogeneity(), self.fit.calibration(), self.words.effect_scale
        labels = {
            "overall": "The tests together",
            "scan": "Scan (z)",
            "sequential": "Sequential test (z)",
            "risk": f"Along the baseline {self.words.design.outcome.noun} (z)",
        }
        rows = []
        for name in labels:
            z = "" if name == "overall" else numbers.number(tests["estimate"][name])
            cells = [z, "", numbers.p_value(tests["p_value"][name])]
            ran = self.contrast.verdict.tested or name in ("scan", "risk")
            rows.append(
                Row([labels[name], *(cells if ran else [numbers.NOT_AVAILABLE, "", numbers.NOT_AVAILABLE])])
            )
        rows += [
            Row(["Calibration slope, variation", *plain_cells(slopes.loc["differential"])]),
            Row(["Calibration slope, mean (no test of variation)", *plain_cells(slopes.loc["mean"])]),
            Row(
                [
                    "Area under the targeting curve",
                    *(plain_cells if shown.logged else self.words.effect_cells)(tests.loc["rate"]),
                ]
            ),
        ][: 2 if self.contrast.matched else None]
        return self.make_table(
            "variation",
            "Tests of variation in the effect.",
            ["", "Estimate", "95% CI", "One-sided p"],
            rows,
            f"The first line decides{self._for_several}. "
            "Each p-value tests for a value above 0. A calibration slope is 1 when that part of the "
            "forest's predictions has the right size; the test of the slope for variation rejects too "
            "often."
            + (
                " The area (Yadlowsky et al. 2021) is in the units of the "
                f"{'log ratio' if shown.logged else 'effect'}."
                if not self.contrast.matched
                else ""
            ),
        )

    @property
    def _for_several(self) -> str:
        return f", allowing for the number of {self.study.compared}" if self.study.comparisons > 1 else ""
