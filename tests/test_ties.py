"""The solvers on heavily tied data, and what they return when the gap will not close."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import rmsens
from rmsens.kernels.sparse import Sparse
from rmsens.tight import interior, solver
from rmsens.tight.bound import Side, make_side
from rmsens.tight.estimands import Terms
from rmsens.tight.problem import solve_on_highs
from rmsens.tight.resamples import drawn_weights

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")

OUTCOMES = {
    "yes or no": lambda latent: latent > 0,
    "rare event": lambda latent: latent > 1.7,
    "five points": lambda latent: np.clip(np.round(latent), -2, 2) + 2,
    "heaped count": lambda latent: np.maximum(np.round(3 * latent - 1), 0),
}


def tied_study(rng, outcome, n, d, discrete=False, **options):
    x = rng.normal(size=(n, d))
    if discrete:
        x = np.digitize(x, [0, 1])
    y = OUTCOMES[outcome](x.sum(axis=1) / 4 + rng.normal(size=n)).astype(float)
    z = rng.random(n) < expit(x.sum(axis=1) / 3 - 0.7)
    y[:2], z[:2] = 1, (True, False)  # a ratio needs an event in each arm
    frame = pd.DataFrame(x).add_prefix("x")
    return rmsens.Study(frame.assign(y=y, z=z), "y", "z", list(frame.columns), **options)


def own_weights(side):
    return side.case_weights(side.sample.weights)


def solve_resamples(study, side, count):
    """Each program with its solution: in the sample, and in resamples that start from it."""
    draws = rmsens.resample(study, count, rng=0).draws if count else None
    for part in (part for part in side.parts if part.has_program):
        program = part.program(own_weights(side))
        found = solver.solve_working_set(program, with_shares=True)
        yield program, found
        start = solver.WarmStart(found.duals, solver.inverse_curvature(program, found.duals))
        for index in np.flatnonzero(np.isfinite(draws.fits.estimates)) if draws else ():
            program = part.program(drawn_weights(draws, side, index))
            yield program, solver.solve_working_set(program, start, with_shares=True)


def assert_reached(program, found):
    """The gap has closed. The shares obey the constraints, written out afresh, and give the value."""
    assert found.gap <= 1e-9
    problem, weights, fitted, charge, allowed = program
    arm = (np.arange(len(fitted)) >= problem.n_treated).astype(int)
    signed, chosen = (1 - 2 * arm) * found.shares * weights, (found.shares * weights).sum(axis=0)
    assert found.shares.min() >= 0
    assert_allclose(found.shares.sum(axis=0), 1)
    assert_allclose((1 - 2 * arm) * (chosen - fitted) @ np.asarray(problem.columns), 0, atol=1e-8)
    assert_allclose(np.bincount(problem.ends.bands[arm].T.ravel(), signed.ravel()), 0, atol=1e-8)
    spent = (found.shares * problem.ends.unbounded[arm].T).sum(axis=0) * charge
    assert (np.bincount(np.array(problem.pools)[arm], spent, 2) <= allowed + 1e-8).all()
    denominator = problem.constant + chosen @ problem.base
    assert_allclose(chosen @ problem.gain / denominator, found.value, atol=1e-8)


# Here the optimum rests on a few light units, where rounding error in a step can break the constraints.
EXTREME_SEEDS = [379, 581, 626, 707, 1271, 1438, 1464]


@pytest.mark.parametrize("outcome", OUTCOMES)
@pytest.mark.parametrize("seed", [*range(30), *EXTREME_SEEDS])
def test_small_tied_programs_close_their_gap_and_equal_highs(outcome, seed):
    rng = np.random.default_rng([seed, list(OUTCOMES).index(outcome)])
    n, estimand = rng.choice([150, 300]), rng.choice(["overlap"] * 6 + ["ate", "att"])
    options = {
        "effect": rng.choice(["difference", "ratio"]),
        "weights": rng.lognormal(0, 2, n) if rng.random() < 0.4 else None,
        "estimand": estimand,
        "outcome_range": (0, 40),
    }
    study = tied_study(rng, outcome, n, rng.integers(5), rng.random() < 0.5, **options)
    lam = float(rng.choice([1.000001, 1.01, 1.5, 1.5, 3, 50, np.inf]))
    delta = rng.choice([0, 0.001, 0.05, 0.05, 0.2, 1], 2)
    scope = "arms" if rng.random() < 0.7 else "population"
    shares = tuple(delta) if scope == "arms" else (delta[0], delta[0])
    side = make_side(
        study.sample, (-1, 1)[seed % 2], Terms((lam, lam), shares, scope, seed % 3 == 0)
    )
    for program, found in solve_resamples(study, side, 2):
        assert_reached(program, found)
    assert_allclose(found.value, solve_on_highs(program).value, rtol=0, atol=1e-7)


@pytest.fixture
def sizes(monkeypatch):
    """The number of moves in each program that the interior-point solver is given."""
    seen, start = [], interior.starting_point
    monkeypatch.setattr(
        interior, "starting_point", lambda p, duals: seen.append(p.starts[-1]) or start(p, duals)
    )
    return seen


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_ties_do_not_fill_the_working_set(outcome, discrete, sizes):
    study = tied_study(np.random.default_rng(0), outcome, 20_000, 3, discrete, effect="ratio")
    side = make_side(study.sample, 1, Terms((1.5, 1.5), (0.05, 0.05), "arms"))
    for program, found in solve_resamples(study, side, 2):
        assert_reached(program, found)
    assert max(sizes) < 5 * 20_000 / 10  # a tenth of the whole program


def test_tied_units_are_aggregated_with_sparse_columns():
    rng, n = np.random.default_rng(0), 3000
    frame = pd.DataFrame({"y": rng.random(n) < 0.2, "z": rng.random(n) < 0.4, "x": rng.random(n)})
    frame["site"] = pd.Categorical(rng.integers(45, size=n))
    study = rmsens.Study(frame, "y", "z", ["x", "site"])
    side = make_side(study.sample, 1, Terms((1.5, 1.5), (0.05, 0.05), "arms"))
    assert isinstance(side.parts[0].problem.columns, Sparse)
    for program, found in solve_resamples(study, side, 2):
        assert_reached(program, found)


@pytest.mark.parametrize("seed", range(12))
def test_many_columns_are_solved_from_a_regression(seed):
    rng, n = np.random.default_rng(seed), 6000
    x, site = rng.normal(size=n), rng.integers(70, size=n)
    latent = x / 2 + rng.normal(size=70)[site] / 2 + rng.normal(size=n)
    y = [np.exp, *OUTCOMES.values()][seed % 5](latent)
    frame = pd.DataFrame({"y": y, "z": rng.random(n) < expit(x / 2), "x": x, "site": site})
    options = {
        "estimand": ("overlap", "overlap", "ate", "att")[seed % 4],
        "effect": "ratio" if seed % 3 == 0 else "difference",
        "weights": rng.lognormal(0, 1, n) if seed > 7 else None,
    }
    study = rmsens.Study(frame, "y", "z", ["x", "site"], categorical=["site"], **options)
    delta = 0.01 * (study.estimand == "overlap")
    side = make_side(
        study.sample, rng.choice([-1, 1]).item(), Terms((1.5, 1.5), (delta, delta), "arms")
    )
    for program, found in solve_resamples(study, side, 0):
        assert_reached(program, found)


def test_a_ratio_reaches_zero_and_infinity_when_the_budget_covers_every_event():
    study = tied_study(np.random.default_rng(0), "rare event", 3000, 3, effect="ratio")
    found = rmsens.bounds(study, 1.5, 0.2)
    assert (found.lower, found.upper, found.gap) == (0, np.inf, 0)


@pytest.mark.parametrize("effect", ["difference", "ratio"])
@pytest.mark.parametrize("limit", [(interior, "MAX_STEPS", 0), (solver, "MAX_ROUNDS", 1)])
def test_a_gap_that_stays_open_is_reported_with_a_valid_bound(effect, limit, monkeypatch):
    study = tied_study(np.random.default_rng(0), "five points", 300, 2, effect=effect)
    side = make_side(study.sample, 1, Terms((1.5, 1.5), (0.05, 0.05), "arms"))
    maximum = side.solve(own_weights(side)).value
    other = make_side(study.sample, 1, Terms((3.0, 3.0), (0.2, 0.2), "arms"))
    poor = solver.WarmStart(other.solve(own_weights(other)).parts[0].duals)
    monkeypatch.setattr(*limit)
    found = side.solve(own_weights(side), [poor], with_shares=True)
    assert found.value - found.gap - 1e-9 <= maximum <= found.value + 1e-9
    assert found.gap > 1e-8
    assert_allclose(found.parts[0].shares.sum(axis=0), 1)


def test_returning_to_python_after_every_step_changes_nothing(monkeypatch):
    study = tied_study(np.random.default_rng(0), "five points", 300, 2)
    expected = rmsens.bounds(study, 1.5, 0.05, method="tight")
    monkeypatch.setattr(interior, "steps_per_call", lambda *_: 0)
    found = rmsens.bounds(study, 1.5, 0.05, method="tight")
    assert (found.lower, found.upper) == (expected.lower, expected.upper)


@pytest.mark.parametrize("effect", ["difference", "ratio"])
@pytest.mark.parametrize("rough", [0.1, 3])
def test_rough_solves_leave_the_limits_as_they_are(effect, rough, monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["a", "b"])
    data = data.assign(z=rng.normal(size=1500) < data.a / 2, y=rng.random(1500) < 0.15)
    weights = rng.lognormal(0, 1, 1500)
    study = rmsens.Study(data, "y", "z", ["a", "b"], weights=weights, effect=effect)
    solve, gaps = Side.solve, []

    def watched(*arguments, **options):
        found = solve(*arguments, **options)
        gaps.append(1e-7 < found.gap < options.get("tolerance", 0))
        return found

    def limits(share):
        monkeypatch.setattr("rmsens.tight.resamples.ROUGH", share)
        options = {"confidence_level": 0.8, "bias_correction": False, "n_resamples": 100, "rng": 0}
        found = rmsens.confidence_interval(study, 1.5, 0.05, **options)
        return [found.lower, found.upper]

    monkeypatch.setattr(Side, "solve", watched)
    exact = limits(0)
    assert not any(gaps)
    np.testing.assert_allclose(limits(rough), exact, rtol=1e-6)
    assert any(gaps)
