"""Fit studies drawn at random from all designs, and count the wrong answers that come with no warning.

python benchmarks/sweep.py --data DIR
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from runs import parser_for, run
from studies import CLUSTERS, FACTORS, draw_levels, simulate
from tables import print_table, share

import cfimp

#: Warnings that say nothing against the average effect or the verdict. Any other excuses a study.
ABOUT_THE_RANKING = {
    "no_heterogeneity",
    "correlated_inputs",
    "dummy_columns",
    "forest_noise",
    "scale_matters",
}


def measure(seed: int, folder: Path, trees: int, question: str) -> dict[str, Any]:
    """Fit one study."""
    levels = draw_levels(seed)
    if question == "ratio":  # only then is the ratio of the arms' means known; and only a risk's is constant
        levels |= {
            "effect": "constant",
            "outcome": {"rmst": "risk"}.get(levels["outcome"], levels["outcome"]),
        }
    study = simulate(levels, seed, folder, question)
    data = study.data
    record = dict(levels)
    record["ample"] = bool(
        len(data) >= 1000
        and levels["overlap"] == "full"
        and min(*np.bincount(data.w, minlength=2), study.events) >= 100
        and (levels["clusters"] == "none" or (levels["clusters"] == "equal" and CLUSTERS["equal"] >= 40))
    )
    try:
        fit = cfimp.fit(
            study.formula, data, trees=trees, seed=seed, threads=1, progress=False, **study.options
        )
        detected, caveats = fit.heterogeneity_detected, fit.caveats
        fit = fit[1] if question == "arms" else fit
        average = fit.ate().loc["ratio" if question == "ratio" else fit.target]
    except cfimp.CfimpError as error:
        return record | {"refused": str(error)}
    # Averages leave out the strata with one treatment, and say so.
    described = np.average(study.effects, weights=fit.scores.sampling_weights * study.tilt)
    truth = study.average + described - np.average(study.effects, weights=fit.study.sampling.weights)
    truth = np.exp(truth) if question == "ratio" else truth
    return record | {
        "covered": bool(average["conf_low"] <= truth <= average["conf_high"]),
        "z": (average["estimate"] - truth) / average["std_error"],
        "detected": detected,
        "warnings": sorted({caveat.code for caveat in caveats if caveat.level == "warning"}),
    }


def report(records: pd.DataFrame) -> None:
    """Print coverage and the verdict's size by level, and how often ample studies are warned."""
    fitted = records[records["covered"].notna()]
    fitted = fitted.assign(warned=[bool(set(codes) - ABOUT_THE_RANKING) for codes in fitted["warnings"]])

    def row(factor: str, level: Any, part: pd.DataFrame) -> dict[str, Any]:
        clear = part[~part["warned"]]
        return {
            "Factor": factor,
            "Level": f"{level:g}" if isinstance(level, float) else level,
            "Covered, no warning": share(clear["covered"]),
            "Covered, all": share(part["covered"]),
            "Constant effect rejected, no warning": share(clear["detected"][clear["effect"] == "constant"]),
            "Constant effect rejected, all": share(part["detected"][part["effect"] == "constant"]),
        }

    rows = [row(name, level, fitted[fitted[name] == level]) for name in FACTORS for level in FACTORS[name]]
    print_table([row("**All**", "", fitted), *rows])
    print(f"Refused with an error: {len(records) - len(fitted)} of {len(records)}")
    ample = fitted[fitted["ample"]]
    refused = np.ones(records["ample"].sum() - len(ample))
    print(f"Ample studies with a warning or an error: {share(np.r_[ample['warned'], refused])}")
    print(ample["warnings"].explode().value_counts().drop(ABOUT_THE_RANKING, errors="ignore").to_dict())


def main() -> None:
    """Run the studies that are missing from the results, then report."""
    parser = parser_for("sweep", __doc__, data=True)
    parser.add_argument("--studies", type=int, default=3000)
    parser.add_argument("--first", type=int, default=0, help="the first study's seed")
    parser.add_argument("--trees", type=int, default=400)
    parser.add_argument("--question", choices=["difference", "ratio", "arms"], default="difference")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.studies)
    tasks = [{"seed": seed, "trees": arguments.trees, "question": arguments.question} for seed in seeds]
    report(run(partial(measure, folder=arguments.data), tasks, arguments))


if __name__ == "__main__":
    main()
