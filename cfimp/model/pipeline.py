"""From a formula and data to a `Fit`."""

import inspect
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack, overload

import numpy as np

from cfimp.base.names import listing
from cfimp.columns.covariates import group_name
from cfimp.columns.doubts import Reading
from cfimp.designs.several_arms import reference_level
from cfimp.forest import Runner, Settings
from cfimp.forest.memory import require_memory
from cfimp.learn.user_models import is_papers_method
from cfimp.model.family import ArmsFit, Fits
from cfimp.model.fit import Fit
from cfimp.model.inputs import WHERE_IT_RUNS, FitOptions, built_studies, checked_data, settings_for
from cfimp.model.pooling import pooled_results
from cfimp.model.stages import Plan, estimate, foreseen_work
from cfimp.results import Results
from cfimp.study.association import copy_sets, dummy_sets, propose_groups
from cfimp.study.imputations import as_imputed
from cfimp.study.study import Study

NOTABLE_BYTES = 1e9  # a smaller need is not worth announcing
COUNTS = ("trees", "seed", "min_node_size", "mtry")  # R gives these as floats


@overload
def fit(
    formula: str, data: Any, *, reference: None = None, visit: None = None, **options: Unpack[FitOptions]
) -> Fit: ...
@overload
def fit(formula: str, data: Any, *, visit: str, **options: Unpack[FitOptions]) -> Fits: ...
@overload
def fit(
    formula: str, data: Any, *, reference: str | float | np.generic, **options: Unpack[FitOptions]
) -> ArmsFit: ...
def fit(
    formula: str,
    data: Any,
    *,
    trees: int | None = None,
    seed: int = 0,
    centering: Any = "stack",
    inference: bool = True,
    propensity: float | str | Mapping[Any, float | str] | None = None,
    propensity_known: bool | None = None,
    weights: str | None = None,
    frequency: str | None = None,
    cluster: str | None = None,
    id: str | None = None,
    visit: str | None = None,
    instrument: str | None = None,
    strata: str | Sequence[str] | None = None,
    matched: bool | None = None,
    survey_strata: str | None = None,
    prevalence: float | None = None,
    imputation: str | None = None,
    subset: str | None = None,
    contrast: Sequence[object] | None = None,
    reference: object = None,
    scale: str | Mapping[str, str] = "difference",
    horizon: float | Mapping[str, float] | None = None,
    measure: str | Mapping[str, str] = "rmst",
    missing: Sequence[Any] | Mapping[str, Any] | None = None,
    missing_outcome: str = "adjust",
    benefit: str | Mapping[str, str] | None = None,
    target: str | None = None,
    groups: Mapping[str, Sequence[str]] | str | None = None,
    labels: Mapping[str, str] | None = None,
    level_labels: Mapping[str, Mapping[Any, str]] | None = None,
    context: Mapping[str, Any] | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | str = "auto",
    min_node_size: int | None = None,
    mtry: int | None = None,
    sample_fraction: float | None = None,
    honesty_fraction: float = 0.5,
    alpha: float = 0.05,
    **unknown: Any,
) -> Fit | ArmsFit | Fits:
    """Estimate a treatment's effect, test whether it varies, and find the variables that account for that.

    Parameters
    ----------
    formula
        ``outcome ~ treatment | modifiers``, optionally followed by ``| adjust-only covariates``. For several
        outcomes, write ``cbind(death, falls = k)``; `benefit`, `horizon`, `measure` and `scale` may then be
        dicts by outcome.
    data
        A pandas or Polars frame, an Arrow table, or a path; or a list or dict of these, which are imputed
        copies. It is never modified.
    trees
        2000 for up to 5,000 rows, and fewer for more. ``fit.settings`` has the number used.
    seed
        The same input and seed give the same result, whatever the threads.
    centering
        ``"stack"``, ``"forest"`` (the method of Bénard and Josse), a scikit-learn regressor,
        classifier or pipeline, or a dict of these with the keys ``"outcome"`` and ``"treatment"``. With
        ``"forest"``, the forest alone is behind all effects. Your own model is cross-fitted; a classifier
        serves what is 0 or 1, and the stack serves the rest, as it does a key that is left out.
    inference
        False skips the effect model, the importance tests and intervals, and the Shapley values. The
        verdict is then computed when something first needs it.
    propensity
        The probability of treatment when it is known: a number or a column's name. With `reference`,
        ``"equal"``, or a dict of these by arm. ``"strata"`` means randomised within the `strata`, at the
        ratios that the data show.
    propensity_known
        Whether the design fixed the `propensity`. By default it did if that has few values. An estimate is
        clipped, and checked for balance. One that the data contradict is estimated afresh.
    weights, frequency
        The column of sampling weights; or the one that says how many people each row stands for.
    cluster
        The column of cluster labels. Where the treatment varies within clusters and was not randomised,
        treatments are also compared within them.
    id
        The column that names the person, which is otherwise found by its name. People are kept whole, and if
        their treatment changes, they are compared with themselves.
    visit
        With `id`, the column that says when each row's outcome was measured. Each visit gets a fit, and so
        does the mean over them. Those who dropped out are described through their earlier outcomes.
    instrument
        A yes/no column or a condition, such as the arm assigned, when the formula's treatment is the one
        taken. The results are then of the effect among compliers, and `propensity` is the instrument's.
    strata
        One column or several. Treatments are compared only within these: sites, blocks, matched sets.
    matched
        Whether the strata are cases matched with controls. By default, the data show that.
    survey_strata
        The column with a survey's design strata. They enter the standard errors only. `cluster` is nested in
        them, so its labels may repeat.
    prevalence
        For a case-control sample, the share of cases in the population that the whole data was drawn from.
    imputation
        The column that numbers multiply imputed copies of the data, if its name is not a usual one. Their
        rows are matched by an identifier, or else by their order. Copy 0, the original, is left out.
    subset
        A condition such as ``"age >= 50"``. Other rows are left out and counted.
    contrast
        The (treated, control) levels. 0/1, booleans and yes/no need none.
    reference
        A level of the treatment. Every other arm is compared with it, in the whole study's population.
    scale
        ``"ratio"`` asks what modifies the ratio of the arms' risks or means, and not their difference.
    horizon, measure
        For an outcome ``Surv(time, status)``. The effect is on the mean event-free time up to `horizon`, or
        with ``measure="risk"`` on the risk by then.
    missing
        The study's codes for a missing value: a list, or a dict of lists by column. They also hold for new
        rows.
    missing_outcome
        ``"adjust"`` keeps the rows that lack an outcome, and corrects for their loss. ``"drop"`` counts them.
    benefit
        Which outcome is better, ``"higher"`` or ``"lower"``. It turns the targeting curve, and allows a rule.
        A time to an event presumes that the event is bad.
    target : {"all", "treated", "control", "overlap"}, optional
        Whom the results describe: by default, the widest population that the data can speak for. Only if you
        name another do you get extrapolated numbers.
    groups
        Named groups of modifiers, as in ``{"Smoking": ["years", "packs"]}``, or ``"auto"`` to group those
        that are associated. Each adds a row to the table of importance.
    labels, level_labels
        Display names and units, by column; and display names of a column's values, such as
        ``{"arm": {0: "Placebo", 1: "Aspirin"}}``. Both default to those of the data's file. Tables in Python
        keep the codes.
    context
        Values and functions that the formula's expressions may use.
    threads, executor
        The number of threads (all cores by default), or a Dask client. The client serves the fit, and later
        calls such as `Fit.predict` use threads.
    progress
        Whether to show a progress bar. ``"auto"`` does on a terminal or in a notebook.
    min_node_size
        When a tree divides a group, each part needs this many treated rows, and this many controls; for a
        dose, this many on each side of the mean dose. It is 5 for up to 5,000 rows, and then grows.
        ``centering="forest"`` keeps the defaults of small studies at any size.
    mtry
        The mean number of columns that a tree tries when it divides a group: min(⌈√p + 20⌉, p) of the p
        columns. Left out, a causal forest on at most 26 columns tries them all.
    sample_fraction
        The share of rows or clusters that a tree draws. It is at most 0.5, and falls beyond 250,000 rows.
    honesty_fraction
        The share of that draw that chooses the divisions. The rest measures the effects.
    alpha
        Each part must also hold this share of the group's variation in the treatment.
    **unknown
        Any other keyword is refused, with the nearest of those above.

    Returns
    -------
    Fit, ArmsFit or Fits
        The second with a `reference`, and the third with ``cbind`` or `visit`.

    Raises
    ------
    CfimpError
        If the formula, the data or an argument cannot be used, with the cause and a remedy.

    Examples
    --------
    >>> import cfimp
    >>> data = cfimp.datasets.simulate(2, n=1000)
    >>> cfimp.fit("y ~ w | .", data, trees=200).importance().index[0]
    'x2'
    """
    arguments = dict(locals())
    del arguments["unknown"]
    copies = checked_data(arguments, unknown)
    runner = Runner(threads, executor, progress)
    calls, members = zip(*built_studies(arguments, copies.frames, partial(_call, arguments)), strict=True)
    study = members[0][0]
    settings = settings_for(study, arguments)
    control = None if reference is None else reference_level(study, reference)
    learners = bool(inference) or not is_papers_method(centering)
    needed = require_memory(study.n, len(study.names.columns), runner.threads, learners)
    if runner.progress and needed > NOTABLE_BYTES:
        print(f"This fit needs at least {needed / 1e9:.1f} GB of memory.", file=sys.stderr)
    for call, studies in zip(calls, members, strict=True):
        studies[0] = _with_copies_joined(_with_groups(studies[0], dummy_sets(studies[0])))
        studies[0] = _with_proposed_groups(studies[0]) if isinstance(groups, str) else studies[0]
        studies[:] = (
            as_imputed(studies, copies._replace(frames=list(call.frames))) if studies[1:] else studies
        )
    plan = Plan(centering, bool(inference), control, _call(arguments))
    with runner.showing(sum(len(own) * foreseen_work(own[0], plan, settings) for own in members)) as shown:
        contrasts = _estimated(members, plan, settings, shown)
    fits = [Fit(pooled_results(results), runner.local(), context) for results in contrasts]
    return Fits(fits) if study.member else fits[0] if control is None else ArmsFit(fits)


