"""Closed-form limits, against differences of HiGHS's bound, textbook formulas and their own definitions."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression
from studies import made_up, study_of

import rmsens
from rmsens.analytic.linearisation import Linearisation
from rmsens.tight.method import TIGHT
from rmsens.weighting.sample import weigh
from rmsens.weighting.sensitivity import check_model

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.CoverageWarning")
DATA = made_up()
NOTHING = check_model(1, 0, "arms")
CLOSED = {"inference": "analytic"}
CENSORED = {"outcome": "cause", "time": "days", "horizon": 1.2, "event": 1}
ARMS = {"treatment": "arm", "treated": "B", "control": "C"}
RATIO = {"outcome": "positive", "effect": "ratio"}
LINEAR = {"outcome_learner": "linear"}
STUDIES = {
    "overlap": {},
    "ate": {"estimand": "ate"},
    "att": {"estimand": "att"},
    "partly balanced": {"balance": ["a"]},
    "weights": {"weights": "w", "clusters": "cluster", "strata": "stratum"},
    "subset": {"weights": "w", "subset": "b > -1"},
    "scores": {"scores": "score"},
    "ratio": RATIO,
    "ratio, ate": RATIO | {"estimand": "ate"},
    "outcome model": LINEAR,
    "outcome model, ate": LINEAR | {"estimand": "ate", "weights": "w"},
    "outcome model, ratio": LINEAR | RATIO,
    "outcome model, ratio, att": LINEAR | RATIO | {"estimand": "att"},
    "outcome model, ratio, ate": LINEAR | RATIO | {"estimand": "ate"},
    "risk": CENSORED,
    "restricted mean, ate": CENSORED | {"measure": "rmst", "estimand": "ate"},
    "three arms": ARMS,
    "ate, not calibrated": {"estimand": "ate", "calibrate": False, "outcome": "ill"},
    "att, binary": {"estimand": "att", "outcome": "ill", "weights": "w"},
    "ate, risk ratio": {"estimand": "ate", "outcome": "ill", "effect": "ratio"},
    "ate, range, splines": {
        "estimand": "ate",
        "outcome_range": (-9, 12),
        "outcome_learner": "splines",
    },
    "three arms, not calibrated": ARMS | {"calibrate": False},
    "Kaplan-Meier": CENSORED | {"censoring_covariates": []},
    "everything": ARMS | CENSORED | LINEAR | {"weights": "w", "effect": "ratio", "measure": "rmst"},
}
MODELS = [(1, 0, "arms"), (1.7, 0, "arms"), (1.5, (0.043, 0.017), "arms"), (1, 0.057, "population")]


@pytest.mark.parametrize("options", STUDIES.values(), ids=STUDIES)
def test_influence_values_are_the_derivatives_of_the_bound_on_highs(options):
    """Along random directions, so that an error in any one unit's value shows."""
    study, rng, h = study_of(DATA, **options), np.random.default_rng(1), 1e-6
    fast, highs = (Linearisation(study.sample, TIGHT, solver) for solver in ("auto", "lp"))
    for place, (lam, delta, scope) in enumerate(MODELS if study.allows_delta else MODELS[:2]):
        model, sign = check_model(lam, delta, scope), (-1) ** place
        influence, bound = fast.influence(fast.bound(sign, model)), highs.bound(sign, model)
        step = h * rng.normal(size=len(influence))
        up, down = (
            bound.at(weigh(study.sample, bound.weights.cases * np.exp(s))[0]) for s in (step, -step)
        )
        error = np.linalg.norm(influence)
        assert abs(influence @ step - fast.unit * (up - down) / 2) < 2e-3 * h * error
        assert abs(influence.sum()) < 1e-5 * error


@pytest.mark.parametrize("name", ["overlap", "ratio", "risk", "three arms"])
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_the_worst_case_lists_each_rows_influence(name, side):
    def found(weights):
        return rmsens.bounds(study_of(DATA, **STUDIES[name], weights=weights), 1.5, 0.03)

    influence = found(DATA.w).worst_case(side).influence
    step = 1e-4 * (DATA.index == influence.abs().idxmax())
    ends = [getattr(found(DATA.w * np.exp(s)), side) for s in (step, -step)]
    up, down = np.log(ends) if name == "ratio" else ends
    assert_allclose(influence[influence.abs().idxmax()], (up - down) / 2e-4, rtol=5e-3)


