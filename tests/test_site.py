import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from checkout import ROOT, copy_tracked, run
from playwright.sync_api import expect

import rmsens
from rmsens.core.records import Record

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the Makefile needs a POSIX shell")
# The real target, with the tools of the environment that is running the tests.
MAKE_DOCS = [
    "make",
    "docs",
    "SAMPLES=",  # each report has tests of its own
    f"BIN={Path(sys.executable).parent}",
    "--assume-old=.venv/.installed-dev",
]


def test_broken_links_fail_the_build(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "nbs").mkdir()
    for name in ["Makefile", "docs/conf.py", "docs/site.css", "docs/ranking.js"]:
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "docs/doors.txt").touch()
    links = "[a](nbs/index.ipynb#tour) [b](docs/lost.md) [c](nbs/index.ipynb#gone) ![d](absent.png)"
    (tmp_path / "README.md").write_text(f"# Home\n\n{links}\n")
    cell = nbformat.v4.new_markdown_cell("# Tour\n\n[e](../README.md) [f](missing.ipynb)")
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), tmp_path / "nbs/index.ipynb")

    done = subprocess.run(MAKE_DOCS, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    complaints = [line for line in done.stderr.splitlines() if "WARNING" in line]
    broken = ["lost", "gone", "absent", "missing"]
    assert done.returncode != 0
    assert len(complaints) == len(broken), done.stderr
    assert all(any(name in line for line in complaints) for name in broken)
    assert not (tmp_path / "site").exists()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    copy = copy_tracked(tmp_path_factory.mktemp("checkout"))
    run(*MAKE_DOCS, cwd=copy)
    return copy / "site"


def check_pages(site):
    """Every page and notebook is there but the reports and the graded lab, and none loads anything from outside."""
    top = site.parent
    for source in [*top.glob("docs/*.md"), *top.glob("nbs/**/*.ipynb")]:
        built = site / source.relative_to(top).with_suffix(".html")
        assert built.exists() == (source.parent.name not in ("reports", "lab")), source
    for built in site.rglob("*.html"):
        text = built.read_text(encoding="utf-8")
        assert not re.search(r'<(script|link|img)\b[^>]*(src|href)="(https?:)?//', text), built
        assert not re.search(r'class="c1">#\|', text), built


def check_reference(site):
    for name in rmsens.__all__:  # loads every result class
        getattr(rmsens, name)
    text = (site / "docs/api.html").read_text(encoding="utf-8")
    documented = set(re.findall(r'id="rmsens\.(?:[\w.]+\.)?(\w+)"', text))
    kinds = Record.__subclasses__()
    for kind in kinds:
        kinds += kind.__subclasses__()
    results = {one.__name__ for one in kinds if one.__module__.startswith("rmsens.")} - {"Answer"}
    assert "Interval" in results
    assert {*rmsens.__all__, *results} <= documented
    assert "<strong>lower, upper</strong>" in text


def check_mathematics(page, site):
    for name in ["docs/notation", "nbs/book/09_tightening", "nbs/paper/00_linear"]:
        page.goto((site / f"{name}.html").as_uri())
        page.evaluate("MathJax.startup.promise")
        formulas = page.locator("article .math").count()
        assert page.locator("article .math > mjx-container > svg").count() == formulas > 10
        assert not page.locator("[data-mjx-error], mjx-container [fill=red]").count()
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def check_solutions(page, site):
    page.goto((site / "nbs/book/01_confounding.html").as_uri())
    solution = page.locator(".tag_hide-cell").first
    expect(solution.locator(".cell_input")).to_be_hidden()
    solution.get_by_text("Show the solution").click()
    expect(solution.locator(".cell_input")).to_be_visible()


def check_doors(page, site):
    for door, title in [
        ("Learn the method", "Hidden confounding"),
        ("Analyse my data", "guide"),
        ("Check the paper", "paper"),
    ]:
        page.goto((site / "index.html").as_uri())
        page.locator(".doors").get_by_role("link", name=door).click()
        expect(page.locator("article h1")).to_contain_text(title)


def check_workshop_is_folded(page, site):
    page.goto((site / "index.html").as_uri())
    page.locator("label.nav-overlay-icon").click()
    sidebar = page.locator(".sidebar-tree")
    expect(sidebar.locator("a[href*='nbs/book/']:visible")).to_have_count(
        len(list(ROOT.glob("nbs/book/*.ipynb")))
    )
    expect(sidebar.locator("a[href*='nbs/paper/']:visible")).to_have_count(0)
    sidebar.locator("li.has-children > label").click()
    expect(sidebar.locator("a[href*='nbs/paper/']").first).to_be_visible()


def check_search(page, site):
    """A chapter comes before the workshop notebook that has the word in a heading."""
    page.goto((site / "index.html").as_uri())
    page.locator("label.nav-overlay-icon").click()
    page.get_by_placeholder("Search").fill("Glover")
    page.keyboard.press("Enter")
    expect(page.locator("ul.search a[href*='nbs/paper/']").first).to_be_visible()
    links = [link.get_attribute("href") for link in page.locator("ul.search a").all()]
    folders = re.findall(r"nbs/(\w+)/", " ".join(links))
    assert folders[0] == "book"
    page.locator("ul.search a[href*='nbs/book/05']").first.click()
    expect(page.locator("article h1")).to_contain_text("linear program")


def test_the_site_works_offline_on_a_phone(site, browser):
    """One test, so that parallel workers do not each build the site."""
    page, faults = browser.new_page(viewport={"width": 390, "height": 800}), []

    def refuse(route):
        faults.append(route.request.url)
        route.abort()

    page.route(lambda url: not url.startswith("file:"), refuse)
    page.on("pageerror", lambda error: faults.append(error.message))
    check_pages(site)
    check_reference(site)
    check_mathematics(page, site)
    check_solutions(page, site)
    check_doors(page, site)
    check_workshop_is_folded(page, site)
    check_search(page, site)
    assert not faults
