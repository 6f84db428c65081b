"""What a fit and a family of fits share: the summary, the report, the file, the rule and the model."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from cfimp.base.arguments import methods_check_keywords
from cfimp.base.atomic import write_atomically
from cfimp.base.pickled import Pickled
from cfimp.model.by_site import validated_by
from cfimp.model.distilling import distilled
from cfimp.model.policy import FixedRule, Policy, own_policy, rule_table
from cfimp.model.policy_value import Cost
from cfimp.model.portable import Model
from cfimp.model.validation import Validation, own_validation
from cfimp.results import Results
from cfimp.storage.saving import Saved, to_bytes
from cfimp.study.study import Study
from cfimp.text.caveats import Caveat, caveats_of
from cfimp.text.narrative import Narrative
from cfimp.text.summary import Summary, summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cfimp.model.fit import Fit


@methods_check_keywords
class Analysis(Pickled):
    """The methods that are the same for a `Fit` and a `Family`, each of which lists its ``_contrasts``."""

    study: Study
    _usual_plot = "importance"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def supported_target(self) -> str | None:
        """The first of all, treated, control and overlap that the data can speak for, if any."""
        first, *others = (fit._supported_targets for fit in self._contrasts)
        return next((target for target in first if all(target in other for other in others)), None)

    @cached_property
    def caveats(self) -> list[Caveat]:
        """What limits this fit, warnings first. Each has a ``code``, a ``level`` and a ``message``."""
        return caveats_of(self._contrasts)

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
        kind: str | None = None,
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
            ``"quantiles"``, ``"effects"``, ``"survival"``, ``"dose_response"``, ``"policy"``,
            ``"shift"``, ``"sites"``, ``"outcomes"`` or ``"visits"``. The default is ``"importance"``, or for
            a family, the figure that compares its members.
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

        return plot(self, self._usual_plot if kind is None else kind, by, labels, level_labels, participants)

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
        if isinstance(self, Mapping) and (policy is not None or validation is not None):
            self._comparing("report")
        policy = own_policy(policy, self.study, len(self._contrasts))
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
            ``"0.1 * bleeding_risk"``. With several arms, a dict gives each its own, and those that it
            leaves out cost 0.
        variables
            The modifiers that the rule may use. By default, all.
        budget
            The largest share of the study's population that may be treated, in any arm but the reference.
            Another population may have more who meet the rule. Not with ``depth=3``.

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
        first, scores = self._comparing("policy"), [fit.scores for fit in self._contrasts]
        return Policy(self.study, scores, first._context, depth, cost, variables, budget, Narrative(self))

    def rule_value(self, rule: FixedRule, *, cost: Cost = 0, level: float = 0.95) -> pd.DataFrame:
        """Return the value of a rule that was fixed beforehand. The fit needs ``benefit``.

        Parameters
        ----------
        rule
            The condition under which to treat, such as ``"age < 70"``, which may use any of the fit's
            covariates; or the `Policy` of another study. With several arms, a dict of conditions by arm: each
            row gets the first arm whose condition it meets, or else the reference.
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
        self._comparing("rule_value")
        return rule_table(self._all_results, rule, cost, level)

    def model(self) -> Model:
        """Return the fitted effect without the study's rows: to share, to predict at once, and to validate.

        Returns
        -------
        Model

        Examples
        --------
        >>> cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200).model()
        <cfimp.Model: 'y ~ w | x1 + x2', from 1,000 rows>
        """
        first = self._comparing("model")
        return Model(
            distilled(self._all_results, first is not self, first._runner), first._runner, first._context
        )

    def validate(self, by: Any) -> Validation:
        """Test whether the variation holds from site to site, by predicting each from a model of the others.

        That takes one more fit for each site, without importances. Over ten sites are left out in ten sets.

        Parameters
        ----------
        by
            The sites: a covariate, an expression of covariates, or the fit's ``cluster`` or ``strata``. For
            any other column, give the column itself, as in ``data["country"]``.

        Returns
        -------
        Validation

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x3", cfimp.datasets.simulate(1, n=1000), trees=200)
        >>> fit.validate(by="x3 > 0").confirmed
        True
        """
        return Validation(validated_by(self._all_results, by, self._comparing("validate")._runner))

    def _comparing(self, call: str) -> Fit:
        """Return the first fit, for a `call` that compares the arms' risks or means of one outcome."""
        self._contrasts[0]._require_means(call)
        return self._contrasts[0]

    @property
    def _all_results(self) -> list[Results]:
        return [fit._results for fit in self._contrasts]

    @property
    def _contrasts(self) -> Sequence[Fit]:
        raise NotImplementedError

    @property
    def _leading(self) -> Analysis:
        """That which the summary and the report describe. A saved fit may hold another for that."""
        raise NotImplementedError

    @property
    def _saved(self) -> Saved:
        leads = [] if (leading := self._leading) is self else leading._all_results
        return Saved(self._all_results, isinstance(self, Mapping), leads)

    def _relabelled(self, labels: Any, level_labels: Any) -> Self:
        """Return it with further labels. Nothing is computed again."""
        raise NotImplementedError
