"""Shortcuts that only some studies take, against the long way round."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import rmsens
from rmsens.bootstrap.limits import Objective
from rmsens.paper import narrow
from rmsens.paper.maxima import Solve, maximise
from rmsens.paper.narrow import plain_limit
from rmsens.paper.resamples import Search, find_anchors, screen
from rmsens.tight.problem import BLOCK
from rmsens.weighting import propensity
from rmsens.weighting.sensitivity import shared_allowance


def study_of(n, share_treated, **extra):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    z = rng.random(n) < expit(0.7 * x[:, 0] + np.log(share_treated / (1 - share_treated)))
    frame = pd.DataFrame(
        {"a": x[:, 0], "b": x[:, 1], "z": z, **{k: f(z) for k, f in extra.items()}}
    )
    frame["y"] = z + x.sum(axis=1) + rng.normal(size=n)
    return rmsens.Study(frame, "y", "z", ["a", "b", *extra])


@pytest.mark.parametrize("share_treated", [0.2, 0.8])
def test_a_budget_that_covers_the_smaller_arm(share_treated, monkeypatch):
    draws = rmsens.resample(study_of(150, share_treated), 40, rng=0).draws
    allowance = shared_allowance((1.5, 1.5), 32, draws.sample.sizes)
    splits = range(allowance.least, allowance.most + 1)
    table = np.array(
        [
            [maximise(draws.sample, one, 1, allowance.between(i, i), Solve()).value for i in splits]
            for one in map(draws.one, range(40))
        ]
    )
    anchors = find_anchors(draws, Objective(1, allowance))
    bounds = screen(draws, [(1, anchor) for anchor in anchors], np.arange(40))
    layouts = set()
    for b, maxima in enumerate(table):
        runs = Search(draws, 1, Solve(), anchors).runs(b, bounds[b])
        layouts.add(tuple(run for _, run in runs))
        for i, maximum in zip(splits, maxima, strict=True):
            heights = [height for height, run in runs if run.least <= i <= run.most]
            assert min(heights) >= maximum - 1e-9
    assert len(layouts) > 1  # the runs were stretched

    searches, among = [], narrow.limit_among
    monkeypatch.setattr(narrow, "limit_among", lambda *given: searches.append(1) or among(*given))
    ranks = [1, 2, 3, 5, 8, 13, 20, 39, 40]
    for rank in ranks:
        found = [
            limit(Search(draws, 1, Solve(), anchors), bounds, rank)
            for limit in (plain_limit, narrow.narrow_limit)
        ]
        expected = np.sort(table.max(axis=1))[-rank], np.sort(table, axis=0)[-rank].max()
        assert_allclose(found, expected, rtol=0, atol=1e-8)
    assert len(searches) > len(ranks)  # some rank needed the second search


def only_four(treated):
    """Not 0 for two treated units and two controls, and so often in just one arm of a resample."""
    column = np.zeros(len(treated))
    column[[*np.flatnonzero(treated)[:2], *np.flatnonzero(~treated)[:2]]] = [1, 2, 1.5, 2.5]
    return column


@pytest.mark.parametrize("extra", [{}, {"few": only_four}], ids=["smooth", "separating"])
def test_draws_together_equal_draws_alone(extra, monkeypatch):
    study, left, together = study_of(20_000, 0.4, **extra), [], propensity.fit_together
    monkeypatch.setattr(
        propensity, "fit_together", lambda *a: left.append(together(*a)) or +left[-1]
    )
    together = rmsens.resample(study, 40, rng=0).draws
    finished = np.isfinite(np.concatenate(left))
    assert not finished.all() if extra else finished.all()

    monkeypatch.setattr(propensity, "ROWS_PER_COLUMN", np.inf)
    alone = rmsens.resample(study, 40, rng=0).draws
    assert any(map(len, alone.fits.separated)) == bool(extra)
    for b in range(40):
        counts, odds = together.one(b)
        assert np.array_equal(counts, alone.one(b).counts)
        assert_allclose(odds, alone.one(b).odds, rtol=1e-6 if extra else 1e-9)
        pulls = counts * odds / (1 + odds)
        assert np.linalg.norm(pulls @ study.sample.signed) < 1e-11 * pulls.sum()


@pytest.mark.parametrize("n_treated", [BLOCK - 1, BLOCK, BLOCK + 1])
def test_tight_bounds_where_an_arm_ends_at_a_block(n_treated):
    rng, n = np.random.default_rng(0), 2 * BLOCK + 1
    frame = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "y"])
    study = rmsens.Study(frame.assign(z=np.arange(n) < n_treated), "y", "z", ["x"])
    fast, plain = (rmsens.bounds(study, 2, 0.05, method="tight", solver=s) for s in ("auto", "lp"))
    assert_allclose([fast.lower, fast.upper], [plain.lower, plain.upper], rtol=0, atol=1e-7)
