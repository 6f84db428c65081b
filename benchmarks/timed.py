"""The pieces of work that speed.py times, each in a new process so that its peak memory is its own.

Those that are compared with a release use only what that release offers.
"""

import io
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import cfimp

Record = dict[str, Any]
NHEFS_REPORT = """
import sys, cfimp
from cfimp import datasets
fit = cfimp.fit(datasets.NHEFS_FORMULA, datasets.nhefs(decode=True), groups=datasets.NHEFS_GROUPS)
fit.report(sys.argv[1] + "/nhefs.html")
fit.report(sys.argv[1] + "/nhefs.pdf")
"""
CSV_FILES, MISSING_CODE = ("numbers", "mixed", "ids", "coded", "thousands", "narrow"), -999
ACIC_REPORT = """
import sys, cfimp
data = cfimp.read(sys.argv[1] + "/acic2016.csv.gz")
fit = cfimp.fit("y_a ~ w_a | " + " + ".join(data.filter(regex="^x")), data)
fit.report("acic.html")
fit.report("acic.pdf")
"""
#: Prints the seconds of a forest and its effects. The table's columns are y, w, any means of those, and X.
GRF = """
given <- commandArgs(TRUE); data <- read.csv(given[1]); library(grf)
X <- as.matrix(data[setdiff(names(data), c("y", "w", "y_hat", "w_hat"))])
seconds <- system.time(effects <- predict(causal_forest(
    X, data[["y"]], data[["w"]], data[["y_hat"]], data[["w_hat"]], num.trees = as.integer(given[2]),
    num.threads = as.integer(given[3]), seed = 0
))$predictions)[["elapsed"]]
cat(seconds, effects)
"""
COMMANDS = {
    "import pandas": ["-c", "import pandas"],
    "import cfimp": ["-c", "import cfimp"],
    "cfimp --version": ["-m", "cfimp", "--version"],
    "cfimp --help": ["-m", "cfimp", "--help"],
    "NHEFS report": ["-c", NHEFS_REPORT, "."],
    "ACIC report": ["-c", ACIC_REPORT],
}


