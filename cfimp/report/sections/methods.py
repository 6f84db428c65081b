"""What a reader needs to describe the analysis, and to repeat it."""

from functools import cached_property

import numpy as np
import pandas as pd

from cfimp.checks.rows import FewEvents
from cfimp.effects.ensemble import IMPLIED
from cfimp.learn.mean_model import WITHIN_STRATA
from cfimp.report.exhibits import Row, Table
from cfimp.report.sections.content import Content
from cfimp.report.sections.credibility import Credibility
from cfimp.report.sections.policy import WhomToTreat
from cfimp.study.links import COX
from cfimp.text import numbers
from cfimp.text.protocols import FittedRule

CENTERINGS = {
    "stack": "a stack of a regression forest, gradient boosting and regression models",
    "forest": "regression forests",
}


class Methods(Content):
    """Its two tables are shown in the appendix."""

    @property
    def intervals(self) -> bool:
        return any(contrast.fit.has_intervals for contrast in self.narrative.contrasts)

    @property
    def sparse(self) -> bool:
        return any(isinstance(fact, FewEvents) for fact, _ in self.narrative.caveats)

    @property
    def outcome_models(self) -> bool:
        learners = (contrast.fit.learners().index for contrast in self.narrative.contrasts)
        return any(("effect", IMPLIED) in index for index in learners)

    @property
    def calibrated(self) -> bool:
        """Whether the weights were tilted toward balance, as they are when the stack estimated them."""
        centering = self.fit.centering
        stacked = any((row["target"], row["learner"]) == ("treatment", "stack") for row in centering.learners)
        return centering.calibrated is not None and stacked and not self.study.strata_names

    @property
    def extrapolated(self) -> bool:
        scores = (contrast.fit.scores for contrast in self.narrative.contrasts)
        return any(one.extrapolation_error(one.data.population) > 0 for one in scores)

    @property
    def conventional(self) -> str:
        """Describe the conventional regression, or say why there is none."""
        if (usual := self.contrast.conventional) is None:
            return "The data were too sparse for a conventional regression on the covariates."
        model = usual.model
        return (
            f"For comparison, we fitted a {model.name} on the treatment"
            + (
                " and the main effects of all covariates"
                if usual.adjusted
                else " alone, since there were too few events to adjust it"
            )
            + (", with Efron's method for ties" if model.family == COX else "")
            + f"{' and' if model.family == COX else ', with'} robust standard errors" * model.robust
            + "."
            + (" In it, a missing value had its own indicator." if usual.adjusted and self.incomplete else "")
            + (f" It left out {self.words.people(model.left_out)} with no outcome." if model.left_out else "")
        )

    @property
    def rule(self) -> FittedRule | None:
        section = WhomToTreat(self.spec)
        return section.policy if section.applies and not self.narrative.matched else None

    @property
    def claims(self) -> bool:
        return any(Credibility(self.spec, at).table for at in range(len(self.narrative.contrasts)))

    @property
    def ensemble(self) -> bool:
        return self.fit.uses_ensemble

    @property
    def dose_response(self) -> bool:
        return self.words.design.treatment.offers("dose response")

    @property
    def incomplete(self) -> bool:
        return bool(np.isnan(self.study.X).any())

    @property
    def prespecified(self) -> int:
        return len(self.spec.requests)

    @property
    def chosen(self) -> bool:
        return any(not block.prespecified for blocks in self.spec.blocks for block in blocks)

    @property
    def centering(self) -> str:
        """The final model of the outcome, and that of the treatment if it is another."""
        final = {
            e["target"]: e["learner"] for e in self.fit.centering.learners if e["learner"] != WITHIN_STRATA
        }
        return " and by ".join(
            CENTERINGS.get(name, f"a cross-fitted {name}") for name in dict.fromkeys(final.values())
        )

    @cached_property
    def learners(self) -> Table:
        tables = [contrast.fit.learners().reset_index() for contrast in self.narrative.contrasts]
        for contrast, table in zip(self.narrative.contrasts, tables, strict=True):
            table["target"] = table["target"].replace(
                "effect", f"effect{f', {contrast.words.contrast}' * self.narrative.several}"
            )
        fitted = pd.concat(tables).drop_duplicates()
        rows = []
        for target, part in fitted.groupby("target", sort=False):
            used = [
                f"{learner} {numbers.number(weight)}"
                for learner, weight in part[["learner", "weight"]].to_numpy()[:-1]
                if round(weight, 2) and learner != "stack"
            ]
            rows.append(
                Row(
                    [
                        str(target)[:1].upper() + str(target)[1:],
                        ", ".join(used) or ("the mean" if len(part) > 1 else part["learner"].iloc[-1]),
                        numbers.number(part["r2"].iloc[-1]),
                    ]
                )
            )
        return self.make_table(
            "learners",
            "Held-out fit of the models.",
            ["Target", "Learners and their weights", "R²"],
            rows,
            "R²: the share of variance that the final model predicts in rows that it had not seen; for the "
            "effect, of what a constant effect leaves."
            + (
                " The baseline is the outcome without treatment."
                if "baseline" in set(fitted["target"])
                else ""
            )
            + (" The learners see only differences within strata." if self.study.strata_names else ""),
            text_columns=2,
        )

    @cached_property
    def settings(self) -> Table:
        fit, study, settings = self.fit, self.study, self.fit.settings
        roles = {
            "Outcome": study.outcome,
            "Treatment": study.treatment,
            "Weights": study.sampling.weights_name,
            "Clusters": study.sampling.cluster_name,
            "Design strata": study.sampling.survey_name,
        }
        record = {role: self.words.label(name) for role, name in roles.items() if name} | {
            "Formula": study.formula,
            "Forest": f"{numbers.count(settings.trees, 'tree')}, seed {settings.seed}, centering "
            f"{fit.centering_name}, min_node_size {settings.min_node_size}, mtry "
            f"{settings.mtry or 'automatic'}, sample_fraction {settings.sample_fraction:g}, "
            f"honesty_fraction {settings.honesty_fraction:g}, alpha {settings.alpha:g}",
            "Software": ", ".join(f"{name} {version}" for name, version in fit.versions.items()),
            "Data checksum (SHA-256)": study.provenance.checksum,
        }
        return self.make_table(
            "settings",
            "Settings and provenance.",
            ["Item", "Value"],
            list(map(Row, record.items())),
            text_columns=2,
        )
