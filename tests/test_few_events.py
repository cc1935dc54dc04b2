"""Limits with few events in an arm, against Newcombe's interval and exact binomial coverage."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import rmsens

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.CoverageWarning")


def table(events, n=30, risk=0.3, others=1000):
    y = np.r_[np.arange(n) < events, np.arange(others) < risk * others]
    return pd.DataFrame({"z": np.arange(n + others) < n, "y": 1 * y})


def study_of(data, **options):
    return rmsens.Study(data, "y", "z", **options)


@pytest.mark.parametrize("events", [0, 1, 3])
@pytest.mark.parametrize("estimand", ["overlap", "ate", "att"])
def test_the_limit_towards_more_events_is_at_least_newcombes(events, estimand):
    found = rmsens.confidence_interval(study_of(table(events), estimand=estimand))
    newcombe = confint_proportions_2indep(events, 30, 300, 1000, method="newcomb")[1]
    assert found.upper > newcombe - 0.001 and (events or found.upper < newcombe + 0.001)
    flipped = rmsens.confidence_interval(study_of(table(events), estimand=estimand, event=0))
    assert flipped.lower == pytest.approx(-found.upper)


def test_the_upper_limit_misses_a_small_risk_no_more_often_than_wilsons():
    """The controls are so many that their risk is as good as known."""
    limits = [
        rmsens.confidence_interval(study_of(table(k, others=20_000))).upper + 0.3 for k in range(12)
    ]
    risks = np.linspace(0.005, 0.3, 60)
    wilson = proportion_confint(np.arange(12), 30, method="wilson")[1]
    ours, wilsons = (
        max(binom.pmf(np.arange(12), 30, risk) @ (np.array(upper) < risk) for risk in risks)
        for upper in (limits, wilson)
    )
    assert ours <= wilsons + 1e-12


def test_no_events_in_30_cannot_withstand_a_huge_lam():
    """A risk of 11% fits the data, and odds of 0.3 / 0.7 are only 3.4 times its odds."""
    lam = rmsens.robustness_curve(study_of(table(0)), [1]).table.lam[0]
    assert 1.3 < lam < 3.4


@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_a_censored_arm_with_no_events_may_still_have_some(measure):
    data = table(0)
    data["t"] = np.where(data.y, np.linspace(0, 12, len(data)) % 3 * 4, 12)
    study = study_of(data, time="t", horizon=12, measure=measure)
    found, control = rmsens.confidence_interval(study), study.arm_means[1]
    if measure == "risk":
        assert found.upper + control > 0.1
    else:
        assert found.lower + control < 12 - 0.1 * 6


def test_a_count_that_is_always_0_in_one_arm_is_treated_likewise():
    data = table(0).assign(y=lambda d: d.y * (1 + d.index % 3))
    study = study_of(data)
    assert rmsens.confidence_interval(study).upper + study.arm_means[1] > 0.1 * 2


@pytest.mark.parametrize(("treated", "ratio"), [(True, 0), (False, np.inf)])
def test_an_arm_with_no_events_gives_the_e_value_no_limit(treated, ratio):
    study = study_of(table(0), treated=treated)
    found = rmsens.e_value(study, n_resamples=40, rng=0)
    assert (found.risk_ratio, found.estimate) == (ratio, np.inf)
    assert (found.risk_ratio_limits, found.limit) == ((0, np.inf), 1)
    assert any("robustness_curve" in note for note in found.notes)
    with pytest.raises(rmsens.InputError, match="robustness_curve"):
        rmsens.e_value(study)


@pytest.mark.parametrize(
    ("codes", "ends"), [((-1, 1), None), ((0.5, 1), None), ((1, 3), (1, 3)), ((0, 1), (-1, 1))]
)
@pytest.mark.parametrize("options", [{}, {"n_resamples": 40, "rng": 0}])
def test_the_e_value_of_two_values_does_not_depend_on_their_codes(codes, ends, options):
    data = table(20, others=60)
    coded = study_of(data.assign(y=np.array(codes)[data.y]), outcome_range=ends)
    found, plain = (rmsens.e_value(study, **options) for study in (coded, study_of(data)))
    assert found.risk_ratio == pytest.approx(20 / 30 / 0.3)
    assert found.risk_ratio_limits == pytest.approx(plain.risk_ratio_limits)


def test_an_e_value_takes_the_users_own_counts_with_sampling_weights():
    data, random = table(20, others=60), np.random.default_rng(0)
    study = study_of(data.assign(w=(w := random.uniform(0.5, 3, 90))), weights="w")
    counts = random.multinomial(90, np.full(90, 1 / 90), 40)
    risks = [(counts @ (w * arm * data.y)) / (counts @ (w * arm)) for arm in (data.z, ~data.z)]
    found = rmsens.e_value(study, resamples=rmsens.resample(study, counts=counts))
    assert found.risk_ratio_limits == pytest.approx(np.sort(risks[0] / risks[1])[[0, -1]])
