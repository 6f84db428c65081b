"""Sphinx's settings. The pages are the repository's own Markdown files, so the source is its top folder."""

import logging
import shutil
from pathlib import Path

import cfimp

#: The sidebar: each heading, with its pages.
CONTENTS = {
    "Start": "docs/guide docs/which-study docs/r docs/command-line docs/coming-from",
    "Your study": "docs/files docs/formulas docs/designs docs/trials docs/instruments "
    "docs/sampling docs/populations docs/censoring",
    "Results": "docs/report docs/caveats docs/questions docs/regression docs/second-study docs/saved-fits",
    "Worked studies": " ".join(
        f"vignettes/{name}"
        for name in ("trial", "nhefs", "colon", "depression", "jobs", "lalonde", "star", "correction")
    ),
    "Reference": "docs/reference docs/api/* docs/troubleshooting docs/upgrading",
    "Evidence": "docs/method docs/validation docs/speed",
    "Contributing": "CONTRIBUTING docs/architecture",
}
#: A comment in a page that becomes a link, since the report exists only on the site.
SAMPLE = "<!-- sample report -->"

project, release = "cfimp", cfimp.__version__
html_title = f"cfimp {release}"
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md", "vignettes/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
highlight_language = "text"

default_role = "py:obj"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_copy_source = html_show_copyright = False
html_show_search_summary = False  # summaries need a web server


def complete_page(app, name, source):
    link = f'<a href="{"../" * name.count("/")}sample-report.html">Open a sample report.</a>'
    source[0] = source[0].replace(SAMPLE, link)
    for heading, pages in CONTENTS.items() if name == root_doc else ():
        entries = "\n".join(pages.split())
        source[0] += f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {heading}\n\n{entries}\n```\n"


def complete_site(app, error):
    if error is None:
        logging.root.setLevel(logging.WARNING)  # a package of the theme's has asked for every message
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))
        data = cfimp.datasets.pressure_trial()
        fit = cfimp.fit(
            "change ~ arm | .", data, contrast=("drug", "placebo"), propensity=0.5, benefit="lower"
        )
        fit.report(Path(app.outdir, "sample-report.html"), participants="patients")


def setup(app):
    app.connect("source-read", complete_page)
    app.connect("build-finished", complete_site)