def test_with_nothing_hidden_the_standard_error_is_the_sandwich_of_the_stacked_equations():
    x, z, y, n = sm.add_constant(DATA[["a", "b"]]).to_numpy(), DATA.z, DATA.y, len(DATA)

    def equations(parameters):
        e = stats.logistic.cdf(x @ parameters[:3])
        means = [z * (1 - e) * (y - parameters[3]), (1 - z) * e * (y - parameters[4])]
        return np.column_stack([x * (z - e).to_numpy()[:, None], *means])

    study = study_of(DATA)
    root = np.r_[sm.Logit(z, x).fit(disp=0).params, study.arm_means]
    bread = sm.tools.numdiff.approx_fprime(root, lambda p: equations(p).sum(axis=0), centered=True)
    each = equations(root) @ np.linalg.solve(bread.T, [0, 0, 0, 1, -1])
    found = rmsens.confidence_interval(study, **CLOSED)
    assert_allclose(found.standard_errors, np.sqrt(each @ each * n / (n - 1)), rtol=1e-6)
    assert (found.method, found.inference, found.resamples, found.bias) == (
        "tight",
        "analytic",
        None,
        0,
    )
    assert rmsens.confidence_interval(study, n_resamples=50).standard_errors is None


def test_a_limit_follows_its_recipe_from_the_influence_values():
    study = study_of(DATA, **STUDIES["weights"])
    found, bounds = (
        rmsens.confidence_interval(study, 2, 0.05, **CLOSED),
        rmsens.bounds(study, 2, 0.05),
    )
    assert found.bias > 0
    for side, sign in (("lower", -1), ("upper", 1)):
        totals = (
            (sign * bounds.worst_case(side).influence).groupby([DATA.stratum, DATA.cluster]).sum()
        )
        t = (totals - totals.groupby("stratum").transform("mean")) * math.sqrt(10 / 9)
        error = math.sqrt((t**2).sum())
        q = stats.t.ppf(0.975, min(27, 2 / ((t**4).sum() / error**4 - 1 / 30)))
        q = max(q + (t**3).sum() / error**3 * (2 * q**2 + 1) / 6, stats.t.ppf(0.975, 27))
        margin = q * math.sqrt(30 / 27) * error + found.bias
        assert_allclose(getattr(found, side), getattr(bounds, side) + sign * margin, rtol=1e-6)


def test_the_bias_is_what_many_columns_really_cost():
    """In pure noise the population's bounds are those with no columns at all."""
    lost, estimated = [], []
    for seed in range(12):
        noise = pd.DataFrame(np.random.default_rng(seed).normal(size=(300, 21))).add_prefix("x")
        many, none = (
            study_of(noise.assign(z=np.arange(300) % 2), "x0", "z", names)
            for names in ([*noise][1:], [])
        )
        widths = [
            b.upper - b.lower
            for b in (rmsens.bounds(one, 2, method="tight") for one in (none, many))
        ]
        biases = [rmsens.confidence_interval(one, 2, **CLOSED).bias for one in (many, none)]
        lost.append((widths[0] - widths[1]) / 2)
        estimated.append(biases[0] - biases[1])
    assert np.mean(lost) > 10 * stats.sem(lost)
    assert abs(np.mean(lost) - np.mean(estimated)) < 4 * stats.sem(np.subtract(lost, estimated))


