"""The fast solver against the paper's program, and the properties that bounds must have."""

import copy
import dataclasses
import math

import numpy as np
import pytest
from designs import KINDS, arrays, make_frame, make_study
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose

import rmsens
from rmsens.book.overlap import fit_overlap
from rmsens.book.program import relaxed_bounds
from rmsens.kernels.solving import Root, close_in, is_found, kth_largest
from rmsens.kernels.sparse import Sparse, plain_basis
from rmsens.paper import interior, solver as fast
from rmsens.paper.certificate import Duals, dual_bound
from rmsens.paper.linear import Problem, contrast
from rmsens.paper.maxima import Solve, maximise
from rmsens.weighting.sensitivity import Model

pytestmark = pytest.mark.filterwarnings("ignore:.*are too few for a tail")

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)
lams = st.sampled_from([1.0, 1.001, 1.5, 3.0, 50.0, 1e6, math.inf])
deltas = st.sampled_from([0.0, 0.02, 0.1, 0.3, 0.6, 1.0])
seeds = st.integers(0, 10_000)
frames = st.builds(make_frame, st.sampled_from([kind for kind in KINDS if kind != "wide"]), seeds)


def both(study, *arguments, **options):
    found = rmsens.bounds(study, *arguments, **{"method": "paper"} | options)
    return np.array([found.lower, found.upper])


def check_a_resample(frame, seed, lam, delta, balanced=slice(None)):
    study = make_study(frame, balance=list(frame.columns[2:][balanced]))
    resamples, sample = rmsens.resample(study, 1, rng=seed), study.sample
    allowance = Model(lam, delta, "arms").allowance(sample.sizes)
    budgets = [math.floor(n * share + 1e-9) for n, share in zip(sample.sizes, delta, strict=True)]
    fit = fit_overlap(*arrays(frame), resamples.counts(0))
    expected = relaxed_bounds(fit._replace(x=fit.x[:, balanced]), lam, budgets)
    found = [
        sign
        * sample.scale
        * maximise(sample, resamples.draws.one(0), sign, allowance, Solve()).value
        for sign in (-1, 1)
    ]
    assert_allclose(found, expected, rtol=0, atol=1e-7 * frame.y.std())


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "wide"])
@seeded
@given(seeds, st.tuples(lams, lams), st.tuples(deltas, deltas), st.sampled_from([1, 1, 2]))
def test_a_resample_agrees_with_highs(kind, seed, lam, delta, every):
    check_a_resample(make_frame(kind, seed), seed, lam, delta, slice(None, None, every))


@pytest.mark.parametrize(
    ("lam", "delta"), [(1, 0), (1, 0.1), (2, 0.05), (1e6, 0), (math.inf, 0), (2, 1)]
)
def test_seventy_columns_agree_with_highs(lam, delta):
    check_a_resample(make_frame("wide", 0), 0, (float(lam),) * 2, (delta, delta))


@pytest.mark.parametrize("kind", KINDS)
def test_the_fast_solver_certifies_ordinary_cases_by_itself(kind):
    for seed in range(5):
        study = make_study(make_frame(kind, seed))
        for lam, delta in [(1, 0), (1, 0.1), (2, 0), (3, (0.2, 0))]:
            assert rmsens.bounds(study, lam, delta, method="paper").gap <= 1e-9 * study.sample.scale


def test_a_gap_that_stays_open_is_reported_with_valid_bounds(monkeypatch):
    study = make_study(make_frame("plain", 0))
    lower, upper = both(study, 2, 0.1)
    monkeypatch.setattr(fast, "steps_per_call", lambda *_: 0)
    monkeypatch.setattr(interior, "take_steps", lambda *_: True)
    with pytest.warns(rmsens.RmsensWarning, match="could not certify"):
        found = rmsens.bounds(study, 2, 0.1, method="paper")
    assert 1e-6 < lower - found.lower <= found.gap and 1e-6 < found.upper - upper <= found.gap


