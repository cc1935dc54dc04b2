"""The tight program: its two solvers, its symmetries, and populations whose truth is known."""

import itertools

import numpy as np
import pandas as pd
import pytest
from conftest import lacking
from designs import KINDS, arrays, make_frame, make_study
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from test_ties import solve_resamples

import rmsens
from rmsens.tight.bound import make_side
from rmsens.tight.estimands import Terms

SMALL = [kind for kind in KINDS if kind != "wide"]
each_problem = pytest.mark.parametrize(("kind", "seed"), list(itertools.product(SMALL, range(3))))
pytestmark = pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")


def tight(study, *model, **options):
    found = rmsens.bounds(study, *model, method="tight", **options)
    return np.array([found.lower, found.upper])


def random_model(seed):
    rng = np.random.default_rng(seed)
    lam = rng.choice([1, 1.01, *np.exp(rng.uniform(0, 3, 3))])
    delta = tuple(rng.choice([0, 0.001, *rng.uniform(0, 0.4, 2)], 2))
    return (lam, delta, "arms") if rng.random() < 0.7 else (lam, delta[0], "population")


def certified(study, *model, **options):
    """The compiled solver's bounds, whose gap must have closed."""
    found = rmsens.bounds(study, *model, method="tight", **options)
    assert found.gap < 1e-7 * study.sample.scale
    return np.array([found.lower, found.upper])


@each_problem
def test_the_compiled_solver_equals_highs(kind, seed):
    frame = make_frame(kind, seed)
    study = make_study(frame)
    for turn in range(4):
        lam, delta, scope = random_model([KINDS.index(kind), seed, turn])
        fast = certified(study, lam, delta, scope=scope)
        plain = tight(study, lam, delta, scope=scope, solver="lp")
        assert_allclose(fast, plain, rtol=0, atol=1e-7 * frame.y.std())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("kind", "options", "delta"),
    [
        ("ties", {"estimand": "ate"}, 0),
        ("binary", {"estimand": "att"}, 0),
        ("binary", {"effect": "ratio"}, 0.02),
        ("skewed", {"effect": "ratio"}, (0.1, 0)),
        ("skewed", {"effect": "ratio", "estimand": "ate"}, 0),
    ],
)
def test_other_effects_equal_highs(kind, options, delta, seed):
    study = make_study(make_frame(kind, seed), **options)
    fast = certified(study, 1.8, delta)
    assert_allclose(fast, tight(study, 1.8, delta, solver="lp"), rtol=1e-6, atol=1e-7)


@each_problem
def test_bounds_open_out_from_the_estimate(kind, seed):
    frame = make_frame(kind, seed)
    study, slack = make_study(frame), 1e-8 * frame.y.std()
    lams, deltas = [1, 1.2, 2, 6], [0, 0.01, 0.1, 0.3]
    reach = np.array([[tight(study, lam, delta) * (-1, 1) for delta in deltas] for lam in lams])
    assert_allclose(reach[0, 0], [-study.estimate, study.estimate], rtol=0, atol=slack)
    for axis in (0, 1):
        assert np.diff(reach, axis=axis).min() > -slack
    assert (reach[1, 0] > reach[0, 0] + slack).all() and (reach[0, 1] > reach[0, 0] + slack).all()
    assert (tight(study, 2, 0.1, scope="population") * (-1, 1) > reach[2, 2] - slack).all()


@each_problem
def test_negating_the_outcome_or_swapping_the_arms_mirrors_the_bounds(kind, seed):
    frame = make_frame(kind, seed)
    frame.y += 5  # so that a binary outcome and its negative are both plain numbers
    mirrored = -tight(make_study(frame), 1.7, (0.08, 0.02))[::-1]
    negated = tight(make_study(frame.assign(y=-frame.y)), 1.7, (0.08, 0.02))
    swapped = tight(make_study(frame.assign(z=~frame.z)), 1.7, (0.02, 0.08))
    assert_allclose([negated, swapped], [mirrored] * 2, rtol=0, atol=1e-7 * frame.y.std())


@each_problem
def test_a_weight_of_two_is_a_repeated_row(kind, seed):
    frame = make_frame(kind, seed)
    twice = np.random.default_rng(seed).random(len(frame)) < 0.3
    weighted = make_study(frame, weights=1 + twice)
    repeated = make_study(pd.concat([frame, frame[twice]], ignore_index=True))
    for scope in ("arms", "population"):
        found, expected = (tight(one, 1.5, 0.07, scope=scope) for one in (weighted, repeated))
        assert_allclose(found, expected, rtol=0, atol=1e-7 * frame.y.std())


@pytest.mark.parametrize("kind", SMALL)
def test_it_lies_inside_the_paper_s_bounds(kind):
    frame = make_frame(kind, 5, n=150)
    study, slack = make_study(frame), 1e-7 * frame.y.std()
    for units in (0, 5):
        delta = (units / frame.z.sum() + 1e-12, units / (~frame.z).sum() + 1e-12)
        paper, (lower, upper) = (
            rmsens.bounds(study, 2, delta, method="paper"),
            tight(study, 2, delta),
        )
        assert paper.lower - slack < lower and upper < paper.upper + slack


