"""Write a sample of each report, from the data that the repository ships.

python docs/samples.py site/samples nhefs reproduction coverage    # what `make docs` runs
python docs/samples.py out/samples images                          # redraw the committed pictures
"""

import argparse
import os
import shutil
from pathlib import Path

import rmsens

DOCS = Path(__file__).parent


def nhefs(out: Path) -> None:
    """The analyst's report on quitting smoking and weight gain."""
    rmsens.analyze(rmsens.Study(rmsens.load_nhefs(), **rmsens.NHEFS_MODEL), rng=0, out=out)


def reproduction(out: Path) -> None:
    """The paper's results beside ours. The fish file is not ours to ship, so that part is not run."""
    os.environ["RMSENS_DATA"] = os.path.relpath(DOCS.parent / "data")
    rmsens.reproduce(out=out)


def coverage(out: Path) -> None:
    """A short run of the coverage report."""
    rmsens.reproduce(["coverage"], {"n_sets": 40}, out)


def images(out: Path) -> None:
    """The README's figure, and the NHEFS report's first screen and printout. Needs Chromium."""
    from playwright.sync_api import sync_playwright

    nhefs(out)
    shutil.copy(out / "figures/profile.png", DOCS / "images/nhefs.png")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1280, "height": 800})
        page.goto((out / "analysis.html").resolve().as_uri())
        page.screenshot(path=DOCS / "images/nhefs-report.png")
        page.pdf(path=DOCS / "images/nhefs-report.pdf", format="A4")


SAMPLES = {make.__name__: make for make in (nhefs, reproduction, coverage, images)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="gets a subfolder for each sample")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(SAMPLES)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(SAMPLES):
        parser.error(f"there is no sample {unknown.pop()}")
    for name in arguments.names:
        print(f"Writing the sample {name}", flush=True)
        SAMPLES[name](arguments.folder / name)
