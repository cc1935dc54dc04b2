"""The table of docs/performance.md, as ratios within one run: `make bench`.

Name sections to run only those: `python benchmarks/run.py reading large`.
"""

import os
import platform
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import DELTAS, DRAWS, LAMS, SIZES, fish, seconds
from matplotlib.figure import Figure
from recipes import paper_seconds, tight_seconds
from releases import BASELINE, Release, baseline_python
from studies import registry_frame

import rmsens
from rmsens.core.kernels import one_blas_thread

PLOT = Path("out/scaling.png")


def figure(x: float) -> str:
    return f"{x:,.0f}" if x >= 100 else f"{x:.1f}" if x >= 1 else f"{x:.2g}"


def row(
    work: str, taken: float, ratio: str, target: str = "", met: bool = True, floor: float = 0
) -> None:
    verdict = target and f"{target}: {'met' if met else '**missed**'}"
    above = figure(taken / floor) if floor else ""
    print(f"| {work} | {figure(taken)} | {ratio} | {verdict} | {above} |", flush=True)


def faster(work: str, ours: dict[str, float], theirs: float, of: str, least: float = 0) -> None:
    ratio, target = theirs / ours["seconds"], f"{least:,}" if least else ""
    words = f"{figure(ratio)} times faster than {of} ({figure(theirs)} s)"
    row(work, ours["seconds"], words, target, ratio >= least, ours.get("floor", 0))


def slower(work: str, ours: dict[str, float], theirs: float, of: str, most: float = 0) -> None:
    ratio, target = ours["seconds"] / theirs, f"at most {most:g}" if most else ""
    words = f"{figure(ratio)} times {of} ({figure(theirs)} s)"
    row(work, ours["seconds"], words, target, ratio <= most, ours.get("floor", 0))


def against_baseline(work: str, case: str, new: Release, old: Release, least: float = 0) -> None:
    """Both versions must also give the same limits."""
    np.testing.assert_allclose(new[case]["limits"], old[case]["limits"], rtol=0, atol=1e-8)
    faster(work, new[case], old[case]["seconds"], BASELINE, least)


def start(new: Release, old: Release) -> None:
    for release in new, old:
        release.write_bytecode()
    first = {"seconds": new.first_interval()}
    faster("from a fresh install to the first interval", first, old.first_interval(), BASELINE, 2)
    row("then the first tight interval", new.first_interval(", method='tight'"), "")
    row("a later interval, from a new process", new.first_interval(), "")


def grids(new: Release, old: Release) -> None:
    try:
        study, programs = fish(), 2 * len(LAMS) * len(DELTAS) * DRAWS
    except rmsens.DataUnavailableError as error:
        print(f"The fish rows were not run: {error}", file=sys.stderr)
        return
    with one_blas_thread():
        paper, tight = paper_seconds(study).mean(axis=0), tight_seconds(study).mean(axis=0)
    faster("fish, the 4 by 4 grid", new["grid"], programs * paper[0], "HiGHS", 15_000)
    against_baseline("the same", "grid", new, old)
    slower(
        "the same grid, tight", new["tight grid"], new["grid"]["seconds"], "the paper method's", 5
    )
    faster("the same", new["tight grid"], programs * tight[0], "HiGHS on the tight program")
    faster("fish, one solve with no hint", {"seconds": paper[1]}, paper[0], "HiGHS")
    faster("the same, tight", {"seconds": tight[1]}, tight[0], "HiGHS")
    against_baseline("fish, the whole-population grid", "population", new, old, 3)
    against_baseline("the same, narrow", "narrow", new, old, 3)
    slower("fish, the curve at 21 quantiles", new["curve"], new["grid"]["seconds"], "the grid")


def intervals(new: Release, old: Release) -> None:
    against_baseline("6,000 rows, 70 columns, rare categories, binary outcome", "wide", new, old, 3)
    slower("the same, tight", new["tight wide"], new["wide"]["seconds"], "the paper method's")
    against_baseline("100,000 rows, 10 columns", "paper 100000", new, old, 3)
    against_baseline("20,000 rows, a category of 200 levels, 200 draws", "sites", new, old, 10)
    slower("the same, tight", new["tight sites"], new["sites"]["seconds"], "the paper method's")
    unweighted = new["tight 10000"]["seconds"]
    slower(
        "a survey: 10,000 rows, 400 clusters",
        new["survey"],
        unweighted,
        "an unweighted tight interval",
    )


def large(new: Release, old: Release) -> None:
    ax = Figure(figsize=(6, 3.6), layout="constrained").subplots()
    for method, colour in [("paper", "#0072B2"), ("tight", "#D55E00")]:
        found = [new[f"{method} {n}"] for n in SIZES]
        times, memory = [one["seconds"] for one in found], found[-1]["gigabytes"]
        ratio = times[-1] / times[-2]
        words = f"{figure(ratio)} times that at 100,000 ({figure(times[-2])} s); {memory:.2f} GB"
        verdict = "at most 12, under 2 GB", ratio <= 12 and memory < 2
        row(f"1,000,000 rows, {method}", times[-1], words, *verdict, found[-1]["floor"])
        ax.loglog(SIZES, times, "o-", color=colour, label=method)
    ax.loglog(SIZES, [one["floor"] for one in found], ":", color="0.4", label="floor")
    ax.set(xlabel="Rows", ylabel="Seconds for one interval")
    ax.legend(frameon=False)
    PLOT.parent.mkdir(exist_ok=True)
    ax.figure.savefig(PLOT, dpi=90)


def reading(new: Release, old: Release) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "registry.csv")
        registry_frame(1_000_000).round(4).astype({"z": int}).to_csv(path, index=False)
        np.testing.assert_allclose(rmsens.read_table(path).astype(float), pd.read_csv(path))
        ours, theirs = (seconds(partial(read, path)) for read in (rmsens.read_table, pd.read_csv))
    slower(
        "`read_table`, a CSV of 1,000,000 rows", {"seconds": ours}, theirs, "`pandas.read_csv`", 2
    )


def main(chosen: list[str]) -> None:
    sections = {one.__name__: one for one in (start, grids, intervals, large, reading)}
    if unknown := set(chosen) - set(sections):
        sys.exit(f"No section {', '.join(unknown)}. Choose from: {', '.join(sections)}.")
    warnings.simplefilter("ignore", rmsens.RmsensWarning)
    new, old, began = Release(Path(sys.executable)), Release(baseline_python()), time.perf_counter()
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| work | seconds | ratio | target | times the floor |\n|---|---|---|---|---|")
    for name, section in sections.items():
        if name in chosen or not chosen:
            section(new, old)
    print(f"\nThis took {(time.perf_counter() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main(sys.argv[1:])
