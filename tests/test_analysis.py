"""The whole analysis. `test_folder.py` has the report that it leaves."""

import json
import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import rmsens
from rmsens.export import outputs
from rmsens.inference.breakdown import FACTORS, SHARES

QUICK = {"lam": [1, 2], "n_jobs": 1, "progress": False}


def make_data(effect=1.5, n=150):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(n, 2)), rng.random(n) < 0.5
    y = effect * z + x[:, 0] + rng.normal(size=n)
    return pd.DataFrame({"y": y, "z": z, "a": x[:, 0], "b": x[:, 1]})


def make_study(effect=1.5, covariates=("a", "b"), **options):
    return rmsens.Study(make_data(effect), "y", "z", covariates, **options)


def strict_json(text):
    return json.loads(text, parse_constant=lambda token: pytest.fail(f"{token} is not JSON"))


def skip_the_page(monkeypatch):
    """For a test that reads only a report's JSON, notebook and data."""
    monkeypatch.setattr("rmsens.manuscript.report.render", lambda *_: None)


def sketch_the_figures(monkeypatch):
    """For a test that opens no figure. Each is still laid out and drawn, but small, and only once."""

    def sketch(figure, name, folder):
        (path := folder / "figures" / f"{name}.png").parent.mkdir(exist_ok=True)
        figure.savefig(path, dpi=30)
        return path

    monkeypatch.setattr(outputs, "save_figure", sketch)


@pytest.fixture(scope="module")
def both():
    return rmsens.analyze(make_study(), delta=[0, 0.05], method="both", n_resamples=400, **QUICK)


@pytest.mark.parametrize(
    ("options", "method", "inference"),
    [
        ({}, "tight", "analytic"),
        ({"rng": 3, "xi": 1.2, "bias_correction": False}, "tight", "analytic"),
        ({"n_resamples": 400, "rng": 3}, "tight", "bootstrap"),
        ({"method": "paper"}, "paper", "bootstrap"),
        ({"scope": "population", "narrow": True, "n_resamples": 400}, "paper", "bootstrap"),
    ],
)
def test_each_part_equals_the_separate_call(options, method, inference):
    study, shared = make_study(), options | {"confidence_level": 0.9, "alternative": "greater"}
    analysis = rmsens.analyze(study, lam=2, delta=0.02, null=0.5, **shared)
    assert (analysis.method, analysis.inference) == (method, inference)
    direct = rmsens.confidence_interval(study, 2, 0.02, **shared)
    assert analysis.grid.table.ci_lower[0] == pytest.approx(direct.lower, rel=1e-7)
    benchmarks = rmsens.covariate_benchmarks(study, null=0.5, **shared)
    pd.testing.assert_frame_equal(analysis.curve.table, benchmarks.curve.table)
    pd.testing.assert_frame_equal(analysis.benchmarks.verdicts, benchmarks.verdicts)
    assert analysis.worst_case()[0].method == method

    stored, other = strict_json(analysis.to_json()), {"tight": "paper", "paper": "tight"}[method]
    assert stored["grid"][0]["ci_upper"] == "Infinity" and stored["format_version"] == 2
    assert stored["leading"] == stored[method] == {key: stored[key] for key in stored[method]}
    assert getattr(analysis, method) is analysis.leading is analysis
    assert getattr(analysis, other) is stored[other] is None
    terms = {
        key: shared[key] for key in shared.keys() - {"scope", "narrow", "xi", "bias_correction"}
    }
    assert stored["e_value"]["limit"] == rmsens.e_value(study, null=0.5, **terms).limit


def test_a_seed_alone_changes_nothing():
    first, second = (
        rmsens.analyze(make_study(), delta=0, **QUICK, **seed) for seed in ({}, {"rng": 7})
    )
    assert first.to_json() == second.to_json() and repr(first) == repr(second)


def test_both_is_the_two_methods_own_analyses():
    study, options = make_study(estimand="att"), QUICK | {"rng": 4}
    both = rmsens.analyze(study, method="both", **options)
    stored = both.to_dict()
    for method in ("tight", "paper"):
        assert stored[method] == rmsens.analyze(study, method=method, **options).to_dict()[method]
    assert both.grid is both.tight.grid and stored["grid"] == stored["tight"]["grid"]
    assert (both.inference, both.paper.inference) == ("analytic", "bootstrap")
    assert both.paper.study.estimate == study.uncalibrated.estimate


def test_both_gives_the_papers_options_to_the_papers_method_alone():
    study, options = make_study(), {"lam": 2, "delta": 0.02, "n_resamples": 400}
    both = rmsens.analyze(study, method="both", zeta=0.01, null=study.estimate, **options)
    for one, own in [(both.paper, {"zeta": 0.01}), (both.tight, {})]:
        assert one.grid.table.equals(rmsens.sensitivity_grid(study, **options, **own).table)