def test_one_sided_limits_grids_and_tests_agree_with_the_interval():
    study = study_of(DATA, **RATIO)
    both = rmsens.confidence_interval(study, 1.3, 0.02, confidence_level=0.9, **CLOSED)
    above, below = (
        rmsens.confidence_interval(study, 1.3, 0.02, alternative=a, **CLOSED)
        for a in ("greater", "less")
    )
    assert_allclose(
        [above.lower, above.upper, below.lower, below.upper], [both.lower, np.inf, 0, both.upper]
    )
    row = rmsens.sensitivity_grid(study, 1.3, 0.02, confidence_level=0.9, **CLOSED).table.iloc[0]
    bounds = rmsens.bounds(study, 1.3, 0.02, **CLOSED)
    assert_allclose(row.iloc[2:], [bounds.lower, bounds.upper, both.lower, both.upper])
    test = rmsens.confounding_test(study, 1.3, 0.98, confidence_level=0.9, **CLOSED)
    assert_allclose([test.lower, test.upper], [both.lower, both.upper])
    assert test.superpopulation and "population that was sampled" in str(test.notes)
    slack = rmsens.confidence_interval(study, 1, 0.02, xi=1.3, confidence_level=0.9, **CLOSED)
    assert_allclose([slack.lower, slack.upper], [both.lower, both.upper])


@pytest.mark.parametrize("direction", [1, -1])
def test_the_band_is_where_limits_of_a_slightly_higher_level_reach_the_null(direction):
    study, quantiles = study_of(made_up(400).assign(y=lambda d: direction * d.y)), [1, 0.98, 0.95]
    band = rmsens.robustness_curve(study, quantiles, **CLOSED)
    assert band.table.equals(
        rmsens.robustness_curve(study, quantiles, n_jobs=1, rng=5, **CLOSED).table
    )
    assert pickle.loads(pickle.dumps(band)).sentence == band.sentence

    def clear(lam, q, level):
        found = rmsens.confidence_interval(study, lam, 1 - q, confidence_level=level, **CLOSED)
        return not found.lower <= 0 <= found.upper

    for q, lam in band.table.to_numpy():
        alone = rmsens.robustness_curve(study, q, **CLOSED).table.lam[0]
        assert clear(0.997 * alone, q, 0.95) and not clear(1.003 * alone, q, 0.95)
        assert 1 < lam < alone and not clear(
            lam, q, 1 - 0.05 / 3
        )  # between one test and Bonferroni
    share = rmsens.confounded_share(study, 1.2, **CLOSED).table.share[0]
    assert clear(1.2, 1 - 0.99 * share, 0.95) and not clear(1.2, 1 - 1.01 * share, 0.95)
    wrong_side = "less" if direction > 0 else "greater"
    assert rmsens.robustness_curve(study, 1, alternative=wrong_side, **CLOSED).table.lam[0] == 1


def test_what_closed_form_limits_cannot_give_is_refused():
    study = study_of(DATA)
    for options, message in [
        ({"method": "paper"}, "not available"),
        ({"resamples": rmsens.resample(study, 5)}, "uses no resamples"),
        ({"zeta": 0.01}, "no zeta"),
    ]:
        with pytest.raises(rmsens.InputError, match=message):
            rmsens.confidence_interval(study, **options, **CLOSED)


def test_a_standard_error_of_zero_gives_the_widest_limit_and_says_so():
    with pytest.warns(rmsens.CoverageWarning, match="standard error of the lower bound is 0"):
        found = rmsens.confidence_interval(study_of(DATA.assign(y=DATA.z)), **CLOSED)
    assert_allclose([found.lower, found.upper], [-1, 1])
    with pytest.warns(rmsens.CoverageWarning, match="is 0"):
        found = rmsens.confidence_interval(study_of(DATA.assign(y=3.5 * DATA.z)), **CLOSED)
    assert (found.lower, found.upper) == (-math.inf, math.inf)


@pytest.mark.parametrize(("lam", "delta"), [(1, 0.6), (math.inf, 0), (1, 1), (1e9, 0.01)])
@pytest.mark.parametrize("options", [{}, {"outcome": "ill"}, {"outcome": "ill", "effect": "ratio"}])
def test_extreme_models_give_limits_outside_the_bounds_and_never_nan(options, lam, delta):
    study = study_of(DATA, **options)
    found, bounds = (
        rmsens.confidence_interval(study, lam, delta, **CLOSED),
        rmsens.bounds(study, lam, delta, **CLOSED),
    )
    assert found.lower <= bounds.lower + 1e-9 and bounds.upper - 1e-9 <= found.upper
    assert min(found.standard_errors) >= 0 and "nan" not in str(found).lower()


