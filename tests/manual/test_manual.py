"""The examples in the README and the manual run, and their links lead somewhere."""

import functools
import re
import shlex
from pathlib import Path

import pytest

import cfimp
from cfimp.cli import main
from cfimp.files.read import READERS

ROOT = Path(__file__).parents[2]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [
    *MANUAL,
    ROOT / "CONTRIBUTING.md",
    *sorted(ROOT.glob("docs/api/*.md")),
    *sorted(ROOT.glob("vignettes/*.md")),
]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    return [line for block in blocks(page, "sh") for line in block.splitlines() if line.startswith("cfimp ")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in MANUAL if blocks(page, "python") or commands(page)], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    """Each page runs from top to bottom beside a study.csv, with few trees where it names no number."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cfimp, "fit", functools.partial(cfimp.fit, trees=100))
    cfimp.datasets.simulate(1, n=300).to_csv("study.csv", index=False)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    for command in commands(page):
        assert main(shlex.split(command.partition(" > ")[0], comments=True)[1:]) == 0, command


def test_the_manual_lists_every_file_ending():
    page = (ROOT / "docs" / "files.md").read_text(encoding="utf-8")
    assert [ending for ending in READERS if f"`{ending}`" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([\w./-]+)(?:#[\w-]+)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
