"""Confidence limits: against solving every draw, and against the paper's program."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from designs import KINDS, arrays, make_frame, make_study
from numpy.testing import assert_allclose
from scipy.stats import binom

import rmsens
from rmsens.book.overlap import fit_overlap
from rmsens.book.program import relaxed_bounds
from rmsens.bootstrap import draws as draws_module
from rmsens.core.parallel import one_blas_thread
from rmsens.paper.maxima import Solve, maximise


def limits(found):
    return np.array([found.lower, found.upper])


def every_draw(resamples, sign, allowance, solver="auto"):
    """Each draw's maximum of `sign` times the effect."""
    sample, one = resamples.draws.sample, resamples.draws.one
    with one_blas_thread():  # as the library holds it; more threads only contend
        maxima = [
            np.inf
            if np.isnan(estimate)
            else maximise(sample, one(b), sign, allowance, Solve(solver)).value
            for b, estimate in enumerate(resamples.estimates)
        ]
    return sample.scale * np.array(maxima)


@pytest.mark.parametrize(("alternative", "rank"), [("two-sided", 2), ("greater", 4), ("less", 4)])
def test_an_interval_from_scratch(alternative, rank):
    """The budgets, the refit, the program and the rank, all without rmsens."""
    frame, lam, delta = make_frame("rare", 3), (2, 1.5), (0.05, 0.1)
    study, counts = (
        make_study(frame),
        np.random.default_rng(0).multinomial(len(frame), [1 / len(frame)] * len(frame), 40),
    )
    budgets = binom.ppf(math.sqrt(0.9), [frame.z.sum(), (~frame.z).sum()], delta)
    lowers, uppers = np.sort(
        [relaxed_bounds(fit_overlap(*arrays(frame), k), lam, budgets) for k in counts], axis=0
    ).T
    expected = [
        -np.inf if alternative == "less" else lowers[rank - 1],
        np.inf if alternative == "greater" else uppers[-rank],
    ]
    for solver in ("auto", "lp"):
        options = {"confidence_level": 0.8, "alternative": alternative, "solver": solver}
        found = rmsens.confidence_interval(
            study,
            lam,
            delta,
            method="paper",
            resamples=rmsens.resample(study, counts=counts),
            **options,
        )
        assert_allclose(limits(found), expected, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("lam", "delta"), [(1, 0), (2, 0), (1, 0.05), ((3, 1.5), (0, 0.2)), (2, 0.6)]
)
def test_screening_equals_solving_every_draw(kind, lam, delta):
    study = make_study(make_frame(kind, 2))
    n_draws = 20 if kind == "wide" else 100
    found = rmsens.confidence_interval(
        study, lam, delta, method="paper", confidence_level=0.8, n_resamples=n_draws, rng=0
    )
    rank = n_draws // (10 if delta == 0 else 20)
    expected = [
        sign * np.sort(every_draw(found.resamples, sign, found.allowance))[-rank]
        for sign in (-1, 1)
    ]
    assert_allclose(limits(found), expected, rtol=0, atol=3e-9 * study.sample.scale)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "wide"])
@pytest.mark.parametrize(("lam", "delta"), [(1, 0.05), (2.5, 0.3)])
def test_whole_population_limits_equal_trying_every_split(kind, lam, delta):
    study = make_study(make_frame(kind, 4, n=70))
    options = {
        "scope": "population",
        "confidence_level": 0.6,
        "resamples": rmsens.resample(study, 40, rng=0),
    }
    plain, narrow = (
        rmsens.confidence_interval(study, lam, delta, method="paper", narrow=flag, **options)
        for flag in (False, True)
    )
    allowance = plain.allowance
    assert allowance.total == binom.ppf(0.8, 70, delta)
    for sign, side in [(-1, "lower"), (1, "upper")]:
        splits = range(allowance.least, allowance.most + 1)
        table = np.array(
            [every_draw(plain.resamples, sign, allowance.between(i, i)) for i in splits]
        )
        expected = [np.sort(table.max(axis=0))[-4], np.sort(table)[:, -4].max()]
        found = [sign * getattr(interval, side) for interval in (plain, narrow)]
        assert_allclose(found, expected, rtol=0, atol=1e-8 * study.sample.scale)
        assert found[1] <= found[0] + 1e-8


