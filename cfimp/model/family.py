"""Families of comparisons in the same people: each arm against a reference, or each outcome or visit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Self

import pandas as pd

from cfimp.base.arguments import methods_check_keywords
from cfimp.base.errors import CfimpError, UnknownArm
from cfimp.base.names import NUMBER, level_name, listing
from cfimp.columns.values import find_levels
from cfimp.files.read import as_frame
from cfimp.model.analysis import Analysis
from cfimp.model.fit import Fit

P = ParamSpec("P")


def _by_member(
    method: Callable[Concatenate[Fit, P], pd.DataFrame], applies: Callable[[Fit], object] | None = None
) -> Callable[Concatenate[Family, P], pd.DataFrame]:
    """Return a method that gives each member's table, under an outer index level.

    It leaves out any members to whose kind of outcome it does not apply.
    """

    @wraps(method)
    def table(self: Family, /, *arguments: P.args, **options: P.kwargs) -> pd.DataFrame:
        return self._stacked(lambda fit: method(fit, *arguments, **options), applies)

    name = method.__name__
    table.__qualname__, table.__module__ = f"Family.{name}", __name__
    table.__doc__ = (
        f"As `Fit.{name}`, for each member, under an outer index level.\n\n        {method.__doc__}"
    )
    return table


@methods_check_keywords
class Family(Analysis, Mapping[Any, Fit]):
    """Some `fits` under their ``_keys``. The outer index level of its tables is called ``_level``."""

    _keys: list[Any]
    _level: str

    def __init__(self, fits: Sequence[Fit]) -> None:
        self._fits, first = list(fits), fits[0]
        self.study, self.n, self.n_people, self.target = first.study, first.n, first.n_people, first.target
        self.scale, self.settings, self.inference = first.scale, first.settings, first.inference
        self.groups, self.call, self.versions = first.groups, first.call, first.versions

    def __getitem__(self, key: object) -> Fit:
        (at,) = find_levels([level_name(key)], list(map(level_name, self._keys)))
        if at is None:
            raise UnknownArm(f"{key!r} is not {self._member}. Choose from {listing(self._keys)}.")
        return self._fits[at]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._fits)

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def heterogeneity_detected(self) -> bool:
        """The joint verdict: whether any member's effect varies. Each one's own allows for their number."""
        return any(fit.heterogeneity_detected for fit in self._fits)

    ate = _by_member(Fit.ate)
    balance = _by_member(Fit.balance)
    between_sites = _by_member(Fit.between_sites)
    baseline_risk = _by_member(Fit.baseline_risk)
    baseline_table = _by_member(Fit.baseline_table)
    calibration = _by_member(Fit.calibration)
    confounding_bounds = _by_member(Fit.confounding_bounds)
    crude = _by_member(Fit.crude)
    decomposition = _by_member(Fit.decomposition)
    dose_response = _by_member(Fit.dose_response)
    effect_curve = _by_member(Fit.effect_curve)
    heterogeneity = _by_member(Fit.heterogeneity)
    importance = _by_member(Fit.importance)
    interactions = _by_member(Fit.interactions)
    learners = _by_member(Fit.learners)
    modifiers = _by_member(Fit.modifiers)
    profile = _by_member(Fit.profile)
    projection = _by_member(Fit.projection)
    regression = _by_member(Fit.regression)
    hazard_ratios = _by_member(Fit.hazard_ratios, lambda fit: fit.study.design.outcome.time_limit)
    scales = _by_member(Fit.scales)
    sensitivity = _by_member(Fit.sensitivity)
    subgroups = _by_member(Fit.subgroups)
    targeting = _by_member(Fit.targeting)
    transport = _by_member(Fit.transport)
    variation = _by_member(Fit.variation)

    def predict(
        self,
        data: Any = None,
        *,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
        model: str | None = None,
    ) -> pd.DataFrame:
        """Return each row's conditional average treatment effect (CATE) for each member.

        Parameters
        ----------
        data, level, context, model
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            Estimates, by member and then the index of the input.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> cfimp.fit("y ~ arm | x1", data, reference="usual", trees=200).predict(data[:1]).index.tolist()
        [('A', 0), ('B', 0)]
        """
        frame = None if data is None else as_frame(data)
        return self._stacked(lambda fit: fit.predict(frame, level=level, context=context, model=model))

    def _stacked(
        self, table: Callable[[Fit], pd.DataFrame], applies: Callable[[Fit], object] | None = None
    ) -> pd.DataFrame:
        members = {key: fit for key, fit in self.items() if applies is None or applies(fit)} or dict(self)
        return pd.concat(list(map(table, members.values())), keys=list(members), names=[self._level])

    @property
    def _member(self) -> str:
        return f"one of the fit's {self._level}s"

    @property
    def _contrasts(self) -> list[Fit]:
        return self._fits

    @property
    def _leading(self) -> Self:
        return type(self)([fit._leading for fit in self._fits]) if self._fits[0]._lead else self

    def _relabelled(self, labels: Any, level_labels: Any) -> Self:
        return type(self)([fit._relabelled(labels, level_labels) for fit in self._fits])


@methods_check_keywords
class ArmsFit(Family):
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

    _usual_plot = "arms"

    def __init__(self, fits: Sequence[Fit]) -> None:
        treated, control = zip(*(fit.study.contrast or () for fit in fits), strict=True)
        self.reference, *self.arms = fits[0].study.as_stored([control[0], *treated])
        self._keys, self._level = self.arms, "arm"
        super().__init__(fits)

    def __repr__(self) -> str:
        arms = f"{listing(self.arms)} against {self.reference!r}"
        return f"<cfimp.ArmsFit: {self.study.formula!r}, {arms}, {self.n:,} rows>"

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

    def distribution(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return an ordinal outcome's adjusted share in each category, had all been in each arm.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of `Fit.distribution`, by (arm, category), the reference first.

        Examples
        --------
        >>> data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
        >>> data["grade"] = data["y"].round().clip(-1, 1).astype("category").cat.as_ordered()
        >>> len(cfimp.fit("grade ~ arm | x1", data, reference="usual", trees=200).distribution())
        9
        """
        return self._every_arm(lambda fit: fit.distribution(level=level))

    def _every_arm(self, table: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        tables = list(map(table, self._contrasts))
        parts = [tables[0].loc[["control"]].rename(index={"control": self.reference}, level=0)]
        parts += [
            arm_table.loc[["treated"]].rename(index={"treated": arm}, level=0)
            for arm, arm_table in zip(self.arms, tables, strict=True)
        ]
        return pd.concat(parts)

    @property
    def _member(self) -> str:
        return f"an arm that is compared with the reference, {self.reference!r}"


@methods_check_keywords
class Fits(Family):
    """A fit for each outcome or visit. Make one with ``cbind(…)`` in the formula, or with ``visit=``.

    ``fits["death"]`` and ``fits[8]`` are each a `Fit`. With visits, ``fits["overall"]`` is that of each
    person's mean over them. The tables of `Fit` gain an outer index level, ``outcome`` or ``visit``. A rule,
    a model and a validation are of one member.

    Attributes
    ----------
    n, n_people, scale, target, settings, inference, groups, call, versions, study
        Those of the first member.

    Examples
    --------
    >>> data = cfimp.datasets.simulate(2, n=900)
    >>> fits = cfimp.fit("cbind(y, high = y > 1) ~ w | x1 + x2", data, trees=200)
    >>> fits.ate().xs("all", level="target").index.tolist()
    ['y', 'high']
    """

    def __init__(self, fits: Sequence[Fit]) -> None:
        super().__init__(fits)
        member = self.study.member
        assert member is not None
        self._level, self._usual_plot, self._formula = member.level, self.study.compared, member.formula
        are_numbers = member.level == "visit" and all(map(NUMBER.fullmatch, member.keys[:-1]))
        self._keys = (
            [*pd.to_numeric(member.keys[:-1]).tolist(), member.keys[-1]] if are_numbers else [*member.keys]
        )

    def __repr__(self) -> str:
        return f"<cfimp.Fits: {self._formula!r}, {listing(self._keys)}, {self.n:,} rows>"

    distribution = _by_member(Fit.distribution, lambda fit: fit.study.design.outcome.scored_categories)
    means = _by_member(Fit.means)
    risks = _by_member(Fit.risks, lambda fit: fit.study.design.has_risks)
    survival = _by_member(Fit.survival, lambda fit: fit.study.design.outcome.time_limit)

    def _comparing(self, call: str) -> Fit:
        raise CfimpError(
            f"{call}() is of one {self._level}. Choose it, as in fits[{self._keys[-1]!r}].{call}(…), or "
            "with --member."
        )
