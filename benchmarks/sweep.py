"""Fit studies drawn at random from all designs, and count the wrong answers and the needless stops.

python benchmarks/sweep.py --data DIR
"""

from contextlib import suppress
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from runs import parser_for, run
from studies import CLUSTERS, FACTORS, Simulated, draw_levels, simulate
from tables import print_table, share

import cfimp
from cfimp.columns.doubts import Doubtful
from cfimp.text.contrast import Contrast
from cfimp.text.wording import Wording

#: Warnings that say nothing against the average effect or the verdict.
ABOUT_THE_RANKING = {
    "no_heterogeneity",
    "correlated_inputs",
    "dummy_columns",
    "forest_noise",
    "scale_matters",
}


#: The studies that a pair of levels needs to be judged, and the events that are ample.
PAIR_STUDIES, AMPLE_EVENTS = 40, 100


def false_claims(fit: cfimp.Fit, study: Simulated, detected: bool) -> dict[str, bool]:
    """Check what page one says of variation against the truth."""
    contrast = Contrast(fit, Wording(fit.study))
    weights, effects = fit.scores.sampling_weights * study.tilt[fit.target], study.effects
    claims = {
        "variation": detected and not study.modifiers,
        "finding": any(not set(names) & set(study.modifiers) for names in contrast.findings["variables"]),
    }
    if contrast.by_risk:  # under a constant ratio under 1, the difference falls as the risk rises
        differences = -study.untreated if fit.scale == "ratio" else effects * bool(study.modifiers)
        first, *_, last = contrast.baseline_risk("difference")["estimate"]
        claims["risk"] = (last - first) * np.cov(differences, study.untreated, aweights=weights)[0, 1] <= 0
    if contrast.quoted and (places := contrast.quoted.extremes(contrast.words)):
        groups = fit._divide([name := contrast.quoted.request[0][0]], 4)[0].groups
        rows = [np.reshape(group.rows, (-1, fit.n)).mean(axis=0) * weights for group in groups]
        table = fit.subgroups([name]).assign(truth=[effects @ own / (own.sum() or np.nan) for own in rows])
        ends = table.iloc[places].sort_values("shrunk")
        truth = np.exp(ends["truth"]) if fit.scale == "ratio" else ends["truth"]
        claims["direction"] = truth.iloc[0] >= truth.iloc[1]
        claims["subgroup"] = not truth.between(ends["shrunk_low"], ends["shrunk_high"]).all()
    if contrast.modifiers:  # one arm is better for everyone, so no rule can beat it
        with suppress(cfimp.CfimpError):
            claims["rule"] = fit.policy().recommended
    return {name: bool(is_false) for name, is_false in claims.items()}


def measure(seed: int, folder: Path, trees: int) -> dict[str, Any]:
    """Fit one study."""
    levels = draw_levels(seed)
    study, question = simulate(levels, seed, folder), levels["question"]
    data = study.data[: len(study.effects)]
    record = levels | {"event count": study.events}
    record["ample"] = bool(
        levels["n"] >= 1000
        and levels["overlap"] == "full"
        and min(*np.bincount(data.w, minlength=2), study.events) >= 100
        and (levels["clusters"] == "none" or (levels["clusters"] == "equal" and CLUSTERS["equal"] >= 40))
    )
    try:
        fit = cfimp.fit(
            study.formula,
            study.data,
            trees=trees,
            seed=seed,
            threads=1,
            progress=False,
            benefit="higher",
            **study.options,
        )
        detected, caveats = fit.heterogeneity_detected, fit.caveats
        member = {"outcomes": "last", "visits": 2}.get(levels["family"], 1)
        fit = fit if isinstance(fit, cfimp.Fit) else fit[member]
        claims, terms = false_claims(fit, study, detected), fit.importance(by="variable")["p_adjusted"]
        average = fit.ate().loc["ratio" if question == "ratio" else fit.target]
    except cfimp.CfimpError as error:
        return record | {"refused": str(error), "doubted": isinstance(error, Doubtful)}
    if np.isnan(average["conf_low"]):
        return record | {"refused": "no number", "doubted": False}
    # Averages leave out the strata with one treatment, and say so.
    described, sampled = (
        np.average(study.effects, weights=weights * study.tilt[fit.target])
        for weights in (fit.scores.sampling_weights, fit.study.row_weights)
    )
    truth = study.average[fit.target] + described - sampled
    z = (average["estimate"] - truth) / average["std_error"]
    if question == "ratio":
        z, truth = (
            (np.log(average["estimate"]) - truth) * average["estimate"] / average["std_error"],
            np.exp(truth),
        )
    return record | {
        "covered": bool(average["conf_low"] <= truth <= average["conf_high"]),
        "z": z,
        "detected": detected,
        "false claims": [name for name, is_false in claims.items() if is_false],
        "null term": bool((terms.drop(study.modifiers, errors="ignore") < 0.05).any()),
        "disagreement": max((c.level for c in caveats if c.code == "disagreement"), default=""),
        "warnings": sorted({caveat.code for caveat in caveats if caveat.level == "warning"}),
    }


