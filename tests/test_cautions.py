"""The warnings that limits may be too narrow: they come when they should, and their remedies work."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

import rmsens

pytestmark = pytest.mark.filterwarnings("error::rmsens.RmsensWarning")
DRAWS = {"n_resamples": 80, "rng": 0, "n_jobs": 1}
COLUMNS, SKEW, WEIGHTS = "Balancing 40 columns", "too skewed", "effective sample size of"
PAPER = DRAWS | {"method": "paper"}
ANALYSES = {
    "interval": lambda study, **more: rmsens.confidence_interval(study, 3, **PAPER | more),
    "grid": lambda study: rmsens.sensitivity_grid(study, [1, 3], 0, **PAPER),
    "test": lambda study: rmsens.confounding_test(study, 3, 1, **PAPER),
    "curve": lambda study: rmsens.robustness_curve(study, [1], **PAPER),
    "share": lambda study: rmsens.confounded_share(study, [10], **PAPER),
    "benchmarks": lambda study: rmsens.covariate_benchmarks(study, ["x0"], quantiles=[1], **PAPER),
    "analyze": lambda study: rmsens.analyze(study, lam=[3], delta=[0], method="paper", **DRAWS),
}


def simulated(n=500, columns=2, slope=0.5):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")
    z = rng.random(n) < expit(slope * frame.x0 - 0.4)
    return frame.assign(z=z, y=z + frame.x0 + rng.normal(size=n))


def study_of(frame, **options):
    return rmsens.Study(frame, "y", "z", list(frame.filter(like="x")), **options)


def warned(text, analysis, *arguments, **options):
    """The one warning, which must hold `text` and stay among the result's notes."""
    with pytest.warns(rmsens.RmsensWarning, match=text) as caught:
        result = analysis(*arguments, **options)
    (message,) = [str(one.message) for one in caught]
    assert message in result.notes and message in result.warnings
    return message


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_warns_of_many_columns_and_not_of_few(name):
    assert 'method="tight"' in warned(COLUMNS, ANALYSES[name], study_of(simulated(columns=40)))
    ANALYSES[name](study_of(simulated()))


def test_many_columns_do_no_harm_when_corrected_unbalanced_or_at_lam_1():
    frame, interval = simulated(columns=40), ANALYSES["interval"]
    study = study_of(frame)
    interval(study, method="tight")
    interval(study_of(frame, balance=["x0"]))
    rmsens.confidence_interval(study, **PAPER)
    assert "Leave bias_correction on" in warned(
        COLUMNS, interval, study, method="tight", bias_correction=False
    )


@pytest.mark.parametrize("method", ["paper", "tight"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_skewed_outcome_warns_and_its_logarithm_does_not(method, sign):
    frame = simulated()
    skewed = study_of(frame.assign(y=sign * np.exp(1.5 * frame.y)))
    assert "logarithm" in warned(SKEW, ANALYSES["interval"], skewed, method=method)
    ANALYSES["interval"](study_of(frame), method=method)


def test_a_rare_event_gives_its_count():
    frame = simulated(n=300)
    rare = study_of(frame.assign(y=frame.groupby("z").y.rank() <= 6))
    warned("12 of 300 units have its rarer value", rmsens.confidence_interval, rare, **DRAWS)
    warned("12 of 300", rmsens.e_value, rare, **DRAWS)
    rmsens.confidence_interval(rare)  # closed-form limits allow for it


def test_a_common_outcome_is_not_blamed_for_heavy_weights():
    frame = simulated(n=3000)
    frame = frame.assign(y=frame.y > 1.5, w=np.where(frame.index < 12, 3000.0, 1))
    assert "sampling weights" in warned(
        WEIGHTS, ANALYSES["interval"], study_of(frame, weights="w"), method="tight"
    )


@pytest.mark.parametrize("method", ["paper", "tight"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_poor_overlap_gives_the_effective_size(estimand, method):
    frame = simulated(slope=2.5)
    study = study_of(frame, estimand=estimand)
    message = warned(WEIGHTS, rmsens.confidence_interval, study, method=method, **DRAWS)
    assert warned(WEIGHTS, rmsens.bounds, study, 2, method=method) == message
    arms = {"treated": frame.z, "controls": ~frame.z}
    sizes = [
        f"{rows.sum()} {arm} have an {WEIGHTS} {w.sum() ** 2 / (w @ w):.0f}."
        for arm, rows in arms.items()
        for w in [(study.uncalibrated if method == "paper" else study).weights[rows]]
    ]
    assert any(size in message for size in sizes)
    assert 'estimand="overlap"' in message
    ANALYSES["interval"](study_of(frame), method=method)
    ANALYSES["interval"](study_of(simulated(), estimand=estimand), method=method)


def test_an_outlier_matters_only_if_it_carries_weight():
    frame = simulated(n=2000, slope=1)
    frame.loc[0, ["x0", "z"]] = -20, False
    rmsens.bounds(study_of(frame, estimand="ate"), 2)
    frame.loc[0, ["x0", "z"]] = -8, True
    warned(
        "treated have an effective",
        rmsens.bounds,
        study_of(frame, estimand="ate", calibrate=False),
        2,
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bounds", {"lam": 2}),
        ("sensitivity_grid", {"n_resamples": 0}),
        ("contrasts", {}),
        ("effects", {}),
        ("prediction_set", {"n_points": 3}),
        ("robustness_value", {}),
    ],
)
def test_a_huge_sampling_weight_warns_once_from_each_function(name, options):
    study = study_of(simulated().assign(w=np.r_[100, np.ones(499)]), weights="w")
    assert "sampling weights" in warned(WEIGHTS, getattr(rmsens, name), study, **options)


def test_a_learner_warns_of_limits_only_without_a_flexible_outcome_model():
    study = study_of(simulated(), learner=LogisticRegression())
    rmsens.confidence_interval(study, 2)
    warned("learner's error", ANALYSES["interval"], study)
    warned("learner's error", rmsens.confidence_interval, study.changed(outcome_learner=False))
    warned("learner's error", rmsens.confidence_interval, study.changed(outcome_learner="linear"))
    rmsens.bounds(study.changed(outcome_learner=False), 2)
    rmsens.confidence_interval(study_of(simulated(), outcome_learner="linear"))


@pytest.mark.parametrize("method", ["paper", "tight"])
def test_the_examples_are_quiet_at_lam_2(fish, nhefs, method):
    for study in (fish, nhefs):
        rmsens.confidence_interval(study, 2, method=method, **DRAWS)


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("options", [DRAWS, {"inference": "analytic"}])
def test_a_large_lam_is_warned_of_from_the_value_that_the_message_names(estimand, options):
    study = study_of(simulated(columns=10), estimand=estimand)

    def interval(lam, study=study):
        return rmsens.confidence_interval(study, lam, method="tight", **options)

    message = warned("is left to few units", interval, 7)
    named = float(re.search(r"above (\d+\.\d)", message)[1])
    assert warned("is left to few units", interval, named + 0.1) == message
    assert not interval(named - 0.1).cautions
    assert not interval(7, study.changed(estimand="overlap")).cautions
