"""Template folders written for release 0.2.0 render in every later release.

templates/verbatim is a copy of all the release's templates. templates/edited has two files that include their
defaults, and five that were copied and edited. Neither folder is ever changed.
"""

import html
import re

import jinja2
import pytest
import released_records
from jinja2 import nodes
from v0_2_records import HERE, open_file, recorded
from v0_2_studies import KINDS

import cfimp

VERBATIM, EDITED = HERE / "templates" / "verbatim", HERE / "templates" / "edited"
SECTIONS = [
    *("findings", "data", "average", "variation", "importance", "groups", "bias", "benefit", "policy"),
    *("sensitivity", "caveats", "methods", "appendix"),
]
#: A sentence of the verbatim templates that only this kind of study reaches.
OWN_SENTENCE = {
    "survival": "Those who first had a competing event count as never having the event.",
    "risk": "If treatment was randomised, there is no unmeasured confounding to allow for.",
    "ratio": "by linearising a multiplicative model of the effect.",
    "arms": "Each arm was compared with the reference in the whole study's population",
    "strata": "Treatments were compared within 36 strata by block.",
    "missing": "Missing outcomes were allowed for by augmented inverse-probability weighting",
    "dose": "The dose-response curve was a spline through doubly robust outcomes",
}


def render(fit, folder, tmp_path, **options):
    options |= {"title": "Who responds?", "authors": ["A. One", "B. Two"], "page_size": "Letter"}
    path = fit.report(tmp_path / "study.html", template=folder, **options)
    return html.unescape(path.read_text(encoding="utf-8"))


def assert_released_sections(page, fit):
    absent = {"groups": not fit.groups, "policy": fit.study.benefit is None}
    found = re.findall(r'<section[^>]* id="([^"]+)"', page)
    assert [name for name in found if name in SECTIONS] == [name for name in SECTIONS if not absent.get(name)]


def contrasts(kind):
    record = recorded(kind)
    return list(record["arms"].values()) if kind == "arms" else [record]


@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_of_every_template(kind, tmp_path):
    fit = open_file(f"{kind}.cfimp")
    page = render(fit, VERBATIM, tmp_path, subgroups=["x1 > 0"])
    assert_released_sections(page, fit)
    for text in (
        "<h1>Who responds?</h1>",
        '<p class="authors">A. One, B. Two</p>',
        "@page { size: Letter; }",
        f"<pre>{fit.call}</pre>",
        "an honest causal forest of 60 trees",
        "using cfimp 0.2.0.",
        "We had prespecified 1 comparison of subgroups.",
        "<b>Table 1.</b>",
        "<b>Figure 1.</b>",
        '<img src="data:image/',
        OWN_SENTENCE[kind],
    ):
        assert text in page
    for contrast in contrasts(kind) if fit.study.propensity is None else ():
        e_value = contrast["tables"]["sensitivity"]["columns"]["e_value"][0]
        assert f"<i>E-value</i> is {e_value:.2f}:" in page


def test_the_copy_with_a_fit_of_the_first_release(tmp_path):
    fit = cfimp.load(released_records.DATA / "trial.cfimp")
    page = render(fit, VERBATIM, tmp_path)
    assert_released_sections(page, fit)
    assert "by sequential validation over four folds (after Wager 2024), one-sided" in page


@pytest.mark.parametrize("kind", KINDS)
def test_edited_templates(kind, tmp_path):
    fit = open_file(f"{kind}.cfimp")
    page = render(fit, EDITED, tmp_path, participants="volunteers")
    assert_released_sections(page, fit)
    assert f"The protocol was registered before these {fit.n} patients were analysed." in page
    assert fit.call in page  # from the default methods section
    assert "h1 { color: #123456; }" in page and "[Figure 1 about here: " in page
    assert ("is what our volunteers hope for." in page) == (fit.study.benefit is not None)
    if kind != "arms":
        assert ("slope on our dose" if kind == "dose" else "gap between our arms") in page
    verdicts = re.findall(r"Our verdict on (.+?): p [<>]?(\d\.\d+), as a (\w+)\.", page)
    for (name, p_value, scale), contrast in zip(verdicts, contrasts(kind), strict=True):
        study, tables = contrast["study"], contrast["tables"]
        assert (name, scale) == (" against ".join(study["contrast"] or ["the dose"]), study["scale"])
        assert float(p_value) == pytest.approx(tables["scales"]["columns"]["p_value"][0], abs=0.01)
        estimate = f"{tables['ate']['columns']['estimate'][0]:.4f}".replace("-", "−")
        assert f"Our estimate is {estimate}; see also" in page


