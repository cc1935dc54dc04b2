import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import linprog

from rmsens.bootstrap.augmented import augmented_bootstrap
from rmsens.bootstrap.draws import draw_counts
from rmsens.bootstrap.equations import Equations, HiddenSet
from rmsens.core.errors import InputError, RmsensWarning

N = 30
VALUES, AUXILIARY = np.random.default_rng(0).normal(size=(2, N))
COUNTS = np.random.default_rng(1).multinomial(N, np.full(N, 1 / N), 200).astype(float)
BOX = HiddenSet(VALUES - 1, VALUES + 1)


def first(theta):
    return theta[0]


MEAN = Equations(lambda theta, u: u - theta, first, 0)


def shifted_mean(counts, reach, epsilon, sign):
    return np.average(VALUES, weights=counts) + sign * (reach + epsilon)


def run(optimiser=shifted_mean, hidden=0, **options):
    return augmented_bootstrap(optimiser, hidden, **{"counts": COUNTS, "n_jobs": 1} | options)


def test_with_nothing_hidden_it_is_the_percentile_bootstrap():
    found, means = run(), COUNTS @ VALUES / N
    assert_allclose([found.lower, found.upper], np.sort(means)[[4, -5]])
    assert_allclose(found.maxima, means)
    assert_allclose(found.bounds, VALUES.mean())
    assert_allclose(run(MEAN, HiddenSet(VALUES, VALUES), counts=COUNTS[:40]).minima, means[:40])


def test_zeta_and_sides_choose_the_rank():
    means = np.sort(COUNTS @ VALUES / N)
    less, greater = run(alternative="less", zeta=0.02), run(alternative="greater", epsilon=1)
    assert_allclose([less.lower, less.upper], [-np.inf, means[-6]])
    assert_allclose([greater.lower, greater.upper], [means[9] - 1, np.inf])
    assert less.n_infinite == greater.n_infinite == 0
    assert "at most" in less.sentence and "at least" in greater.sentence


def test_draws_depend_on_the_seed_alone():
    alone, shared = (run(counts=None, n=N, n_resamples=40, rng=3, n_jobs=j) for j in (1, 2))
    assert_array_equal(alone.maxima, shared.maxima)
    assert_array_equal(alone.maxima, run(counts=[draw_counts(3, b, N) for b in range(40)]).maxima)
    fresh = run(counts=None, n=N, n_resamples=40)
    assert_array_equal(fresh.maxima, run(counts=None, n=N, n_resamples=40, rng=fresh.seed).maxima)


@pytest.mark.parametrize("nothing", [lambda s: None, lambda s: np.nan, lambda s: -s * np.inf])
def test_infeasible_draws_are_infinite_and_counted(nothing):
    def sometimes(counts, reach, epsilon, sign):
        return nothing(sign) if counts[0] > 2 else shifted_mean(counts, reach, epsilon, sign)

    failed = COUNTS[:, 0] > 2
    with pytest.warns(RmsensWarning, match=f"{failed.sum()} of 200 resamples had"):
        found = run(sometimes)
    assert found.n_infinite == failed.sum() > 0
    assert_array_equal(found.maxima == np.inf, failed)
    assert_array_equal(found.minima == -np.inf, failed)


def test_pieces_narrow_the_interval_and_a_refuted_piece_gives_the_plain_one():
    def one_unit_off(counts, unit, epsilon, sign):
        return None if unit is None else (counts @ VALUES + sign * 5 * counts[unit]) / N

    found = run(one_unit_off, None, pieces=range(N))
    by_piece = (COUNTS @ VALUES)[:, None] / N + 5 * COUNTS / N
    assert_allclose(found.upper, np.sort(by_piece, axis=0)[-5].max())
    assert_allclose(found.plain[1], np.sort(by_piece.max(axis=1))[-5])
    assert found.plain[0] < found.lower < found.upper < found.plain[1]
    refuted = run(one_unit_off, None, pieces=[*range(N), None])
    assert (refuted.lower, refuted.upper) == found.plain


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-8, 0), (1e8, 0), (1, 1e4)])
@pytest.mark.parametrize("tied", [False, True])
def test_default_optimiser_matches_a_linear_program_in_any_units(unit, offset, tied):
    def moments(theta, u):
        return np.column_stack([u - theta, AUXILIARY * (u - offset)])

    low, up = unit * BOX.low + offset, unit * BOX.up + offset
    constraint = (lambda u: unit * VALUES.sum() - (u - offset).sum()) if tied else None
    equations = Equations(moments, first, unit + offset)
    rule = {"A_ub": [np.r_[np.ones(N), np.zeros(N)]], "b_ub": [VALUES.sum()]} if tied else {}
    ranges = [*zip(BOX.low, BOX.up, strict=True), *[(-0.2, 0.2)] * N]
    for k in COUNTS[:4]:
        for sign in (-1, 1):
            balance = {"A_eq": [np.tile(k * AUXILIARY, 2)], "b_eq": [0]}
            truth = -sign * linprog(-sign * np.tile(k, 2) / N, bounds=ranges, **balance, **rule).fun
            found = equations(k, HiddenSet(low, up, constraint), 0.2 * unit, sign)
            assert_allclose((found - offset) / unit, truth, atol=1e-5)


