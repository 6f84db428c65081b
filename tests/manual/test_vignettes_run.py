"""Each vignette runs by its documented command, with few trees."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[2] / "vignettes"


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.md")))
def test_vignette_writes_its_report_and_figures(name, tmp_path):
    text = (FOLDER / f"{name}.md").read_text(encoding="utf-8")
    if "causaldata" in text:
        pytest.importorskip("causaldata")
    command = [sys.executable, FOLDER / "run.py", name, "--trees", "100", "--out", tmp_path]
    result = subprocess.run(command, capture_output=True, check=False)
    assert result.returncode == 0, result.stderr.decode()
    assert list(tmp_path.glob("*.html"))
    for figure in re.findall(r"\]\(figures/(.+?)\)", text):
        assert (tmp_path / figure).is_file()
        assert (FOLDER / "figures" / figure).is_file()
