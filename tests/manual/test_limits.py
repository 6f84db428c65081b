"""Input past each stated limit is refused by a process that has too little memory to work on it."""

import gzip
import json
import os
import struct
import subprocess
import sys
import zipfile

import openpyxl
import pytest

import cfimp

CAP_BYTES = 2**30  # beyond what the imports take
CHILD = """
import json, resource, sys
import numpy as np, pandas as pd, psutil, python_calamine
import cfimp
from cfimp import fit, load, read

data = pd.DataFrame({"y": np.arange(2002.0), "w": [0, 1] * 1001, "a": np.arange(2002) % 7})
tall = pd.DataFrame(np.broadcast_to(0.0, (100_000_001, 3)), columns=["y", "w", "a"], copy=False)
wide = pd.DataFrame(np.zeros((40, 10_001))).add_prefix("x").assign(y=range(40), w=[0, 1] * 20)
cap = psutil.Process().memory_info().vms + int(sys.argv[1])
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
answers = {}
for name, call in json.load(sys.stdin).items():
    try:
        eval(call)
        answers[name] = "accepted"
    except cfimp.CfimpError as error:
        answers[name] = str(error)
print(json.dumps(answers))
"""
CASES = {
    "rows": ("fit('y ~ w | a', tall)", "at most 100,000,000"),
    "covariates": ("fit('y ~ w | .', wide)", "limit is 10,000"),
    "levels": ("fit('y ~ w | C(a)', data.assign(a=np.arange(2002) // 2))", "limit is 1,000"),
    "trees": ("fit('y ~ w | a', data, trees=1_000_001)", "to 1,000,000"),
    "formula length": ("fit('y ~ w | a' + ' + a' * 10**6, data)", "limit is 100,000"),
    "nesting": ("fit('y ~ w | ' + '(' * 40_000 + 'a' + ')' * 40_000, data)", "limit is 30"),
    "expression length": ("fit('y ~ w | I(a' + '+a' * 40_000 + ')', data)", "limit is 400"),
    "expression depth": ("fit('y ~ w | I(' + '-' * 390 + 'a)', data)", "limit is 200"),
    "file": ("read('large.csv')", "limit is 1,073,741,824"),
    "unpacked file": ("read('large.csv.gz')", "limit is 1,073,741,824"),
    "lines": ("read('tall.csv.gz')", "limit is 20,000,000"),
    "fields": ("read('wide.csv')", "limit is 100,000"),
    "sheet": ("read('corner.xlsx')", "column XFD and row 1,048,576"),
    "memory": ("read('heavy.csv.gz')", "not enough memory"),
    "saved fit": ("load('arrays.cfimp')", "limit is 17,179,869,184"),
    "saved names": ("load('document.cfimp')", "limit is 536,870,912"),
}

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")


def write_claiming(path, names, size):
    """Write an archive whose directory states `size` bytes for each member."""
    with zipfile.ZipFile(path, "w") as archive:
        for name in names:
            archive.writestr(name, "12345")
    path.write_bytes(path.read_bytes().replace(struct.pack("<II", 5, 5), struct.pack("<II", 5, size)))


@pytest.fixture(scope="module")
def answers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    (folder / "large.csv").touch()
    os.truncate(folder / "large.csv", 2**30 + 1)
    block = gzip.compress(b"1,2\n" * 2**20)  # 4 MiB; gzip files may be joined
    for name, blocks in {"large": 257, "heavy": 250, "tall": 20}.items():
        (folder / f"{name}.csv.gz").write_bytes(block * blocks)
    (folder / "wide.csv").write_text("a," * 10**6 + "\n" + "1," * 10**6)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(folder / "corner.xlsx")
    write_claiming(folder / "arrays.cfimp", [f"{name}.f8" for name in "abcde"], 4 * 10**9)
    write_claiming(folder / "document.cfimp", ["fit.json"], 2**29 + 1)
    calls = json.dumps({name: call for name, (call, _) in CASES.items()})
    command = [sys.executable, "-c", CHILD, str(CAP_BYTES)]
    done = subprocess.run(command, input=calls, stdout=subprocess.PIPE, text=True, cwd=folder, check=True)
    return json.loads(done.stdout)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_input_past_the_limit_is_refused(answers, name):
    assert CASES[name][1] in answers[name]


def test_too_many_cut_points_are_told_the_limit():
    fit = cfimp.fit("y ~ w | x1", cfimp.datasets.simulate(2, n=300), trees=50, inference=False)
    cuts = [k / 100 for k in range(101)]
    assert len(fit.subgroups("x1", bins=cuts[:100])) > 2
    with pytest.raises(cfimp.CfimpError, match="101 cut-points; the limit is 100"):
        fit.subgroups("x1", bins=cuts)