@pytest.mark.parametrize("scope", ["arms", "population"])
def test_exact_limits_equal_solving_every_exact_draw(scope):
    study = make_study(make_frame("plain", 1, n=30))
    options = {
        "scope": scope,
        "confidence_level": 0.6,
        "alternative": "less",
        "n_resamples": 10,
        "rng": 0,
    }
    exact, relaxed = (
        rmsens.confidence_interval(study, 1.2, 0.03, method="paper", solver=s, **options)
        for s in ("milp", "auto")
    )
    splits = range(exact.allowance.least, exact.allowance.most + 1)
    table = [every_draw(exact.resamples, 1, exact.allowance.between(i, i), "milp") for i in splits]
    assert_allclose(exact.upper, np.sort(np.max(table, axis=0))[-2], atol=1e-6)
    assert exact.upper <= relaxed.upper + 1e-7


def test_a_time_limit_gives_an_outer_bound_and_says_so():
    study = make_study(make_frame("plain", 1, n=40))
    exact = rmsens.bounds(study, 1, 0.1, method="paper", solver="milp")
    with pytest.warns(rmsens.RmsensWarning, match="time limit cut short"):
        hurried = rmsens.bounds(study, 1, 0.1, method="paper", solver="milp", time_limit=0)
    assert hurried.lower <= exact.lower + 1e-7 and exact.upper <= hurried.upper + 1e-7
    assert "outer bounds" in " ".join(hurried.notes)


@pytest.mark.parametrize("scope", ["arms", "population"])
def test_the_general_bootstrap_gives_the_same_interval(scope):
    frame = make_frame("plain", 5, n=50)
    options = {"confidence_level": 0.6, "zeta": 0.2, "n_resamples": 20, "rng": 7}
    ours = rmsens.confidence_interval(
        make_study(frame),
        2,
        0.02,
        method="paper",
        scope=scope,
        narrow=scope != "arms",
        xi=1.1,
        **options,
    )
    _, total, least, most = ours.allowance
    splits = [(i, total - i) for i in range(least, most + 1)]

    def optimiser(counts, budgets, epsilon, sign):
        lam = (2 * math.exp(epsilon),) * 2
        return sign * max(
            sign * relaxed_bounds(fit_overlap(*arrays(frame), counts), lam, pair)[sign > 0]
            for pair in budgets
        )

    pieces = [[pair] for pair in splits]
    general = rmsens.augmented_bootstrap(
        optimiser, pieces=pieces, n=50, epsilon=math.log(1.1), **options
    )
    assert_allclose(limits(general), limits(ours), atol=1e-7)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_other_estimands_against_sorting(estimand):
    """With no balance, the best weights are high above some outcome and low below it."""
    frame = make_frame("plain", 6)
    found = rmsens.confidence_interval(
        make_study(frame, estimand=estimand), 2, method="paper", n_resamples=80, rng=0
    )
    (y, z, x), uppers = arrays(frame), []
    for counts in map(found.resamples.counts, range(80)):
        odds, value = np.exp(np.where(z, -1, 1) * fit_overlap(y, z, x, counts).eta), 0
        for arm, r in [(z, y), (~z, -y)]:
            tried = odds * np.where(r >= r[:, None], 2, 0.5)
            weights = counts * arm * (1 + tried if estimand == "ate" else np.where(z, 1, tried))
            value += (weights @ r / weights.sum(axis=1)).max()
        uppers.append(value)
    assert_allclose(found.upper, np.sort(uppers)[-2], atol=1e-9)


