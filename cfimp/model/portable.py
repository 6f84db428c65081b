"""The result of `Fit.model`: the fitted effect, without the study's rows."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.base.atomic import write_atomically
from cfimp.base.errors import CfimpError
from cfimp.base.keywords import checks_keywords, takes_also
from cfimp.base.names import listing
from cfimp.base.pickled import Pickled
from cfimp.base.process import warn_user
from cfimp.effects.portable import Portable
from cfimp.effects.uncertainty import critical_value, exponentiated, interval_columns
from cfimp.files.read import as_frame
from cfimp.forest import Runner
from cfimp.learn.attribution import shapley_values
from cfimp.learn.covariates import EXTRAPOLATION
from cfimp.model.second_study import DESIGN, OF_THE_MODEL, OFTEN_OUTSIDE, validated_in
from cfimp.model.validation import Validation
from cfimp.storage.models import model_bytes
from cfimp.study.new_rows import encode_rows
from cfimp.study.values import rows_phrase

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHUNK_ROWS = 2**15  # predicted at once, on each thread
BASELINE = "baseline"


class Model(Pickled):
    """A fitted effect that holds no row of its study. Make one with `Fit.model`, or `cfimp.load`.

    With several arms, each table has the outer index level ``arm``.

    Attributes
    ----------
    formula, variables
        The outcome, the treatment and each modifier; and the modifiers' names.
    n, scale, horizon
        The number of rows that it was fitted on; and as in `cfimp.fit`.
    reference, arms
        The control or the reference, and the arms that are compared with it. A dose has None, and no arms.
    departure : float
        How far its effects are from the fit's, as a share of their standard deviation.

    Examples
    --------
    >>> model = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200).model()
    >>> model.formula, model.departure < 0.1
    ('y ~ w | x1 + x2', True)
    """

    def __init__(
        self, portable: Portable, runner: Runner | None = None, context: Mapping[str, Any] | None = None
    ) -> None:
        self._portable, self._runner, self._context = portable, runner or Runner(), dict(context or {})
        names, asked = portable.names, portable.asked
        self.formula, self.variables, self.n = names.formula, list(names.variables), portable.fingerprint.rows
        self.scale, self.horizon = asked.scale, asked.horizon
        self.reference, *self.arms = names.as_stored(asked.levels) or [None]
        self.departure = max(comparison.departure for comparison in portable.comparisons)

    def __repr__(self) -> str:
        return f"<cfimp.Model: {self.formula!r}, from {self.n:,} rows>"

    @checks_keywords
    def predict(
        self, data: Any, *, level: float = 0.95, context: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Return each row's effect, as `Fit.predict` does, but at once.

        Parameters
        ----------
        data, level, context
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            The columns of `Fit.predict`; and ``outside_range``, which is true if a modifier has a value
            beyond those of the study, an unseen level, or a gap where the study had none.

        Warns
        -----
        UserWarning
            If rows are often outside that range, or far outside it.

        Examples
        --------
        >>> model = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200).model()
        >>> new = cfimp.datasets.simulate(2, n=2).assign(x2=[-2, 2])
        >>> model.predict(new)["estimate"].is_monotonic_increasing
        True
        """
        critical_value(level)
        portable, (X, outside, index) = self._portable, self._encoded(data, context)
        chunks = self._runner.here(portable.predict, np.array_split(X, len(X) // CHUNK_ROWS + 1))
        tables = []
        for value, error, *means in map(np.hstack, zip(*chunks, strict=True)):
            table = pd.DataFrame(interval_columns(value, error, portable.limits.degrees, level), index)
            table = exponentiated(table) if portable.logged else table
            further = dict(zip(("mean_treated", "mean_control"), means, strict=False))
            tables.append(table.assign(**further, outside_range=outside))
        return self._stacked(tables)

    @checks_keywords
    def explain(self, data: Any, *, context: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Return what each modifier adds to each row's predicted effect: its exact Shapley value.

        That says what the model does, and not what causes the response.

        Parameters
        ----------
        data, context
            As in `Fit.predict`.

        Returns
        -------
        pandas.DataFrame
            A column for each modifier, and ``baseline``: the mean prediction if each modifier took the
            study's values at random. They add up to the estimate, or on the ratio scale to its logarithm.

        Examples
        --------
        >>> model = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200).model()
        >>> parts = model.explain(cfimp.datasets.simulate(2, n=1).assign(x2=2))
        >>> list(parts.columns), parts.idxmax(axis=1).item()
        (['x1', 'x2', 'baseline'], 'x2')
        """
        portable, (X, _, index), tables = self._portable, self._encoded(data, context), []
        largest, owners = (
            portable.limits.largest,
            np.array([column.variable for column in portable.names.columns]),
        )
        for comparison in portable.comparisons:
            mean, values = shapley_values(comparison.effect, portable.encoding, portable.background, X)
            # An effect beyond what is possible was held at that limit, and its parts shrink with it.
            whole = values.sum(axis=1)
            beyond = np.abs(mean + whole) > largest
            values[beyond] *= ((np.sign(whole[beyond]) * largest - mean) / whole[beyond])[:, None]
            parts = {
                f"`{name}`" if name == BASELINE else name: values[:, owners == name].sum(axis=1)
                for name in self.variables
            }
            tables.append(pd.DataFrame(parts | {BASELINE: np.full(len(X), mean)}, index))
        return self._stacked(tables)

    @checks_keywords
    def plot(self, data: Any, *, context: Mapping[str, Any] | None = None) -> Figure:
        """Draw why one person's effect differs from the average, as steps from ``baseline`` to the estimate.

        Parameters
        ----------
        data, context
            As in `explain`, with one row.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which pyplot does not hold. It has a panel for each arm.

        Examples
        --------
        >>> model = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200).model()
        >>> model.plot(cfimp.datasets.simulate(2, n=1)).savefig("why.png")
        """
        from cfimp.report.explanation import explanation  # loads Matplotlib

        if len(frame := as_frame(data)) != 1:
            raise CfimpError(
                f"plot() explains one person, but the data has {len(frame):,} rows. Give one, as in data[:1]."
            )
        parts, person = self.explain(frame, context=context), self._encoded(frame, context, warn=False)[0]
        return explanation(self._portable, parts.to_numpy(), person[0])

    @takes_also(*DESIGN, *OF_THE_MODEL)
    def validate(self, data: Any, *, adjust: str | Sequence[str] | None = None, **design: Any) -> Validation:
        """Test the model's predictions in another study.

        Parameters
        ----------
        data
            That study, as `cfimp.fit` takes it, with the columns of the model's `formula`.
        adjust
            The covariates to adjust for beyond the modifiers, as a list of names or a sum. By default, the
            first study's adjust-only ones.
        **design
            The keywords of `cfimp.fit` that describe this study, such as ``propensity``, ``cluster``,
            ``weights`` or ``subset``. None carries over from the first. ``contrast`` says which of its
            levels stand for the model's two arms.

        Returns
        -------
        Validation

        Examples
        --------
        >>> model = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(1, n=1000), trees=200).model()
        >>> model.validate(cfimp.datasets.simulate(1, n=1000, seed=1), trees=200).confirmed
        True
        """
        design = {"context": self._context, "threads": self._runner.threads} | design
        return Validation(validated_in(self._portable, data, adjust, design))

    @checks_keywords
    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the model to a file for `cfimp.load`. It holds no code, and no row of the study.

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
        >>> model = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200).model()
        >>> cfimp.load(model.save("model.cfimp"))
        <cfimp.Model: 'y ~ w | x1 + x2', from 1,000 rows>
        """
        return write_atomically(path, model_bytes(self._portable, str(path)))

    def _encoded(
        self, data: Any, context: Mapping[str, Any] | None, warn: bool = True
    ) -> tuple[Floats, np.ndarray, pd.Index]:
        """Return the modifiers of some rows, whether each row is outside the range seen, and their labels."""
        frame, names, ranges = as_frame(data), self._portable.names, self._portable.ranges
        X, unseen = encode_rows(
            names, ranges.complete, frame, self._context if context is None else context, warn
        )
        outside = ranges.outside(X)
        beyond = outside & ~np.isnan(X)  # gaps and levels have had their own warnings
        rows = beyond.sum(axis=1) > 0
        is_far = (ranges.outside(X[rows], EXTRAPOLATION) & beyond[rows]).any()
        if warn and (is_far or rows.sum() > OFTEN_OUTSIDE * len(X)):
            columns = [c.name for c, seen in zip(names.columns, beyond.sum(axis=0), strict=True) if seen]
            warn_user(
                f"The values of {listing(columns)} are outside the range of the model's study in "
                f"{rows_phrase(frame.index, rows)}, so those effects are extrapolated. Check their units."
            )
        return X, outside.any(axis=1) | unseen, frame.index

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, keys=self.arms, names=["arm"]) if self._portable.asked.by_arm else tables[0]