def report(records: pd.DataFrame) -> None:
    """Print coverage and the verdict's size by level, and how often ample studies are warned.

    The studies differ in scale, so the error over the spread is one over the root mean square of their z.
    """
    fitted = records[records["covered"].notna()]
    fitted = fitted.assign(warned=[bool(set(codes) - ABOUT_THE_RANKING) for codes in fitted["warnings"]])

    def row(factor: str, level: Any, part: pd.DataFrame) -> dict[str, Any]:
        z = part["z"][part["event count"] >= AMPLE_EVENTS]
        return {
            "Factor": factor,
            "Level": f"{level:g}" if isinstance(level, float) else level,
            "Covered": share(part["covered"]),
            "Error over spread": f"{np.mean(z**2) ** -0.5:.2f} ({len(z)})" if len(z) else "-",
            "Constant effect rejected": share(part["detected"][part["effect"] == "constant"]),
            "A false claim": share(part["false claims"].map(bool)),
            "A null term passes Holm": share(part["null term"]),
        }

    rows = [row(name, level, fitted[fitted[name] == level]) for name in FACTORS for level in FACTORS[name]]
    print_table([row("**All**", "", fitted), *rows])
    numeric = fitted.astype({"covered": float})
    cells = {
        pair: numeric.groupby(list(pair))["covered"].agg(["mean", "size"])
        for pair in combinations(FACTORS, 2)
    }
    pairs = [(*cell, pair, key) for pair, table in cells.items() for key, cell in table.iterrows()]
    pairs = sorted((cell for cell in pairs if cell[1] >= PAIR_STUDIES), key=lambda cell: cell[0])
    print(f"The lowest coverage, of {len(pairs)} pairs of levels:")
    for mean, size, pair, key in pairs[:8]:
        print(f"  {mean:.1%} of {size:.0f}: {dict(zip(pair, key, strict=True))}")
    print("False claims:", fitted["false claims"].explode().value_counts().to_dict())
    print(f"Gave no number: {len(records) - len(fitted)} of {len(records)}")
    print(f"Stopped for a doubt: {share(records['doubted'].eq(True))}")
    for label, covered in (("holds", True), ("misses", False)):
        levels = fitted["disagreement"][fitted["covered"] == covered]
        warned, noted = share(levels == "warning"), share(levels == "note")
        print(
            f"Where the interval {label} the truth, disagreement is a warning in {warned}; a note in {noted}"
        )
    ample = fitted[fitted["ample"]]
    refused = np.ones(records["ample"].sum() - len(ample))
    print(f"Ample studies with a warning or an error: {share(np.r_[ample['warned'], refused])}")
    print(ample["warnings"].explode().value_counts().drop(ABOUT_THE_RANKING, errors="ignore").to_dict())


def main() -> None:
    """Run the studies that are missing from the results, then report."""
    parser = parser_for("sweep", __doc__, data=True)
    parser.add_argument("--studies", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first study's seed")
    parser.add_argument("--trees", type=int, default=200)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.studies)
    tasks = [{"seed": seed, "trees": arguments.trees} for seed in seeds]
    report(run(partial(measure, folder=arguments.data), tasks, arguments))


if __name__ == "__main__":
    main()
