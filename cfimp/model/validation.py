"""The result of `Model.validate` and `Fit.validate`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from cfimp.base.arguments import methods_check_keywords, whole_number
from cfimp.base.errors import CfimpError
from cfimp.base.pickled import Pickled
from cfimp.effects.subgroup_bins import MAX_BINS
from cfimp.results.validated import CONFIRMED, Validated
from cfimp.study.study import Study
from cfimp.text.caveats import Caveat
from cfimp.text.summary import Summary
from cfimp.text.validation import ValidationText

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@methods_check_keywords
class Validation(Pickled):
    """How predicted effects held in people who had no part in them. See `Model.validate` and `Fit.validate`.

    With several arms, each table has the outer index level ``arm``.

    Attributes
    ----------
    n, scale, target
        The number of rows that were tested on, the scale of the effects, and the population described.
    verdict : str
        ``"confirmed"`` if the calibration slope is clearly above 0. Otherwise ``"contradicted"`` if it is
        clearly below 1, or else ``"too small to tell"``. With several arms it allows for their number, and is
        ``"confirmed"`` if any arm's is, and ``"contradicted"`` if all are. It is ``"not tested"`` on the
        model's own rows, or if the model gives everyone the same effect.
    confirmed : bool
        Whether it is the first.

    Examples
    --------
    >>> fit = cfimp.fit("y ~ w | x1 + x3", cfimp.datasets.simulate(1, n=1000), trees=200)
    >>> fit.validate(by="x3 > 0").verdict
    'confirmed'
    """

    def __init__(self, contrasts: Sequence[Validated]) -> None:
        self._contrasts, self._text, study = contrasts, ValidationText(contrasts), contrasts[0].study
        self.n, self.scale, self.target = study.n, study.scale, study.target or "all"
        self.verdict = self._text.verdict
        self.confirmed = self.verdict == CONFIRMED

    def __repr__(self) -> str:
        return f"<cfimp.Validation: {self.verdict}, in {self.n:,} rows>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @cached_property
    def caveats(self) -> list[Caveat]:
        """What limits this test, warnings first."""
        return [caveat for _, caveat in self._text.caveats]

    def calibration(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return how far the predictions are right on average, and in their differences.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``measure``, with two-sided tests of 0. ``mean`` is the observed average effect less
            the predicted. ``slope`` is 1 if the predicted differences are the right size, and 0 if they are
            noise. ``rate`` is the area under the targeting curve. On the ratio scale, all are of logarithms.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> list(fit.validate(by="x1 > 0").calibration().index)
        ['mean', 'slope', 'rate']
        """
        return self._stacked(lambda contrast: contrast.calibration(level))

    def groups(self, bins: int = 4, *, level: float = 0.95) -> pd.DataFrame:
        """Return the predicted and the observed effect, by quantile group of the prediction.

        Parameters
        ----------
        bins
            The number of groups, from 2 to 100. With `Fit.validate`, rows are ranked within their site.
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            From ``Q1``, the lowest: ``predicted``; and the observed effect and counts, as in `Fit.subgroups`.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x3", cfimp.datasets.simulate(1, n=1000), trees=200)
        >>> fit.validate(by="x3 > 0").groups(2)["estimate"].is_monotonic_increasing
        True
        """
        bins = whole_number("bins", bins, 2, MAX_BINS)
        return self._stacked(lambda contrast: contrast.groups(bins, level))

    def sites(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the predicted and the observed effect in each site of `Fit.validate`.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            The columns of `groups`, by site. The sites of ``cluster`` or ``strata`` are known by number only.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x2", cfimp.datasets.simulate(2, n=1000), trees=200)
        >>> list(fit.validate(by="x1 > 0").sites().index)
        ['False', 'True']
        """
        if self._contrasts[0].sites is None:
            raise CfimpError("This validation is in one other study, so it has no sites. See groups().")
        return self._stacked(lambda contrast: contrast.by_site(level))

    def summary(self) -> Summary:
        """Return the findings in words, with any warnings.

        Returns
        -------
        Summary
            A `str` that shows itself at a prompt and in a notebook.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x3", cfimp.datasets.simulate(1, n=1000), trees=200)
        >>> print(fit.validate(by="x3 > 0").summary())
        Validation: confirmed
        ...
        """
        return self._text.summary()

    def plot(self, bins: int = 4) -> Figure:
        """Return the calibration plot: the observed effect against the predicted, in the `groups`.

        Parameters
        ----------
        bins
            As in `groups`.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, which pyplot does not hold.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x3", cfimp.datasets.simulate(1, n=1000), trees=200)
        >>> fit.validate(by="x3 > 0").plot().savefig("calibration.png")
        """
        from cfimp.report.sections.validation import plot  # loads Matplotlib

        return plot(self._text, whole_number("bins", bins, 2, MAX_BINS))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        authors: str | Sequence[str] | None = None,
        page_size: str = "A4",
        participants: str | None = None,
    ) -> Path:
        """Write a short report. `Fit.report` can have it as a section instead.

        Parameters
        ----------
        path, title, authors, page_size, participants
            As in `Fit.report`.

        Returns
        -------
        pathlib.Path
            The file written.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | x1 + x3", cfimp.datasets.simulate(1, n=1000), trees=200)
        >>> fit.validate(by="x3 > 0").report("validation.html").name
        'validation.html'
        """
        from cfimp.report.render import write_validation

        return write_validation(
            ValidationText(self._contrasts, participants), path, title, authors, page_size
        )

    def _stacked(self, table: Callable[[Validated], pd.DataFrame]) -> pd.DataFrame:
        study, tables = self._contrasts[0].study, list(map(table, self._contrasts))
        if not study.design.treatment.levels:
            return tables[0]
        arms = study.as_stored(
            [contrast.study.design.treatment.arms[0].level for contrast in self._contrasts]
        )
        return pd.concat(tables, keys=arms, names=["arm"])


def own_validation(validation: object, study: Study) -> Sequence[Validated] | None:
    """Return the argument ``validation`` of a study's report, if it is a test of that study's model."""
    if validation is None:
        return None
    if not isinstance(validation, Validation):
        raise CfimpError(f"validation must be a result of validate(), not {type(validation).__name__}.")
    first = validation._contrasts[0]
    if (first.origin, first.study.scale) != (study.provenance.checksum, study.scale):
        raise CfimpError("This validation is of another fit's model. Write it with its own report() instead.")
    return validation._contrasts
