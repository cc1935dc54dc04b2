"""What must not matter: the order of the rows, the units of the outcome and of time, names, and duplicates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestClassifier
from studies import made_up, study_of

import rmsens

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")
quick = settings(max_examples=3, derandomize=True, deadline=None, database=None)
seeds, factors = st.integers(0, 1000), st.floats(0.001, 1000)

ARMS = {"treatment": "arm", "treated": "B", "control": "C"}
CENSORED = {"outcome": "cause", "time": "days", "horizon": 1.2, "event": 1}
KINDS = {
    "overlap": {},
    "ate": {"estimand": "ate", "outcome": "ill"},
    "att": {"estimand": "att", "weights": "w"},
    "survey": {"weights": "w", "clusters": "cluster", "strata": "stratum", "subset": "b > -1.5"},
    "categories": {"covariates": ["sex", "old"], "outcome": "ill", "clusters": "cluster"},
    "three arms": ARMS,
    "censored": CENSORED,
    "scores": {"scores": "score"},
    "learner": {"learner": RandomForestClassifier(3, min_samples_leaf=20)},
}


def data_for(seed, n=200):
    return made_up(n, seed).assign(sex=lambda d: d.a > 0, old=lambda d: d.b > 0)


def answer(data, **options):
    """The estimate, the bounds and the limits."""
    study = study_of(data, **options)
    found = rmsens.confidence_interval(study, 1.8, 0.023 * study.allows_delta)
    return np.array([study.estimate, *found.bounds, found.lower, found.upper])


@pytest.mark.parametrize("kind", KINDS)
@quick
@given(seeds)
def test_the_order_of_the_rows(kind, seed):
    data = data_for(seed)
    shuffled = data.sample(frac=1, random_state=seed, ignore_index=True)
    assert_allclose(answer(shuffled, **KINDS[kind]), answer(data, **KINDS[kind]), atol=1e-5)


@pytest.mark.parametrize("kind", ["overlap", "att", "three arms", "scores"])
@quick
@given(seeds, factors, st.floats(-100, 100), st.booleans())
def test_the_units_of_the_outcome_and_of_a_covariate(kind, seed, factor, origin, negated):
    data, sign = data_for(seed), -1 if negated else 1
    changed = data.assign(y=origin + sign * factor * data.y, a=factor * data.a + origin)
    found = answer(changed, **KINDS[kind]) / (sign * factor)
    assert_allclose(
        found[[0, 2, 1, 4, 3]] if negated else found, answer(data, **KINDS[kind]), atol=1e-5
    )


@pytest.mark.parametrize("measure", ["risk", "rmst"])
@quick
@given(seeds, factors)
def test_the_unit_of_time(measure, seed, factor):
    data, options = data_for(seed), CENSORED | {"measure": measure, "estimand": "ate"}
    found = answer(data.assign(days=data.days * factor), **options | {"horizon": 1.2 * factor})
    assert_allclose(
        found / (factor if measure == "rmst" else 1), answer(data, **options), atol=1e-5
    )


@pytest.mark.parametrize("options", [{}, {"outcome_learner": "splines"}])
@quick
@given(seeds, st.permutations(["usual care", "drug", "10 mg"]))
def test_the_names_of_the_arms(options, seed, names):
    data = data_for(seed, 201)
    renamed = data.assign(arm=data.arm.map(dict(zip("ABC", names, strict=True))))
    found = answer(renamed, treatment="arm", treated=names[1], control=names[2], **options)
    assert_allclose(found, answer(data, **ARMS, **options), atol=1e-5)


@pytest.mark.parametrize("kind", ["overlap", "ate", "three arms", "censored"])
@quick
@given(seeds)
def test_a_weight_of_2_against_a_duplicate(kind, seed):
    """The limits must differ, since two units are more evidence than one."""
    data = data_for(seed, 600)
    twice = data.index % 3 == 0
    weighted, stacked = (
        answer(data, **KINDS[kind], weights=1 + twice),
        answer(pd.concat([data, data[twice]]), **KINDS[kind]),
    )
    assert_allclose(weighted[:3], stacked[:3], atol=1e-6)