def _estimated(
    members: Sequence[list[Study]], plan: Plan, settings: Settings, runner: Runner
) -> list[tuple[Results, ...]]:
    """Return the results of each comparison in each copy. All describe the population that the first does."""
    copies: list[list[Results]] = []
    target = members[0][0].target
    for studies in zip(*members, strict=True):
        copies.append(estimate([replace(study, target=target) for study in studies], plan, settings, runner))
        target = copies[0][0].study.target
    return list(zip(*copies, strict=True))


def _with_groups(study: Study, groups: Iterable[tuple[str, ...]]) -> Study:
    """Add a term for each group that the study does not have yet."""
    written = {frozenset(members) for members in study.names.groups.values()}
    new = {group_name(members): members for members in groups if frozenset(members) not in written}
    return replace(
        study, names=replace(study.names, terms=study.terms | new, groups=study.names.groups | new)
    )


def _with_copies_joined(study: Study) -> Study:
    """Make one term of modifiers that are copies of each other, since each would hide the others."""
    sets = [members for members in copy_sets(study) if sum(name in study.terms for name in members) > 1]
    for members in sets:
        study = _with_groups(study, [members]).noting(
            f"{listing(members)} are copies of each other, and form one term."
        )
        terms = {name: own for name, own in study.terms.items() if name not in members}
        study = replace(study, names=replace(study.names, terms=terms))
    return study


def _with_proposed_groups(study: Study) -> Study:
    grouped = _with_groups(study, propose_groups(study).values())
    new = [name for name in grouped.names.groups if name not in study.names.groups]
    note = (
        f"groups='auto' added {', '.join(new)}."
        if new
        else "groups='auto' found no further modifiers associated closely enough to group."
    )
    return grouped.noting(note)


def _call(arguments: Mapping[str, Any], reading: Reading | None = None) -> str:
    """Write the call, or that for a `reading`, without its defaults.

    The data and the context are only named.
    """
    arguments = {**arguments, **(reading.changes(arguments) if reading else {})}
    parts = [repr(arguments["formula"]), "data"]
    for name, parameter in inspect.signature(fit).parameters.items():
        recorded = parameter.kind is parameter.KEYWORD_ONLY and name not in WHERE_IT_RUNS
        value = arguments[name] if recorded else None
        value = int(value) if name in COUNTS and value is not None else value
        if recorded and (text := repr(value.item() if isinstance(value, np.generic) else value)) != repr(
            parameter.default
        ):
            parts.append(f"{name}={name if name in ('context', 'labels', 'level_labels') else text}")
    return f"cfimp.fit({', '.join(parts)})"
