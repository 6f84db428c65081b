"""A fitted effect that holds no row of its study: what a `cfimp.Model` is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.effects.potential_outcomes import arm_means
from cfimp.learn.background import Background
from cfimp.learn.covariates import Encoding
from cfimp.learn.predictor import Predictor
from cfimp.study.fingerprint import Fingerprint
from cfimp.study.links import Link
from cfimp.study.parts import Names
from cfimp.study.ranges import Ranges


class Comparison(NamedTuple):
    """One arm against the reference, or a dose.

    Attributes
    ----------
    title
        What the effect is called, with its unit.
    effect, log_error
        Predict the effect, or the logarithm of a ratio; and the logarithm of its standard error.
    baseline, link, share
        Predict, if there are arms, the mean outcome when that share are treated.
    departure
        The root mean square of the effect's difference from the fit's, as a share of the latter's spread.
    unsupported
        Predicts, if there are any, over a half for people whose effects the study cannot give.
    """

    title: str
    effect: Predictor
    log_error: Predictor
    baseline: Predictor | None
    link: Link
    share: float
    departure: float
    unsupported: Predictor | None = None


@dataclass(frozen=True)
class Asked:
    """What the study asked, so that a second one can be asked the same.

    Attributes
    ----------
    adjust_only
        Its further covariates, as a formula writes them.
    levels
        The reference or the control, and then the other arms; none for a dose.
    by_arm, scale, horizon, benefit
        Whether it was fitted with ``reference``; and see `cfimp.fit`.
    is_risk, factor
        Whether the outcome's mean is a risk, and the factor from an effect to the number that is shown.
    checksum, version
        Those of the study's data, and of the package that made the model.
    spreads
        The standard deviations of the outcome and of the treatment, as powers of 2, which show their units.
    visit, categories
        The visit that the model is of, if any; and those of an ordinal outcome, from the lowest.
    """

    adjust_only: tuple[str, ...]
    levels: tuple[str, ...]
    by_arm: bool
    scale: str
    horizon: float | None
    benefit: str | None
    is_risk: bool
    factor: float
    checksum: str
    version: str
    spreads: tuple[float, float] | None = None
    visit: str | None = None
    categories: tuple[str, ...] = ()


class Limits(NamedTuple):
    """The ``low`` and ``high`` bounds of a mean, the ``largest`` effect, and its ``degrees`` of freedom."""

    low: float
    high: float
    largest: float
    degrees: float


@dataclass(frozen=True, eq=False)
class Portable:
    """The ``comparisons``, and what they share. The formula of ``names`` has each modifier written out."""

    names: Names
    asked: Asked
    encoding: Encoding
    ranges: Ranges
    background: Background
    fingerprint: Fingerprint
    limits: Limits
    comparisons: Sequence[Comparison]

    @property
    def logged(self) -> bool:
        """Whether the effects are logarithms of ratios."""
        return self.asked.scale == "ratio"

    def predict(self, X: Floats) -> list[Floats]:
        """Return, for each comparison, rows of effects, errors, lack of support, and any means."""
        completed, (low, high, largest, _), found = self.background.completed(X), self.limits, []
        inputs = self.encoding(completed.rows)
        for one in self.comparisons:
            effects = one.effect.predict(inputs).clip(-largest, largest)
            lacks = (
                0 * effects
                if one.unsupported is None
                else (one.unsupported.predict(inputs) > 0.5).astype(float)
            )
            error, effect = (
                completed.error(effects, np.exp(one.log_error.predict(inputs))),
                completed.mean(effects),
            )
            rows = [effect, error, completed.mean(lacks)]
            if one.baseline is not None:
                baseline = completed.mean(one.link.mean(one.baseline.predict(inputs)))
                rows += arm_means(baseline, one.share, effect, self.logged, (low, high))
            found.append(np.array(rows))
        return found
