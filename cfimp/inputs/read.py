"""From a file or another library's table to a pandas frame."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from cfimp.errors import CfimpError


def read(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Read a CSV file."""
    return pd.read_csv(Path(path))


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas or Polars frame, an Arrow table or a file as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        return read(data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise CfimpError(f"data must be a data frame or the path of a file, not {type(data).__name__}.")