def continuous(rows: int, columns: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Normal covariates: two modify the effect, one confounds."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    w = (rng.random(rows) < 0.4 + 0.2 * (X[:, 2] > 0)).astype(int)
    truth = np.maximum(X[:, 0], 0) + 0.5 * np.sin(X[:, 1])
    return pd.DataFrame(X).add_prefix("x").assign(y=X[:, 2] + truth * w + rng.normal(size=rows), w=w), truth


def claims(rows: int, columns: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Diagnoses that 0.2 to 20% of people have: two modify the effect, twenty confound."""
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.random(rows) < share for share in np.geomspace(0.2, 0.002, columns)])
    risk, truth = X[:, :200:10].sum(axis=1), 0.3 * X[:, 1] + 0.5 * X[:, 101]
    w = (rng.random(rows) < 0.6 - 0.4 / (1 + risk)).astype(int)
    data = pd.DataFrame(X.astype(np.int8)).add_prefix("x")
    return data.assign(y=0.5 * risk + truth * w + rng.normal(size=rows), w=w), truth


def with_levels(rows: int, levels: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Return ten numbers, and a factor that bears on the outcome."""
    (data, truth), rng = continuous(rows, 10), np.random.default_rng(1)
    level = rng.integers(levels, size=rows)
    return data.assign(y=data.y + 0.5 * rng.normal(size=levels)[level], g=[f"g{k}" for k in level]), truth


def load(name: str, folder: str) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Return a table of y, w and covariates, and any true effects. A name such as 500x30 is simulated."""
    if name[0].isdigit():
        return continuous(*map(int, name.split("x")))
    if name.startswith("claims"):
        return claims(*map(int, name.removeprefix("claims").split("x")))
    if name.startswith("levels"):
        return with_levels(10_000, int(name.removeprefix("levels")))
    if name == "nhefs":
        data = cfimp.datasets.nhefs().rename(columns={"wt82_71": "y", "qsmk": "w"})
        return data, None
    if name.startswith("experiment"):
        data = cfimp.datasets.simulate(int(name[-1]))
        first = data.x1.clip(lower=0) + 0.6 * data.x2.clip(lower=0)
        return data, (first if name == "experiment1" else 10 * data.x1 * (1 - data.x1)).to_numpy()
    data = pd.read_csv(Path(folder, f"{name}.csv.gz"))
    if name == "acic2016":
        return data.filter(regex="^x").assign(y=data.y_a, w=data.w_a), None
    return data, data.pop("true_tau").to_numpy() if "true_tau" in data else None


def timed(work: Callable[[], Any]) -> tuple[Any, Record]:
    """Return the work's result, its seconds, and the process's peak megabytes before and after it."""
    before, start = peak_megabytes(), time.perf_counter()
    result = work()
    return result, {"seconds": time.perf_counter() - start, "before": before, "peak": peak_megabytes()}


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's ru_maxrss would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def command(name: str, folder: str, **_: Any) -> Record:
    """From the start of a process to its end."""
    with tempfile.TemporaryDirectory() as place:
        call = [sys.executable, *COMMANDS[name], *([folder] if name == "ACIC report" else [])]
        return timed(lambda: subprocess.run(call, cwd=place, check=True, capture_output=True))[1]


def by_grf(data: pd.DataFrame, trees: int, threads: int) -> tuple[np.ndarray, Record]:
    """Return the out-of-bag effects of R's grf, and its seconds. It centres unless it is given the means."""
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.get_dummies(data, dtype=int).to_csv(file.name, index=False)
        call = ["Rscript", "-e", GRF, file.name, str(trees), str(threads)]
        seconds, *effects = map(float, subprocess.run(call, capture_output=True, check=True).stdout.split())
    return np.array(effects), {"seconds": seconds}


def forest(name: str, folder: str, who: str, trees: int, threads: int) -> Record:
    """One causal forest with its out-of-bag effects, on data that are centred already."""
    data, truth = load(name, folder)
    X, y, w = data.drop(columns=["y", "w"]).to_numpy(float), data.y.to_numpy(float), data.w.to_numpy(float)
    ours = cfimp.CausalForest(trees=trees, threads=threads)
    centred = cfimp.CausalForest(trees=trees, threads=threads).fit(X, y, w)
    y_hat, w_hat = centred.y_hat_, centred.w_hat_
    if who == "EconML":
        from econml.grf import CausalForest

        peer = CausalForest(
            n_estimators=trees,
            max_samples=0.5,
            min_samples_leaf=ours.min_node_size,
            max_features=cfimp.forest.Settings().candidates(X.shape[1]),
            n_jobs=threads,
            random_state=0,
        )
        effects, record = timed(lambda: peer.fit(X, w - w_hat, y - y_hat).oob_predict(X).ravel())
    elif who == "grf":
        effects, record = by_grf(data.assign(y_hat=y_hat, w_hat=w_hat), trees, threads)
    else:
        effects, record = timed(lambda: ours.fit(X, y, w, y_hat, w_hat).oob_prediction_)
    return record | {
        "columns": X.shape[1],
        "error": None if truth is None else np.mean((effects - truth) ** 2),
    }


def default(name: str, folder: str, who: str, **options: Any) -> Record:
    """A fit and its table of importances. The libraries are loaded first."""
    if who == "dask":
        return on_dask(name, folder, **options)
    if who == "grf":
        return by_grf(load(name, folder)[0], 2000, **options)[1]
    data, fit = load(name, folder)[0], cfimp.fit
    return timed(lambda: fit("y ~ w | .", data, progress=False, **options).importance())[1]


def summarised(name: str, folder: str, who: str, **options: Any) -> Record:
    """Time the default fit with its summary."""
    data, fit = load(name, folder)[0], cfimp.fit
    return timed(lambda: fit("y ~ w | .", data, progress=False, **options).summary())[1]


def with_bar(formula: str, data: pd.DataFrame, **options: Any) -> tuple[Any, Record]:
    """Time a fit. A guess is the bar's time left over the true one, after a quarter."""
    from cfimp.forest.progress import Progress

    fit, advance, guesses = cfimp.fit, Progress.advance, []

    def note_guess(self: Any, *step: Any) -> None:
        advance(self, *step)
        bar = self._bar.format_dict
        guesses.append((time.perf_counter(), bar["elapsed"] * (bar["total"] / bar["n"] - 1)))

    with patch.object(Progress, "advance", note_guess), redirect_stderr(io.StringIO()):
        result, record = timed(lambda: fit(formula, data, progress=True, **options))
    when, guessed = np.array(guesses).T
    left = (time.perf_counter() - when) / record["seconds"]
    ratios = (guessed / left / record["seconds"])[(left < 0.75) & (left > 0.05)]
    return result, record | {"least guess": ratios.min(), "greatest guess": ratios.max()}


def watched(name: str, folder: str, who: str, **options: Any) -> Record:
    """A default fit and its report."""
    data = load(name, folder)[0]  # kept while the report is written, as a user's would be
    result, record = with_bar("y ~ w | .", data, **options)
    with tempfile.TemporaryDirectory() as place:
        reporting = timed(lambda: [result.report(Path(place, name)) for name in ("a.html", "a.pdf")])[1]
    return record | {"beside": reporting["seconds"], "peak": reporting["peak"]}


def regression(name: str, folder: str, who: str, **options: Any) -> Record:
    """What the conventional regression and its libraries add to the time from data to report."""
    data = load(name, folder)[0]
    fit, fitting = timed(lambda: cfimp.fit("y ~ w | .", data, progress=False, **options))
    record = timed(fit.regression)[1]
    with tempfile.TemporaryDirectory() as place:
        reporting = timed(lambda: [fit.report(Path(place, name)) for name in ("a.html", "a.pdf")])[1]
    rest = fitting["seconds"] + reporting["seconds"]
    return record | {"beside": rest, "share": record["seconds"] / rest}


def model(name: str, folder: str, who: str, **options: Any) -> Record:
    """One person's prediction by a loaded model, and a million people's."""
    data, fit = load(name, folder)[0], cfimp.fit
    fitted, fitting = timed(lambda: fit("y ~ w | .", data, progress=False, **options))
    with tempfile.TemporaryDirectory() as place:
        path = fitted.model().save(Path(place, "saved"))
        loaded, size = cfimp.load(path, progress=False), path.stat().st_size / 1e6
    record = timed(lambda: loaded.predict(data[:1]))[1] | {"beside": fitting["seconds"], "file": size}
    many = data.sample(10**6, replace=True, random_state=0, ignore_index=True)
    return record | {"million": timed(lambda: loaded.predict(many))[1]["seconds"]}


def importances(**task: Any) -> Record:
    """The forests of the paper's method alone, with their centring."""
    return default(**task, centering="forest", inference=False)


def on_dask(name: str, folder: str, threads: int, **options: Any) -> Record:
    """The client's share of the processor time of a default fit. It runs the scheduler too."""
    from distributed import Client, LocalCluster

    data, fit = load(name, folder)[0], cfimp.fit
    with (
        LocalCluster(
            n_workers=threads, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        fit("y ~ w | .", continuous(300, 3)[0], trees=100, executor=client)  # so the workers load cfimp

        def used() -> np.ndarray:
            return np.array([time.process_time(), sum(client.run(time.process_time).values())])

        before = used()
        record = timed(
            lambda: fit("y ~ w | .", data, progress=False, executor=client, **options).importance()
        )[1]
        caller, workers = used() - before
    return record | {"share": caller / (caller + workers)}


def csv(name: str, folder: str, who: str, **_: Any) -> Record:
    """Reading a file that `write_csv` made, in processor time, since pandas may use several threads."""
    read = pd.read_csv if who == "pandas" else cfimp.read
    if name == "coded":
        read = partial(read, **{"na_values" if who == "pandas" else "missing": [MISSING_CODE]})
    start = time.process_time()
    record = timed(lambda: read(Path(tempfile.gettempdir(), f"cfimp-{name}.csv")))[1]
    return record | {"seconds": time.process_time() - start}


def write_csv(name: str) -> Path:
    """Write one of the `CSV_FILES`: 200,000 rows of 30 columns, unless it is "narrow"."""
    rng, (rows, columns) = np.random.default_rng(0), (500_000, 2) if name == "narrow" else (200_000, 30)
    data = pd.DataFrame(rng.normal(size=(rows, columns)).round(4)).add_prefix("x")
    if name == "coded":
        data = data.mask(rng.random(data.shape) < 0.05, MISSING_CODE)
    if name == "thousands":  # every number looks like 1.234
        data = (rng.integers(100, 1000, data.shape) * 10 + 1 + 0 * data) / 1000
    if name in ("mixed", "ids"):
        data = data.assign(**{f"x{j}": rng.integers(100, size=rows) for j in range(8)})
        data = data.assign(**{f"x{j}": rng.choice(["north", "south", "east"], rows) for j in range(8, 14)})
        data["x14"] = data.x14.where(rng.random(rows) > 0.2)
    if name in ("ids", "narrow"):
        data["x15"] = [f"P{row:06}" for row in range(rows)]
    if name == "ids":
        data["x16"] = pd.Timestamp("2010") + pd.to_timedelta(rng.integers(3000, size=rows), "D")
    data.to_csv(path := Path(tempfile.gettempdir(), f"cfimp-{name}.csv"), index=False)
    return path


def censored(name: str, folder: str, who: str, **options: Any) -> Record:
    """The default fit of a censored time with a competing event, and of the same time uncensored."""
    from censoring import COLUMNS, Case

    case, fit = Case("rmst", competing=True, n=int(name.split("x")[0])), cfimp.fit
    data = case.draw(0)
    plain = timed(lambda: fit(f"full ~ w | {' + '.join(COLUMNS)}", data, progress=False, **options))[1]
    return timed(lambda: case.fit(data, progress=False, **options))[1] | {"beside": plain["seconds"]}


def registry(name: str, folder: str, who: str, **options: Any) -> Record:
    """The default fit of a mean survival time, which about a third of the rows do not show."""
    (data, truth), rng = load(name, folder), np.random.default_rng(1)
    death = rng.exponential(np.exp(1.5 + 0.3 * data.x2 + 0.3 * truth * data.w))
    loss = rng.exponential(np.exp(2 + 0.3 * data.x3)).clip(max=6)
    data = data.drop(columns="y").assign(time=np.minimum(death, loss), dead=(death <= loss).astype(int))
    return with_bar("Surv(time, dead) ~ w | .", data, horizon=5, **options)[1]


def rule(name: str, folder: str, who: str, **options: Any) -> Record:
    """A rule of depth 2 with its held-out value, beside the default fit that it needs."""
    data, fit = load(name, folder)[0], cfimp.fit
    result, fitting = timed(lambda: fit("y ~ w | .", data, benefit="higher", progress=False, **options))
    return timed(lambda: result.policy().value())[1] | {"beside": fitting["seconds"]}


if __name__ == "__main__":
    task = json.loads(sys.argv[1])
    print(json.dumps(globals()[task.pop("work")](**task)))
