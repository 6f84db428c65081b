"""The result of `cfimp.fit`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.base.atomic import write_atomically
from cfimp.base.fact import Fact
from cfimp.base.keywords import methods_check_keywords
from cfimp.base.pickled import Pickled
from cfimp.checks import find_facts
from cfimp.effects.uncertainty import (
    critical_value,
)
from cfimp.files.read import as_frame
from cfimp.forest import Runner
from cfimp.model.average_tables import AverageTables
from cfimp.model.choices import Cost
from cfimp.model.elsewhere import Elsewhere
from cfimp.model.fixed_rule import FixedRule, rule_table
from cfimp.model.importance_tables import ImportanceTables
from cfimp.model.policy import Policy, own_policy
from cfimp.model.prediction import Prediction, prediction_table, without_unsupported
from cfimp.model.regression_table import RegressionTable
from cfimp.model.subgroup_tables import SubgroupTables
from cfimp.model.validation import Validation, own_validation
from cfimp.model.variation_tables import VariationTables
from cfimp.results import Results
from cfimp.storage.saving import Saved, to_bytes
from cfimp.study.labels import relabelled
from cfimp.study.new_rows import encode_new
from cfimp.study.ranges import Ranges
from cfimp.text.caveats import Caveat, caveats_of
from cfimp.text.narrative import Narrative
from cfimp.text.summary import Summary, summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@methods_check_keywords
class Fit(
    ImportanceTables, VariationTables, AverageTables, SubgroupTables, RegressionTable, Elsewhere, Pickled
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
        The population that is described: ``"all"``, ``"treated"``, ``"control"`` or ``"overlap"``.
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
        self._lead = lead and Fit(lead, runner, context)
        self.effects, self.forest_noise = (
            self._unlogged(np.mean([copy.basis.forest.effects for copy in results.each], axis=0)),
            results.importances.forest_noise,
        )
        self.call, self.versions = results.call, results.versions

    def __repr__(self) -> str:
        return f"<cfimp.Fit: {self.study.formula!r}, {self.n:,} rows, {self.settings.trees:,} trees>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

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
    def supported_target(self) -> str | None:
        """The first of all, treated, control and overlap that the data can speak for, if any."""
        return next(iter(self._results.basis.supported_targets), None)

    @property
    def heterogeneity_detected(self) -> bool:
        """The verdict: whether the ``overall`` test rejects a constant effect at the 5% level."""
        return self._results.detected

    @property
    def predicted_effects(self) -> Floats:
        """The estimates of ``predict()``, without the cost of their standard errors."""
        return self._unlogged(np.mean([copy.fitted_effects for copy in self._predictions], axis=0))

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

    @cached_property
    def caveats(self) -> list[Caveat]:
        """What limits this fit, warnings first. Each has a ``code``, a ``level`` and a ``message``."""
        return caveats_of([self])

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

    def policy(
        self,
        depth: int = 2,
        cost: Cost = 0,
        variables: Sequence[str] | None = None,
        budget: float | None = None,
    ) -> Policy:
        """Return the small tree of conditions that chooses the arms best. The fit needs ``benefit``.

        Parameters
        ----------
        depth
            The most conditions on the way to a choice: 1, 2 or 3.
        cost
            The benefit, in the outcome's units, that treatment must bring to be worth giving: 0.02 for two
            percentage points of risk. For each person's own, name a covariate or give an expression, such as
            ``"0.1 * bleeding_risk"``.
        variables
            The modifiers that the rule may use. By default, all.
        budget
            The largest share of the study's population that may be treated, from 0 to 1. Another population
            may have more who meet the rule. Not with ``depth=3``.

        Returns
        -------
        Policy
            The rule, with its `Policy.rules` in words and its `Policy.value` on held-out rows.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2), benefit="higher", trees=200)
        >>> fit.policy(depth=1, cost=0.3).rules["arm"].tolist()
        [0, 1]
        """
        self._require_risks("policy")
        return Policy(
            self.study, [self.scores], self._context, depth, cost, variables, budget, Narrative(self)
        )

    def rule_value(self, rule: FixedRule, *, cost: Cost = 0, level: float = 0.95) -> pd.DataFrame:
        """Return the value of a rule that was fixed beforehand. The fit needs ``benefit``.

        Parameters
        ----------
        rule
            The condition under which to treat, such as ``"age < 70"``, which may use any of the fit's
            covariates; or the `Policy` of another study.
        cost
            As in `policy`. That of another study's rule is not carried over.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The table of `Policy.value`.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2), benefit="higher", trees=200)
        >>> print(fit.rule_value("x2 > 0.5", cost=0.3).loc["gain", "conf_low"] > 0)
        True
        """
        self._require_risks("rule_value")
        return rule_table([self._results], rule, cost, level)

    def summary(self) -> Summary:
        """Return the main results as text, which shows itself at a prompt and as tables in a notebook.

        Returns
        -------
        Summary
            A `str` with the study, the findings, the leading terms and the caveats.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> print(fit.summary())
        Causal forest with variable importance
        Formula:   y ~ w | .
        ...
        """
        return summarize(self)

    def plot(
        self,
        kind: str = "importance",
        by: Any = None,
        *,
        labels: Mapping[str, str] | None = None,
        level_labels: Mapping[str, Mapping[Any, str]] | None = None,
        participants: str | None = None,
    ) -> Figure:
        """Return one of the report's figures, which a notebook shows as a picture.

        Parameters
        ----------
        kind
            ``"findings"``, ``"importance"``, ``"groups"``, ``"bias"``, ``"subgroups"``, ``"effect_curve"``,
            ``"baseline_risk"``, ``"arms"``, ``"flow"``, ``"propensity"``, ``"balance"``, ``"targeting"``,
            ``"quantiles"``, ``"effects"``, ``"survival"``, ``"dose_response"`` or ``"policy"``.
        by
            For ``"subgroups"``, what `report` takes as ``subgroups``. For ``"effect_curve"`` and
            ``"policy"``, one covariate or several. For ``"importance"``, ``"term"`` or ``"variable"``.
            For ``"survival"``, one of those subgroupings.
        labels, level_labels, participants
            As in `report`.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which pyplot does not hold.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.plot("balance").savefig("balance.png")
        """
        from cfimp.report import plot  # loads Matplotlib

        return plot(self, kind, by, labels, level_labels, participants)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        authors: str | Sequence[str] | None = None,
        template: str | os.PathLike[str] | None = None,
        page_size: str = "A4",
        subgroups: Any = None,
        labels: Mapping[str, str] | None = None,
        level_labels: Mapping[str, Mapping[Any, str]] | None = None,
        participants: str | None = None,
        policy: Policy | None = None,
        validation: Validation | None = None,
    ) -> Path:
        """Write the study report.

        Parameters
        ----------
        path
            A file name that ends in ``.html``, ``.pdf`` or ``.docx``.
        title, authors
            Shown on the first page. ``authors`` is one string, or a list of names.
        template
            A folder whose files replace single sections or the style sheet.
        page_size : {"A4", "Letter"}
            The size of the paper.
        subgroups
            Those that were chosen before the data were seen: ``["sex", "age > 65"]``, or with cut-points,
            ``{"age": [45, 65]}``. A list within the list crosses two covariates.
        labels, level_labels
            As in `cfimp.fit`, for this report only.
        participants
            What to call the rows, in the plural: ``"patients"``. The default is "participants", or
            "observations" if they seem to be repeated visits.
        policy
            A result of this fit's `policy`, to report in place of the rule of depth 2 with no cost. It is
            shown even if it is not recommended.
        validation
            A result of `validate`, or of this fit's `Model.validate`, for a section of its own.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.report("study.html", title="Who responds?").name
        'study.html'
        """
        from cfimp.report import write_report

        wording = {"labels": labels, "level_labels": level_labels, "participants": participants}
        look = {"title": title, "authors": authors, "template": template, "page_size": page_size}
        policy = own_policy(policy, self._contrasts[0].study, len(self._contrasts))
        given = {"policy": policy, "validation": own_validation(validation, self.study)}
        return write_report(self, path, subgroups=subgroups, **given, **wording, **look)  # type: ignore[arg-type]

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the fit to a ``.cfimp`` file for `cfimp.load`.

        The file holds every analysed row's outcome, treatment, covariates and index label. Protect it as
        you would the data.

        Parameters
        ----------
        path
            The file to write.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> fit.save("study.cfimp").name
        'study.cfimp'
        """
        return write_atomically(path, to_bytes(self._saved, str(path)))

    def _unlogged(self, slopes: Floats) -> Floats:
        return np.exp(slopes) if self._results.basis.scale.logged else slopes

    @property
    def _contrasts(self) -> list[Fit]:
        return [self]

    @property
    def _supported_targets(self) -> tuple[str, ...]:
        return self._results.basis.supported_targets

    @property
    def _leading(self) -> Fit:
        """The fit that the summary and the report describe. A saved fit may hold another for that."""
        return self._lead or self

    @property
    def _saved(self) -> Saved:
        return Saved([self._results], False, [self._leading._results] * (self._leading is not self))

    def _relabelled(self, labels: Any, level_labels: Any) -> Fit:
        """Return this fit with further labels. Nothing is computed again."""
        twin = object.__new__(Fit)
        vars(twin).update(vars(self), study=relabelled(self.study, labels, level_labels), facts=self.facts)
        vars(twin).pop("caveats", None)
        return twin
