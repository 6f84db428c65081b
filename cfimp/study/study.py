"""The checked and encoded study that every later stage reads."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cfimp.base.arrays import Codes, Columns, Floats, Mask
from cfimp.base.pickled import Pickled
from cfimp.base.weighted import joint_codes, row_weights
from cfimp.columns.covariates import group_name
from cfimp.columns.values import Column
from cfimp.study.case_control import MatchedSets, find_matched_sets
from cfimp.study.parts import OVERALL, Member, Names, Provenance, Sampling, Uptake
from cfimp.study.ranges import Ranges

if TYPE_CHECKING:  # a design reads its study, so only the annotation can point that way
    from cfimp.study.design import Design


__all__ = ["Column", "Feature", "Study", "group_name"]


class Feature(NamedTuple):
    """A numeric covariate, whose ``level`` is empty, or the indicator of one level of a factor."""

    column: str
    level: str
    values: Floats


@dataclass(frozen=True, eq=False)
class Study(Pickled):
    """The rows used, as arrays, with their names and what was decided on the way.

    Attributes
    ----------
    y, w, X
        The outcome and the treatment as numbers; and the covariates, NaN where missing, factors as codes.
    y_seen
        If some outcomes are not known, those that are, and NaN for the rest; for a rate, each row's own.
        Once the study is fitted, ``y`` is then a pseudo-outcome, which has the mean that the full outcome
        would have had.
    design
        The kinds of outcome and treatment, each with whatever data only that kind has.
    scale, benefit
        ``"difference"`` or ``"ratio"``, the scale on which the effect's variation is measured; and whether a
        ``"higher"`` or a ``"lower"`` outcome is better, if that is known.
    predicts_everyone
        Whether `predict` gives a number also to those whom the data cannot speak for.
    target, is_named
        The population that is described, and whether the user named it. If not, it is None until a fit
        has chosen it.
    drawn
        The cells of ``X`` that were missing, and hold another row's value. See `cfimp.designs.gaps`.
    member, visits
        Its place in any family of outcomes or visits; and then each row's outcome at every visit, or NaN.
    uptake
        With an instrument, the treatment taken. ``w`` is then the instrument.
    names, sampling, provenance
        See their classes.
    """

    y: Floats
    w: Floats
    X: Floats
    y_seen: Floats | None
    design: Design
    scale: str
    benefit: str | None
    target: str | None
    names: Names
    sampling: Sampling
    provenance: Provenance
    is_named: bool = False
    predicts_everyone: bool = False
    drawn: Mask | None = None
    member: Member | None = None
    visits: Floats | None = None
    uptake: Uptake | None = None

    @property
    def formula(self) -> str:
        """The formula as it was written."""
        return self.names.formula

    @property
    def outcome(self) -> str:
        """The outcome's name."""
        return self.names.outcome

    @property
    def treatment(self) -> str:
        """The treatment's name."""
        return self.names.treatment

    @property
    def variables(self) -> dict[str, Columns]:
        """Each modifier's columns of ``X``."""
        return self.names.variables

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        """The variables behind each row of the importance table."""
        return self.names.terms

    @property
    def labels(self) -> dict[str, str]:
        """Display names, by column."""
        return self.names.labels

    @property
    def contrast(self) -> tuple[str, str] | None:
        """The (treated, control) levels; None for a dose."""
        return self.design.treatment.contrast

    @property
    def strata_names(self) -> tuple[str, ...]:
        """The columns that define the strata."""
        return self.sampling.strata_names

    @property
    def index(self) -> pd.Index:
        """The labels of the rows used."""
        return self.provenance.index

    @property
    def n_read(self) -> int:
        """The number of rows read."""
        return self.provenance.n_read

    @property
    def left_out(self) -> dict[str, int]:
        """The number of rows left out for each reason."""
        return self.provenance.left_out

    @property
    def subset(self) -> str | None:
        """The condition that the rows had to meet."""
        return self.provenance.subset

    @property
    def notes(self) -> tuple[str, ...]:
        """What was decided in reading the input."""
        return self.provenance.notes

    @property
    def better(self) -> int:
        """The sign of an effect that is a benefit; 1 if that is not known."""
        return -1 if self.benefit == "lower" else 1

    @property
    def contrasts(self) -> int:
        """The number of arms that are compared with a reference or a control."""
        return max(len(self.design.treatment.levels) - 1, 1)

    @property
    def comparisons(self) -> int:
        """The number of arms, outcomes or visits for which the tests of variation allow."""
        return self.contrasts if self.member is None else len(self.member.keys)

    @property
    def compared(self) -> str:
        """What those are, in the plural."""
        return "arms" if self.member is None else f"{self.member.level}s"

    @property
    def own_visits(self) -> list[int]:
        """The columns of ``visits`` whose mean is the outcome."""
        assert self.member is not None and self.visits is not None
        keys, key = self.member.keys, self.member.key
        return list(range(self.visits.shape[1])) if key == OVERALL else [keys.index(key)]

    @property
    def seen(self) -> Floats:
        """The outcomes that are known, and NaN for the rest."""
        return self.y if self.y_seen is None else self.y_seen

    @property
    def recorded(self) -> Floats:
        """The covariates, with every gap that the data had."""
        return self.X if self.drawn is None else np.where(self.drawn, np.nan, self.X)

    @property
    def extrapolates(self) -> tuple[int, ...]:
        """The codes of the arms in which the user wants effects even for those who are never in them."""
        if self.target is None:
            return 0, 1
        return {"all": (0, 1), "treated": (0,), "control": (1,)}.get(self.target, ()) * self.is_named

    @property
    def row_weights(self) -> Floats:
        """The sampling weights, or ones."""
        return row_weights(self.n, self.sampling.weights)

    @property
    def n(self) -> int:
        """The number of rows used."""
        return len(self.y)

    @property
    def n_people(self) -> int:
        """The number of people whose rows those are."""
        return self.n if self.sampling.person is None else int(self.sampling.person.max()) + 1

    @property
    def categorical(self) -> NDArray[np.bool_]:
        """Which columns of ``X`` are unordered factors."""
        return np.array([c.levels is not None and not c.ordered for c in self.names.columns], dtype=bool)

    @property
    def modifiers(self) -> tuple[Floats, Mask]:
        """The modifiers' columns of ``X``, and which of those are unordered factors."""
        return self.X[:, : self.names.n_modifiers], self.categorical[: self.names.n_modifiers]

    @property
    def stratum_codes(self) -> Codes:
        """Each row's stratum. Without strata, all are in one."""
        return np.zeros(self.n, int) if self.sampling.strata is None else self.sampling.strata

    @cached_property
    def matched_sets(self) -> MatchedSets | None:
        """The sets in which cases were matched with controls, if they were. The data then hold no risks."""
        return find_matched_sets(self)

    @property
    def ranges(self) -> Ranges:
        """Those of the modifiers."""
        columns = self.names.columns[: self.names.n_modifiers]
        return Ranges.of(self.X[:, : len(columns)], np.array([c.levels is not None for c in columns]))

    def as_stored(self, levels: Sequence[str]) -> list[Any]:
        """Return levels of the treatment as the data has them: numbers, booleans or text."""
        return self.names.as_stored(levels)

    def noting(self, note: str) -> Study:
        """Return the study with one more note."""
        return replace(self, provenance=replace(self.provenance, notes=(*self.notes, note)))

    def part(self, rows: Mask, reason: str) -> Study:
        """Return some rows as a study. The others are left out for a `reason`."""
        outcome, known = self.design.outcome, self.provenance
        arrays: dict[str, Any] = {
            name: values[rows]
            for name, values in vars(self.sampling).items()
            if isinstance(values, np.ndarray)
        }
        arrays |= {name: joint_codes(values) for name, values in arrays.items() if values.dtype.kind == "i"}
        if "weights" in arrays:
            arrays["weights"] /= arrays["weights"].mean()
        if outcome.arrays:
            outcome = replace(outcome, **{name: values[rows] for name, values in outcome.arrays.items()})  # type: ignore[type-var]
        left_out = known.left_out | {reason: known.left_out.get(reason, 0) + int(np.sum(~rows))}
        own: dict[str, Any] = {name: v[rows] for name, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(
            self,
            **own,
            design=replace(self.design, outcome=outcome),
            sampling=replace(self.sampling, **arrays),
            provenance=replace(known, index=known.index[rows], left_out=left_out),
        )

    def label(self, name: str) -> str:
        """Return the display name of a column or term: its label, or else the name itself."""
        return self.labels.get(name, name)

    def is_unnamed_group(self, term: str) -> bool:
        """Say whether a term is a group that is known only by its members."""
        return term in self.names.groups and term == group_name(self.names.groups[term])

    def columns_of(self, variables: Iterable[str]) -> Columns:
        """Return the columns that are dropped with these variables."""
        return tuple(sorted({column for variable in variables for column in self.variables[variable]}))

    @property
    def tested_columns(self) -> list[Columns]:
        """The columns of every term, and of every variable on its own."""
        terms = [*self.terms.values(), *((variable,) for variable in self.variables)]
        return list(dict.fromkeys(map(self.columns_of, terms)))

    def features(self, X: Floats) -> Iterator[Feature]:
        """Yield each numeric covariate, and an indicator of each level of each factor, from ``X`` or
        ``recorded``.
        """
        for column, values in zip(self.names.columns, X.T, strict=True):
            if column.levels is None:
                yield Feature(column.name, "", values)
            for code, level in enumerate(column.levels or ()):
                yield Feature(column.name, level, np.where(np.isnan(values), np.nan, values == code))
