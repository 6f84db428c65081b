"""Libraries are loaded when they are needed, and any module can be the first."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cfimp

HEAVY = {"pandas", "scipy", "scipy.stats", "sklearn", "statsmodels", "matplotlib", "weasyprint"}


def run(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "needed"),
    [
        ("import cfimp.cli; cfimp.cli.build_parser().format_help()", set()),
        ("import cfimp; cfimp.read", {"pandas"}),
        (
            "import cfimp; cfimp.fit('y ~ w | .', cfimp.datasets.simulate(1, n=200), trees=40).importance()",
            {"pandas", "scipy"},
        ),
        (
            "import cfimp; cfimp.fit('y ~ w | .', cfimp.datasets.simulate(1, n=200), trees=40).summary()",
            {"pandas", "scipy"},
        ),
    ],
)
def test_only_the_needed_libraries_are_loaded(code, needed):
    assert HEAVY & set(run(f"{code}; import sys; print(*sys.modules)").split()) == needed


@pytest.mark.slow
def test_names_are_found_as_if_they_had_been_loaded():
    code = "import cfimp; print(cfimp.forest.CausalForest is cfimp.CausalForest, 'fit' in dir(cfimp))"
    assert run(code).split() == ["True", "True"]
    assert not hasattr(cfimp, "fitt")
    assert not hasattr(cfimp.forest, "Tree")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="a new interpreter for each module would take minutes")
def test_a_pickle_may_name_any_module_first():
    code = """
import importlib, os, pathlib, sys
import cfimp.report, cfimp.cli.commands
root = pathlib.Path(cfimp.__file__).parent
for folder in sorted(root.glob("*/__init__.py")):
    if os.fork() == 0:
        for name in [name for name in sys.modules if name.split(".")[0] == "cfimp"]:
            del sys.modules[name]
        importlib.import_module(f"cfimp.{folder.parent.name}")
        os._exit(0)
    assert os.wait()[1] == 0, folder
    print(folder.parent.name)
"""
    assert "designs" in run(code).split()


def test_source_that_is_not_compiled_says_so(tmp_path):
    shutil.copytree(
        Path(cfimp.__file__).parent, tmp_path / "cfimp", ignore=shutil.ignore_patterns("*.so", "*.pyd")
    )
    done = subprocess.run(
        [sys.executable, "-c", "import cfimp"], cwd=tmp_path, capture_output=True, text=True
    )
    assert "has not been compiled" in done.stderr and "pip install ." in done.stderr