def test_few_clusters_for_the_columns():
    rng = np.random.default_rng(0)
    data = made_up(600).assign(cluster=np.arange(600) % 8)
    within = pd.DataFrame(rng.normal(size=(600, 9))).add_prefix("x")
    between = pd.DataFrame(rng.normal(size=(8, 7))[data.cluster]).add_prefix("x")
    for columns, outcome in ((within, "only approximate"), (between, "infinite")):
        study = study_of(data.join(columns), covariates=[*columns], clusters="cluster")
        with pytest.warns(rmsens.CoverageWarning, match=f"clusters .8. for the .* {outcome}"):
            found = rmsens.confidence_interval(study, 1.5, **CLOSED)
        assert math.isinf(found.upper) == (outcome == "infinite")


# The outcome model


@pytest.mark.parametrize("estimand", ["overlap", "ate", "att"])
def test_given_predictions_give_the_augmented_estimators(estimand):
    data = DATA.assign(m1=1 + DATA.a + DATA.b**2, m0=DATA.a / 2)
    study = study_of(data, estimand=estimand, outcome_learner={1: "m1", 0: "m0"}, calibrate=False)
    e, z = sm.Logit(data.z, sm.add_constant(data[["a", "b"]])).fit(disp=0).predict(), data.z == 1
    weights = {"overlap": (1 - e, e), "ate": (1 / e, 1 / (1 - e)), "att": (e / e, e / (1 - e))}[
        estimand
    ]
    blend = (1 - e) * data.m1 + e * data.m0
    g = {"overlap": (blend, blend), "ate": (data.m1, data.m0), "att": (data.m0, data.m0)}[estimand]
    first, second = (
        np.average(data.y - g[k], weights=weights[k] * arm) for k, arm in enumerate((z, ~z))
    )
    added = (data.m1 - data.m0).mean() if estimand == "ate" else 0
    assert_allclose([study.estimate, -np.diff(study.arm_means)[0]], first - second + added)


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.filterwarnings("ignore:The outcome model.s errors")
def test_an_adjusted_ratio_is_that_of_the_augmented_means(estimand):
    data = DATA.assign(m1=np.exp(DATA.a / 2), m0=1 + DATA.b**2)
    options = {"outcome": "positive", "estimand": estimand, "outcome_learner": {1: "m1", 0: "m0"}}
    difference, ratio = (study_of(data, **options, effect=one) for one in ("difference", "ratio"))
    assert_allclose(
        [*ratio.arm_means, ratio.estimate],
        [*difference.arm_means, np.divide(*difference.arm_means)],
    )