def test_returning_to_python_after_every_step_changes_nothing(monkeypatch):
    study = make_study(make_frame("plain", 0))
    expected = both(study, 2, 0.1)
    for module in (fast, interior):
        monkeypatch.setattr(module, "steps_per_call", lambda *_: 0)
    assert_allclose(both(study, 2, 0.1), expected, rtol=0, atol=1e-9)


@seeded
@given(
    frames,
    st.tuples(lams, lams),
    st.tuples(deltas, deltas),
    st.sampled_from(["arms", "population"]),
)
def test_bounds_widen_with_lam_and_delta(frame, lam, delta, scope):
    study, slack = make_study(frame), 1e-7 * frame.y.std()
    path = [(min(lam), min(delta)), (max(lam), min(delta)), (max(lam), max(delta))]
    nested = [[study.estimate] * 2, *(both(study, *model, scope=scope) for model in path)]
    assert (np.diff(nested, axis=0) * [-1, 1] >= -slack).all()


@seeded
@given(frames, lams, deltas, st.sampled_from([-1, 1e-9, -3e12]), st.sampled_from([0, 1e4]))
def test_bounds_follow_the_outcome(frame, lam, delta, factor, shift):
    moved = both(make_study(frame.assign(y=factor * (frame.y + shift))), lam, delta)
    assert_allclose(
        np.sort(moved / factor), both(make_study(frame), lam, delta), atol=1e-7 * frame.y.std()
    )


@seeded
@given(frames, lams, deltas, seeds)
def test_bounds_ignore_the_units_and_order_of_covariates_and_rows(frame, lam, delta, seed):
    rng, names = np.random.default_rng(seed), list(frame.columns[2:])
    changed = frame.assign(
        **{name: (frame[name] + 100) * 10.0 ** rng.integers(-9, 9) for name in names}
    )
    changed = changed[["y", "z", *rng.permutation(names)]].sample(frac=1, random_state=rng)
    assert_allclose(
        both(make_study(changed), lam, delta),
        both(make_study(frame), lam, delta),
        atol=1e-7 * frame.y.std(),
    )


