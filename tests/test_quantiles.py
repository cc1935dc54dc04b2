"""Inference on quantiles of confounding: each search against the test that it inverts."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from designs import make_frame, make_study
from numpy.testing import assert_allclose
from scipy.stats import binom

import rmsens

STEP = math.exp(2**-12)


@cache
def strong(kind, seed=0, n=200):
    """A study with an effect that takes some explaining."""
    frame = make_frame(kind, seed, n)
    return make_study(
        frame.assign(
            y=np.maximum(frame.y, frame.z * (frame.index % 4 > 0))
            if kind == "binary"
            else frame.y + frame.z * frame.y.std()
        )
    )


@cache
def resamples_of(kind):
    return rmsens.resample(strong(kind), 120, rng=0)


OPTIONS = [
    {},
    {"alternative": "greater", "null": 0.1},
    {"alternative": "less", "null": 4},
    {"xi": 1.05, "confidence_level": 0.8},
    {"scope": "population"},
    {"scope": "population", "narrow": True},
]


@pytest.mark.parametrize("kind", ["plain", "ties", "binary", "rare", "no covariates"])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_the_curve_is_the_edge_of_the_rejected_claims(kind, options):
    study = strong(kind)
    options = options | {"resamples": resamples_of(kind)}
    table = rmsens.robustness_curve(study, [1, 0.98, 0.9, 0.3], method="paper", **options).table
    assert table.lam.is_monotonic_decreasing and table.lam[0] > 1
    for quantile, lam in table.to_numpy():
        if lam > 1:
            assert rmsens.confounding_test(study, lam, quantile, method="paper", **options).rejected
        if lam < math.inf:
            assert not rmsens.confounding_test(
                study, lam * STEP, quantile, method="paper", **options
            ).rejected


@pytest.mark.parametrize("scope", ["arms", "population"])
def test_the_least_share_is_the_first_that_is_not_rejected(scope):
    study = strong("plain")
    options = {"scope": scope, "resamples": resamples_of("plain")}
    table = rmsens.confounded_share(study, [1, 2, 1000], method="paper", **options).table
    assert table.share[0] > table.share[1] > table.share[2] == 0
    for lam, share in table.to_numpy()[:2]:
        assert not rmsens.confounding_test(
            study, lam, 1 - share, method="paper", **options
        ).rejected
        assert rmsens.confounding_test(
            study, lam, 1 - share + 1e-6, method="paper", **options
        ).rejected


def test_default_quantiles_reach_to_where_the_curve_meets_one():
    lams = rmsens.robustness_curve(
        strong("plain"), method="paper", n_resamples=120, rng=0
    ).table.lam
    assert 5 < len(lams) <= 21 and lams.iloc[-1] == 1 < lams.iloc[-3]


def test_an_effect_that_is_not_significant():
    study = strong("plain")
    curve = rmsens.robustness_curve(
        study, method="paper", null=study.estimate, n_resamples=120, rng=0
    )
    assert curve.table.to_numpy().tolist() == [[1, 1]]
    assert "not significant" in curve.sentence
    assert curve.plot().lines


@pytest.mark.filterwarnings("ignore:.*too few for the bootstrap")
@pytest.mark.parametrize("estimand", ["overlap", "ate"])
@pytest.mark.parametrize("tied", [False, True])
def test_an_effect_that_no_finite_factor_explains(estimand, tied):
    """Every treated outcome is above every control's, or at least as high."""
    z = np.arange(80) % 2
    frame = pd.DataFrame(
        {"y": np.maximum(z, np.arange(80) % 4 == 0) if tied else z + np.arange(80) / 100, "z": z}
    )
    curve = rmsens.robustness_curve(
        make_study(frame, estimand=estimand), [1], method="paper", n_resamples=120, rng=0
    )
    assert curve.table.lam[0] == math.inf
    assert "any finite factor" in curve.sentence
    assert np.isfinite(curve.plot().get_ylim()).all()


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_other_estimands_have_one_quantile(estimand):
    study = rmsens.Study(rmsens.load_nhefs(), **rmsens.NHEFS_MODEL, estimand=estimand)
    resamples = rmsens.resample(study, 200, rng=0)
    ((quantile, lam),) = rmsens.robustness_curve(
        study, method="paper", resamples=resamples
    ).table.to_numpy()
    lowers = [
        rmsens.confidence_interval(study, x, method="paper", resamples=resamples).lower
        for x in (lam, lam * STEP)
    ]
    assert quantile == 1 and lowers[0] > 0 > lowers[1]
    for call in (
        lambda: rmsens.robustness_curve(study, [0.9], method="paper"),
        lambda: rmsens.bounds(study, 2, 0.1, method="paper"),
    ):
        with pytest.raises(rmsens.InputError, match='estimand="overlap"'):
            call()


