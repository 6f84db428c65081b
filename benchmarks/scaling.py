"""Time every public call for each design, at a usual size and at ten times each of its dimensions.

python benchmarks/scaling.py [--designs NAME ...] [--dimensions NAME ...] [--kinds KIND ...]

It lists the calls that grow faster than their input. Times are of one thread, with 200 trees.
Memory is the most that a call adds to the process, as Linux counts it. Booleans and text stand in for the
numbers only at ten times the rows and the columns, since the other dimensions do not change them.
"""

import ctypes
import io
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from runs import Record, parser_for, run
from scipy.special import expit
from tables import print_table
from timed import peak_megabytes

import cfimp
from cfimp.cli import main as command_line

USUAL = {"rows": 3000, "columns": 10, "levels": 20, "strata": 20, "members": 2}
MOST_TIME, MOST_MEMORY = 15, 12  # the most by which ten times a dimension may multiply them
NOISE = 0.02, 4  # seconds and megabytes: a call that takes less is counted as taking this much
DESIGNS: dict[str, tuple[str, dict[str, Any]]] = {
    "number": ("y ~ w", {}),
    "binary": ("event ~ w", {}),
    "ratio": ("event ~ w", {"scale": "ratio"}),
    "ordinal": ("ordered(grade) ~ w", {}),
    "rate": ("count ~ w", {"offset": "offset(log(time))"}),
    "censored": ("Surv(time, event) ~ w", {"horizon": 1}),
    "dose": ("y ~ dose", {}),
    "arms": ("y ~ arm", {"reference": 0}),
    "strata": ("event ~ w", {"strata": "site"}),
    "clusters": ("y ~ w", {"cluster": "site", "propensity": 0.5}),
    "survey": ("y ~ w", {"weights": "time", "survey_strata": "site"}),
    "instrument": ("y ~ took", {"instrument": "w"}),
    "outcomes": ("cbind({members}) ~ w", {}),
}
#: The designs to which a dimension applies, if not all.
ONLY = {"strata": ("strata", "clusters", "survey"), "members": ("outcomes",)}
PLAIN = (
    "summary ate crude means risks distribution survival dose_response baseline_table balance sensitivity "
    "confounding_bounds regression hazard_ratios heterogeneity scales variation calibration targeting "
    "profile modifiers importance decomposition interactions baseline_risk between_sites learners policy "
    "model uptake"
)


def draw(kind: str, rows: int, columns: int, levels: int, strata: int, members: int) -> pd.DataFrame:
    """Return a study whose covariates, but for the first two, are of one `kind`."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    w = 1 * (rng.random(rows) < expit(0.3 * x.x1))
    y = rng.normal(x.x1 + w * (0.5 + 0.5 * x.x0))
    for name in x.columns[2:]:
        x[name] = {"numbers": x[name], "booleans": x[name] > 1, "text": np.where(x[name] > 0, "up", "down")}[
            kind
        ]
    return x.assign(
        g=[f"g{k}" for k in rng.integers(levels, size=rows)],
        site=rng.integers(strata, size=rows),
        w=w,
        y=y,
        event=1 * (y > 0.5),
        grade=np.digitize(y, [-1, 0, 1]),
        count=rng.poisson(np.exp(0.2 * y)),
        time=rng.uniform(0.2, 2, rows),
        dose=rng.normal(w),
        arm=w * rng.integers(1, 3, rows),
        took=w * (rng.random(rows) < 0.7),
        **{f"y{k}": rng.normal(y) for k in range(members)},
    )


def measure(design: str, kind: str, dimension: str) -> Record:
    """Return each call's seconds and megabytes. A call that the design refuses is left out."""
    sizes = {name: size * (10 if name == dimension else 1) for name, size in USUAL.items()}
    data, (start, options), record = draw(kind, **sizes), DESIGNS[design], {}
    options = options | {"benefit": "higher", "threads": 1, "trees": 200}
    terms = [*data.filter(regex="^x"), "g", *filter(None, [options.pop("offset", "")])]
    formula = f"{start.format(members=', '.join(data.filter(regex='^y.')))} | {' + '.join(terms)}"

    def timed(name: str, call: Callable[[], Any]) -> Any:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
        began, held = time.process_time(), peak_megabytes()
        with suppress(cfimp.CfimpError), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            result = call()
            record[name] = time.process_time() - began, peak_megabytes() - held
            return result

    warnings.simplefilter("ignore")
    fit = timed("fit", lambda: cfimp.fit(formula, data, **options))
    with tempfile.TemporaryDirectory() as folder:
        saved, table, page = (str(Path(folder, name)) for name in ("fit.cfimp", "data.csv", "a.html"))
        data.to_csv(table, index=False)
        given = {
            "subgroups": "g",
            "projection": "g",
            "effect_curve": "x0",
            "rule_value": "x0 > 0",
            "save": saved,
        }
        given |= {"predict": data, "transport": data, "validate": data["site"] % 3, "report": page}
        for name in (*PLAIN.split(), *given):
            if hasattr(fit, name):
                timed(name, partial(methodcaller(name, *([given[name]] if name in given else [])), fit))
        timed("load", lambda: cfimp.load(saved))
        timed("read", lambda: cfimp.read(table))
        for call in (
            ["report", saved, "--out", page],
            ["regression", saved],
            ["policy", saved],
            *([name, saved, table] for name in ("predict", "transport")),
        ):
            timed(f"cfimp {call[0]}", partial(command_line, call))
    study = fit and (next(iter(fit.values())) if isinstance(fit, Mapping) else fit).study
    return {"calls": record, "strata": ", ".join(study.strata_names) if study else "refused"}


def main() -> None:
    """Run what is missing from the results, then list what grows too fast."""
    parser = parser_for("scaling", __doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--dimensions", nargs="+", choices=USUAL, default=list(USUAL))
    kinds = ["numbers", "booleans", "text"]
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    arguments = parser.parse_args()
    tasks = [
        {"design": design, "kind": kind, "dimension": dimension}
        for design in arguments.designs
        for kind in arguments.kinds
        for dimension in ("", *arguments.dimensions)
        if design in ONLY.get(dimension, DESIGNS)
        and (kind == "numbers" or dimension in ("", "rows", "columns"))
    ]
    records, rows = run(measure, tasks, arguments).set_index(["design", "kind", "dimension"]), []
    for (design, kind, dimension), (calls, strata) in records.iterrows():
        usual, usual_strata = records.loc[design, kind, ""]
        ratios = {
            name: np.divide(calls[name], np.maximum(usual[name], NOISE)) for name in calls if name in usual
        }
        steep = [
            f"`{name}` ×{slower:.0f} to {calls[name][0]:.1f} s, ×{larger:.0f} to {calls[name][1]:.0f} MB"
            for name, (slower, larger) in ratios.items()
            if slower > MOST_TIME or larger > MOST_MEMORY
        ]
        if steep or strata == "refused":
            row = {
                "Design": design,
                "Covariates": kind,
                "Ten times the": dimension,
                "Calls": "; ".join(steep),
            }
            rows.append(row | {"New strata": "" if strata == usual_strata else strata})
    print(f"{sum(map(len, records['calls'])):,} calls in {len(records)} studies")
    print_table(rows) if rows else print("No call grows too fast.")


if __name__ == "__main__":
    main()
