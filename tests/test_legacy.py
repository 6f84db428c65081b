"""Earlier releases live in `cfimp.legacy`, a file each, and hook on to things that exist."""

import importlib
import pickle
import pkgutil
import re
from pathlib import Path

import cfimp
from cfimp import legacy
from cfimp.base.compatibility import CURRENT, REPLACEABLE, Lasting, edition_of
from cfimp.legacy.release import Release

ROOT = Path(__file__).parents[1]


def subclasses(kind):
    return {name for child in kind.__subclasses__() for name in (child.__name__, *subclasses(child))}


def test_each_hook_names_something_that_can_take_it():
    for module in pkgutil.walk_packages(cfimp.__path__, "cfimp."):
        importlib.import_module(module.name)
    releases = legacy.releases()
    assert [release.format for release in releases] == [1, 2]
    assert {name for release in releases for name in release.replacements} == REPLACEABLE
    for release in releases:
        assert {*release.pickles, *(kind for kind, _ in release.members)} <= subclasses(Lasting)
        for old, place in release.moved.items():
            assert importlib.import_module(old).__spec__.origin is None, f"{old} exists again"
            for target in [place] if isinstance(place, str) else place.values():
                assert importlib.import_module(target.partition(":")[0]).__spec__.origin


def test_a_fit_gets_each_function_as_it_was_before_its_first_change(monkeypatch):
    old, newer = Release("0.9.0", 1, {}), Release("0.10.0", 2, {})
    old.replaces("f")(min)
    newer.replaces("f", "g")(max)
    monkeypatch.setattr(legacy, "releases", lambda: [old, newer])
    found = [edition_of(version).replacements for version in ("0.9.0", "0.10.0", "0.11.0")]
    assert found == [{"f": min, "g": max}, {"f": max, "g": max}, {}]
    assert pickle.loads(pickle.dumps(CURRENT)) is CURRENT


def test_nothing_else_knows_of_an_earlier_release():
    mention = re.compile(
        r"(first|earlier|previous)[ _]release|\b0\.[12]\.0\b|edition\.version|[Ff]ormat [12]\b"
    )
    files = [*ROOT.glob("cfimp/**/*.py"), *ROOT.glob("templates/**/*.html")]
    knowing = {file.relative_to(ROOT).parts[1] for file in files if mention.search(file.read_text("utf-8"))}
    assert knowing == {"legacy", "storage"}