def test_default_optimiser_with_two_hidden_values_and_a_ratio():
    low = np.column_stack([np.exp(VALUES), np.exp(AUXILIARY)])
    ratio = Equations(lambda theta, u: u - theta, lambda theta: theta[0] / theta[1], [1, 1])
    for k in COUNTS[:3]:
        top, bottom = k @ low
        found = [ratio(k, HiddenSet(low, 2 * low), 0, sign) for sign in (-1, 1)]
        assert_allclose(found, [top / bottom / 2, 2 * top / bottom], rtol=1e-6)


def test_default_optimiser_with_a_chi_squared_prediction_set():
    radius = np.sqrt(stats.chi2.ppf(0.99, N))
    ball = HiddenSet(np.full(N, -np.inf), np.inf, lambda u: radius**2 - np.sum((u - VALUES) ** 2))
    for k in COUNTS[:3]:
        truth = (k @ VALUES + radius * np.linalg.norm(k)) / N + 0.1  # Cauchy-Schwarz
        assert_allclose(MEAN(k, ball, 0.1, 1), truth, rtol=1e-5)


MIXED = np.arange(N) % 2
FLAT_STARTS = {
    "square": (lambda t, u: VALUES + u**2 - t, first, lambda x, half: (x, x + 1)),
    "no data": (lambda t, u: u**2 - t, first, lambda x, half: (0, 1)),
    "fourth power": (lambda t, u: VALUES - u**4 - t, first, lambda x, half: (x - 1, x)),
    "cube": (lambda t, u: (2 * MIXED - 1) * u**3 - t, first, lambda x, half: (-1, 1)),
    "some units": (lambda t, u: u ** (1 + MIXED) - t, first, lambda x, half: (half - 1, 1)),
    "target": (lambda t, u: u - t, lambda t: (t[0] + 3) ** 2 - 6 * t[0], lambda x, half: (9, 10)),
}


@pytest.mark.parametrize("name", FLAT_STARTS)
def test_default_optimiser_leaves_a_stationary_start(name):
    moments, target, truth = FLAT_STARTS[name]
    equations, box = Equations(moments, target, 0), HiddenSet(-np.ones(N), 1)
    for k in [np.ones(N), *COUNTS[:2]]:
        found = [equations(k, box, 0, sign) for sign in (-1, 1)]
        assert_allclose(found, truth(k @ VALUES / N, k @ MIXED / N), atol=1e-5)


def test_default_optimiser_never_gives_a_number_for_an_unbounded_or_empty_program():
    assert all(MEAN(k, HiddenSet(VALUES, np.inf), 0, 1) == np.inf for k in COUNTS[:3])
    assert_allclose(MEAN(COUNTS[0], HiddenSet(VALUES, np.inf), 0, -1), COUNTS[0] @ VALUES / N)
    assert MEAN(COUNTS[0], HiddenSet(BOX.low, BOX.up, lambda u: u.mean() - 9), 0, -1) == -np.inf


def test_result_is_frozen_and_says_what_was_assumed():
    found = run(MEAN, BOX, counts=COUNTS[:50], zeta=0.01)
    assert "local optima" in " ".join(found.notes) and "probability 99%" in " ".join(found.notes)
    assert "local" not in repr(run())
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.upper = 0


def test_too_few_draws_warn():
    with pytest.warns(RmsensWarning, match="too few"):
        run(counts=COUNTS[:5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"optimiser": 3}, "must be an Equations"),
        ({"optimiser": lambda *_: (1, 2)}, "number or None"),
        ({"optimiser": MEAN}, "as a HiddenSet"),
        ({"optimiser": MEAN, "hidden": HiddenSet(BOX.up, BOX.low)}, "range is empty"),
        ({"optimiser": MEAN, "hidden": HiddenSet(0, 1)}, "for each unit"),
        ({"optimiser": Equations(lambda t, u: [u - t, u], first, 0), "hidden": BOX}, "one row"),
        ({"optimiser": Equations(lambda t, u: u * np.nan, first, 0), "hidden": BOX}, "not finite"),
        ({"optimiser": Equations(MEAN.moments, first, np.nan), "hidden": BOX}, "start must"),
        ({"hidden": BOX, "n": 5}, "must agree"),
        ({"pieces": [1, 2]}, "either as hidden"),
        ({"hidden": None, "pieces": []}, "one or more"),
        ({"counts": None}, "number of units"),
        ({"counts": None, "n": N, "n_resamples": 0}, "n_resamples"),
        ({"counts": COUNTS.T, "n": N}, "counts"),
        ({"counts": -COUNTS}, "counts"),
        ({"counts": 0 * COUNTS}, "counts"),
        ({"epsilon": -1}, "epsilon"),
        ({"epsilon": np.inf}, "epsilon"),
        ({"zeta": 0.05}, "leaves no tail"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        run(**options)
