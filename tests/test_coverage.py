"""The designs, analyses and verdicts of the coverage report, in runs that are small enough to test."""

import math

import pandas as pd
import pytest
from scipy.stats import binom

import rmsens
from rmsens.reproduction import analyses
from rmsens.reproduction.analyses import ANALYSES, Run, make_trial, run_analysis
from rmsens.reproduction.coverage import (
    coverage_checks,
    designs_table,
    rates_table,
    shortfalls_table,
)
from rmsens.reproduction.designs import DESIGNS, find_targets, population_bounds
from rmsens.reproduction.simulator import (
    INFERENCES,
    choose_designs,
    load_replications,
    replicate,
    simulate,
    tally,
)


def small_run(name, n, n_sets, which=None):
    tasks = [(index, which or DESIGNS[name].analyses) for index in range(n_sets)]
    return pd.DataFrame([row for task in tasks for row in replicate(Run(name, n, 80, 0), task)])


def verdicts(rows, words):
    checks = coverage_checks(tally(rows), designs_table([]))
    return [check.verdict for check in checks if words in check.claim]


def in_place_of(rows, wrong, right):
    """The run as it would be if the library itself made the deliberate error."""
    return rows[rows.analysis == wrong].assign(analysis=right)


@pytest.mark.parametrize(
    ("right", "wrong", "n", "n_sets"),
    [("tight", "no correction", 200, 40), ("analytic", "analytic, no correction", 100, 120)],
)
def test_leaving_out_the_bias_correction_fails(right, wrong, n, n_sets):
    # With so few units the bias is large enough for few data sets to show it.
    rows = small_run("25 columns", n, n_sets, [right, wrong])
    assert rates_table(tally(rows), ["25 columns"]).verdict.tolist() == ["pass"]
    assert len(verdicts(rows, "limits hold")) == (right == "analytic")  # only the default counts
    assert verdicts(rows, "caught: no bias correction") == ["pass"]


def test_leaving_out_the_allowance_for_a_large_lam_fails(monkeypatch):
    name = "ate, large lam"
    rows = small_run(name, 500, 200, ["analytic"])
    assert verdicts(rows, "limits hold") == ["pass"]
    assert rows.warning.str.contains("is left to few units").all()

    monkeypatch.setattr("rmsens.analytic.linearisation.bias_factor", lambda *_: 1.0)
    assert verdicts(small_run(name, 500, 200, ["analytic"]), "limits hold") == ["fail"]


@pytest.mark.parametrize("name", ["att, wrong propensity model", "under-fitted scores"])
def test_a_default_holds_where_doing_without_it_is_short_and_only_it_is_judged(name):
    rows = small_run(name, 1000, 25)
    assert verdicts(rows, "limits hold") == ["pass"]
    assert rates_table(tally(rows), [name]).verdict.tolist() == ["pass", "short"]


def test_leaving_out_the_clusters_fails_though_every_data_set_is_warned():
    name, wrong = "30 clusters, treated whole", "analytic, no clusters"
    rows = small_run(name, 500, 50, ["analytic", wrong])
    assert verdicts(rows, "limits hold") == verdicts(rows, "caught: no clusters") == ["pass"]

    faulty = in_place_of(rows, wrong, "analytic").assign(warning="There are too few clusters.")
    assert verdicts(faulty, "limits hold") == ["fail"]
    assert rates_table(tally(faulty), [name]).verdict.tolist() == ["short"]
    assert shortfalls_table(tally(faulty)).iloc[0, -2:].tolist() == ["100.0", "always warned"]


def test_leaving_out_the_backward_pass_fails_by_its_standard_errors():
    wrong = "analytic, no backward pass"
    rows = small_run("confounder", 500, 150, ["analytic", wrong])
    assert verdicts(rows, "not too large") == verdicts(rows, "caught: no back") == ["pass"]

    faulty = in_place_of(rows, wrong, "analytic")
    assert verdicts(faulty, "limits hold") == ["pass"]
    assert verdicts(faulty, "not too large") == ["fail"]


def test_the_limits_of_a_table_of_effects_hold_at_once_and_unadjusted_ones_do_not():
    n_sets = 30
    held = tally(small_run("overlap", 500, n_sets)).set_index("analysis").both
    least = binom.ppf(0.001, n_sets, 0.95)
    assert (held[["all rows", "all differences", "first of the differences"]] >= least).all()
    assert held["all rows, unadjusted"] < held["all rows"]


@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_gives_limits_for_each_of_its_analyses(name):
    rows = small_run(name, 500, 1)
    assert len(rows) and rows[["lower", "upper"]].notna().all(axis=None)
    intervals = rows[[not ANALYSES[one].together for one in rows.analysis]]
    assert (intervals.lower < intervals.upper).all()


@pytest.mark.parametrize("name", [name for name in DESIGNS if not math.isnan(DESIGNS[name].effect)])
def test_the_effect_that_was_set_is_the_lower_bound(name):
    effect, upper = find_targets(name, 0)
    gap = effect - population_bounds(name, 0)[0]
    if name == "band, varying strength":
        assert 0 < gap < 0.03 * (upper - effect)
    else:
        assert abs(gap) < 1e-6


@pytest.mark.parametrize(
    ("name", "total"),
    [
        ("confounder with outliers", 176.318209),
        ("skewed outcome", 1005.081177),
        ("informative weights", 261.019578),
        ("30 clusters, treated whole", 284.794733),
        ("subgroup of a survey", 444.60404),
    ],
)
def test_the_data_sets_are_those_behind_the_published_figures(name, total):
    assert make_trial(Run(name, 500, 120, 0), 7).data.y.sum() == pytest.approx(total, abs=1e-6)


def test_the_short_check_of_a_band_agrees_with_the_whole_curve(monkeypatch):
    trial, found = make_trial(Run("band, varying strength", 2000, 80, 0), 0), []
    curve = rmsens.robustness_curve(trial.design.study(trial.data), analyses.QUANTILES).table.lam
    assert curve[1] > 1.05
    for second in (0.99, 1.01, 1.5):  # a truth just under the curve at one quantile, and two above
        truth = (2 * curve[0], second * curve[1], *curve[2:])
        monkeypatch.setattr(analyses, "population_curve", lambda *_, truth=truth: truth)
        found.append(run_analysis("analytic band", trial)["lower"])
    assert found == pytest.approx([-math.log(0.99), 0, 0])


def test_a_refused_data_set_counts_as_a_miss_with_a_warning():
    rows = small_run("30 clusters, treated whole", 250, 1, ["tight"])
    assert rows.warning[0].startswith("Refused: ") and "one cluster" in rows.warning[0]
    assert tally(rows).loc[0, ["sets", "lower", "upper", "warned"]].tolist() == [1, 0, 0, 1]


def test_replications_saved_without_standard_errors_are_resumed(tmp_path):
    runs, path = {Run("confounder", 100, 40, 0): 1}, tmp_path / "replications.csv"
    rows = simulate(runs, ["bootstrap"], 1).assign(warning="kept")
    rows.drop(columns=rows.filter(regex="_bound|_error").columns).to_csv(path, index=False)
    resumed = simulate(runs, INFERENCES, 1, path)
    assert resumed.warning.eq("kept").tolist() == [True, True, False, False]

    rows.drop(columns="lower").to_csv(path, index=False)
    with pytest.raises(rmsens.InputError, match='no column "lower"'):
        load_replications(path)


def test_a_design_with_no_bootstrap_is_refused_for_it():
    with pytest.raises(rmsens.InputError, match="only closed-form limits"):
        choose_designs(["finite population"], "bootstrap")