def test_the_answer_depends_on_the_seed_alone(nhefs, monkeypatch):
    def table(**options):
        return rmsens.sensitivity_grid(
            nhefs, [1, 2], [0, 0.05], method="paper", n_resamples=200, **options
        ).table

    one_core = table(rng=3, n_jobs=1)
    for other in (
        table(rng=3, n_jobs=2),
        table(rng=3, n_jobs=5),
        table(resamples=rmsens.resample(nhefs, 200, rng=3)),
    ):
        pd.testing.assert_frame_equal(other, one_core, check_exact=True)
    assert not table(rng=4).equals(one_core)
    monkeypatch.setattr(draws_module, "KEPT_CELLS", 0)
    pd.testing.assert_frame_equal(table(rng=3), one_core, check_exact=True)


def test_draws_that_are_made_again_keep_their_separated_units(monkeypatch):
    study = make_study(make_frame("rare", 0))
    kept = rmsens.confidence_interval(study, 2, 0.1, method="paper", n_resamples=200, rng=0)
    monkeypatch.setattr(draws_module, "KEPT_CELLS", 0)
    again = rmsens.confidence_interval(study, 2, 0.1, method="paper", n_resamples=200, rng=0)
    assert again.resamples.draws.fits.kept is None
    assert any(len(units) for units in again.resamples.draws.fits.separated)
    assert limits(again).tolist() == limits(kept).tolist()


def test_a_grid_is_monotone_and_equals_the_single_calls(nhefs):
    resamples = rmsens.resample(nhefs, 200, rng=0)
    table = rmsens.sensitivity_grid(
        nhefs, [1, 1.1, 2], [0, 0.001, 0.1], method="paper", resamples=resamples
    ).table
    for column, sign in [("ci_lower", -1), ("ci_upper", 1)]:
        surface = sign * table.pivot(index="lam", columns="delta", values=column).to_numpy()
        assert (np.diff(surface, axis=0) > 0).all() and (np.diff(surface, axis=1) > 0).all()
    for row in table.itertuples():
        single = rmsens.confidence_interval(
            nhefs, row.lam, row.delta, method="paper", resamples=resamples
        )
        assert (single.lower, single.upper) == (row.ci_lower, row.ci_upper)


def test_negating_the_outcome_mirrors_the_interval_exactly():
    frame = make_frame("ties", 0)
    first, second = (
        rmsens.confidence_interval(make_study(f), 2, 0.1, method="paper", rng=0)
        for f in (frame, frame.assign(y=-frame.y))
    )
    assert (first.lower, first.upper) == (-second.upper, -second.lower)


@pytest.mark.parametrize("scope", ["arms", "population"])
@pytest.mark.parametrize("spoilt", [1, 2])
def test_draws_with_no_estimate_count_as_infinite(scope, spoilt):
    frame = make_frame("plain", 0)
    study, counts = make_study(frame), np.random.default_rng(0).poisson(1, (40, len(frame)))
    counts[0] *= frame.z  # an empty arm
    counts[1] *= (frame.z == (frame.x0 > 0)) | (spoilt == 1)  # complete separation
    with pytest.warns(rmsens.RmsensWarning, match=f"{spoilt} of 40 resamples"):
        resamples = rmsens.resample(study, counts=counts)
    found = rmsens.confidence_interval(
        study, 2, 0.05, method="paper", scope=scope, confidence_level=0.8, resamples=resamples
    )
    assert found.n_failed == spoilt
    assert np.isinf(limits(found)).tolist() == [spoilt == 2] * 2
    assert "count as infinite" in " ".join(found.notes)


