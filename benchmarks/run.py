"""Measure rmsens against the paper's recipe, as ratios within one run: `make bench`.

The baseline is the relaxed LP on HiGHS for every draw, on one core. That would take hours, so a
sample of those LPs is timed and scaled up.
"""

import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy.optimize import linprog
from studies import hospital, registry

import rmsens
from rmsens.bootstrap.maxima import make_problem
from rmsens.core.kernels import one_blas_thread
from rmsens.inference.intervals import Interval
from rmsens.method.sample import whole_sample
from rmsens.solvers.fast import solve_fast
from rmsens.solvers.linear import linear_program
from rmsens.solvers.problem import Problem
from rmsens.solvers.reuse import with_split

DRAWS = 1000
LAMS, DELTAS = np.exp([0, 0.5, 1, 2]), [0, 0.05, 0.1, 0.2]
PLOT = Path("out/scaling.png")


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median wall time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def one_and_all(work: Callable[..., object], repeats: int = 1) -> np.ndarray:
    """Seconds on one core and on all, with the fitting of the draws included."""
    return np.array(
        [
            seconds(partial(work, n_resamples=DRAWS, rng=0, n_jobs=n_jobs), repeats)
            for n_jobs in (1, -1)
        ]
    )


def report(work: str, times: np.ndarray, ratios: np.ndarray, of: str, target: str) -> None:
    shown = " / ".join(f"{ratio:,.0f}" if ratio > 50 else f"{ratio:.1f}" for ratio in ratios)
    print(
        f"| {work} | {' / '.join(f'{t:.3g}' for t in times)} | {shown} {of} | {target} |",
        flush=True,
    )


def draw_problem(interval: Interval, draw: int, sign: int) -> Problem:
    draws, allowance = interval.resamples.draws, interval.allowance
    problem = make_problem(draws.sample, draws.one(draw), sign, allowance.lam)
    return with_split(problem, allowance.total, allowance.least)


def highs_seconds(problems: list[Problem]) -> float:
    """Seconds for each LP on HiGHS. The fast solver must agree on every one."""
    values = []

    def solve(problem: Problem) -> None:
        # HiGHS's own tolerances: the tighter ones of solver="lp" would flatter us.
        objective, at_most, equal, targets = linear_program(problem)
        size, zeros = len(problem.outcome), np.zeros(at_most.shape[0])
        values.append(
            -linprog(-size * objective, at_most, zeros, size * equal, size * targets).fun / size
        )

    with one_blas_thread():
        total = sum(seconds(partial(solve, problem)) for problem in problems)
    np.testing.assert_allclose([solve_fast(p).value for p in problems], values, rtol=0, atol=1e-6)
    return total / len(problems)


def fish_rows(study: rmsens.Study) -> None:
    resamples = rmsens.resample(study, DRAWS, rng=0)
    cells = [
        rmsens.confidence_interval(study, lam, delta, zeta=0.025, resamples=resamples)
        for lam in LAMS
        for delta in DELTAS
    ]
    sampled = [
        draw_problem(cell, 2 * i + b, sign)
        for i, cell in enumerate(cells)
        for b in (0, 1)
        for sign in (-1, 1)
    ]
    baseline = highs_seconds(sampled) * 2 * len(cells) * DRAWS
    grid = partial(rmsens.sensitivity_grid, study, LAMS, DELTAS, zeta=0.025)
    ours = one_and_all(grid, 5)
    report(
        "fish, the 4 by 4 grid",
        ours,
        baseline / ours,
        f"times faster than {baseline:,.0f} s (from {len(sampled)} LPs)",
        "3,000; ambition 10,000",
    )

    sample = study.sample
    free = [int(0.05 * n) for n in sample.sizes]
    problem = with_split(
        make_problem(sample, whole_sample(sample), 1, (2.0, 2.0)), sum(free), free[0]
    )
    highs, fast = highs_seconds([problem] * 5), seconds(partial(solve_fast, problem), 200)
    report(
        "fish, one solve from cold",
        np.array([fast]),
        np.array([highs / fast]),
        f"times faster than {highs:.2f} s",
        "100",
    )

    for work, call, target in [
        (
            "the curve at 21 quantiles",
            partial(rmsens.robustness_curve, study, np.linspace(1, 0.8, 21)),
            "at most 3",
        ),
        ("the whole-population grid", partial(grid, scope="population"), "at most 10"),
        ("the same, narrow", partial(grid, scope="population", narrow=True), "at most 10"),
    ]:
        times = one_and_all(call, 3)
        report(f"fish, {work}", times, times / ours, "times our grid", target)


