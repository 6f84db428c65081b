"""The result of `cfimp.fit` with a reference arm."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec

import pandas as pd

from cfimp.base.atomic import write_atomically
from cfimp.base.errors import UnknownArm
from cfimp.base.keywords import methods_check_keywords
from cfimp.base.names import level_name, listing
from cfimp.base.pickled import Pickled
from cfimp.files.read import as_frame
from cfimp.model.by_site import validated_by
from cfimp.model.choices import Cost
from cfimp.model.distilling import distilled
from cfimp.model.fit import Fit
from cfimp.model.fixed_rule import FixedRule, rule_table
from cfimp.model.policy import Policy, own_policy
from cfimp.model.portable import Model
from cfimp.model.validation import Validation, own_validation
from cfimp.storage.saving import Saved, to_bytes
from cfimp.study.values import find_levels
from cfimp.text.caveats import Caveat, caveats_of
from cfimp.text.narrative import Narrative
from cfimp.text.summary import Summary, summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


P = ParamSpec("P")


def _by_arm(
    method: Callable[Concatenate[Fit, P], pd.DataFrame],
) -> Callable[Concatenate[ArmsFit, P], pd.DataFrame]:
    """Return a method that gives each contrast's table, under an outer index level."""

    @wraps(method)
    def table(self: ArmsFit, /, *arguments: P.args, **options: P.kwargs) -> pd.DataFrame:
        return self._stacked(lambda fit: method(fit, *arguments, **options))

    name = method.__name__
    table.__qualname__, table.__module__ = f"ArmsFit.{name}", __name__
    table.__doc__ = (
        f"As `Fit.{name}`, for each arm, under the outer index level ``arm``.\n\n        {method.__doc__}"
    )
    return table


