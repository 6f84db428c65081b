"""From results to the saved format, and back."""

import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.effects.portable import Portable
from cfimp.forest import Runner
from cfimp.results import Results
from cfimp.storage.archive import damaged, pack, unpack
from cfimp.storage.migrations import migrated
from cfimp.storage.models import MARK, read_portable
from cfimp.storage.results import read_results, write_results
from cfimp.storage.schema import conform, require_valid
from cfimp.study.study import Study


class Saved(NamedTuple):
    """The results of each of a file's ``contrasts``, and whether they were saved as one ``family``.

    A fit of release 0.3.0 whose overlap failed also has ``leads``: its results in the supported population.
    """

    contrasts: list[Results]
    family: bool
    leads: list[Results]


def to_bytes(saved: Saved, name: str) -> bytes:
    """Return the saved form of results. Errors call it `name`.

    Any deferred stage that fits a model is run first, so that a later release, which may run it otherwise,
    finds its numbers. Of all results after the first, only the entries and arrays that differ from the
    first's are written.
    """
    document, arrays = write_results(saved.contrasts[0])
    more = {}

    def differences(results: Results, folder: str) -> dict[str, Any]:
        entries, vectors = write_results(results)
        for key, array in vectors.items():
            if key not in arrays or not np.array_equal(array, arrays[key], equal_nan=True):
                more[f"{folder}/{key}"] = array
        return {key: value for key, value in entries.items() if value != document[key]} | {
            "arrays": list(vectors)
        }

    arms = [differences(results, f"arm{k}") for k, results in enumerate(saved.contrasts[1:])]
    leads = [differences(results, f"lead{k}") for k, results in enumerate(saved.leads)]
    others = (copy for results in (*saved.contrasts, *saved.leads) for copy in results.copies)
    copies = [differences(results, f"copy{k}") for k, results in enumerate(others)]
    further = {"other_arms": arms if saved.family else None, "leads": leads, "copies": copies}
    return pack(document | further, arrays | more, name)


def from_file(path: str | os.PathLike[str], runner: Runner) -> Saved | Portable:
    """Load a saved fit of any format so far, or a model."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise CfimpError(f"There is no file {path}. Give the path of a fit written by save().")
    return _load(file, str(path), runner, None)


def from_bytes(saved: bytes, name: str, runner: Runner, index: pd.Index | None) -> Saved | Portable:
    """Load what `to_bytes` returned, in this or an earlier release. Any `index` replaces its row labels."""
    return _load(io.BytesIO(saved), name, runner, index)


def _load(source: Path | io.BytesIO, name: str, runner: Runner, index: pd.Index | None) -> Saved | Portable:
    """Check every type, shape and cross-reference that later code relies on."""
    document, arrays = unpack(source, name)
    if MARK in document:
        return read_portable(document, arrays, name)
    try:

        def read(entries: dict[str, Any], vectors: dict[str, np.ndarray]) -> Results:
            return read_results(*migrated(entries, vectors), runner, index)

        def further(key: str, folder: str) -> Iterator[Results]:
            for k, entry in enumerate(conform(document.get(key), tuple[dict, ...] | None) or ()):
                moved = {name: f"{folder}{k}/{name}" for name in entry["arrays"]}
                yield read(
                    document | entry | {"version": document["version"]},
                    {name: arrays[at if at in arrays else name] for name, at in moved.items()},
                )

        contrasts, leads = (
            [read(document, arrays), *further("other_arms", "arm")],
            list(further("leads", "lead")),
        )
        if family := document.get("other_arms") is not None:
            (_check_members if contrasts[0].study.member else _check_arms)([one.study for one in contrasts])
        key = attrgetter("study.contrast", "study.names", "study.provenance.checksum")
        require_valid(not leads or list(map(key, leads)) == list(map(key, contrasts)), "target")
        copies = further("copies", "copy")
        contrasts, leads = (
            [_with_copies(results, copies) for results in part] for part in (contrasts, leads)
        )
        require_valid(next(copies, None) is None, "imputations")
        return Saved(contrasts, family, leads)
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        raise damaged(name, error) from None


def _with_copies(first: Results, copies: Iterator[Results]) -> Results:
    count = first.study.provenance.copies - 1
    others = tuple(islice(copies, count))
    key = attrgetter(
        "study.contrast", "study.names.columns", "study.terms", "study.n", "study.target", "uses_ensemble"
    )
    require_valid([key(copy) for copy in others] == [key(first)] * min(count, len(others) + 1), "imputations")
    return replace(first, copies=others)


def _check_members(studies: Sequence[Study]) -> None:
    members = [study.member for study in studies]
    require_valid(
        members[0] and [replace(members[0], key=key) for key in members[0].keys] == members, "family"
    )


def _check_arms(studies: Sequence[Study]) -> None:
    first = studies[0]
    require_valid(first.design.treatment.levels and first.contrast, "arms")
    assert first.contrast
    wanted = [
        (level, first.contrast[1]) for level in first.design.treatment.levels if level != first.contrast[1]
    ]
    require_valid([study.contrast for study in studies] == wanted, "arms")
    for name in (
        "design.treatment.levels",
        "provenance.checksum",
        "n",
        "names",
        "scale",
        "target",
        "design.outcome.kind",
    ):
        shared = attrgetter(name)
        require_valid(all(shared(study) == shared(first) for study in studies), "arms")
