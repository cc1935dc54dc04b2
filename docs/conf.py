"""Sphinx settings for `make docs`. The source folder is the top of the repository."""

import dataclasses
import inspect
import itertools
import json
import pprint
import re
import shutil
import textwrap
from importlib import resources
from pathlib import Path
from typing import Any, get_args

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import rmsens
from rmsens.inference.results import Result

project = html_title = "rmsens"
release = rmsens.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# Each part of the sidebar, and its pages in order. A page that is named goes where it is named, and
# any other where a wildcard matches it.
PARTS = {
    "Learn the method": [
        "nbs/book/*.ipynb",
        "docs/teaching.md",
        "docs/glossary.md",
        "docs/notation.md",
    ],
    "Analyse my data": [
        "nbs/index.ipynb",
        "docs/guide.md",
        "docs/*.md",
        "docs/api.rst",
        "CHANGELOG.md",
    ],
    "Check the paper": [
        "docs/reproduction.md",
        "docs/coverage.md",
        "docs/method.md",
        "docs/tight.md",
        "docs/analytic.md",
        "docs/performance.md",
        "data/README.md",
    ],
    "For contributors": ["CONTRIBUTING.md", "docs/workshop.md"],
}
# These are listed on the workshop's page, which folds them away in the sidebar.
WORKSHOP = ["nbs/*/[0-9]*.ipynb", "nbs/*.ipynb"]
root_doc = "README"
include_patterns = ["README.md", *WORKSHOP, *(one for part in PARTS.values() for one in part)]
# Without these, Sphinx would walk the whole virtual environment in search of pages.
exclude_patterns = [".*", "build", "out", "site"]

nb_execution_mode = "off"
nb_code_prompt_show, nb_code_prompt_hide = "Show the solution", "Hide the solution"
# A widget needs a kernel, so show the still picture that is saved with it.
nb_mime_priority_overrides = [("html", "application/vnd.jupyter.widget-view+json", None)]
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 4

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, in words
# These two keep an entry such as "lower, upper" whole.
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # browsers forbid fetching the excerpts from file://
html_search_scorer = str(Path(__file__).with_name("ranking.js"))
smartquotes_action = "D"  # dashes only: the quotes in "arms" are Python's
html_css_files = ["site.css"]
# This build of MathJax is one file with its fonts inside. Only its menu would load anything more.
mathjax_path = "tex-svg-full.js"
mathjax3_config = {"options": {"enableMenu": False}}
html_static_path = [
    "site.css",
    str(resources.files("sphinx-mathjax-offline") / "static" / "mathjax" / mathjax_path),
]


def matching(top: Path, patterns: list[str]) -> list[str]:
    """The pages that these patterns match, in order."""
    paths = (path for pattern in patterns for path in sorted(top.glob(pattern)))
    return list(dict.fromkeys(path.relative_to(top).as_posix() for path in paths))


def toctree(pages: list[str], *options: str) -> str:
    """A table of contents, in MyST."""
    lines = ["```{toctree}", *options, "", *(f"/{page}" for page in pages), "```"]
    return "\n\n" + "\n".join(lines) + "\n"


def sidebar(top: Path) -> str:
    """Hidden tables of contents for the front page."""
    text = ""
    for caption, patterns in PARTS.items():
        elsewhere = {page for part in PARTS.values() for page in part} - set(patterns)
        pages = [page for page in matching(top, patterns) if page not in elsewhere]
        text += toctree(pages, ":hidden:", f":caption: {caption}")
    return text


def workshop(top: Path) -> str:
    """The notebooks that are in no part of the sidebar, by folder."""
    listed = {page for patterns in PARTS.values() for page in matching(top, patterns)}
    pages = [page for page in matching(top, WORKSHOP) if page not in listed]
    return "".join(
        f"\n## {folder.as_posix()}" + toctree(list(inside), ":maxdepth: 1")
        for folder, inside in itertools.groupby(pages, lambda page: Path(page).parent)
    )


def front_page(top: Path, readme: str) -> str:
    """The README, with the three doors under its title and first paragraph."""
    title, opening, *rest = readme.split("\n\n")
    doors = (top / "docs/doors.txt").read_text(encoding="utf-8")
    return "\n\n".join([title, opening, doors, *rest]) + sidebar(top)