def wide_row() -> None:
    study = hospital()
    few = rmsens.confidence_interval(study, 2, 0.05, n_resamples=80, rng=0)
    baseline = (
        highs_seconds([draw_problem(few, b, sign) for b, sign in enumerate((-1, 1))]) * 2 * DRAWS
    )
    ours = one_and_all(partial(rmsens.confidence_interval, study, 2, 0.05))
    report(
        "one interval, n = 6,000, 70 columns",
        ours,
        baseline / ours,
        f"times faster than {baseline:,.0f} s (from 2 LPs)",
        "1,000",
    )


def at_size(n: int, interval: bool) -> tuple[np.ndarray, float]:
    """Seconds, and the peak gigabytes of a process that does nothing else."""
    warm_up()
    study = registry(n)
    if interval:
        times = one_and_all(
            partial(rmsens.confidence_interval, study, 2, 0.05), 3 if n < 50_000 else 1
        )
    else:
        times = np.array([seconds(partial(rmsens.bounds, study, 2, 0.05), 5)])
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's peak
        return times, int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def scaling_rows() -> None:
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(6, 3.6), layout="constrained")[1]
    context = multiprocessing.get_context("spawn")
    for work, interval, sizes, target, colour in [
        ("one interval", True, [1000, 10_000, 100_000], "at most 12; under 1 GB", "#0072B2"),
        (
            "estimated bounds",
            False,
            [1000, 10_000, 100_000, 1_000_000],
            "at most 15; under 2 GB",
            "#D55E00",
        ),
    ]:
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            times, memory = zip(*pool.map(partial(at_size, interval=interval), sizes), strict=True)
        of = f"times n = {sizes[-2]:,}; {memory[-1]:.2f} GB"
        report(
            f"{work}, n = {sizes[-1]:,}, 10 columns", times[-1], times[-1] / times[-2], of, target
        )
        ax.loglog(sizes, [pair[-1] for pair in times], "o-", color=colour)
        ax.annotate(
            work, (sizes[1], times[1][-1]), (8, -12), textcoords="offset points", color=colour
        )
    ax.set(xlabel="Rows", ylabel="Seconds")
    PLOT.parent.mkdir(exist_ok=True)
    ax.figure.savefig(PLOT, dpi=90)


def warm_up() -> None:
    """Call every kernel."""
    rmsens.confidence_interval(registry(300), 2, 0.05, scope="population", n_resamples=80, rng=0)


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        options = {"cwd": Path(__file__).parent, "env": os.environ | {"NUMBA_CACHE_DIR": cache}}
        run = partial(
            subprocess.run,
            [sys.executable, "-c", "import run; run.warm_up()"],
            check=True,
            capture_output=True,
            **options,
        )
        first, later = seconds(run), seconds(run)
    print(
        f"\nA first small analysis takes {first:.1f} s, and later ones {later:.1f} s from a new process:"
    )
    print(f"compiling takes {first - later:.1f} s (target: under 30). The plot is in {PLOT}.")


def main() -> None:
    warnings.simplefilter("error", rmsens.RmsensWarning)
    warm_up()
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {DRAWS} draws"
    )
    print("Baselines are scaled up from a timed sample of LPs. Pairs are one core / all cores.\n")
    print("| work | seconds | ratio | target |\n|---|---|---|---|")
    try:
        fish_rows(rmsens.Study(rmsens.load_fish(), **rmsens.FISH_MODEL))
    except rmsens.DataUnavailableError as error:
        print(f"The fish rows were not run: {error}", file=sys.stderr)
    wide_row()
    scaling_rows()
    start_up()


if __name__ == "__main__":
    main()
