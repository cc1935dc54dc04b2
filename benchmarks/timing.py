"""How work is timed, and how a row of the table is printed."""

import os
import time
from collections.abc import Callable

import joblib
import numpy as np
from numba.core.event import install_recorder

CORES = joblib.cpu_count()  # as limited by taskset or a container


def clock() -> float:
    """Wall time. On one core it is processor time, which other programs do not add to."""
    if CORES > 1:
        return time.perf_counter()
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def seconds(work: Callable[[], object], patience: float = 3) -> float:
    """The median time of `work`, which is repeated until `patience` seconds have passed.

    A run in which Numba compiled something does not count.
    """
    times: list[float] = []
    while not times or sum(times) < patience:
        with install_recorder("numba:compile") as compiled:
            start = clock()
            work()
            taken = clock() - start
        if not compiled.buffer:
            times.append(taken)
    return float(np.median(times))


def in_turns(*works: Callable[[], object], turns: int = 7) -> list[float]:
    """The median time of each of `works`. They take turns, since a machine's speed drifts."""
    return np.median([[seconds(work, 0) for work in works] for _ in range(turns)], axis=0).tolist()


def figure(x: float) -> str:
    """`x` to two significant digits."""
    rounded = float(f"{x:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:#.2g}"


def row(work: str, taken: float, comparison: str = "", target: str = "", met: bool = True) -> None:
    """Print one row."""
    if target:
        target += ": met" if met else ": **missed**"
    print(f"| {work} | {figure(taken)} | {comparison} | {target} |", flush=True)


def faster(work: str, ours: float, theirs: float, of: str, least: float | None = None) -> None:
    """A row for work that should be at `least` so many times faster than `of`."""
    words = f"{figure(theirs / ours)} times faster than {of} ({figure(theirs)} s)"
    if least is None:
        row(work, ours, words)
    else:
        row(work, ours, words, f"at least {least:,}", theirs / ours >= least)


def slower(work: str, ours: float, theirs: float, of: str, most: float | None = None) -> None:
    """A row for work that should take at `most` so many times as long as `of`."""
    words = f"{figure(ours / theirs)} times {of} ({figure(theirs)} s)"
    if most is None:
        row(work, ours, words)
    else:
        row(work, ours, words, f"at most {most:g}", ours / theirs <= most)