@seeded
@given(frames, lams, st.sampled_from([0.02, 0.1, 0.4]))
def test_the_pruned_split_is_the_best_split(frame, lam, delta):
    study, total = make_study(frame), math.floor(len(frame) * delta + 1e-9)
    n1, n0 = study.n_treated, study.n_control
    splits = range(max(0, total - n0), min(total, n1) + 1)
    every = np.array([both(study, lam, (i / n1, (total - i) / n0)) for i in splits])
    expected = [every[:, 0].min(), every[:, 1].max()]
    assert_allclose(
        both(study, lam, delta, scope="population"), expected, atol=1e-7 * frame.y.std()
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_the_worst_case_is_allowed_and_reaches_the_bound(kind, side):
    frame = make_frame(kind, 1)
    frame.index = [f"id{i}" for i in range(len(frame))][::-1]
    found = rmsens.bounds(make_study(frame), 2, 0.1, method="paper")
    worst = found.worst_case(side)
    assert worst.index.equals(frame.index)
    means = [
        np.average(arm.drop(columns="z"), axis=0, weights=worst.weight[arm.index])
        for _, arm in frame.groupby("z")
    ]
    assert_allclose(
        means[1] - means[0], [getattr(found, side)] + [0] * (frame.shape[1] - 2), atol=1e-7
    )
    bounded = worst[(worst.freed == 0) & (worst.fitted_weight > 0)]
    odds_ratio = bounded.weight / (1 - bounded.weight) * (1 / bounded.fitted_weight - 1)
    assert odds_ratio.between(0.5 - 1e-3, 2 + 1e-3).all()
    assert (worst.groupby("treated").freed.sum() <= frame.groupby("z").size() // 10 + 0.01).all()


@seeded
@given(st.lists(st.sampled_from([0.0, 1.0, 2.5, 7.0]), min_size=1, max_size=30), st.data())
def test_selection_with_ties(values, data):
    k, pivot = data.draw(st.integers(1, len(values))), data.draw(st.floats(0, 8))
    assert kth_largest(np.array(values), k, pivot, np.empty(len(values))) == sorted(values)[-k]


def test_rounding_in_the_balance_cannot_sink_a_dual_bound():
    rng = np.random.default_rng(0)
    twins, weights = np.tile(rng.normal(size=(50, 2)), (2, 1)), np.tile(rng.uniform(size=50), 2)
    twins[:50] += 1e-11
    fixed = Problem(rng.normal(size=100), twins, np.ones(100), weights, weights, 50, 0, 0)
    estimate = contrast(fixed, fixed.low, fixed.outcome)
    assert fast.solve_fast(fixed).value == pytest.approx(estimate, abs=1e-9)
    assert dual_bound(fixed, Duals(np.full(2, 1e6))).value > estimate - 1e-9


@pytest.mark.parametrize("slack", [1e-12, 1e-3, 0.3])
def test_a_bracketed_root_is_never_below_the_true_one(slack):
    """The highest of some falling lines has its root at the last of theirs. A floor may follow."""
    rng = np.random.default_rng(0)
    for floor in [-np.inf, -0.01, 0.0] * 100:
        roots, falls = rng.normal(size=8), rng.lognormal(0, 2, 8)
        root = Root(-np.inf, np.inf, start := roots.max() - rng.exponential(), start, 0.0)
        for _ in range(60):
            excess, fall = max((floor, 0), *zip(falls * (roots - root.guess), falls, strict=True))
            root = close_in(root, excess, fall, slack)
            assert root.low - 1e-14 <= roots.max() <= root.high
            if is_found(root, slack):
                break
        assert root.high - roots.max() <= 1.01 * slack * (1 + abs(root.guess))


def sparse_and_white(balance):
    rng, n = np.random.default_rng(0), 900
    frame = make_frame("plain", 0, n=n).assign(
        site=rng.integers(45, size=n).astype(str), ward=rng.zipf(2, n).clip(max=12).astype(str)
    )
    names = list(frame.columns[2:])
    study = rmsens.Study(frame, "y", "z", names, categorical=["site", "ward"], balance=balance)
    white = copy.copy(study)
    fit = study.sample.fit
    fit = fit._replace(
        basis=plain_basis(fit.signed), coefficients=fit.basis.recipe @ fit.coefficients
    )
    vars(white)["sample"] = dataclasses.replace(study.sample, fit=fit)
    assert isinstance(study.sample.columns, Sparse) and not isinstance(white.sample.columns, Sparse)
    return study, white


@pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")
def test_the_tight_method_with_sparse_columns():
    study, white = sparse_and_white(None)
    reference = both(white, 2, 0.05, method="tight", solver="lp")
    assert_allclose(both(study, 2, 0.05, method="tight", solver="lp"), reference, atol=1e-7)
    assert_allclose(both(study, 2, 0.05, method="tight"), reference, atol=1e-7)
    options = {"method": "tight", "n_resamples": 80, "rng": 0}
    found = [rmsens.confidence_interval(s, 2, 0.05, **options) for s in (study, white)]
    assert_allclose(*([one.lower, one.upper] for one in found), atol=1e-8)


@pytest.mark.filterwarnings("ignore:The treatment is predicted perfectly")
@pytest.mark.parametrize("balance", [None, ["site", "ward"]])
def test_sparse_columns_give_the_answers_of_dense_ones(balance):
    study, white = sparse_and_white(balance)
    assert_allclose(both(study, 2, 0.05), both(white, 2, 0.05, solver="lp"), atol=1e-7)
    assert_allclose(both(study, 2, 0.05, solver="lp"), both(white, 2, 0.05), atol=1e-7)
    found = [
        rmsens.confidence_interval(s, 2, 0.05, method="paper", n_resamples=80, rng=0)
        for s in (study, white)
    ]
    assert any(len(units) for units in found[0].resamples.draws.fits.separated)
    assert_allclose(*(one.resamples.estimates for one in found), atol=1e-9)
    assert_allclose(*([one.lower, one.upper] for one in found), atol=1e-8)
