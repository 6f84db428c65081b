"""The result of `cfimp.fit`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arguments import methods_check_keywords
from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.fact import Fact
from cfimp.checks import find_facts
from cfimp.effects.estimates import (
    critical_value,
)
from cfimp.files.read import as_frame
from cfimp.forest import Runner
from cfimp.model.analysis import Analysis
from cfimp.model.average_tables import AverageTables, RegressionTable
from cfimp.model.bounds_table import BoundsTable
from cfimp.model.importance_tables import ImportanceTables
from cfimp.model.prediction import Prediction, prediction_table, without_unsupported
from cfimp.model.stages import uptake_results
from cfimp.model.subgroup_tables import SubgroupTables
from cfimp.model.transport_table import TransportTable
from cfimp.model.variation_tables import VariationTables
from cfimp.results import Results
from cfimp.study.labels import relabelled
from cfimp.study.new_rows import encode_new
from cfimp.study.ranges import Ranges


@methods_check_keywords
class Fit(
    ImportanceTables,
    VariationTables,
    AverageTables,
    SubgroupTables,
    RegressionTable,
    BoundsTable,
    TransportTable,
    Analysis,
):
    """A fitted study. Make one with `cfimp.fit`.

    Every table is a new, plain DataFrame. Estimates have the columns ``estimate``, ``std_error``,
    ``conf_low``, ``conf_high`` and ``p_value``, and ``level`` is that of their intervals. With imputed data,
    estimates and tests are pooled over the copies. ``study``, ``centering``, ``scores`` and the tables that
    only describe the data are those of the first copy.

    Attributes
    ----------
    n, n_people : int
        The number of rows used, and of the people whose rows they are.
    study : Study
        Those rows as arrays, with their names, and the counts of rows left out.
    settings : Settings
        The forests' settings.
    centering : Centering
        The held-out means of the outcome and the treatment; ``centering_name`` is the method.
    scores : Scores
        ``scores.effect`` is each row's doubly robust (AIPW) score. The average effect is the sum of
        ``scores.weights * scores.effect`` over that of ``scores.population``.
    inference : bool
        Whether importance has tests and intervals.
    effects : numpy.ndarray
        Each row's effect by the causal forest alone, out of bag.
    scale : str
        ``"difference"`` or ``"ratio"``: the scale of each row's effect, and of all that says how it varies.
    target : str
        The population that is described: ``"all"``, ``"treated"``, ``"control"`` or ``"overlap"``; or
        with an instrument, ``"compliers"``.
    groups : dict
        The members of each group.
    forest_noise : float
        The share of the effects' variance that a change of seed alone loses.
    call : str
        The call that made the fit; ``versions`` has those of the software.

    Examples
    --------
    >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
    >>> fit.n, fit.heterogeneity_detected
    (1000, True)
    """

    def __init__(
        self,
        results: Results,
        runner: Runner | None = None,
        context: Mapping[str, Any] | None = None,
        lead: Results | None = None,
    ) -> None:
        self._results, self._runner, self._context = results, runner or Runner(), dict(context or {})
        self.study, self.settings = results.study, results.basis.settings
        self.centering, self.centering_name = results.basis.nuisance.centering, results.basis.nuisance.method
        self.n, self.groups = results.study.n, results.study.names.groups
        self.n_people, self.inference = results.study.n_people, results.inference is not None
        self.scale, self.target = results.study.scale, results.basis.target
        self._uptake: list[Fit] = []
        self._lead = lead and Fit(lead, runner, context)
        self.effects, self.forest_noise = (
            results.basis.scale.shown(np.mean([copy.basis.forest.effects for copy in results.each], axis=0)),
            results.importances.forest_noise,
        )
        self.call, self.versions = results.call, results.versions

    def __repr__(self) -> str:
        return f"<cfimp.Fit: {self.study.formula!r}, {self.n:,} rows, {self.settings.trees:,} trees>"

    @cached_property
    def _predictions(self) -> list[Prediction]:
        return [Prediction(copy, self._runner) for copy in self._results.each]

    @cached_property
    def _ranges(self) -> Ranges:
        return self.study.ranges

    @property
    def _risk_p(self) -> float:
        return self._results.risk_p("difference")

    @property
    def heterogeneity_detected(self) -> bool:
        """The verdict: whether the ``overall`` test rejects a constant effect at the 5% level."""
        return self._results.detected

    @property
    def predicted_effects(self) -> Floats:
        """The estimates of ``predict()``, without the cost of their standard errors."""
        return self._results.basis.scale.shown(
            np.mean([copy.fitted_effects for copy in self._predictions], axis=0)
        )

    @property
    def uses_ensemble(self) -> bool:
        """Whether the ensemble, and not the forest alone, gives each row's effect."""
        return self._results.uses_ensemble

    @property
    def has_intervals(self) -> bool:
        """Whether `importance` has estimates, and not placeholders, for ``debiased`` and its interval."""
        return self._results.has_intervals

    @cached_property
    def facts(self) -> list[Fact]:
        """What the checks measured. This is for the summary and the report; programs should use `caveats`."""
        return find_facts(self._results)

    def predict(
        self,
        data: Any = None,
        *,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
        model: str | None = None,
    ) -> pd.DataFrame:
        """Return each row's effect, the conditional average treatment effect (CATE).

        It is a difference or a ratio, as the fit's scale is. Each call regrows the trees, so pass all rows at
        once. The ensemble has seen the study's own rows, so do not test differences between groups that you
        form from its predictions: use ``subgroups("effect")``.

        Parameters
        ----------
        data
            New rows, in any form that `cfimp.fit` takes. Columns are matched by name. Without it, the rows
            of the fit are predicted.
        level
            The level of the intervals.
        context
            As in `cfimp.fit`. A saved or pickled fit does not keep its context, and needs it again.
        model : {"ensemble", "forest"}, optional
            The ensemble, unless the fit has ``centering="forest"`` or no ensemble. It has seen the fit's own
            rows; the forest alone predicts them out of bag.

        Returns
        -------
        pandas.DataFrame
            Estimates, with the index of the input. For arms, ``mean_treated`` and ``mean_control`` follow:
            the risk or the mean outcome under each, whose difference or ratio is the estimate. Last comes
            ``supported``. Where that is false, the study has nobody to compare with, and the numbers are NaN.
            A row with an unseen level, or a gap where the study had none, gets the average over that column.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> new = cfimp.datasets.simulate(2, n=3, seed=1)
        >>> fit.predict(new)[["estimate", "conf_low", "conf_high"]].shape
        (3, 3)
        """
        critical_value(level)  # refuse a bad level before any tree is regrown
        if not self.study.predicts_everyone:
            self._require_risks("predict")
        model, frame = self._predictions[0].choose(model), None if data is None else as_frame(data)
        context = self._context if context is None else context
        rows = [
            None if frame is None else encode_new(copy.study, frame, context, warn=copy is self._results)
            for copy in self._results.each
        ]
        table = prediction_table(self._results, self._predictions, rows, model, level)
        far = np.zeros((len(table), 0), bool) if rows[0] is None else self._ranges.is_far(rows[0])
        table.index = self.study.index if frame is None else frame.index
        return without_unsupported(table, far, self.study.names)

    def uptake(self) -> Fit:
        """Return the fit of the instrument's effect on the treatment taken. It is made on first use.

        Its average effect is the share of compliers, and its findings say who takes the treatment more.

        Returns
        -------
        Fit

        Examples
        --------
        >>> data = cfimp.datasets.simulate(1, n=1000).assign(took=lambda d: d["w"] * (d["x8"] > 0))
        >>> fit = cfimp.fit("y ~ took | x1 + x8", data, instrument="w", trees=200)
        >>> fit.uptake().modifiers()["variables"].iloc[0]
        ('x8',)
        """
        if self.study.uptake is None:
            raise CfimpError("uptake() needs a fit with instrument=.")
        if not self._uptake:
            self._uptake.append(Fit(uptake_results(self._results, self._runner), self._runner, self._context))
        own = self._uptake[0]
        return (
            own
            if own.study.names.labels == self.study.labels
            else own._relabelled(self.study.labels, self.study.names.level_labels)
        )

    @property
    def _contrasts(self) -> list[Fit]:
        return [self]

    @property
    def _supported_targets(self) -> tuple[str, ...]:
        return self._results.basis.supported_targets

    @property
    def _leading(self) -> Fit:
        return self._lead or self

    def _relabelled(self, labels: Any, level_labels: Any) -> Fit:
        twin = object.__new__(Fit)
        vars(twin).update(vars(self), study=relabelled(self.study, labels, level_labels), facts=self.facts)
        vars(twin).pop("caveats", None)
        return twin
