"""The paper's 4 by 4 grid on the fish data, against HiGHS on one core."""

import sys

from cases import DELTAS, LAMS, RESAMPLES, fish
from recipes import paper_seconds, tight_seconds
from releases import against_baseline, current
from timing import faster, slower

import rmsens
from rmsens.core.parallel import one_blas_thread


def run() -> None:
    try:
        study, programs = fish(), 2 * len(LAMS) * len(DELTAS) * RESAMPLES
    except rmsens.DataUnavailableError as error:
        print(f"The fish rows were not run: {error}", file=sys.stderr)
        return
    # A machine's speed drifts, so the two sides of the headline ratio take turns, and we keep the median turn.
    turns = []
    for _ in range(3):
        with one_blas_thread():
            on_highs, cold = paper_seconds(study).mean(axis=0)
        turns.append((on_highs, cold, current().measure_afresh("grid")["seconds"]))
    paper_on_highs, paper, grid = sorted(turns, key=lambda turn: turn[0] / turn[2])[1]
    with one_blas_thread():
        tight_on_highs, tight = tight_seconds(study).mean(axis=0)
    tight_grid = current().seconds("tight grid")
    faster("the grid", grid, programs * paper_on_highs, "HiGHS", 12_000)
    slower("the grid, tight", tight_grid, grid, "the paper method's", 5)
    faster("the same", tight_grid, programs * tight_on_highs, "HiGHS on the tight program")
    faster("one solve with no warm start", paper, paper_on_highs, "HiGHS")
    faster("the same, tight", tight, tight_on_highs, "HiGHS")
    slower("the curve at 21 quantiles", current().seconds("curve"), grid, "the grid")
    against_baseline("the grid", "grid")
    against_baseline("the whole-population grid", "population", 3)
    against_baseline("the same, narrow", "narrow", 3)
