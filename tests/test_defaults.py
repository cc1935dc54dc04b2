"""One study and one model give the same limits from every function, by one rule."""

import gc
import inspect
import pickle
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import made_up, study_of

import rmsens
from rmsens.core.errors import warn
from rmsens.core.options import NoEffect, Options
from rmsens.inference import kinds

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")

DATA = made_up(300).assign(y=lambda d: d.y + d.z)
CALLS = {
    "bounds": {"lam": 1.2},
    "confidence_interval": {"lam": 1.2},
    "sensitivity_grid": {"lam": 1.2, "delta": 0},
    "contrasts": {"lam": 1.2},
    "effects": {"lam": 1.2},
    "confounding_test": {"lam": 1.2},
    "robustness_curve": {"quantiles": [1]},
    "confounded_share": {},
    "prediction_set": {"quantiles": 0.99, "n_points": 3},
    "covariate_benchmarks": {"quantiles": [1]},
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ("tight", "analytic")),
        ({"rng": 5}, ("tight", "analytic")),
        ({"inference": "bootstrap", "n_resamples": 40}, ("tight", "bootstrap")),
        ({"method": "paper", "n_resamples": 40}, ("paper", "bootstrap")),
    ],
    ids=str,
)
def test_every_function_follows_the_rule(name, options, expected):
    if name == "bounds":
        options = {key: value for key, value in options.items() if key in ("method", "inference")}
    found = getattr(rmsens, name)(study_of(DATA), **CALLS[name], **options)
    assert (found.method, found.inference) == expected
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def arrays_beside(found):
    """The arrays that a result keeps alive, other than those of its study and its tables."""
    seen, waiting = {}, [found]
    while waiting:
        one = waiting.pop()
        if id(one) not in seen and not isinstance(one, (rmsens.Study, pd.DataFrame, type)):
            seen[id(one)] = one
            waiting += [] if callable(one) else gc.get_referents(one)
    return [one for one in seen.values() if isinstance(one, np.ndarray)]


@pytest.mark.parametrize("name", sorted({*CALLS, "robustness_value"} - {"bounds"}))
def test_a_result_keeps_none_of_the_workings(name):
    found = getattr(rmsens, name)(study_of(DATA), **CALLS.get(name, {}))
    assert not arrays_beside(found)


def test_a_result_does_not_grow_with_use():
    interval = rmsens.confidence_interval(study_of(DATA), 1.5, bias_correction=False)
    assert interval.bias >= 0 and not arrays_beside(interval)


def test_the_six_formulations_are_saved_without_the_data():
    study = rmsens.Study(rmsens.simulate(20, rng=0), "y", "z", ["x"])
    outcome = study.design.outcome[0].tobytes()
    assert outcome in pickle.dumps(study)
    assert outcome not in pickle.dumps(rmsens.compare_routes(study, 2, 0.05))


def test_an_interval_keeps_the_warnings_of_resamples_that_it_fitted_again(monkeypatch):
    def redrawn(*given):
        warn("Fitted again.")
        return usual(*given)

    study, usual = study_of(DATA, estimand="ate"), kinds.redrawn
    monkeypatch.setattr(kinds, "redrawn", redrawn)
    found = rmsens.confidence_interval(study, method="paper", resamples=rmsens.resample(study, 40))
    assert "Fitted again." in found.warnings


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({"n_resamples": 40}, "tight"),
        ({"delta": 0.01, "zeta": 0.01}, "paper"),
        ({"scope": "population", "narrow": True}, "paper"),
        ({"lam": (1.2, 1.5)}, "paper"),
        ({"solver": "milp", "n_resamples": 2}, "paper"),
    ],
    ids=str,
)
def test_an_option_asks_for_the_bootstrap_or_the_paper(options, method):
    found = rmsens.confidence_interval(study_of(DATA), **options)
    assert (found.method, found.inference) == (method, "bootstrap")


def test_an_option_of_the_papers_is_refused_where_its_method_is():
    with pytest.raises(rmsens.InputError, match="zeta"):
        rmsens.confidence_interval(study_of(DATA, weights="w"), 1, 0.01, zeta=0.01)


@pytest.mark.parametrize(
    "options", [{}, {"rng": 1}, {"n_resamples": 80}, {"method": "paper"}], ids=str
)
def test_the_functions_agree_and_repeat_their_digits(options):
    study = study_of(DATA)
    first, again = (rmsens.confidence_interval(study, 1.3, 0.02, **options) for _ in range(2))
    limits = [first.lower, first.upper]
    assert limits == [again.lower, again.upper]
    for function in (rmsens.sensitivity_grid, rmsens.contrasts, rmsens.effects):
        row = function(study, 1.3, 0.02, **options).table.iloc[0]
        assert_allclose([row.ci_lower, row.ci_upper], limits, rtol=1e-9)


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("source", ["seed", "counts"])
def test_the_papers_method_takes_the_scores_as_fitted_and_shares_resamples(estimand, source):
    study, counts = (
        study_of(DATA, estimand=estimand),
        np.random.default_rng(0).poisson(1, (40, 300)),
    )
    drawn = {"n_resamples": 40} if source == "seed" else {"counts": counts}
    for method, analysed in [("paper", study.uncalibrated), ("tight", study)]:
        found = [
            rmsens.confidence_interval(study, 1.5, method=method, resamples=resamples)
            for resamples in (rmsens.resample(one, **drawn) for one in (study, study.uncalibrated))
        ]
        assert found[0].lower == found[1].lower and found[0].study is analysed
        assert_allclose(rmsens.bounds(study, method=method).lower, analysed.estimate, rtol=1e-7)


def test_a_prediction_set_in_closed_form_ends_where_its_test_does():
    region = rmsens.prediction_set(study_of(DATA), 0.99, n_points=5)
    assert region.superpopulation
    for pair in region.table.to_numpy()[1:-1]:
        assert tuple(pair / 1.005) not in region and tuple(pair * 1.005) in region


ANALYSES = [
    name for name in rmsens.__all__ if name[0].islower() and name not in ("simulate", "reproduce")
]


@pytest.mark.parametrize("name", ANALYSES)
def test_a_shared_argument_has_one_default(name):
    taken = dict(inspect.signature(getattr(rmsens, name)).parameters)
    if name == "augmented_bootstrap":
        del taken["zeta"]  # a probability that the caller states about their own set
    for shared in (one.name for one in fields(Options) if one.name in taken):
        default = taken[shared].default
        assert default == getattr(Options, shared), shared
        assert shared != "null" or isinstance(default, NoEffect)
