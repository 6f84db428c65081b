"""The stages of a fit that may wait until something asks for them."""

from copy import copy
from functools import cached_property
from typing import Any

from cfimp.base.arrays import Floats
from cfimp.designs.scales import other_scale
from cfimp.effects.dose_response import DoseOutcomes, dose_outcomes
from cfimp.effects.potential_outcomes import BaselineModel
from cfimp.forest import Runner
from cfimp.importance.risk_test import RiskTest, risk_test
from cfimp.importance.scan import Scan, scan
from cfimp.importance.sequential import Sequential
from cfimp.importance.verdict import averaged_tests
from cfimp.results.basis import Basis, modifier_sample
from cfimp.study.centred import Centred
from cfimp.study.study import Study


class Deferred:
    """Runs each stage at most once. Those that the fit has run, or its file holds, are given at the start."""

    baseline_model: BaselineModel | None = None

    def __init__(self, basis: Basis, runner: Runner, **stages: Any) -> None:
        self._basis, self._runner = basis, runner
        vars(self).update({name: stage for name, stage in stages.items() if stage is not None})

    def having(self, **stages: Any) -> "Deferred":
        """Return a copy in which some stages are those given."""
        twin = copy(self)
        vars(twin).update(stages)
        return twin

    @cached_property
    def sequential(self) -> Sequential:
        """The forests' test of a constant effect."""
        return sequential_test(self._basis, self._basis.tested_data(), self._runner)

    @cached_property
    def scan(self) -> Scan:
        """The score tests of a constant effect."""
        return scan_study(self._basis.study, self._basis.tested_data(), self._runner)

    @cached_property
    def other_p(self) -> float | None:
        """The p-value of the forests' test on the scale that was not chosen, if there is one."""
        data = self._basis.other_scale_data()
        return None if data is None else sequential_test(self._basis, data, self._runner).p_value

    @cached_property
    def other_scan(self) -> Scan | None:
        """The score tests on that scale."""
        data = self._basis.other_scale_data()
        return None if data is None else scan_study(self._basis.study, data, self._runner)

    @cached_property
    def risk(self) -> dict[str, RiskTest]:
        """The test along baseline risk, on each scale that the study has."""
        basis = self._basis
        scales = filter(None, (basis.scale, other_scale(basis.study)))
        return {
            scale.kind: risk_test(basis.baseline_on(scale), scale.centred(basis.target_data))
            for scale in scales
        }

    @cached_property
    def dose_outcomes(self) -> DoseOutcomes | None:
        """The pseudo-outcomes behind a dose's curve, if the study can have one."""
        study = self._basis.study
        if not study.design.treatment.offers("dose response"):
            return None
        return dose_outcomes(study, self._basis.target_data, self._basis.settings.seed, self._runner)

    def baseline(self, differences: Floats) -> BaselineModel:
        """Return the model behind each person's two means, given the rows' held-out effects."""
        if self.baseline_model is None:
            basis, seed = self._basis, self._basis.settings.seed
            self.baseline_model = BaselineModel.fit(
                basis.study, basis.baseline, differences, seed, self._runner
            )
        return self.baseline_model


def sequential_test(basis: Basis, data: Centred, runner: Runner) -> Sequential:
    """Run the sequential test of a constant effect, and of no term."""
    return averaged_tests(basis.in_target(modifier_sample(basis.study)), data, [], basis.settings, runner)


def scan_study(study: Study, data: Centred, runner: Runner) -> Scan:
    """Run the scan along a study's modifiers, on a worker if there are any."""
    return runner.map(_scan, study, [data])[0]


def _scan(study: Study, data: Centred) -> Scan:
    return scan(study.X, study.categorical, study.variables, data)
