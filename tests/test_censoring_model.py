"""The model for censoring, against lifelines' Cox model and against cohorts whose risks are known."""

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit
from studies import made_up, study_of

import rmsens
from rmsens.analytic.linearisation import Linearisation
from rmsens.tight.method import TIGHT
from rmsens.weighting.sample import weigh
from rmsens.weighting.sensitivity import check_model

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.CoverageWarning")
AT = {"outcome": "died", "time": "t", "horizon": 5}


def cohort(n, drop_out=0.0, closing=np.inf, seed=0, yearly=False):
    """The treatment does nothing. Uptake rises with the year of entry, and older treated patients drop out."""
    rng = np.random.default_rng(seed)
    age, other, year = *rng.normal(size=(2, n)), rng.uniform(0, 10, n)
    z = rng.random(n) < expit(age / 3 + (year - 5) / 4)
    death = rng.exponential(10 * np.exp(-age))
    end = np.minimum(rng.exponential(15 * np.exp(-drop_out * age * z)), closing - year)
    if yearly:
        death, end = np.ceil(death), np.ceil(end)
    columns = {"age": age, "other": other, "year": year, "z": z, "died": death <= end}
    return pd.DataFrame(columns).assign(t=np.minimum(death, end), truth=death <= 5)


def standardised(study):
    return study.estimate / rmsens.confidence_interval(study).standard_errors[0]


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_the_weights_are_those_of_a_weighted_cox_model():
    """The two treat a censored unit's own place in its risk set differently, which is of order 1 / n."""
    data = cohort(1500, 1.0)
    study = study_of(data, **AT, covariates=["age", "other"])
    data = data.assign(w=study.weights, lost=~data.died & (data.t < 5), seen=data.t.clip(0, 5))
    for mean, z in zip(study.arm_means, (True, False), strict=True):
        arm = data[data.z == z]
        fit = CoxPHFitter().fit(
            arm[["age", "other", "seen", "lost", "w"]], "seen", "lost", weights_col="w"
        )
        baseline = fit.baseline_cumulative_hazard_.iloc[:, 0].loc[arm.seen].to_numpy()
        hazards, known = baseline * fit.predict_partial_hazard(arm), arm.w * ~arm.lost
        gamma = brentq(
            lambda g, h, k, total: k @ np.exp(g * h) - total, 0.5, 2, (hazards, known, arm.w.sum())
        )
        weights = known * np.exp(gamma * hazards)
        assert_allclose(
            mean, np.average(arm.died & (arm.t <= 5), weights=weights), atol=1 / len(arm)
        )


@pytest.mark.parametrize("step", [0, 1])
def test_drop_out_on_a_covariate_leaves_no_bias_even_with_yearly_visits(step):
    data = cohort(12_000, 1.0, yearly=step)
    study = study_of(data, **AT, covariates=["age", "year"])
    assert (
        abs(standardised(study)) < 3.3 < abs(standardised(study.changed(censoring_covariates=[])))
    )
    assert study.censoring_covariates == ("age", "year")


@pytest.mark.parametrize(
    "year", ["year", "I(-year)", "C(whole)", "whole + whole:age", "bs(year, df=4)"]
)
def test_the_year_of_entry_is_left_out_if_follow_up_closes(year):
    data = cohort(3000, 1.0, closing=12).assign(whole=lambda d: d.year.astype(int))
    study = study_of(data, **AT, covariates=f"age + {year}")
    assert study.censoring_covariates == ("age",)
    assert "leaves out" in " ".join(study.notes)
    assert len(study.changed(horizon=1.9).censoring_covariates) == 2


@pytest.mark.parametrize("rounded", [False, True])
def test_drop_out_and_a_closing_date_together_leave_no_bias(rounded):
    """The treated's risk is set against the same people's without censoring. One model for both causes is biased."""
    data = cohort(200_000, 1.5, closing=11)
    data = data.assign(year=data.year // 1 if rounded else data.year)
    study = study_of(data.drop(columns="truth"), **AT, covariates=["age", "year"])
    truth = np.average(data.truth, weights=study.weights * data.z)
    errors = [
        one.arm_means[0] - truth for one in (study, study.changed(censoring_covariates=["age"]))
    ]
    noise = 0.5 / np.sqrt(rmsens.diagnose(study).sizes.effective[0])  # at least the standard error
    assert abs(errors[0]) < 3 * noise < abs(errors[1])


def test_the_backward_pass_with_a_closing_date():
    data, h = cohort(600, 1.0, closing=11), 1e-5
    study = study_of(data, **AT, covariates=["age", "other", "year"], estimand="ate")
    assert len(study.sample.steps[1].args[0]) == 4
    estimator, step = (
        Linearisation(study.sample, TIGHT),
        h * np.random.default_rng(0).normal(size=600),
    )
    bound = estimator.bound(1, check_model(1.3, 0.031, "arms"))
    up, down = (bound.at(weigh(study.sample, np.exp(s))[0]) for s in (step, -step))
    assert_allclose(estimator.influence(bound) @ step, estimator.unit * (up - down) / 2, rtol=5e-3)


def test_steep_drop_out_is_rarely_taken_for_a_closing_date():
    """The rule allows 1 false alarm in 400 at each end, so 3 in 40 would have a chance under 0.001."""
    kept = [
        "age"
        in study_of(
            cohort(600, 2.0, seed=seed).assign(z=lambda d: d.z | (d.age > 0.5) & (d.index > 5)),
            **AT,
            covariates=["age"],
        ).censoring_covariates
        for seed in range(40)
    ]
    assert sum(kept) >= 38


def test_a_few_censored_units_cannot_make_wild_weights():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 12))).add_prefix("x")
    data = data.assign(z=data.index % 2, died=(rng.random(300) < 0.5) & (data.index > 5))
    data["t"] = np.where(data.died | (data.index < 6), rng.uniform(0, 5, 300), 6)
    study = study_of(data, **AT, covariates=list(data.columns[:12]))
    factors = study.sample.weights.counted
    assert factors.max() < 1.5 and (factors == 0).sum() == 6


def test_other_columns_may_be_named_and_are_kept_with_the_study():
    data = cohort(800, 1.0).assign(site=lambda d: np.where(d.other > 0, "north", "south"))
    study = study_of(data, **AT, covariates=["year"], censoring_covariates=["age", "site"])
    assert (study.design.covariates, study.censoring_covariates) == (["year"], ("age", "site"))
    assert (
        study.changed().estimate
        == study.estimate
        != study.changed(censoring_covariates=["age"]).estimate
    )
    gaps = data.assign(age=data.age.mask(data.index < 3), year=data.year.mask(data.index < 2))
    with pytest.raises(rmsens.InputError, match="missing for 1 of"):
        study_of(gaps, **AT, covariates=["year"], censoring_covariates=["age"], missing="drop")
    dropped, absent = (
        study_of(one, **AT, covariates=["year"], censoring_covariates=["other"], missing="drop")
        for one in (gaps, data[2:])
    )
    assert_allclose(dropped.estimate, absent.estimate)
    with pytest.raises(rmsens.InputError, match="no meaning without time"):
        study_of(made_up(), censoring_covariates=["a"])


def test_each_curve_passes_through_its_arms_estimate():
    study = study_of(cohort(800, 1.0), **AT, covariates=["age"])
    curves = rmsens.diagnose(study).survival
    assert_allclose(curves[curves.time == 5].risk, study.arm_means)
