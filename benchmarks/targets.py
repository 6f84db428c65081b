"""Check each target population's intervals and verdict, with and without people who are never treated.

python benchmarks/targets.py

Those with x1 above 0 are likelier to be treated and gain more, by an amount that follows x2. In the others it
follows x3. So x2 is important in the treated, and much less so in the controls.
"""

from functools import cache

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy.special import expit
from tables import print_table, share

import cfimp
from cfimp.study.treatment import TARGETS

ROWS, POPULATION = 2000, 2_000_000
NEVER_TREATED_BELOW = -0.7  # of x4: a quarter of the people


def people(n: int, overlap: str, effect: str, rng: np.random.Generator) -> pd.DataFrame:
    """Draw covariates, with each row's chance of treatment, its effect, and the part of that due to x2."""
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x1", "x2", "x3", "x4"]).assign(
        g=rng.integers(2, size=n)
    )
    likely, never = frame.x1 > 0, (frame.x4 < NEVER_TREATED_BELOW) & (overlap == "absent")
    part = frame.x2 * likely
    tau = 0.5 + 0.7 * likely + 0.3 * frame.g + part + frame.x3 * ~likely - 0.5 * never
    chance = expit(1.7 * np.tanh(1.5 * frame.x1) + 0.4 * frame.g - 0.4) * ~never
    return frame.assign(chance=chance, tau=tau if effect == "varying" else 1.0, part=part)


@cache
def truths(overlap: str, effect: str) -> dict[str, dict[str, float]]:
    """Return, by target, the average effect, that where g is 1, and the importance of x2."""
    frame = people(POPULATION, overlap, effect, np.random.default_rng(0))
    chance, found = frame.chance, {}
    for target, tilt in zip(
        TARGETS, (1 + 0 * chance, chance, 1 - chance, chance * (1 - chance)), strict=True
    ):
        average = np.average(frame.tau, weights=tilt)
        spread = np.average((frame.tau - average) ** 2, weights=tilt)
        found[target] = {
            "average": average,
            "subgroup": np.average(frame.tau, weights=tilt * frame.g),
            "importance": np.average(frame.part**2, weights=tilt) / spread if effect == "varying" else np.nan,
        }
    return found


def measure(design: str, effect: str, seed: int, trees: int) -> Record:
    """Fit one sample, once for each population. Under a constant effect, only the verdict is needed."""
    rng = np.random.default_rng([seed, 1])
    data = people(ROWS, design, effect, rng)
    data["w"] = 1 * (rng.random(ROWS) < data.chance)
    data["y"] = data.x1 + 0.5 * np.abs(data.x4) + 0.5 * data.g + data.w * data.tau + rng.normal(size=ROWS)
    options = {
        "trees": trees,
        "seed": seed,
        "threads": 1,
        "progress": False,
        "inference": effect != "constant",
    }
    record: Record = {}
    for target in TARGETS:
        fit = cfimp.fit("y ~ w | x1 + x2 + x3 + x4 + g", data, target=target, **options)
        record |= {"supported": fit.supported_target, target: {"detected": fit.heterogeneity_detected}}
        if fit.inference:
            rows = {
                "average": fit.ate().loc[target],
                "subgroup": fit.subgroups("g").loc["1"],
                "importance": fit.importance().loc["x2"],
            }
            record[target] |= {name: [row["conf_low"], row["conf_high"]] for name, row in rows.items()}
            record[target]["debiased"] = rows["importance"]["debiased"]
    return record


def main() -> None:
    """Run the samples that are missing from the results, then report."""
    parser = parser_for("targets", __doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--trees", type=int, default=200)
    arguments = parser.parse_args()
    tasks = [
        {"design": overlap, "effect": effect, "seed": seed, "trees": arguments.trees}
        for seed in range(arguments.first, arguments.first + arguments.samples)
        for overlap in ("full", "absent")
        for effect in ("varying", "constant")
    ]
    rows = []
    for overlap, records in run(measure, tasks, arguments).groupby("design", sort=False):
        print(f"Overlap {overlap}, supported:", records["supported"].value_counts().to_dict())
        for target, truth in truths(overlap, "varying").items():
            varying, constant = (
                pd.DataFrame(list(records[target][records["effect"] == e])) for e in ("varying", "constant")
            )
            covered = {
                name: share([low <= value <= high for low, high in varying[name]])
                for name, value in truth.items()
            }
            rows.append(
                {
                    "Overlap": overlap,
                    "Target": target,
                    "Effect": f"{truth['average']:.2f}",
                    "Covered": covered["average"],
                    "Subgroup covered": covered["subgroup"],
                    "Importance of x2": f"{truth['importance']:.2f}",
                    "Mean `debiased`": f"{varying['debiased'].mean():.2f}",
                    "Importance covered": covered["importance"],
                    "Constant effect rejected": share(constant["detected"]),
                }
            )
    print_table(rows)


if __name__ == "__main__":
    main()
