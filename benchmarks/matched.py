"""Cases matched with controls: how often an odds ratio is taken to vary, when it does and when it does not.

python benchmarks/matched.py
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from runs import parser_for, run
from scipy.special import expit
from tables import print_table, share

import cfimp

FORMULA = "y ~ w | age + x1 + x2 + x3"
POOL = 60  # people of the same age, among whom a set's case arises
MODIFICATION = 0.5


class Design(NamedTuple):
    """Some ``sets`` of one case and its ``controls``, who share an age.

    The other fields are log odds ratios: of the exposure, of x1 as a ``risk`` factor, of x1 and of age on the
    exposure, and of x1 squared. The exposure's own rises by `MODIFICATION` with any ``modifier``.
    """

    sets: int = 400
    controls: int = 2
    effect: float = 1.2
    risk: float = 0.0
    confounding: float = 0.0
    exposure_by_age: float = 0.0
    bend: float = 0.0
    modifier: str | None = None


DESIGNS = {
    "No other risk factor": Design(),
    "A strong risk factor, in pairs": Design(controls=1, risk=1),
    "A strong risk factor": Design(risk=1),
    "The same, four controls": Design(controls=4, risk=1),
    "The same, 80 sets, and it confounds": Design(sets=80, effect=1.8, risk=1, confounding=-1),
    "A risk factor that bends and confounds": Design(risk=0.5, bend=0.3, confounding=0.7),
    "Exposure rises with the matched age": Design(controls=4, exposure_by_age=1.5),
    "x2 modifies the odds ratio": Design(risk=1, modifier="x2"),
    "Age modifies the odds ratio": Design(risk=1, modifier="age"),
}


def draw(design: Design, rng: np.random.Generator) -> pd.DataFrame:
    """Draw each set's case from its pool in proportion to the odds, and its controls from the rest."""
    age = np.repeat(rng.normal(size=(design.sets, 1)), POOL, axis=1)
    x1, x2, x3 = rng.normal(size=(3, *age.shape)).clip(-3, 3)
    w = rng.binomial(1, expit(design.confounding * x1 + design.exposure_by_age * age - 0.7))
    columns = {"age": age, "x1": x1, "x2": x2, "x3": x3, "w": w}
    ratio = design.effect + MODIFICATION * (columns[design.modifier] if design.modifier else 0)
    case = np.argmax(design.risk * x1 + design.bend * x1**2 + ratio * w + rng.gumbel(size=age.shape), axis=1)
    places = (case[:, None] + np.arange(design.controls + 1)) % POOL
    data = pd.DataFrame({name: np.take_along_axis(v, places, 1).ravel() for name, v in columns.items()})
    sets, place = np.divmod(data.index.to_numpy(), design.controls + 1)
    return data.assign(set=sets, y=1 * (place == 0))


def _measure(name: str, seed: int) -> dict[str, Any]:
    data = draw(DESIGNS[name], np.random.default_rng([seed, list(DESIGNS).index(name)]))
    fit = cfimp.fit(FORMULA, data, strata="set", trees=200, seed=seed, threads=1, progress=False)
    rejected = fit.importance().p_value < 0.05
    is_modifier = rejected.index == DESIGNS[name].modifier
    return {
        "detected": fit.heterogeneity_detected,
        "found": rejected[is_modifier].tolist(),
        "null": rejected[~is_modifier].tolist(),
    }


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("matched", __doc__)
    parser.add_argument("--samples", type=int, default=100)
    arguments = parser.parse_args()
    tasks = [{"name": name, "seed": seed} for seed in range(arguments.samples) for name in DESIGNS]
    print_table(
        [
            {
                "Design": name,
                "Variation found": share(part.detected),
                "Modifier's test rejects": share(part.found.sum()),
                "Null terms rejected": share(part.null.sum()),
            }
            for name, part in run(_measure, tasks, arguments).groupby("name", sort=False)
        ]
    )


if __name__ == "__main__":
    main()