@pytest.mark.parametrize("estimand", ["overlap", "ate", "att"])
@pytest.mark.parametrize("effect", ["difference", "ratio"])
def test_a_right_outcome_model_mends_a_wrong_propensity_model(estimand, effect):
    """The outcome has no noise, and the treatment no effect."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=2000)
    data = pd.DataFrame(
        {"a": a, "y": 5 + a**2, "z": rng.random(2000) < stats.logistic.cdf(a**2 / 2 - 0.5)}
    )
    options = {"covariates": ["a"], "estimand": estimand, "effect": effect}
    plain = study_of(data, **options)
    mended = (
        study_of(data.assign(m=data.y), outcome_learner={0: "m", 1: "m"}, **options)
        if effect == "ratio"
        else None
    )
    if mended is None:  # a little noise, or nothing would be left to bound
        noisy = data.assign(m=data.y, y=data.y + 1e-3 * rng.normal(size=2000))
        mended = study_of(noisy, outcome_learner={0: "m", 1: "m"}, **options)
    null = float(effect == "ratio")
    assert abs(mended.estimate - null) < 0.02 * abs(plain.estimate - null)


def test_the_linear_model_is_least_squares_cross_fitted_by_cluster_and_a_study_can_be_copied():
    survey = STUDIES["weights"]
    ours, theirs = (
        study_of(DATA, outcome_learner=one, **survey) for one in ("linear", LinearRegression())
    )
    assert_allclose([ours.estimate, theirs.changed().estimate], theirs.estimate, rtol=1e-8)
    spoilt = study_of(
        DATA.assign(y=DATA.y + 50 * (DATA.cluster == 0)),
        outcome_learner=LinearRegression(),
        **survey,
    )
    name = theirs.arguments["outcome_learner"]["1"]
    moved = (spoilt.design.data[name] - theirs.design.data[name]).abs()
    assert moved[DATA.cluster == 0].max() < 1e-9 < moved.max()


@pytest.mark.parametrize(
    "name",
    [
        "outcome model",
        "outcome model, ratio",
        "everything",
        "att, binary",
        "ate, risk ratio",
        "ate, range, splines",
        "ate, not calibrated",
    ],
)
def test_the_bootstrap_of_a_study_with_steps_is_the_percentile_of_its_resamples_bounds(name):
    study = study_of(DATA, **STUDIES[name])
    resamples, delta = rmsens.resample(study, 80, rng=0), 0.03
    found = rmsens.confidence_interval(
        study, 1.4, delta, resamples=resamples, bias_correction=False
    )
    rank, estimator = math.ceil(80 * found.tails.share - 1e-9), Linearisation(study.sample, TIGHT)
    for sign, limit in ((-1, found.lower), (1, found.upper)):
        bound = estimator.bound(sign, found.model)
        maxima = [bound.at(weigh(study.sample, resamples.draws.masses(b))[0]) for b in range(80)]
        assert_allclose(limit, study.sample.rescale(sign * sorted(maxima)[-rank]), rtol=1e-5)
    assert (
        found.inference == "bootstrap" and rmsens.confidence_interval(study).inference == "analytic"
    )


@pytest.mark.parametrize(
    "source", [{"scores": "score"}, {"learner": RandomForestClassifier(10, min_samples_leaf=20)}]
)
def test_scores_and_learners_get_splines_by_default_but_not_in_the_papers_method(source):
    default, splines, none = (
        study_of(DATA, **source, outcome_learner=one) for one in (None, "splines", False)
    )
    assert default.estimate == splines.estimate == default.changed().estimate != none.estimate
    assert (default.outcome_model, none.outcome_model, none.changed().outcome_model) == (
        "splines",
        None,
        None,
    )
    assert rmsens.bounds(default, method="paper").lower == pytest.approx(none.estimate)


@pytest.mark.filterwarnings("ignore:The scores .* far better than they claim")
def test_splines_cancel_the_bias_of_scores_that_miss_a_curve_and_an_interaction():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 4000))
    signal = (a**2 + a * b) / 2
    data = pd.DataFrame(
        {
            "a": a,
            "b": b,
            "y": signal + noise / 2,
            "score": stats.logistic.cdf(signal.clip(-0.2, 0.5)),
        }
    )
    data["z"] = rng.random(4000) < stats.logistic.cdf(signal)
    with_model, without = (
        rmsens.confidence_interval(
            study_of(data, scores="score", outcome_learner=one), confidence_level=0.999
        )
        for one in (None, False)
    )
    assert with_model.lower < 0 < with_model.upper and without.lower > 0


def test_a_changed_study_never_keeps_predictions_of_another_outcome():
    options = CENSORED | {"outcome_learner": LinearRegression()}
    later = study_of(DATA, **options).changed(estimand="att").changed(horizon=0.8)
    assert_allclose(
        later.estimate, study_of(DATA, **options | {"horizon": 0.8}, estimand="att").estimate
    )
    given = study_of(DATA, **CENSORED, outcome_learner={0: "score", 1: "score"})
    assert given.changed(estimand="att").outcome_model == "predictions"
    for change in ({"horizon": 0.8}, {"measure": "rmst"}, {"event": 2}):
        with pytest.raises(rmsens.InputError, match=f"made for another {next(iter(change))}"):
            given.changed(**change)


def test_a_bad_outcome_learner_is_refused():
    for learner, message in [
        ("ridge", 'must be "splines"'),
        ({1: "a"}, "each of the arms"),
        (3, "scikit-learn"),
    ]:
        with pytest.raises(rmsens.InputError, match=message):
            study_of(DATA, outcome_learner=learner)


def test_with_poor_overlap_a_limit_allows_for_the_weights_that_were_not_met():
    """One control was very unlikely to be treated, and no treated unit is like it."""
    data = made_up(400)
    far = data.assign(a=data.a.mask(data.index == data[data.z == 0].index[0], -14))
    factors = {}
    for name, frame, estimand in [
        ("near", data, "ate"),
        ("bounded", far, "overlap"),
        ("far", far, "ate"),
    ]:
        study = study_of(frame, estimand=estimand, calibrate=False)
        found = Linearisation(study.sample, TIGHT).estimate(-1, NOTHING)
        factors[name] = found.inflation / math.sqrt(400 / 397)
    e, z, squares = (
        study.propensity,
        far.z == 1,
        rmsens.bounds(study, **CLOSED).worst_case().influence ** 2,
    )
    ratios = [max(1, (1 / p).sum() / (1 / p[arm] ** 2).sum()) for p, arm in ((e, z), (1 - e, ~z))]
    expected = math.sqrt(np.average(ratios, weights=[squares[z].sum(), squares[~z].sum()]))
    assert expected > 1.1
    assert_allclose([*factors.values()], [1, 1, expected])
    unseen = math.sqrt(expected**2 - 1) * np.linalg.norm(found.deviations)
    completed = np.r_[found.deviations, unseen]
    assert_allclose(found.skewness, ((completed / np.linalg.norm(completed)) ** 3).sum())


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_one_outlier_that_no_sample_would_meet_in_the_other_arm_hardly_widens_a_limit(estimand):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    z = x / 2 + rng.logistic(size=2000) > 0
    data = pd.DataFrame({"x": x, "z": z, "y": rng.normal(size=2000)})
    outlier = pd.concat([data, pd.DataFrame({"x": [30.0], "z": True, "y": 0.0})], ignore_index=True)
    plain, found = (
        rmsens.confidence_interval(
            rmsens.Study(one, "y", "z", ["x"], estimand=estimand, calibrate=False), **CLOSED
        )
        for one in (data, outlier)
    )
    assert found.upper - found.lower == pytest.approx(plain.upper - plain.lower, rel=0.01)


def test_a_long_tail_in_both_arms_widens_both_limits_though_its_skewness_cancels():
    """The arms are copies of each other, so the influence values are exactly symmetric."""
    y = stats.lognorm.ppf((np.arange(100) + 0.5) / 100, 1)
    data = pd.DataFrame({"y": np.r_[y, y], "z": np.arange(200) < 100})
    found = rmsens.confidence_interval(rmsens.Study(data, "y", "z"), **CLOSED)
    excess = stats.kurtosis(y, fisher=False) / 200 - 1 / 200
    q, skewness = stats.t.isf(0.025, 2 / excess), stats.skew(y) / 10
    margin = (q + skewness * (2 * q**2 + 1) / 6) * math.sqrt(200 / 199) * found.standard_errors[0]
    assert skewness > 0.2
    assert_allclose([found.lower, found.upper], [-margin, margin])


def test_a_dict_of_outcome_learners_is_refused_with_the_remedy():
    from sklearn.linear_model import Ridge

    with pytest.raises(rmsens.InputError, match="cannot hold estimators"):
        study_of(made_up(100), outcome_learner={0: Ridge(), 1: Ridge()})
    with pytest.raises(rmsens.InputError, match="but its keys are yes, no"):
        study_of(made_up(100), outcome_learner={"yes": "a", "no": "b"})


def test_a_ratios_limit_reaches_zero_if_delta_could_hold_all_of_an_arms_events():
    """Of 200 treated, 13 have the event. That is more than 5%, but not significantly."""
    data = pd.DataFrame(
        {"z": np.arange(500) < 200, "y": np.r_[np.arange(200) < 13, np.arange(300) < 90]}
    )
    study = study_of(data, covariates=[], effect="ratio")
    assert (
        rmsens.bounds(study, 1, 0.05).lower
        > 0
        == rmsens.confidence_interval(study, 1, 0.05, **CLOSED).lower
    )
    none, little = (
        rmsens.confidence_interval(study, 1, delta, **CLOSED).lower for delta in (0, 1e-5)
    )
    assert_allclose(little, none, rtol=1e-3)
    assert (
        rmsens.confidence_interval(study.changed(treated=False), 1, 0.05, **CLOSED).upper
        == math.inf
    )