# A template reads a name only in the branch that it takes, so the probe asks for those of every branch.

ROOTS = {name: (name,) for name in ("content", "fit", "account", "words", "design", "verdict")}
ROOTS |= {"study": ("fit", ".study"), "imbalanced": ("content", ".imbalanced")}
ROOTS |= {"lead": ("sections", "[0]", ".content")}
#: The sections that call the macros of other files with their own content.
CALLERS = {"balance": "average", "trimming": "sensitivity", "heading": "variation", "body": "variation"}
IN_A_FILTER = ("account", ".contrasts", "[0]", ".fit", ".has_intervals")  # in selectattr, as text
#: What can be computed only in the branch that reads it.
ONLY_IF = {("content", ".most_missing"): "content.incomplete_covariates"}


def steps(node):
    """Return ``words.arms[0]`` as ("words", ".arms", "[0]"), and anything of another form as ()."""
    if isinstance(node, nodes.Name):
        return ROOTS.get(node.name, ())
    if isinstance(node, nodes.Getattr) and (before := steps(node.node)):
        return (*before, f".{node.attr}")
    if isinstance(node, nodes.Getitem) and isinstance(node.arg, nodes.Const) and (before := steps(node.node)):
        return (*before, f"[{node.arg.value!r}]")
    return ()


def read_in(tree):
    return {found for node in tree.find_all((nodes.Getattr, nodes.Getitem)) if (found := steps(node))}


def read_by_section():
    found = {name: set() for name in SECTIONS} | {"importance": {IN_A_FILTER}}
    for path in VERBATIM.rglob("*.html"):
        tree = jinja2.Environment().parse(path.read_text(encoding="utf-8"))
        if path.parent.name == "sections":
            found[path.stem] |= read_in(tree)
            continue
        for macro in tree.find_all(nodes.Macro):
            if read := read_in(macro):
                found[CALLERS[macro.name]] |= read
    return found


def probe(section, path):
    """Print whether a name is found or lost, unless this study has nothing of which to ask it."""
    owners = ["".join(path[:k]) for k in range(2, len(path))]
    guard = " and ".join(f"{owner} is defined and {owner} is not none" for owner in owners)
    name, otherwise = "".join(path), "absent" if path[-1].startswith("[") else "lost"
    result = f'{{{{ "found" if {name} is defined else "{otherwise}" }}}}'
    return f"{{% if {ONLY_IF.get(path, guard or 'true')} %}}({result} {section}:{name})\n{{% endif %}}"


def test_all_that_any_branch_reads_is_still_defined(tmp_path):
    read, folder = read_by_section(), tmp_path / "probe"
    (folder / "sections").mkdir(parents=True)
    for section, paths in read.items():
        source = "".join(probe(section, path) for path in sorted(paths))
        (folder / "sections" / f"{section}.html").write_text(source, encoding="utf-8")
    found = set()
    for kind in KINDS:
        page = render(open_file(f"{kind}.cfimp"), folder, tmp_path)
        assert re.findall(r"\(lost (\S+)\)", page) == [], kind
        found |= set(re.findall(r"\(found (\S+)\)", page))
    assert found == {f"{section}:{''.join(path)}" for section, paths in read.items() for path in paths}
    assert {"policy:content.policy.tree.condition", "variation:content.contrast.missable"} <= found
