"""What a reader needs to describe the analysis, and to repeat it."""

from functools import cached_property

import numpy as np

from cfimp.checks.rows import FewEvents
from cfimp.effects.ensemble import IMPLIED
from cfimp.learn.mean_model import WITHIN_STRATA
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.sections.content import Content
from cfimp.report.sections.credibility import Credibility
from cfimp.report.sections.policy import WhomToTreat
from cfimp.study.links import COX
from cfimp.text import numbers
from cfimp.text.conventional import Conventional
from cfimp.text.protocols import FittedRule
from cfimp.text.wording import Wording

CENTERINGS = {
    "stack": "a stack of a regression forest, gradient boosting and regression models",
    "forest": "regression forests",
}


class Methods(Content):
    """Its table, the call and the references are shown in the appendix."""

    @property
    def intervals(self) -> bool:
        return any(contrast.fit.has_intervals for contrast in self.narrative.contrasts)

    @property
    def appendix(self) -> list[Table | Picture | None]:
        return [self.settings]

    @property
    def hazards(self) -> bool:
        return any(
            one.conventional and one.conventional.hazards is not None for one in self.narrative.contrasts
        )

    @property
    def bounds(self) -> bool:
        return not (self.narrative.randomised or self.narrative.matched or self.study.uptake)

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
        own = (self._conventional(one.contrasts[0].conventional) for one in self.narrative.by_outcome)
        return " ".join(dict.fromkeys(own))

    @property
    def outcome_kinds(self) -> list[Wording]:
        """One outcome of each kind that had to be adjusted for its loss."""
        lossy = (one.words for one in self.narrative.contrasts if one.fit.study.y_seen is not None)
        return list({words.design.outcome.template: words for words in lossy}.values())

    def _conventional(self, usual: Conventional | None) -> str:
        if usual is None:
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
            + " Each visit had its own coefficients, and the covariance was unstructured." * model.is_repeated
        )

    @property
    def rule(self) -> FittedRule | None:
        section = WhomToTreat(self.spec)
        return (
            section.policy if section.applies and not self.narrative.matched and not section.aside else None
        )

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
    def settings(self) -> Table:
        fit, study, settings = self.fit, self.study, self.fit.settings
        roles = {
            "Outcome": self.words.outcomes or study.outcome,
            "Treatment": study.uptake.name if study.uptake else study.treatment,
            "Instrument": study.treatment if study.uptake else None,
            "Weights": study.sampling.weights_name,
            "Clusters": study.sampling.cluster_name,
            "Design strata": study.sampling.survey_name,
        }
        record = {role: self.words.label(name) for role, name in roles.items() if name} | {
            "Formula": self.narrative.formula,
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
