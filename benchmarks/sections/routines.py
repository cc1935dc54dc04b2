"""Each hand-written numerical routine against the library's, both called from compiled code."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit
from timing import faster, seconds

from rmsens.core.parallel import one_blas_thread
from rmsens.kernels.algebra import add_mixture, add_product, quick_exp
from rmsens.kernels.compiling import kernel, subroutine
from rmsens.kernels.tiles import TILE

CALLS = 20_000


def time_calls(routine: Callable[..., Any], *arrays: np.ndarray) -> float:
    @kernel
    def repeat(out: np.ndarray, matrix: np.ndarray, vector: np.ndarray) -> None:
        for _ in range(CALLS):
            routine(out, matrix, vector)

    return seconds(lambda: repeat(*arrays), 0.3)


def exponentials(exp: Callable[[float], float]) -> Callable[..., Any]:
    def fill(out: np.ndarray, matrix: np.ndarray, vector: np.ndarray) -> None:
        for i in range(len(out)):
            out[i] = exp(vector[i])

    return subroutine(fill)


def run() -> None:
    products = [
        ("matrix times vector", add_product, njit(lambda out, a, v: np.dot(a, v, out)), 0),
        ("vector times matrix", add_mixture, njit(lambda out, a, v: np.dot(v, a, out)), 1),
    ]
    with one_blas_thread():
        for work, ours, blas, axis in products:
            for shape in (700, 8), (9, TILE):  # the fish data's rows, and a tile of its columns
                arrays = np.zeros(shape[axis]), np.ones(shape), np.ones(shape[1 - axis])
                times = time_calls(ours, *arrays), time_calls(blas, *arrays)
                faster(f"{work}, {shape[0]} by {shape[1]}, {CALLS:,} times", *times, "BLAS")
    arrays = np.zeros(TILE), np.ones((1, 1)), np.linspace(-3, 3, TILE)
    ours, library = (time_calls(exponentials(exp), *arrays) for exp in (quick_exp, np.exp))
    faster(f"{TILE} exponentials, {CALLS:,} times", ours, library, "the C library")