@methods_check_keywords
class ArmsFit(Mapping[Any, Fit], Pickled):
    """Each arm of a study against its reference. Make one with ``cfimp.fit(..., reference=)``.

    ``fit[arm]`` is the `Fit` of one arm against the reference. Every contrast describes the whole study's
    population, so the average effects add up. The tables of `Fit` gain an outer index level, ``arm``.

    Attributes
    ----------
    reference, arms
        The reference, and the other arms, in the data's own coding.
    n, n_people, scale, target, settings, inference, groups, call, versions
        As in `Fit`.
    study
        That of the first contrast. All but its coding of the treatment is shared.

    Examples
    --------
    >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
    >>> fit = cfimp.fit("y ~ arm | x1 + x2", data, reference="usual", trees=200)
    >>> fit.ate().xs("all", level="target").index.tolist()
    ['A', 'B']
    >>> fit["B"].study.contrast
    ('B', 'usual')
    """

    def __init__(self, fits: Sequence[Fit]) -> None:
        first = fits[0]
        self.study, self.n, self.scale, self.settings = first.study, first.n, first.scale, first.settings
        self.inference, self.groups, self.call, self.versions = (
            first.inference,
            first.groups,
            first.call,
            first.versions,
        )
        self._contrasts, self.target, self.n_people = list(fits), first.target, first.n_people
        treated, control = zip(*(fit.study.contrast or () for fit in fits), strict=True)
        self._levels = list(treated)
        self.reference, *self.arms = self.study.as_stored([control[0], *treated])

    def __getitem__(self, arm: object) -> Fit:
        (at,) = find_levels([level_name(arm)], self._levels)
        if at is None:
            raise UnknownArm(
                f"{arm!r} is not an arm that is compared with the reference, {self.reference!r}. Choose from "
                f"{listing(self.arms)}."
            )
        return self._contrasts[at]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.arms)

    def __len__(self) -> int:
        return len(self._contrasts)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __repr__(self) -> str:
        arms = f"{listing(self.arms)} against {self.reference!r}"
        return f"<cfimp.ArmsFit: {self.study.formula!r}, {arms}, {self.n:,} rows>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def supported_target(self) -> str | None:
        """The first of all, control and overlap that the data can speak for in every contrast, if any."""
        first, *others = (fit._supported_targets for fit in self._contrasts)
        return next((target for target in first if all(target in other for other in others)), None)

    @property
    def heterogeneity_detected(self) -> bool:
        """The joint verdict: whether any arm's effect varies. Each arm's own allows for their number."""
        return any(fit.heterogeneity_detected for fit in self._contrasts)

    @cached_property
    def caveats(self) -> list[Caveat]:
        """Those of all contrasts, warnings first. One that is not shared by all names its arms."""
        return caveats_of(self._contrasts)

    ate = _by_arm(Fit.ate)
    balance = _by_arm(Fit.balance)
    baseline_risk = _by_arm(Fit.baseline_risk)
    baseline_table = _by_arm(Fit.baseline_table)
    calibration = _by_arm(Fit.calibration)
    crude = _by_arm(Fit.crude)
    decomposition = _by_arm(Fit.decomposition)
    dose_response = _by_arm(Fit.dose_response)
    effect_curve = _by_arm(Fit.effect_curve)
    heterogeneity = _by_arm(Fit.heterogeneity)
    importance = _by_arm(Fit.importance)
    interactions = _by_arm(Fit.interactions)
    learners = _by_arm(Fit.learners)
    modifiers = _by_arm(Fit.modifiers)
    profile = _by_arm(Fit.profile)
    projection = _by_arm(Fit.projection)
    regression = _by_arm(Fit.regression)
    scales = _by_arm(Fit.scales)
    sensitivity = _by_arm(Fit.sensitivity)
    subgroups = _by_arm(Fit.subgroups)
    targeting = _by_arm(Fit.targeting)
    transport = _by_arm(Fit.transport)
    variation = _by_arm(Fit.variation)

    def means(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the adjusted mean outcome had all been in each arm.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``arm``, the reference first.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> cfimp.fit("y ~ arm | x1", data, reference="usual", trees=200).means().index.tolist()
        ['usual', 'A', 'B']
        """
        return self._every_arm(lambda fit: fit.means(level=level))

    def risks(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the `means` of an outcome whose mean is a risk.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``arm``, the reference first.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> len(cfimp.fit("y > 1 ~ arm | x1", data, reference="usual", trees=200).risks())
        3
        """
        return self._every_arm(lambda fit: fit.risks(level=level))

    def survival(self, times: Sequence[float] | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the risk of the event over time had all been in each arm.

        Parameters
        ----------
        times, level
            As in `Fit.survival`.

        Returns
        -------
        pandas.DataFrame
            The columns of `Fit.survival`, by (arm, time), the reference first.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> fit = cfimp.fit("Surv(exp(-y), x8 < 1) ~ arm | x1", data, reference="usual", horizon=1, trees=200)
        >>> fit.survival([1]).index.tolist()
        [('usual', 1.0), ('A', 1.0), ('B', 1.0)]
        """
        return self._every_arm(lambda fit: fit.survival(times, level=level))

    def predict(
        self,
        data: Any = None,
        *,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
        model: str | None = None,
    ) -> pd.DataFrame:
        """Return each row's conditional average treatment effect (CATE) of each arm against the reference.

        Parameters
        ----------
        data, level, context, model
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``arm`` and then the index of the input.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> cfimp.fit("y ~ arm | x1", data, reference="usual", trees=200).predict(data[:1]).index.tolist()
        [('A', 0), ('B', 0)]
        """
        frame = None if data is None else as_frame(data)
        return self._stacked(lambda fit: fit.predict(frame, level=level, context=context, model=model))

    def policy(
        self,
        depth: int = 2,
        cost: Cost = 0,
        variables: Sequence[str] | None = None,
        budget: float | None = None,
    ) -> Policy:
        """Return the rule that chooses best among all arms. The fit needs ``benefit``.

        Parameters
        ----------
        depth, variables
            As in `Fit.policy`.
        cost
            As in `Fit.policy`, for every arm but the reference. A dict gives arms
            their own, and those that it leaves out cost 0.
        budget
            The largest share that may get any arm but the reference.

        Returns
        -------
        Policy
            The rule, with its `Policy.rules` in words and its `Policy.value` on held-out rows.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> fit = cfimp.fit("y ~ arm | x1", data, reference="usual", benefit="higher", trees=200)
        >>> print(fit.policy(cost={"A": 9, "B": -9}))
        Give B to everyone.
        """
        self._contrasts[0]._require_risks("policy")
        scores, context = [fit.scores for fit in self._contrasts], self._contrasts[0]._context
        return Policy(self.study, scores, context, depth, cost, variables, budget, Narrative(self))

    def rule_value(self, rule: FixedRule, *, cost: Cost = 0, level: float = 0.95) -> pd.DataFrame:
        """Return the value of a rule that was fixed beforehand. The fit needs ``benefit``.

        Parameters
        ----------
        rule
            A dict of conditions by arm, or the `Policy` of another study. Each row gets the first arm whose
            condition it meets, or else the reference.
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
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> fit = cfimp.fit("y ~ arm | x1", data, reference="usual", benefit="higher", trees=200)
        >>> fit.rule_value({"A": "x1 > 1", "B": "x1 > 0"}).index.tolist()
        ['rule', 'treat_all', 'treat_none', 'gain', 'all: A', 'all: B']
        """
        self._contrasts[0]._require_risks("rule_value")
        return rule_table([fit._results for fit in self._contrasts], rule, cost, level)

    def model(self) -> Model:
        """Return one model of all arms' effects, without the study's rows.

        Returns
        -------
        Model

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> cfimp.fit("y ~ arm | x1", data, reference="usual", trees=200).model().arms
        ['A', 'B']
        """
        first, contrasts = self._contrasts[0], [fit._results for fit in self._contrasts]
        first._require_risks("model")
        return Model(distilled(contrasts, True, first._runner), first._runner, first._context)

    def validate(self, by: Any) -> Validation:
        """Test whether each arm's variation holds from site to site, as `Fit.validate` does.

        Parameters
        ----------
        by
            As in `Fit.validate`.

        Returns
        -------
        Validation

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> fit = cfimp.fit("y ~ arm | x1", data, reference="usual", trees=200)
        >>> fit.validate(data["x2"] > 0).calibration().xs("slope", level="measure").index.tolist()
        ['A', 'B']
        """
        return Validation(
            validated_by([fit._results for fit in self._contrasts], by, self._contrasts[0]._runner)
        )

    def summary(self) -> Summary:
        """Return the main results of all arms as text.

        Returns
        -------
        Summary
            A `str` with the study, the findings, the leading terms and the caveats.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> print(cfimp.fit("y ~ arm | x1", data, reference="usual", trees=200).summary())
        Causal forest with variable importance
        ...
        """
        return summarize(self)

    def plot(
        self,
        kind: str = "arms",
        by: Any = None,
        *,
        labels: Mapping[str, str] | None = None,
        level_labels: Mapping[str, Mapping[Any, str]] | None = None,
        participants: str | None = None,
    ) -> Figure:
        """Return a figure that compares the arms, as `Fit.plot` does. ``fit[arm].plot`` has one arm's own.

        Parameters
        ----------
        kind
            ``"arms"``, ``"findings"``, ``"importance"``, ``"flow"``, ``"balance"``, ``"targeting"``,
            ``"survival"`` or ``"policy"``.
        by, labels, level_labels, participants
            As in `Fit.plot`.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which pyplot does not hold.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> cfimp.fit("y ~ arm | x1", data, reference="usual", trees=200).plot("arms").savefig("arms.png")
        """
        from cfimp.report import plot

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
        """Write one report that compares the arms.

        Parameters
        ----------
        path
            A file name that ends in ``.html``, ``.pdf`` or ``.docx``.
        title, authors, template, page_size, subgroups, labels, level_labels, participants, policy, validation
            As in `Fit.report`.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> cfimp.fit("y ~ arm | x1", data, reference="usual", trees=200).report("arms.html").name
        'arms.html'
        """
        from cfimp.report import write_report

        wording = {"labels": labels, "level_labels": level_labels, "participants": participants}
        look = {"title": title, "authors": authors, "template": template, "page_size": page_size}
        policy = own_policy(policy, self._contrasts[0].study, len(self._contrasts))
        given = {"policy": policy, "validation": own_validation(validation, self.study)}
        return write_report(self, path, subgroups=subgroups, **given, **wording, **look)  # type: ignore[arg-type]

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write all arms to one file for `cfimp.load`. Like that of `Fit.save`, it holds the rows' data.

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
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> cfimp.load(cfimp.fit("y ~ arm | x1", data, reference="usual", trees=200).save("arms.cfimp")).arms
        ['A', 'B']
        """
        return write_atomically(path, to_bytes(self._saved, str(path)))

    def _stacked(self, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(list(map(table, self._contrasts)), keys=self.arms, names=["arm"])

    def _every_arm(self, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        tables = list(map(table, self._contrasts))
        parts = [tables[0].loc[["control"]].rename(index={"control": self.reference}, level=0)]
        parts += [
            arm_table.loc[["treated"]].rename(index={"treated": arm}, level=0)
            for arm, arm_table in zip(self.arms, tables, strict=True)
        ]
        return pd.concat(parts)

    @property
    def _leading(self) -> ArmsFit:
        return ArmsFit([fit._leading for fit in self._contrasts]) if self._contrasts[0]._lead else self

    @property
    def _saved(self) -> Saved:
        leads = [] if (leading := self._leading) is self else [fit._results for fit in leading._contrasts]
        return Saved([fit._results for fit in self._contrasts], True, leads)

    def _relabelled(self, labels: Any, level_labels: Any) -> ArmsFit:
        return ArmsFit([fit._relabelled(labels, level_labels) for fit in self._contrasts])
