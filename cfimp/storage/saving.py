"""From results to the saved format, and back."""

import io
import os
from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.forest import Runner
from cfimp.legacy import current_document
from cfimp.results import Results
from cfimp.storage.archive import FORMAT_VERSION, damaged, pack, unpack
from cfimp.storage.fields import DOCUMENT
from cfimp.storage.results import read_results, write_results
from cfimp.storage.schema import conform, require_valid
from cfimp.study.study import Study


class Saved(NamedTuple):
    """The results of each of a file's ``contrasts``, and whether they were saved as one fit ``by_arm``."""

    contrasts: list[Results]
    by_arm: bool


def to_bytes(contrasts: Sequence[Results], name: str, by_arm: bool = False) -> bytes:
    """Return the saved form of results. Errors call it `name`.

    Any deferred stage is run first, so that a later release, which may run it otherwise, finds its numbers.
    Of each contrast after the first, only the entries and arrays that differ from the first's are written.
    """
    (document, arrays), *others = map(write_results, contrasts)
    entries, more = [], {}
    for k, (arm_document, arm_arrays) in enumerate(others):
        entries.append({key: value for key, value in arm_document.items() if value != document[key]})
        entries[-1]["arrays"] = list(arm_arrays)
        for key, array in arm_arrays.items():
            if key not in arrays or not np.array_equal(array, arrays[key], equal_nan=True):
                more[f"arm{k}/{key}"] = array
    return pack(document | {"other_arms": entries if by_arm else None}, arrays | more, name)


def from_file(path: str | os.PathLike[str], runner: Runner) -> Saved:
    """Load a saved fit of any format so far."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise CfimpError(f"There is no file {path}. Give the path of a fit written by save().")
    return _load(file, str(path), runner, None)


def from_bytes(saved: bytes, name: str, runner: Runner, index: pd.Index | None) -> Saved:
    """Load what `to_bytes` returned, in this or an earlier release. Any `index` replaces its row labels."""
    return _load(io.BytesIO(saved), name, runner, index)


def _load(source: Path | io.BytesIO, name: str, runner: Runner, index: pd.Index | None) -> Saved:
    """Check every type, shape and cross-reference that later code relies on."""
    document, arrays = unpack(source, name)
    try:
        document = document if document["version"] == FORMAT_VERSION else current_document(document)
        parts = [(document, arrays)]
        for k, entry in enumerate(conform(document["other_arms"], tuple[dict, ...] | None, "the arms") or ()):
            found = {
                key: arrays[f"arm{k}/{key}" if f"arm{k}/{key}" in arrays else key] for key in entry["arrays"]
            }
            parts.append((document | entry, found))
        contrasts = [
            read_results(conform(arm_document, DOCUMENT, "the document"), found, runner, index)
            for arm_document, found in parts
        ]
        if by_arm := document["other_arms"] is not None:
            _check_arms([results.study for results in contrasts])
        return Saved(contrasts, by_arm)
    except (KeyError, OverflowError, TypeError, ValueError) as error:
        raise damaged(name, error) from None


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
        "design.outcome.kind",
    ):
        shared = attrgetter(name)
        require_valid(all(shared(study) == shared(first) for study in studies), "arms")
