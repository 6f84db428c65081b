"""Random tables come back with their values from every format that can be written here."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import cfimp

WORDS = ["a, b", 'say "no"', "Zürich", "x;y", "drug", "placebo", "two words"]


def for_r(frame):
    """rdata writes no dates."""
    return frame.drop(columns="DAY").astype({"WORD": "string[python]"})


WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "b.csv": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    ),
    "a.tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t", na_rep="NA"),
    "a.zip": lambda frame, path: frame.to_csv(path, index=False),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.feather": lambda frame, path: frame.to_feather(path),
    "a.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "a.sav": pyreadstat.write_sav,
    "a.zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "a.por": lambda frame, path: pyreadstat.write_por(frame.drop(columns="WORD"), path),
    "a.xpt": pyreadstat.write_xport,
    "a.rds": lambda frame, path: rdata.write_rds(path, for_r(frame)),
    "a.rda": lambda frame, path: rdata.write_rda(path, {"table": for_r(frame)}),
}


def random_table(rng):
    n = int(rng.integers(3, 40))
    frame = pd.DataFrame(
        {
            "REAL": rng.normal(size=n) * 10.0 ** rng.integers(-6, 9),
            "SHORT": rng.uniform(0, 90, n).round(rng.integers(3)),
            "WHOLE": rng.integers(-50, 10 ** rng.integers(1, 9), n).astype(float),
            "WORD": pd.Series(rng.choice(WORDS, n), dtype=object),
            "DAY": (np.datetime64("1905-01-01") + rng.integers(60_000, size=n)).astype("datetime64[ns]"),
        }
    )
    frame = frame.mask((rng.random(frame.shape) < 0.15) & (np.arange(n) > 1)[:, None])
    return frame[rng.permutation(frame.columns)].assign(ID=np.arange(1.0, n + 1))


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_a_random_table_comes_back(tmp_path, name):
    rng = np.random.default_rng(list(name.encode()))
    for _ in range(2 if name[2:] in ("dta", "sav", "zsav", "por", "xpt") else 8):  # those start a process
        written = random_table(rng)
        WRITERS[name](written, tmp_path / name)
        frame = cfimp.read(tmp_path / name)
        assert len(frame) == len(written) and len(frame.columns) >= 5
        for column, values in frame.items():
            np.testing.assert_array_equal(values.isna(), written[column].isna())
            expected = written[column].dropna().tolist()
            numeric = written[column].dtype.kind == "f"
            assert values.dropna().tolist() == (pytest.approx(expected, rel=1e-13) if numeric else expected)
