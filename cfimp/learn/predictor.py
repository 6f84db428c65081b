"""What any learner, or any weighted sum of learners, has fitted: plain arrays that need no library."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Columns, Floats
from cfimp.learn.boosting import Trees
from cfimp.learn.covariates import Inputs
from cfimp.learn.terms import Terms


class Predictor(NamedTuple):
    """The sum of some ``terms`` and some ``trees``."""

    terms: Terms
    trees: Trees

    @classmethod
    def mix(cls, parts: Iterable[tuple[float, "Predictor"]], constant: float = 0.0) -> "Predictor":
        """Return a constant plus multiples of predictors."""
        used = [(1.0, cls(Terms.constant(constant), Trees.none())), *(part for part in parts if part[0])]
        return cls(
            Terms(
                np.concatenate([part.terms.factors for _, part in used]),
                np.concatenate([weight * part.terms.coefficients for weight, part in used]),
                np.concatenate([part.terms.limits for _, part in used]),
            ),
            Trees(
                np.concatenate([part.trees.splits for _, part in used]),
                np.concatenate([weight * part.trees.values for weight, part in used]),
            ),
        )

    def predict(self, inputs: Inputs) -> Floats:
        """Evaluate the sum."""
        return self.terms.predict(inputs.columns) + self.trees.predict(inputs.codes)

    def touching(self, columns: Columns) -> "Predictor":
        """Return the terms and the trees that read any of these columns."""
        return Predictor(self.terms.touching(columns), self.trees.touching(columns))
