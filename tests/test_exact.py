"""The exact programs against brute force that shares no code with them."""

from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import rmsens
from rmsens.paper import exact
from rmsens.paper.exact import ad_hoc, six_routes, solve_milp, solve_qclp
from rmsens.paper.linear import Problem, contrast, solve_lp

LAMS = [1, 1.5, 20, 1e6, np.inf]


def paired_units():
    """A problem whose exact maximum is 2/7 and whose relaxed one is 11/21."""
    outcome, covariate = np.array([1.0, 1, 0, 0, 0]), np.array([[-1.0], [1], [0], [0], [0]])
    weights = np.array([0.1, 0.1, 0.5, 0.5, 0.5])
    return Problem(outcome, covariate, np.ones(5), weights, weights, 4, 1, 0)


def random_problem(seed, lam, budgets=(0, 0), *, n=8, d=2, separated=False):
    """Half treated, with counts, and covariates that the middle weights balance."""
    rng = np.random.default_rng(seed)
    middle = rng.uniform(0.05, 0.9, n)
    if lam == np.inf:
        low, up = np.zeros(n), np.ones(n)
    else:
        low, up = (middle / (middle + (1 - middle) * factor) for factor in (lam, 1 / lam))
        if separated:
            for values in (middle, low, up):
                values[[0, 1, -1]] = 0
    g, counts = rng.normal(size=(n, d)), rng.integers(1, 4, n).astype(float)
    problem = Problem(rng.normal(size=n), g, counts, low, up, n // 2, *budgets)
    g[: n // 2] -= contrast(problem, middle, g)
    return problem


def best_with_unbounded(problem, unbounded):
    """An arm's reachable means are the mixtures of the means at the corners of its box."""
    low, up = problem.low.copy(), problem.up.copy()
    low[list(unbounded)], up[list(unbounded)] = 0, 1
    values, means = np.column_stack([problem.outcome, problem.balanced]), []
    for arm in np.split(np.arange(len(low)), [problem.n_treated]):
        corners = np.array(list(product(*zip(low[arm], up[arm], strict=True))))
        weights = corners[corners.any(axis=1)] * problem.counts[arm]
        means.append(weights @ values[arm] / weights.sum(axis=1, keepdims=True))
    signed = np.vstack([means[0], -means[1]]).T
    rows = np.vstack([signed[1:], np.repeat(np.eye(2), [len(m) for m in means], axis=1)])
    found = linprog(-signed[0], A_eq=rows, b_eq=np.r_[np.zeros(len(signed) - 1), 1, 1])
    assert found.success
    return -found.fun


def brute_force(problem, total=None):
    units, n1 = range(len(problem.outcome)), problem.n_treated
    if total is None:
        treated = combinations(units[:n1], problem.budget_treated)
        sets = (
            a + b for a, b in product(treated, combinations(units[n1:], problem.budget_control))
        )
    else:
        sets = combinations(units, min(total, len(units)))
    return max(best_with_unbounded(problem, unbounded) for unbounded in sets)


def assert_attained(problem, found):
    """The weights obey the ranges and balance, and give the value less the gap."""
    f, w = found.freed, found.weights
    assert np.all(w >= problem.low * (1 - f) - 1e-6)
    assert np.all(w <= problem.up + (1 - problem.up) * f + 1e-6)
    assert_allclose(contrast(problem, w, problem.balanced), 0, atol=1e-6)
    assert_allclose(contrast(problem, w, problem.outcome), found.value - found.gap, atol=1e-6)


@pytest.mark.parametrize("separated", [False, True])
@pytest.mark.parametrize("d", [0, 2])
@pytest.mark.parametrize("lam", LAMS)
def test_milp_equals_brute_force(lam, d, separated):
    for seed, budgets in enumerate([(0, 0), (1, 1), (2, 0), (2, 1), (3, 4)]):
        problem = random_problem(seed, lam, budgets, d=d, separated=separated)
        found, truth = solve_milp(problem), brute_force(problem)
        assert found.finished
        assert_allclose(found.value, truth, atol=1e-6)
        assert_attained(problem, found)
        assert np.isin(found.freed, (0, 1)).all()
        assert np.all(found.freed.reshape(2, -1).sum(axis=1) <= budgets)
        # Rounding often settles it, so put the search to the test as well.
        assert_allclose(exact._search(*exact._glover_model(problem), None)[0], truth, atol=1e-5)


def test_relaxation_is_strictly_wider_and_rounding_strictly_narrower():
    problem = paired_units()
    relaxed, truth = solve_lp(problem), brute_force(problem)
    assert ad_hoc(problem, relaxed.freed).value + 0.1 < truth < relaxed.value - 0.1
    assert_allclose(solve_milp(problem).value, truth)


@pytest.mark.parametrize("separated", [False, True])
@pytest.mark.parametrize("lam", LAMS)
@pytest.mark.parametrize(("total", "d"), [(0, 2), (1, 0), (2, 2), (6, 1), (99, 2)])
def test_six_routes_are_ordered_around_brute_force(total, d, lam, separated):
    problem = random_problem(total, lam, (4, 4), d=d, separated=separated)
    routes, truth = six_routes(problem, total), brute_force(problem, total)
    for method in ("multiple LPs", "QCLP"):
        assert_allclose(routes[method, "exact"].value, truth, atol=1e-5)
        assert (
            routes[method, "ad hoc"].value - 1e-6 <= truth <= routes[method, "relaxed"].value + 1e-6
        )
    assert routes["multiple LPs", "relaxed"].value <= routes["QCLP", "relaxed"].value + 1e-6
    for found in routes.values():
        assert found.finished
        assert found.freed.sum() <= total + 1e-5
        assert_attained(problem, found)


def test_exact_routes_agree_at_fifty_units():
    routes = six_routes(random_problem(0, np.e, n=50), 7)
    assert_allclose(routes["QCLP", "exact"].value, routes["multiple LPs", "exact"].value, atol=1e-6)


@pytest.mark.parametrize("time_limit", [0, 1e-9, 0.01])
def test_values_are_outer_bounds_however_far_the_search_got(time_limit):
    problem = random_problem(2, 1.1, n=10, d=3)
    truth = brute_force(problem, 2)
    for (_, variant), found in six_routes(problem, 2, time_limit).items():
        assert_attained(problem, found)
        if variant != "ad hoc":
            assert found.value >= truth - 1e-7
        if variant == "exact":
            assert found.value - found.gap <= truth + 1e-7
            assert not found.finished or found.value <= truth + 1e-5


def test_no_time_gives_the_relaxation_and_says_so():
    routes = six_routes(paired_units(), 1, time_limit=0)
    for method in ("multiple LPs", "QCLP"):
        assert not routes[method, "exact"].finished
        assert_allclose(routes[method, "exact"].value, 11 / 21)


@pytest.mark.parametrize(("proved", "reported"), [(0.4, 0.4), (9, 11 / 21), (0.1, 11 / 21)])
def test_an_interrupted_search_reports_its_bound_not_its_incumbent(monkeypatch, proved, reported):
    poor = np.r_[np.full(10, 0.5), 1, 1]
    monkeypatch.setattr(exact, "_search", lambda *_: (proved, poor))
    for found in (solve_milp(paired_units(), 1), solve_qclp(paired_units(), 1, exact=True)):
        assert not found.finished
        assert_allclose(found.value, reported)


def test_a_negative_time_limit_is_refused():
    study = rmsens.Study(rmsens.simulate(20, rng=0), "y", "z", ["x"])
    for function, options in [(rmsens.bounds, {"solver": "milp"}), (rmsens.compare_routes, {})]:
        with pytest.raises(rmsens.InputError, match="time_limit"):
            function(study, 2, 0.05, time_limit=-1, **options)
