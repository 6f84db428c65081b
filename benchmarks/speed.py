"""Time cfimp as a user meets it, beside an earlier release, grf, EconML and pandas.

python benchmarks/speed.py --data DIR --release FOLDER [--only PART ...]

FOLDER holds the release, from: pip install --no-deps --target FOLDER CHECKOUT
R's grf is timed if Rscript is on the path.
Run it on a quiet machine. Those that are compared take turns, and each figure is a median.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import timed
from runs import Record, in_new_process, parser_for, run

FORESTS = {"nhefs": 2000, "welfare": 2000, "acic_spam": 2000, "experiment1": 2000, "experiment3": 2000}
FORESTS |= {"100000x20": 200}  # EconML needs many minutes and gigabytes for more trees there
BOTH, NOW = ("now", "release"), ("now",)
GRF = ("grf",) if shutil.which("Rscript") else ()
KERNEL = dict.fromkeys(["nhefs", "welfare", "acic_spam"], 1000)
ONCE = ("claims", "registry")  # these parts are too long to repeat
#: By part: each kind of work, its data with their numbers of trees (0 for the default), and who does it.
PARTS: dict[str, list[tuple[str, dict[str, int], tuple[str, ...]]]] = {
    "start": [("command", dict.fromkeys(timed.COMMANDS, 0), BOTH)],
    "default": [("default", dict.fromkeys(["500x30", "acic2016", "welfare"], 0), BOTH + GRF)],
    "shapes": [
        ("summarised", dict.fromkeys(["300x2000", "claims20000x300", "levels1000", "100000x20"], 0), BOTH)
    ],
    "regression": [("regression", dict.fromkeys(["nhefs", "acic2016", "welfare"], 0), NOW)],
    "model": [("model", {"welfare": 0}, NOW), ("model", {"100000x20": 0}, NOW)],
    "forests": [
        ("forest", FORESTS, NOW),
        ("importances", FORESTS, NOW),
        ("forest", FORESTS, ("EconML", *GRF)),
    ],
    "kernel": [("importances", KERNEL, BOTH), ("forest", KERNEL, BOTH + GRF)],
    "csv": [("csv", dict.fromkeys(timed.CSV_FILES, 0), (*BOTH, "pandas"))],
    "large": [("default", {"100000x20": 0}, ("now", "dask"))],
    "scaling": [("watched", dict.fromkeys(["10000x20", "100000x20", "2000x500"], 0), NOW)],
    "designs": [("censored", {"2000x5": 0, "50000x5": 0}, NOW), ("rule", {"100000x20": 0}, NOW)],
    "million": [("watched", {"1000000x20": 0}, NOW)],
    "claims": [("watched", {"claims200000x300": 0}, NOW)],
    "registry": [("registry", {"5000000x20": 0}, NOW)],
}


def tasks_of(part: str, repeats: int) -> Iterator[Record]:
    for work, sets, rivals in PARTS[part]:
        for name, trees in sets.items():
            brief = work == "forest" and rivals == NOW  # a few runs of these are mostly noise
            for repeat in range(1 if part in ONCE else repeats * (3 if brief else 1)):
                for who in rivals:
                    yield {"work": work, "name": name, "who": who, "repeat": repeat} | (
                        {"trees": trees} if trees else {}
                    )


def measure(repeat: int, release: str, **task: object) -> Record:
    return in_new_process(timed.__file__, task, release if task["who"] == "release" else None)


def show(part: str, records: pd.DataFrame) -> None:
    records = records.assign(added=records["peak"] - records["before"])
    medians = records.groupby(["work", "name", "who"], sort=False).median(numeric_only=True)
    seconds = medians["seconds"].unstack(sort=False)
    if "release" in seconds:
        seconds["of release"] = seconds["now"] / seconds["release"]
    for peer in [peer for peer in ("EconML", "grf") if peer in seconds]:
        for (work, name), timing in medians.xs(peer, level="who").iterrows():
            if work == "forest":  # all importances take a peer a forest for each column, and two more
                seconds.loc[("importances", name), peer] = timing["seconds"] * (timing["columns"] + 2)
        seconds[f"times {peer}'s speed"] = seconds[peer] / seconds["now"]
    print(f"\n{part}: seconds", seconds.round(3).to_string(), sep="\n")
    if part != "start":
        print(medians.filter(regex="peak|added|error|share|beside|file|million|guess").round(4).to_string())


def main() -> None:
    parser = parser_for("speed", __doc__, data=True)
    parser.add_argument("--release", type=Path, required=True, help="folder of an installed release")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.set_defaults(processes=1)
    options = parser.parse_args()
    common = {
        "folder": str(options.data.resolve()),
        "release": str(options.release.resolve()),
        "threads": options.threads,
    }
    for part in options.only:
        files = [timed.write_csv(name) for name in PARTS[part][0][1] if part == "csv"]
        show(part, run(measure, [task | common for task in tasks_of(part, options.repeats)], options))
        for path in files:
            path.unlink()


if __name__ == "__main__":
    main()
