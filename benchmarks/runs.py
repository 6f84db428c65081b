"""Run a long study in several processes, so that it can be stopped and resumed.

Each task's record is added to the results file as it ends, and is not run again. Delete that file after a
change to the code.
"""

import argparse
import ast
import importlib
import json
import multiprocessing
import os
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from zlib import crc32

import pandas as pd
from threadpoolctl import threadpool_limits

Record = dict[str, Any]


def parser_for(name: str, description: str | None, data: bool = False) -> argparse.ArgumentParser:
    """Return a parser with the flags that `run` reads, and with `--data` if the study needs it."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--processes", type=int, help="(one for each core)")
    parser.add_argument("--results", type=Path, default=Path(f"build/{name}.jsonl"), help="to resume from")
    parser.add_argument(
        "--set", action="append", default=[], help="try a constant, as in effects.ensemble.PRIOR_SD=0.5"
    )
    if data:
        parser.add_argument("--data", type=Path, required=True, help="folder of the public studies")
    return parser


def run(
    measure: Callable[..., Record], tasks: Sequence[Record], arguments: argparse.Namespace
) -> pd.DataFrame:
    """Return a row for each task: its keywords, and what `measure` returned for them."""
    path = arguments.results
    if arguments.set:
        path = path.with_stem(f"{path.stem}-{crc32(str(arguments.set).encode()):08x}")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    done = {json.dumps(task): record for task, record in map(json.loads, path.read_text().splitlines())}
    missing = [task for task in tasks if json.dumps(task) not in done]
    if missing:
        with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
            for task, record in pool.imap_unordered(partial(_measured, measure, arguments.set), missing):
                done[json.dumps(task)] = record
                with path.open("a") as file:
                    print(json.dumps([task, record]), file=file)
            pool.close()  # let the workers end of themselves, and tidy up
            pool.join()
    return pd.DataFrame([task | done[json.dumps(task)] for task in tasks])


def in_new_process(script: str, task: Record, release: str | None) -> Record:
    """Return the record that a script prints for a task, with any installed `release` in place of cfimp."""
    environment = os.environ | ({"PYTHONPATH": release} if release else {})
    call = [sys.executable, script, json.dumps(task)]
    return json.loads(subprocess.run(call, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def _measured(measure: Callable[..., Record], constants: list[str], task: Record) -> tuple[Record, Record]:
    for constant in constants:
        where, value = constant.split("=", 1)
        module, name = f"cfimp.{where}".rsplit(".", 1)
        if name not in (names := vars(importlib.import_module(module))):
            raise ValueError(f"{module} has no constant {name}.")
        names[name] = ast.literal_eval(value)
    with threadpool_limits(1):
        return task, measure(**task)
