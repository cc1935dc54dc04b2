"""Write a sample of each report, from the data that the repository ships.

python docs/samples.py site/samples nhefs reproduction coverage    # what `make docs` runs
python docs/samples.py out/samples images                          # redraw the committed pictures
"""

import argparse
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

import rmsens
from rmsens.analysis.analysis import Analysis
from rmsens.analysis.phrases import typeset, written
from rmsens.core.records import percent
from rmsens.figures.style import METHODS, EffectScale, new_axes, set_scale, set_title

DOCS = Path(__file__).parent


def nhefs(out: Path | None, method: str = "auto") -> Analysis:
    """The analyst's report on quitting smoking and weight gain."""
    study = rmsens.Study(rmsens.load_nhefs(), **rmsens.NHEFS_MODEL)
    return rmsens.analyze(study, method=method, out=out)


def reproduction(out: Path) -> None:
    """The paper's results beside ours. The fish file is not ours to ship, so that part is not run."""
    os.environ["RMSENS_DATA"] = os.path.relpath(DOCS.parent / "data")
    rmsens.reproduce(out=out)


def coverage(out: Path) -> None:
    """A short run of the coverage report."""
    rmsens.reproduce(["coverage"], {"n_sets": 20}, out)


def intervals(analysis: Analysis, path: Path) -> None:
    """Both methods' intervals at each share of units with unbounded confounding, with `lam` 1."""
    ax, study = new_axes(None, (7.4, 3.3)), analysis.study
    tables = {
        one.method: one.grid.table.query("lam == 1") for one in (analysis.paper, analysis.tight)
    }
    scale = EffectScale(study.label(study.outcome))
    set_scale(ax, "x", scale.over(pd.concat(tables)[["ci_lower", "ci_upper"]], 0.1))
    for shift, (method, table) in zip((-0.19, 0.19), tables.items(), strict=True):
        (name, colour), y = METHODS[method], np.arange(len(table)) + shift
        ax.hlines(y, table.ci_lower, table.ci_upper, colour, "dashed", linewidth=1.2)
        ax.hlines(y, table.lower, table.upper, colour, linewidth=4, label=name)
        for end, side in [("lower", -1), ("upper", 1)]:
            ax.plot(table[end], y, "o", color=colour, markersize=3)
            ax.plot(table[f"ci_{end}"], y, "|", color=colour)
            place = {"ha": "right" if side < 0 else "left", "va": "center", "fontsize": "small"}
            place |= {"xytext": (5 * side, 0), "textcoords": "offset points", "color": colour}
            backing = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
            for limit, height in zip(table[f"ci_{end}"], y, strict=True):
                text = typeset(written(limit, places=1, null=0))
                ax.annotate(text, (limit, height), bbox=backing, **place)
    ax.set_yticks(range(len(table)), map(percent, table.delta))
    ax.set(
        ylim=(len(table) - 0.5, -0.5),
        ylabel="Share of each arm that is\nconfounded without limit, δ",
    )
    ax.set_xlabel("Effect of quitting smoking on weight gain (kg)")
    set_title(ax, f"NHEFS, {study.n:,} people, Λ = 1. Solid: bounds. Dashed: 95% interval")
    ax.legend(frameon=False, loc="upper right", handlelength=1.2)
    ax.figure.savefig(path, dpi=150)


def images(out: Path) -> None:
    """The README's figure, and the NHEFS report's first screen and printout. Needs Chromium."""
    from playwright.sync_api import sync_playwright

    nhefs(out)
    intervals(nhefs(None, "both"), DOCS / "images/nhefs.png")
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
