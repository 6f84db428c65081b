"""What any learner, or any weighted sum of learners, has fitted: plain arrays that need no library."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Codes, Floats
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


class ByColumn:
    """A predictor whose terms and trees are listed by the columns that they read."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._readers: list[dict[int, list[int]]] = [defaultdict(list) for _ in predictor]
        for readers, reads in zip(
            self._readers, (predictor.terms.reads(), predictor.trees.reads()), strict=True
        ):
            for at, columns in enumerate(reads.astype(int).tolist()):
                for j in columns:
                    readers[j].append(at)

    def varied(self, inputs: Inputs, rows: Codes, columns: Sequence[int], references: Codes) -> Floats:
        """Return the part that reads some `columns`, in some `rows`: as they are, and for each reference.

        A reference names, for each of those columns, the row whose value all get.
        """
        term_at, tree_at = (sorted({at for j in columns for at in own.get(j, ())}) for own in self._readers)
        terms = Terms(*(part.take(term_at, axis=0) for part in self._predictor.terms))
        used = sorted({*columns, *terms.factors[..., 0].astype(int).flat})
        terms.factors[..., 0] = np.searchsorted(used, terms.factors[..., 0])
        values = np.empty((len(used), 1 + len(references), len(rows)))
        for own, j in zip(values, used, strict=True):
            own[:] = inputs.columns[j].take(rows)
            if j in columns:
                own[1:] = inputs.columns[j, references[:, columns.index(j)], None]
        total = terms.predict(values.reshape(len(used), -1)).reshape(values.shape[1:])
        if tree_at:
            splits, leaves = self._predictor.trees
            trees, codes = Trees(splits[tree_at], leaves[tree_at]), inputs.codes.take(rows, 0)
            total[0] += trees.predict(codes)
            for own, reference in zip(total[1:], references, strict=True):
                codes[:, columns] = inputs.codes[reference, columns]
                own += trees.predict(codes)
        return total