def test_separated_units_spoil_only_the_estimands_that_need_them():
    frame = make_frame("plain", 0, n=200)
    members = [np.flatnonzero(frame.z)[0], *np.flatnonzero(~frame.z)[:8]]
    frame["rare"] = frame.index.isin(members)
    counts = np.ones((3, 200))
    counts[1, members[0]] = counts[2, members[1:]] = (
        0  # separated controls, then a separated treated unit
    )
    assert not np.isnan(rmsens.resample(make_study(frame), counts=counts).estimates).any()
    for estimand, expected in [("att", [False, False, True]), ("ate", [False, True, True])]:
        with pytest.warns(rmsens.RmsensWarning):
            estimates = rmsens.resample(
                make_study(frame, estimand=estimand), counts=counts
            ).estimates
        assert np.isnan(estimates).tolist() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": 0.5}, "lam must be at least 1"),
        ({"lam": "2"}, "lam must be a number"),
        ({"lam": (1, 2, 3)}, "pair"),
        ({"lam": (2, 3), "scope": "population"}, "takes one lam"),
        ({"delta": -0.1}, r"delta must be in \[0, 1\]"),
        ({"delta": math.nan}, "delta must be"),
        ({"delta": 0.1, "zeta": 0}, "zeta=0"),
        ({"zeta": 0.05}, "leaves no tail"),
        ({"confidence_level": 95}, "Write 95% as"),
        ({"alternative": "both"}, "alternative must be one of"),
        ({"narrow": True}, "only to scope"),
        ({"xi": 0.9}, "xi must be at least 1"),
        ({"solver": "gurobi"}, "solver must be one of"),
        ({"time_limit": 5}, "only to solver"),
        ({"n_resamples": 0}, "n_resamples must be from 1"),
        ({"n_resamples": 10**9}, "n_resamples must be from 1 to 1,000,000"),
        ({"resamples": 1000}, "use n_resamples"),
        ({"rng": -1}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs cannot be 0"),
    ],
)
def test_bad_arguments(nhefs, options, message):
    with pytest.raises(rmsens.InputError, match=message):
        rmsens.confidence_interval(nhefs, method="paper", **options)


def test_bad_draws(nhefs):
    other = rmsens.resample(make_study(make_frame("plain", 0)), 50, rng=0)
    with pytest.raises(rmsens.InputError, match="another Study"):
        rmsens.confidence_interval(nhefs, resamples=other)
    for counts, message in [
        (np.ones((2, 5)), "1,566 columns"),
        (np.full((2, 1566), -1), "from 0 up"),
    ]:
        with pytest.raises(rmsens.InputError, match=message):
            rmsens.resample(nhefs, counts=counts)
    with pytest.warns(rmsens.RmsensWarning, match="too few"):
        rmsens.confidence_interval(nhefs, n_resamples=10, rng=0)


def test_row_numbers_in_place_of_counts_are_noticed(nhefs):
    with pytest.warns(rmsens.RmsensWarning, match="not the numbers of the rows"):
        rmsens.resample(nhefs, counts=np.random.default_rng(0).integers(nhefs.n, size=(5, nhefs.n)))


def test_an_arm_with_no_events_is_flagged_in_the_notes():
    frame = make_frame("binary", 0, n=200).assign(y=lambda f: f.y * ~f.z)
    with pytest.warns(rmsens.RmsensWarning, match="treated, none had an outcome other"):
        grid = rmsens.sensitivity_grid(make_study(frame), 1, 0.3, method="paper", n_resamples=100)
    assert "too few for the bootstrap" in " ".join(grid.notes)
    assert grid.table.ci_upper[0] == 0  # exactly, and not a speck of rounding error


def test_stored_draws_serve_a_copy_of_their_study():
    frame = make_frame("plain", 0)
    stored = pickle.loads(pickle.dumps(rmsens.resample(make_study(frame), 100, rng=0)))
    study = make_study(frame)
    expected = rmsens.confidence_interval(study, 2, n_resamples=100, rng=0).lower
    assert rmsens.confidence_interval(study, 2, resamples=stored).lower == expected
    with pytest.raises(rmsens.InputError, match="another Study"):
        rmsens.confidence_interval(make_study(frame.assign(y=-frame.y)), resamples=stored)


def test_a_drawn_seed_is_kept_and_repeats_the_result(nhefs):
    first = rmsens.confidence_interval(nhefs, 2, n_resamples=40, rng=np.random.default_rng())
    assert (
        rmsens.confidence_interval(nhefs, 2, n_resamples=40, rng=first.resamples.seed).lower
        == first.lower
    )
    with pytest.raises(AttributeError):
        first.lower = 0