def test_the_summary_offers_the_papers_method_only_where_it_applies_and_was_not_run(both):
    def offered(study):
        return 'method="paper"' in repr(rmsens.analyze(study, lam=1, delta=0, n_resamples=0))

    assert offered(make_study()) and 'method="paper"' not in repr(both)
    clustered = make_study(clusters=np.arange(150) // 5)
    assert not offered(clustered)
    with pytest.raises(rmsens.InputError, match='"paper" does not cover'):
        rmsens.analyze(clustered, method="both")


@pytest.mark.parametrize(
    ("factor", "share", "conservative"), [(1, 0.5, True), (1, 1, False), (1.1, 0.5, False)]
)
def test_the_papers_method_is_called_more_conservative_only_where_it_was(
    both, factor, share, conservative
):
    at = both.tipping
    moved = replace(at, factor_limit=factor * at.factor_limit, share_limit=share * at.share_limit)
    said = replace(both, beside=replace(both.paper, tipping=moved)).conclusion["other_method"]
    assert ("conservative" in said) == conservative


@pytest.mark.parametrize(("gap", "said"), [(0.09, False), (-0.1004, True)])
def test_imbalance_above_a_tenth_is_in_the_conclusion_and_the_summary(both, gap, said):
    seen = replace(both.diagnostics, balance=both.diagnostics.balance.assign(after=[0, gap]))
    analysis = replace(both, diagnostics=seen)
    for text in (analysis.sentence, " ".join(repr(analysis).split())):
        assert ("0.1004 standard deviations in b" in text) == ("do not balance" in text) == said


def test_each_tipping_point_is_the_last_value_that_holds(both):
    for found in (both.tight, both.paper):
        at, study, method = found.tipping, found.study, found.method
        draws = found.interval.resamples
        interval = partial(rmsens.confidence_interval, study, resamples=draws, method=method)
        for find, lam, delta in [
            (interval, at.factor_limit, at.share_limit),
            (partial(rmsens.bounds, study, method=method), at.factor_bound, at.share_bound),
        ]:
            assert find(lam, 0).lower > 0 >= find(FACTORS[lam < FACTORS][0], 0).lower
            assert find(1, delta).lower > 0 >= find(1, SHARES[delta < SHARES][0]).lower


def test_a_finding_that_no_factor_undoes_says_so():
    apart = rmsens.Study(make_data(effect=100), "y", "z")
    analysis = rmsens.analyze(apart, delta=0, method="paper", n_resamples=400, **QUICK)
    assert analysis.tipping.factor_limit == analysis.tipping.share_bound == np.inf
    assert (
        "by any factor" in analysis.conclusion["tipping"] and "With more" not in analysis.sentence
    )
    assert analysis.closeup()["paper"].table.ci_lower.min() > 0


def test_a_limit_is_never_rounded_onto_the_null():
    study = make_study(estimand="att")
    lower = rmsens.confidence_interval(study).lower
    null = np.floor(lower * 1e4) / 1e4
    finding = rmsens.analyze(study, lam=1, null=null).conclusion["finding"]
    assert float(re.search(r"interval (\S+) to", finding)[1]) > null


def test_a_drawn_seed_is_stored_and_repeats_the_run():
    study, options = make_study(), {"lam": 2, "delta": 0, "n_resamples": 400, "method": "paper"}
    first = rmsens.analyze(study, rng=None, **options)
    assert str(first.settings["seed"]) in repr(first)
    assert rmsens.analyze(study, rng=first.settings["seed"], **options).to_json() == first.to_json()


def test_a_negative_effect_mirrors_a_positive_one():
    data = make_data().assign(minus=lambda frame: -frame.y)
    up, down = (
        rmsens.analyze(rmsens.Study(data, y, "z", ["a"]), delta=0, n_resamples=400, **QUICK)
        for y in ("y", "minus")
    )
    assert up.tipping_table.equals(down.tipping_table)
    for name in ("tipping", "curve", "e_value"):
        assert up.conclusion[name] == down.conclusion[name]
    assert "was higher with z" in up.sentence and "was lower with z" in down.sentence
    assert (up.worst_case()[1], down.worst_case()[1]) == ("lower", "upper")


def test_a_warning_is_given_once_and_kept():
    with pytest.warns(rmsens.RmsensWarning, match="too few") as caught:
        analysis = rmsens.analyze(make_study(), lam=1, delta=0, n_resamples=20, rng=0)
    assert len(caught) == 1 and str(caught[0].message) in analysis.to_dict()["notes"]


def test_every_warning_about_the_study_reaches_the_analysis():
    data = make_data().assign(fate=lambda d: 1 + (d.y > 0), ward=lambda d: d.z & (d.a > 1))
    with pytest.warns(rmsens.RmsensWarning) as caught:
        study = rmsens.Study(data, "fate", "z", "ward + I(b < 99)")
    stored = rmsens.analyze(study, lam=1, delta=0, n_resamples=0).to_dict()
    ours = [str(one.message) for one in caught if issubclass(one.category, rmsens.RmsensWarning)]
    assert stored["warnings"] == ours
    for words in ("same in every row", "predicted perfectly", "values 1 and 2"):
        assert [words in note for note in stored["notes"]].count(True) == 1


def test_the_conclusion_says_when_its_limits_are_in_doubt():
    options = QUICK | {"lam": 1, "delta": 0, "method": "paper", "n_resamples": 400}
    skewed = rmsens.Study(make_data(0).assign(y=lambda d: np.exp(3 * d.a)), "y", "z")
    with pytest.warns(rmsens.RmsensWarning, match="too skewed"):
        doubted = rmsens.analyze(skewed, **options)
    assert doubted.conclusion["doubt"] in " ".join(repr(doubted).split())
    assert "doubt" not in rmsens.analyze(make_study(0), **options).conclusion


def test_the_summary_is_short_and_the_details_have_the_rest(both):
    analysis = both
    assert len(repr(analysis).split()) <= 300 < len(analysis.details().split())
    assert all(
        " ".join(note.split()) in " ".join(analysis.details().split())
        for note in analysis.notes[:3]
    )
