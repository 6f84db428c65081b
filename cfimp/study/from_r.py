"""The missing values that R's reticulate loses when it converts a data frame by itself."""

import sys

import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.study.values import Remarks

NA_INTEGER = -(2**31)


def came_from_r(frame: pd.DataFrame) -> bool:
    """Say whether Python runs within R, and a frame has not passed through `cfimp.read`."""
    return "rpycall" in sys.modules and "notes" not in frame.attrs


def with_gaps(series: pd.Series, name: str, remarks: Remarks, from_r: bool) -> pd.Series:
    """Return a column with R's missing values as missing. A missing logical cannot be told from TRUE."""
    if series.dtype.kind in "if" and getattr(series.dtype, "itemsize", 8) >= 4:
        lost, value = series.eq(NA_INTEGER).fillna(False), f"{NA_INTEGER}, which is R's missing integer,"
    elif from_r and pd.api.types.is_string_dtype(series) and series.dtype != "category":
        lost, value = series.eq("NA").fillna(False), "'NA', which is how R's missing text arrives,"
    else:
        if from_r and series.dtype == bool and series.any():
            raise CfimpError(
                f"If the logical column {name!r} had missing values, reticulate has turned them into TRUE. "
                "Run source(cfimp$R_SCRIPT) first, and fit again."
            )
        return series
    if not lost.any():
        return series
    remarks.note(f"In {name!r}, {value} is taken as missing.")
    return (series.convert_dtypes() if series.dtype.kind == "i" else series).mask(lost.to_numpy(bool))