@pytest.mark.parametrize("scope", ["arms", "population"])
def test_population_quantiles_share_zeta_by_bonferroni(scope):
    study, quantiles = strong("plain", n=400), [0.995, 0.99]
    options = {"scope": scope, "resamples": rmsens.resample(study, 200, rng=0)}
    found = rmsens.robustness_curve(
        study, quantiles, method="paper", superpopulation=True, **options
    ).table.lam
    sizes = np.array([study.n_treated, study.n_control] if scope == "arms" else [study.n])
    for quantile, lam in zip(quantiles, found, strict=True):
        implied = 1 - binom.ppf(1 - 0.025 / (2 * len(sizes)), sizes, 1 - quantile) / sizes
        claim = tuple(implied) if scope == "arms" else implied[0]
        tests = [
            rmsens.confounding_test(
                study, x, claim, method="paper", confidence_level=0.975, **options
            )
            for x in (lam, lam * STEP)
        ]
        assert [test.rejected for test in tests] == [True, False]


def test_the_prediction_set_meets_the_curve_on_the_diagonal():
    study = strong("plain")
    resamples = resamples_of("plain")
    region = rmsens.prediction_set(study, 0.98, method="paper", n_points=9, resamples=resamples)
    lam = rmsens.robustness_curve(study, [0.98], method="paper", resamples=resamples).table.lam[0]
    assert_allclose(region.table.iloc[4], lam)
    assert (
        region.table.lam_treated.is_monotonic_decreasing
        and region.table.lam_control.is_monotonic_increasing
    )
    assert (1, 1) not in region and (math.inf, math.inf) in region


@pytest.mark.parametrize("scope", ["arms", "population"])
def test_benchmarks_against_statsmodels(scope):
    data = rmsens.load_nhefs()
    study = rmsens.Study(data, "wt82_71", "qsmk", "sex + age + I(age**2) + sex:age + C(education)")
    found = rmsens.covariate_benchmarks(
        study, quantiles=[1, 0.99, 0.9], scope=scope, n_resamples=120, rng=0, multiple=0.5
    )
    full, reduced = (
        smf.logit(f"qsmk ~ {terms}", data).fit(disp=0, tol=1e-12).fittedvalues
        for terms in (study.arguments["covariates"], "sex + C(education)")
    )
    groups = np.exp((full - reduced).abs()).groupby(data.qsmk * (scope == "arms"))
    expected = [groups.apply(np.quantile, q, method="inverted_cdf").max() for q in (1, 0.99, 0.9)]
    assert_allclose(found.table.lam[found.table.covariate == "age"], expected, rtol=1e-7)
    dips = (found.table.lam**0.5 < found.table.needed).groupby(found.table.covariate).any()
    assert (
        found.verdicts.set_index("covariate").verdict == "ruled out"
    ).to_dict() == dips.to_dict()


def test_a_duplicate_covariate_does_not_change_the_benchmarks():
    frame = make_frame("plain", 0).assign(y=lambda f: f.y + f.z, female=lambda f: f.index % 2)
    padded = make_study(frame.assign(copy=12 * frame.x0, male=1 - frame.female))
    first, second = (
        rmsens.covariate_benchmarks(s, n_resamples=120, rng=0) for s in (make_study(frame), padded)
    )
    pd.testing.assert_frame_equal(first.verdicts, second.verdicts)
    with pytest.raises(rmsens.InputError, match='"copy" adds nothing'):
        rmsens.covariate_benchmarks(padded, ["copy"])


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (rmsens.robustness_curve, {"quantiles": [95]}, r"quantiles must be in \[0, 1\]"),
        (rmsens.robustness_curve, {"quantiles": []}, "empty"),
        (
            rmsens.robustness_curve,
            {"nul": 1},
            'no option "nul". The options are scope, method, inference,',
        ),
        (rmsens.covariate_benchmarks, {"curve": "curve"}, "this study's robustness_curve"),
        (rmsens.robustness_curve, {"null": math.inf}, "finite"),
        (rmsens.robustness_curve, {"zeta": 0.01}, "superpopulation"),
        (rmsens.robustness_curve, {"superpopulation": True, "zeta": 0.05}, "leaves no tail"),
        (rmsens.confounding_test, {"lam": (2, 3), "scope": "population"}, "takes one lam"),
        (rmsens.prediction_set, {"quantiles": (0.9, 1.1)}, "quantiles must be"),
        (rmsens.prediction_set, {"scope": "population"}, 'scope="arms"'),
        (rmsens.confounded_share, {"lam": 0.5}, "lam must be at least 1"),
        (rmsens.covariate_benchmarks, {"covariates": ["aeg"]}, 'Did you mean "age"'),
    ],
)
def test_bad_arguments(nhefs, call, options, message):
    with pytest.raises(rmsens.InputError, match=message):
        call(nhefs, **options)
