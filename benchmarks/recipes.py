"""What each method's grid would take with HiGHS solving every resample, on one core.

That would take hours, so a sample of the programs is timed and scaled up. Our solvers must agree
on every one.
"""

from functools import partial
from itertools import product

import numpy as np
from cases import DELTAS, LAMS, RESAMPLES
from scipy.optimize import linprog
from timing import clock, seconds

import rmsens
from rmsens.paper.linear import Problem, linear_program, with_split
from rmsens.paper.maxima import make_problem
from rmsens.paper.solver import solve_fast
from rmsens.tight.bound import make_side
from rmsens.tight.estimands import Terms
from rmsens.tight.problem import solve_on_highs
from rmsens.tight.resamples import drawn_weights


def _paper_on_highs(problem: Problem) -> float:
    # HiGHS's own tolerances: the tighter ones of solver="lp" would flatter us.
    objective, at_most, equal, targets = linear_program(problem)
    size, zeros = len(problem.outcome), np.zeros(at_most.shape[0])
    return float(
        -linprog(-size * objective, at_most, zeros, size * equal, size * targets).fun / size
    )


def paper_seconds(study: rmsens.Study) -> np.ndarray:
    """For two resamples on each side of each cell: seconds on HiGHS, and on our solver from cold."""
    resamples, times = rmsens.resample(study, RESAMPLES, rng=0), []
    for cell, (lam, delta) in enumerate(product(LAMS, DELTAS)):
        found = rmsens.confidence_interval(study, lam, delta, zeta=0.025, resamples=resamples)
        assert found.allowance
        factors, total, split, _ = found.allowance
        for b, sign in product((2 * cell, 2 * cell + 1), (-1, 1)):
            drawn = make_problem(study.sample, resamples.draws.one(b), sign, factors)
            problem, start = with_split(drawn, total, split), clock()
            value, taken = _paper_on_highs(problem), clock() - start
            np.testing.assert_allclose(solve_fast(problem).value, value, rtol=0, atol=1e-6)
            times.append([taken, seconds(partial(solve_fast, problem), 0.01)])
    return np.array(times)


def tight_seconds(study: rmsens.Study) -> np.ndarray:
    """The same for the tight program, with one resample on each side of each cell."""
    draws, times = rmsens.resample(study, 32, rng=0).draws, []
    for b, (lam, delta, sign) in enumerate(product(LAMS, DELTAS, (-1, 1))):
        side = make_side(study.sample, sign, Terms((lam, lam), (delta, delta), "arms"))
        case_weights = drawn_weights(draws, side, b)
        program, start = side.parts[0].program(case_weights), clock()
        value, taken = solve_on_highs(program).value, clock() - start
        np.testing.assert_allclose(side.solve(case_weights).value, value, rtol=0, atol=1e-6)
        times.append([taken, seconds(partial(side.solve, case_weights), 0.01)])
    return np.array(times)
