"""The result of `Fit.model`: the fitted effect, without the study's rows."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cfimp.base.arguments import checks_keywords, takes_also
from cfimp.base.arrays import Floats
from cfimp.base.atomic import write_atomically
from cfimp.base.errors import CfimpError
from cfimp.base.pickled import Pickled
from cfimp.effects.estimates import critical_value, interval_columns
from cfimp.effects.portable import Portable
from cfimp.files.read import as_frame
from cfimp.forest import Runner
from cfimp.learn.attribution import shapley_values
from cfimp.model.prediction import row_table, without_unsupported
from cfimp.model.second_study import DESIGN, OF_THE_MODEL, validated_in
from cfimp.model.validation import Validation
from cfimp.storage.models import model_bytes
from cfimp.study.new_rows import encode_rows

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
            beyond about those of the study, a level that under ten of its people had, or a gap where the
            study had none.

        Examples
        --------
        >>> model = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200).model()
        >>> new = cfimp.datasets.simulate(2, n=2).assign(x2=[-2, 2])
        >>> model.predict(new)["estimate"].is_monotonic_increasing
        True
        """
        critical_value(level)
        portable, (X, index) = self._portable, self._encoded(data, context)
        chunks = self._runner.here(portable.predict, np.array_split(X, len(X) // CHUNK_ROWS + 1))
        tables, outside = [], portable.ranges.outside(X).any(axis=1)
        far = portable.ranges.is_far(X)
        for value, error, lacks, *means in map(np.hstack, zip(*chunks, strict=True)):
            table = pd.DataFrame(interval_columns(value, error, portable.limits.degrees, level), index)
            table = row_table(table, portable.logged, portable.limits.largest)
            further = dict(zip(("mean_treated", "mean_control"), means, strict=False))
            table = table.assign(**further, outside_range=outside, supported=lacks <= 0.5)
            tables.append(without_unsupported(table, far, portable.names))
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
        portable, (X, index), tables = self._portable, self._encoded(data, context), []
        completed, far = portable.background.completed(X), portable.ranges.is_far(X).any(axis=1)
        largest, owners = (
            portable.limits.largest,
            np.array([column.variable for column in portable.names.columns]),
        )
        for comparison, (_, _, lacks, *_) in zip(portable.comparisons, portable.predict(X), strict=True):
            mean, values = shapley_values(
                comparison.effect, portable.encoding, portable.background, completed.rows
            )
            # An effect beyond what is possible was held at that limit, and its parts shrink with it.
            whole = values.sum(axis=1)
            beyond = np.abs(mean + whole) > largest
            values[beyond] *= ((np.sign(whole[beyond]) * largest - mean) / whole[beyond])[:, None]
            parts = {
                f"`{name}`" if name == BASELINE else name: completed.mean(
                    values[:, owners == name].sum(axis=1)
                )
                for name in self.variables
            }
            tables.append(pd.DataFrame(parts | {BASELINE: np.full(len(X), mean)}, index))
            tables[-1].loc[far | (lacks > 0.5)] = np.nan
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
        if parts.isna().any(axis=None):
            raise CfimpError(
                "The study has nobody like this person to compare, so there is no effect to explain."
            )
        return explanation(self._portable, parts.to_numpy(), np.where(np.isinf(person[0]), np.nan, person[0]))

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
            levels stand for the model's two arms. ``same_units=True`` declares that an outcome or a dose with
            a very different spread is in the model's unit.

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
    ) -> tuple[Floats, pd.Index]:
        """Return the modifiers of some rows, and their labels."""
        frame, model, context = as_frame(data), self._portable, self._context if context is None else context
        return encode_rows(model.names, model.ranges.complete, frame, context, warn), frame.index

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, keys=self.arms, names=["arm"]) if self._portable.asked.by_arm else tables[0]