def without_directives(source: str) -> str:
    """A notebook without nbdev's `#|` lines, or the cells that held nothing else."""
    notebook = json.loads(source)
    for cell in notebook["cells"]:
        if cell["cell_type"] == "code":
            cell["source"] = re.sub(r"(?m)^#\|.*\n?", "", "".join(cell["source"])).strip()
    notebook["cells"] = [cell for cell in notebook["cells"] if cell["source"]]
    notebook["metadata"]["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    return json.dumps(notebook)


def is_ours(annotation: Any) -> bool:
    """Whether this is a class of the package."""
    return inspect.isclass(annotation) and annotation.__module__.startswith("rmsens.")


def result_classes(public: list[Any]) -> list[type]:
    """The classes that public functions return, those that their fields hold, and their base."""
    returned = [one.__annotations__.get("return") for one in public if inspect.isfunction(one)]
    records = filter(dataclasses.is_dataclass, returned)
    held = [field.type for record in records for field in dataclasses.fields(record) if field.repr]
    held += [part for one in held for part in get_args(one)]
    classes = {one for one in [Result, *returned, *held] if is_ours(one) and one not in public}
    return sorted(classes, key=lambda one: one.__name__)


def entry(name: str, value: Any, module: str) -> str:
    """The reStructuredText that documents one object."""
    if inspect.isfunction(value):
        result = value.__annotations__.get("return")
        link = (
            f"\n\n   See `~{result.__module__}.{result.__name__}` for the result."
            if is_ours(result)
            else ""
        )
        return f".. autofunction:: {module}.{name}{link}"
    if not inspect.isclass(value):
        shown = textwrap.indent(pprint.pformat(value, sort_dicts=False), " " * 6)
        return f".. py:data:: {name}\n   :module: {module}\n\n   .. code-block:: python\n\n{shown}"
    if issubclass(value, Exception):
        return f".. autoexception:: {module}.{name}\n   :show-inheritance:"
    # Users never build a result, so its signature is left out, unless that names a tuple's fields.
    signature = "" if module == "rmsens" or issubclass(value, tuple) else "()"
    members = [key for key in vars(value) if key[0] != "_" and key not in value.__annotations__]
    listing = f"\n   :members: {', '.join(members)}" if members else ""
    return f".. autoclass:: {module}.{name}{signature}{listing}"


def reference() -> str:
    """The body of the API reference: every public name, then the results."""
    public = {name: getattr(rmsens, name) for name in rmsens.__all__}
    results = result_classes(list(public.values()))
    blocks = [
        "Public names\n------------",
        *(entry(name, public[name], "rmsens") for name in sorted(public, key=str.lower)),
        "Results\n-------",
        *(entry(one.__name__, one, one.__module__) for one in results),
    ]
    return "\n\n".join(["", *blocks, ""])


def prepare(app: Sphinx, page: str, source: list[str]) -> None:
    """Complete or tidy a page before it is parsed."""
    if page == root_doc:
        source[0] = front_page(Path(app.srcdir), source[0])
    elif page == "docs/workshop":
        source[0] += workshop(Path(app.srcdir))
    elif page == "docs/api":
        source[0] += reference()
    elif page.startswith("nbs/"):
        source[0] = without_directives(source[0])


def offer_downloads(app: Sphinx, tree: nodes.document) -> None:
    """Turn a link to a notebook or text that exists but is no page, such as a report, into a download."""
    for link in list(tree.findall(addnodes.pending_xref)):
        if link.get("refdomain") == "doc" and link["reftarget"] not in app.env.found_docs:
            for suffix in app.config.source_suffix:
                if Path(app.srcdir, path := link["reftarget"] + suffix).is_file():
                    link.replace_self(
                        addnodes.download_reference("", "", *link.children, reftarget=f"/{path}")
                    )
                    break


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Put the home page where browsers and web servers look for it."""
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    """Connect the functions above."""
    app.connect("source-read", prepare)
    app.connect("doctree-read", offer_downloads, priority=400)  # before downloads are collected
    app.connect("build-finished", add_index)
