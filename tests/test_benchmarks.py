"""Benchmarks, diagnostics and E-values: sets of covariates, weights, and independent fits."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from statsmodels.genmod.families import Binomial

import rmsens

DRAWS = {"n_resamples": 100, "rng": 0, "n_jobs": 1}


@pytest.fixture(scope="module")
def frame():
    rng, n = np.random.default_rng(0), 800
    x, other, noise, error = rng.normal(size=(4, n))
    site = rng.choice(list("abcd"), n, p=[0.35, 0.3, 0.3, 0.05])
    z = rng.binomial(1, expit(x + 0.1 * other + 0.8 * (site == "a") - 0.5))
    data = pd.DataFrame({"x": x, "other": other, "noise": noise, "site": site, "z": z})
    data = data.assign(y=0.5 * x + z + error, times=rng.integers(1, 4, n), ward=np.arange(n) // 20)
    return data.join(pd.get_dummies(site).astype(int))


def benchmarks(data, covariates, *asked, method="auto", **options):
    study = rmsens.Study(data, "y", "z", covariates, **options)
    return rmsens.covariate_benchmarks(study, *asked, quantiles=[1], method=method, **DRAWS)


def test_a_full_set_of_dummies_is_one_covariate_in_any_order(frame):
    category = benchmarks(frame, ["x", "site"]).verdicts
    for order in itertools.islice(itertools.permutations("abcd"), 0, 24, 7):
        found = benchmarks(frame, [*order[:2], "x", *order[2:]])
        expected = category.replace({"site": "a + b + c + d"})
        pd.testing.assert_frame_equal(found.verdicts, expected, rtol=1e-6)
        assert "a, b, c, d are judged together" in " ".join(found.notes)


@pytest.mark.parametrize("blur", [0.01, 0.2, 0.45])
def test_a_near_copy_does_not_rule_out_a_strong_confounder(frame, blur):
    data = frame.assign(copy=frame.x + blur * frame.noise)
    for covariates in (["x", "other"], ["x", "other", "copy"], ["copy", "other", "x"]):
        found = benchmarks(data, covariates, labels={"x": "Severity"})
        assert "Severity" in found.sentence and "is not ruled out" in found.sentence
    assert found.sets == {"copy + x": ("copy", "x")}
    assert found.labels["copy + x"] == "Severity + copy"


def test_a_looser_set_is_added_when_it_changes_the_verdict(frame):
    study = rmsens.Study(frame.assign(copy=frame.x + 0.5 * frame.noise), "y", "z", ["x", "copy"])
    curve = rmsens.robustness_curve(study, [1], **DRAWS)
    both = rmsens.covariate_benchmarks(study, groups={"both": ["x", "copy"]}, curve=curve)
    least = both.verdicts.set_index("covariate").least_multiple
    for factor, rows in [(0.99, {"x", "copy"}), (1.01, {"x", "copy", "copy + x"})]:
        found = rmsens.covariate_benchmarks(study, multiple=factor * least["both"], curve=curve)
        assert set(found.verdicts.covariate) == rows
        assert ("are partly collinear" in " ".join(found.notes)) == (factor < 1)


def test_a_sum_is_judged_with_its_parts_and_a_name_brings_its_set(frame):
    data = frame.assign(total=frame.x + frame.other)
    found = benchmarks(data, ["x", "other", "noise", "total"], ["total"])
    assert found.verdicts.covariate.tolist() == ["other + total + x"]
    full, reduced = (
        smf.logit(f"z ~ {terms}", data).fit(disp=0, tol=1e-12).fittedvalues
        for terms in ("x + other + noise", "noise")
    )
    assert_allclose(found.table.lam, np.exp((full - reduced).abs().max()), rtol=1e-7)


def test_a_unit_with_no_weight_does_not_set_a_covariates_factor(frame):
    """One control has a score of almost 0 with or without `other`, whose value for it is absurd."""
    extra = pd.DataFrame({"x": [-20], "other": [-90], "z": [0], "y": [0]})
    found = [
        benchmarks(data, ["x", "other"], ["other"], estimand="att").omitted.iloc[0]
        for data in (frame, pd.concat([frame, extra], ignore_index=True))
    ]
    assert found[1].greatest_lam == pytest.approx(found[0].greatest_lam, rel=0.05)


def test_a_covariate_in_the_models_own_terms(frame):
    row = benchmarks(frame, ["x", "other"], ["x"]).summary.iloc[0]
    full, reduced = (
        smf.logit(f"z ~ {terms}", frame).fit(disp=0).fittedvalues
        for terms in ("x + other", "other")
    )
    arms = np.exp((full - reduced).abs()).groupby(frame.z)
    expected = [arms.apply(np.quantile, q, method="inverted_cdf").max() for q in (0.99, 0.95)]
    assert_allclose([row.lam_99, row.lam_95], expected, rtol=1e-6)

    study, without = (rmsens.Study(frame, "y", "z", names) for names in (["x", "other"], ["other"]))
    margin = rmsens.confidence_interval(study, **DRAWS).lower
    assert_allclose(row.shift_multiple, margin / (without.estimate - study.estimate))


def test_the_sentence_tells_robust_results_from_fragile_ones(frame):
    data = frame.assign(
        y=frame.y - frame.z
    )  # no effect, and omitting x moves the estimate by about 0.45
    found = [
        benchmarks(data.assign(y=data.y + effect * data.z), ["x", "other"])
        for effect in (0, 0.4, 0.8, 1.5, 9)
    ]
    assert [one.grade for one in found] == [
        "not significant",
        "fragile",
        "borderline",
        "intermediate",
        "robust",
    ]
    assert len({one.sentence.split(".")[0] for one in found}) == 5


def test_the_examples_have_no_sets(nhefs, fish):
    for study in (nhefs, fish):
        assert not rmsens.covariate_benchmarks(study, quantiles=[1], **DRAWS).sets


def test_a_weight_is_a_repeated_row(frame):
    model = ("y", "z", ["x", "site"])
    weighted = rmsens.Study(frame, *model, weights="times", clusters="ward")
    repeated = rmsens.Study(
        frame.loc[frame.index.repeat(frame.times), ["y", "z", "x", "site"]], *model
    )
    first, second = (
        rmsens.covariate_benchmarks(study, quantiles=[1, 0.9], **DRAWS)
        for study in (weighted, repeated)
    )
    assert_allclose(first.table.lam, second.table.lam, rtol=1e-7)
    first, second = map(rmsens.diagnose, (weighted, repeated))
    means = ["treated_mean", "control_mean", "after"]
    assert_allclose(first.balance[means], second.balance[means], atol=1e-9)
    assert_allclose(first.balance.before, second.balance.before, rtol=2 / weighted.n_treated)
    assert first.sizes.clusters.tolist() == frame.groupby("z").ward.nunique()[[1, 0]].tolist()


def test_scores_do_not_cover_for_the_covariates(frame):
    data = frame.assign(ps=expit(frame.x + 0.1 * frame.x**2))
    plain, scored = (benchmarks(data, ["x", "other"], scores=s) for s in (None, "ps"))
    assert_allclose(scored.table.lam, plain.table.lam, rtol=1e-7)


@pytest.mark.parametrize(
    ("named", "left"),
    [(None, ["other"]), (["noise"], ["noise"]), (["x", "noise"], ["noise"]), ([], [])],
    ids=str,
)
def test_censoring_is_modelled_on_the_covariates_named_for_it(frame, named, left):
    event, lost = np.random.default_rng(0).exponential(
        [np.exp((frame.x + frame.noise) / 2), 3 * np.exp(frame.noise / 2)]
    )
    data = frame.assign(y=event < lost, days=np.minimum(event, lost))
    follow_up = {"time": "days", "horizon": 0.7}
    row = benchmarks(data, ["x", "other"], ["x"], censoring_covariates=named, **follow_up).omitted
    full, reduced = (
        rmsens.Study(data, "y", "z", covariates, censoring_covariates=censoring, **follow_up)
        for covariates, censoring in [(["x", "other"], named), (["other"], left)]
    )
    assert_allclose(row.estimate_with, full.estimate, rtol=1e-7)
    assert_allclose(row.estimate_without, reduced.estimate, rtol=1e-7)


def test_benchmarks_name_their_method(frame):
    found = benchmarks(frame, ["x"], method="tight")
    assert found.method == "tight" and "Method: tight" in " ".join(found.notes)
    with pytest.raises(rmsens.InputError, match='made with method="tight"'):
        rmsens.covariate_benchmarks(found.study, curve=found.curve, method="paper")


@pytest.mark.parametrize("design", [{}, {"weights": "times", "clusters": "ward"}])
def test_a_binary_outcome_has_the_e_value_of_its_risk_ratio(frame, design):
    model = (frame.assign(y=frame.y < 0.5), "y", "z", ["x"])
    difference, ratio = (
        rmsens.Study(*model, **design),
        rmsens.Study(*model, effect="ratio", **design),
    )
    draws = DRAWS | {"n_resamples": 200}
    away = 1 / np.array([ratio.estimate, rmsens.confidence_interval(ratio, **draws).upper])
    for study in (difference, ratio):
        found = rmsens.e_value(study, **draws)
        assert_allclose([found.estimate, found.limit], away + np.sqrt(away * (away - 1)))
        assert not found.approximate
    assert rmsens.e_value(ratio, null=ratio.estimate, **draws).limit == 1
    with pytest.raises(rmsens.InputError, match='effect="ratio"'):
        rmsens.e_value(difference, null=0.1)


def test_a_limit_across_the_null_has_the_e_value_1(frame):
    study = rmsens.Study(frame, "y", "z", ["x"])
    level = rmsens.Study(
        frame.assign(y=frame.y - (study.estimate - 0.01) * frame.z), "y", "z", ["x"]
    )
    found = rmsens.e_value(level, **DRAWS)
    assert found.estimate > found.limit == 1 and "approximate" in found.sentence


def test_the_design_reaches_the_diagnostics_of_a_subset(frame):
    data = frame.assign(
        w=1e-12 * frame.times * (frame.ward != 3), keep=frame.site != "a", half=frame.ward // 20
    )
    design = {"weights": "w", "clusters": "ward", "strata": "half", "subset": "keep"}
    study = rmsens.Study(data, "y", "z", ["x", "other"], **design)
    rows = data[data.keep & (data.w > 0)]
    full, reduced = (
        smf.glm(f"z ~ {terms}", rows, family=Binomial(), var_weights=rows.times).fit(tol=1e-12)
        for terms in ("x + other", "other")
    )
    tilted = (rows.times * (rows.z - full.fittedvalues).abs()).groupby(rows.z)
    seen = rmsens.diagnose(study)
    assert_allclose(seen.sizes.effective, tilted.agg(lambda w: w.sum() ** 2 / (w @ w))[[1, 0]])
    assert seen.sizes.clusters.tolist() == rows.groupby("z").ward.nunique()[[1, 0]].tolist()

    bars = seen.plot(Figure().subplots(), kind="overlap").patches[0].get_data().values
    treated = rows.z == 1
    counted = rows.times[treated] / rows.times.mean()
    assert_allclose(bars, np.histogram(full.fittedvalues[treated], 40, (0, 1), weights=counted)[0])

    strength = np.exp((logit(full.fittedvalues) - logit(reduced.fittedvalues)).abs())
    expected = max(
        np.quantile(np.repeat(arm, rows.times[arm.index]), 0.8, method="inverted_cdf")
        for _, arm in strength.groupby(rows.z)
    )
    found = rmsens.covariate_benchmarks(study, ["x"], quantiles=[0.8], **DRAWS)
    assert_allclose(found.table.lam, expected, rtol=1e-6)