@pytest.mark.parametrize("side", ["lower", "upper"])
@pytest.mark.parametrize("kind", SMALL)
def test_the_worst_case_is_allowed_and_reaches_the_bound(kind, side):
    frame = make_frame(kind, 7)
    found = rmsens.bounds(make_study(frame), 1.5, (0.05, 0.1), method="tight")
    worst, (y, z, x) = found.worst_case(side), arrays(frame)
    weight, freed, fitted = (
        worst[name].to_numpy() for name in ("weight", "freed", "fitted_weight")
    )
    signed = np.where(z, weight, -weight) / weight[z].sum()
    assert_allclose(signed @ y, getattr(found, side), atol=1e-6 * y.std())
    assert_allclose(signed @ np.c_[np.ones(len(y)), x], 0, atol=1e-6)
    assert freed[z].mean() < 0.05 + 1e-4 and freed[~z].mean() < 0.1 + 1e-4  # rounded to 4 places
    low, up = (expit(logit(fitted) + shift) for shift in (-np.log(1.5), np.log(1.5)))
    assert (weight > (1 - freed) * low - 1e-4).all()
    assert (weight < (1 - freed) * up + freed + 1e-4).all()


def test_a_weighted_worst_case_gives_the_bound():
    frame = make_frame("plain", 7)
    study = make_study(frame, weights=1 + np.arange(len(frame)) % 5)
    unmoved = rmsens.bounds(study).worst_case()
    assert_allclose(unmoved.weight, unmoved.fitted_weight)
    found = rmsens.bounds(study, 1.5, 0.05)
    arms = found.worst_case().groupby("treated")
    means = [np.average(arm.outcome, weights=arm.weight) for _, arm in arms]
    assert_allclose(means[1] - means[0], found.lower, atol=1e-6)


def population(x, share, chance, untreated, effect):
    """Every kind of person, once in each arm with its exact share, and the true overlap effect."""
    arms = [
        pd.DataFrame({"y": untreated + z * effect, "z": z, "x": x, "chance": chance}).assign(
            mass=share * (chance if z else 1 - chance)
        )
        for z in (True, False)
    ]
    frame = pd.concat(arms, ignore_index=True).query("mass > 0")
    study = rmsens.Study(frame, "y", "z", ["x"] if np.ptp(x) else [], weights="mass")
    return frame, study, np.average(effect, weights=share * chance * (1 - chance))


@pytest.mark.parametrize("seed", range(20))
def test_a_known_confounder_is_allowed_and_the_true_effect_is_inside(seed):
    rng = np.random.default_rng(seed)
    x, hidden = np.repeat(np.arange(4.0), 12), rng.normal(size=48)
    chance = expit(np.sin(2 * x) / 2 + hidden)  # the fitted, linear, model is wrong as well
    chance[[3, 17]], chance[[8, 40]] = 1, 0
    effect = 1 + rng.normal(size=48)
    frame, study, truth = population(x, rng.random(48), chance, x + 2 * hidden, effect)
    z, mass, fitted = frame.z.to_numpy(), frame.mass.to_numpy(), study.propensity.to_numpy()
    shift = logit(frame.chance.to_numpy()) - logit(fitted)
    true_weight = mass * np.where(z, 1 - frame.chance, -frame.chance)
    assert_allclose(true_weight @ frame.y / true_weight[z].sum(), truth)
    for lam in (1, 1.5, 4):
        band = np.sign(shift) * (abs(shift) > np.log(lam))
        rows = np.c_[frame.x, band[:, None] == [-1, 0, 1]]
        assert_allclose(true_weight @ rows, 0, atol=1e-12)
        shares = [np.average(band[part] != 0, weights=mass[part]) for part in (z, ~z, z | ~z)]
        for delta, scope in [(shares[:2], "arms"), (shares[2], "population")]:
            lower, upper = tight(study, lam, delta, scope=scope)
            assert lower <= truth <= upper


@pytest.mark.parametrize("scope", ["arms", "population"])
@pytest.mark.parametrize(("lam", "delta"), [(2, 0), (1, 0.1), (3, 0.04)])
def test_the_worst_confounder_puts_the_true_effect_at_an_end(lam, delta, scope):
    # Those sure to be treated do best, those sure not to be do worst, and the rest lean alike.
    chance = np.array([0, 1 / (1 + lam), lam / (1 + lam), 1])
    share, untreated = np.array([delta, 1 - delta, 1 - delta, delta]), np.array([-9.0, -1, 1, 9])
    _, study, truth = population(np.zeros(4), share, chance, untreated, np.full(4, 0.5))
    assert_allclose(tight(study, lam, delta, scope=scope)[0], truth, atol=1e-7)
    assert tight(study, lam**0.95, 0.95 * delta, scope=scope)[0] > truth + 0.01


@pytest.mark.parametrize("lam", [1.0, 2.0])
def test_very_unequal_survey_weights_are_certified(lam):
    """Such resamples can pin the interior-point iterates against the boundary."""
    try:
        study = rmsens.Study(rmsens.load_lead(), **rmsens.LEAD_MODEL)
    except rmsens.DataUnavailableError as error:
        lacking(str(error))
    for sign in (-1, 1):
        side = make_side(study.sample, sign, Terms((lam, lam), (0.01, 0.01), "arms"))
        assert max(found.gap for *_, found in solve_resamples(study, side, 20)) < 1e-8
