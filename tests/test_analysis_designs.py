"""Censored times, several arms, imputations, replicate weights and outcome models, from a file to a report."""

import json
import re
import shlex
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest
from studies import made_up, study_of
from test_analysis import sketch_the_figures, skip_the_page
from typer.testing import CliRunner

import rmsens
from rmsens.analysis.settings import model_arguments
from rmsens.cli.commands import app
from rmsens.manuscript.methods import cited_in, methods_paragraph
from rmsens.manuscript.report import results_paragraph
from rmsens.workflow.source import save_study

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")
CENSORED = {"outcome": "cause", "time": "days", "horizon": 1.0, "event": 1}
ARMS = {"treatment": "arm", "treated": "B", "control": "C"}
REPLICATES = {"weights": "w", "replicate_weights": "rep[0-9]{1,2}"}
CASES = {
    "risk": CENSORED,
    "restricted mean": CENSORED | {"measure": "rmst", "censored": 0, "effect": "ratio"},
    "arms": ARMS | {"outcome": "ill"},
    "imputations": {"outcome": "ill", "imputation": "m"},
    "fay": REPLICATES | {"replicate_type": "fay", "rho": 0.5},
    "own scale": REPLICATES | {"replicate_weights": "rep0,rep1,rep2", "replicate_scale": "1,2,3"},
    "fpc": {"weights": "w", "clusters": "cluster", "strata": "stratum", "fpc": "census"},
    "outcome model": {"outcome_learner": "linear"},
    "scores alone": {"scores": "score", "outcome_learner": "none", "estimand": "att"},
    "Kaplan-Meier": CENSORED | {"censoring_covariates": ""},
    "a range": {"estimand": "ate", "outcome_range": "-10,20"},
}


def data_for(model):
    data, rng = made_up(200).assign(census=40), np.random.default_rng(1)
    for k in range(12):
        data[f"rep{k}"] = data.w * rng.choice([0.5, 1.5], len(data))
    if "imputation" not in model:
        return data
    sets = [data.assign(m=m, a=data.a + rng.normal(0, 0.5, len(data))) for m in (1, 2, 3)]
    return pd.concat(sets, ignore_index=True)


def study_for(model, **changes):
    arguments = model | changes
    if "replicate_scale" in model:
        arguments |= {"replicate_weights": ["rep0", "rep1", "rep2"], "replicate_scale": [1, 2, 3]}
    lists = {"censoring_covariates": [], "outcome_range": (-10, 20)}
    arguments |= {name: value for name, value in lists.items() if name in model}
    return study_of(data_for(model), **arguments)


@pytest.mark.parametrize("case", CASES)
def test_the_flags_and_the_stored_study_give_the_librarys_limits(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = {"outcome": "y", "treatment": "z"} | CASES[case]
    data_for(model).to_csv("study.csv", index=False)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in model.items()]
    line = "analyze study.csv --covariates a,b --lam 1.5 --delta 0 --jobs 1 --json --null 0.999 --out out"
    skip_the_page(monkeypatch)
    done = CliRunner().invoke(app, [*shlex.split(line), *flags, "--no-progress"])
    assert done.exit_code == 0, done.output
    found, study = json.loads(done.stdout), study_for(model)
    direct = rmsens.confidence_interval(study, 1.5)
    assert found["grid"][0]["ci_lower"] == pytest.approx(direct.lower)
    assert rmsens.rerun("out").to_dict()["grid"] == found["grid"]
    save_study(study, tmp_path / "data.parquet")
    stored = json.loads(json.dumps(model_arguments(study)))
    again = rmsens.Study(pd.read_parquet("data.parquet"), **stored)
    assert rmsens.confidence_interval(again, 1.5).lower == pytest.approx(direct.lower, rel=1e-9)


@pytest.mark.parametrize("case", ["risk", "restricted mean", "arms", "imputations"])
def test_the_estimate_without_a_covariate_is_that_of_the_smaller_study(case):
    full, smaller = study_for(CASES[case]), study_for(CASES[case], covariates=["b"])
    row = rmsens.covariate_benchmarks(full, quantiles=[1]).omitted.set_index("covariate").loc["a"]
    assert [row.estimate_with, row.estimate_without] == pytest.approx(
        [full.estimate, smaller.estimate]
    )
    greatest = [
        np.abs(np.log(one.propensity / (1 - one.propensity) * (1 / other.propensity - 1))).max()
        for one, other in zip(full.completed, smaller.completed, strict=True)
    ]
    assert np.log(row.greatest_lam) == pytest.approx(np.mean(greatest))


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("risk", {}),
        ("risk", {"inference": "bootstrap", "n_resamples": 100, "rng": 0}),
        ("arms", {}),
        ("imputations", {}),
    ],
)
def test_the_e_value_is_that_of_the_same_study_as_a_ratio(case, options):
    found, ratio = (
        rmsens.e_value(study_for(CASES[case]), **options),
        study_for(CASES[case], effect="ratio"),
    )
    interval = rmsens.confidence_interval(ratio, **options)
    assert [found.risk_ratio, *found.risk_ratio_limits] == pytest.approx(
        [ratio.estimate, interval.lower, interval.upper]
    )


@pytest.mark.parametrize(
    ("model", "said", "unsaid"),
    [
        ({"estimand": "att"}, "Hainmueller", "δ"),
        ({"estimand": "ate", "outcome": "ill"}, "anything from 0 to 1", "Hainmueller"),
        ({"estimand": "ate", "calibrate": False}, "inverse probability weights", "calibrated"),
        (CENSORED, "proportional hazards model on a and b", "Kaplan"),
        (CASES["Kaplan-Meier"], "Aalen-Johansen", "proportional"),
        ({"scores": "score"}, "splines", "calibrated"),
    ],
)
def test_the_methods_describe_the_weights_that_were_used(model, said, unsaid):
    methods = methods_paragraph(rmsens.analyze(study_for(model), lam=1, delta=0, n_resamples=0))
    assert said in methods and unsaid not in methods


def test_both_methods_where_only_the_tight_one_has_a_delta(tmp_path, monkeypatch):
    sketch_the_figures(monkeypatch)
    study = study_for({"estimand": "att", "outcome": "ill"})
    both = rmsens.analyze(study, lam=1.2, delta=0.05, method="both", null=-0.2, out=tmp_path)
    assert both.tipping.share_limit > 0 and np.isnan(both.paper.tipping.share_limit)
    assert (both.grid.table.delta.tolist(), both.paper.grid.table.delta.tolist()) == ([0.05], [0])
    assert both.to_dict()["paper"]["estimate"] == study.uncalibrated.estimate != study.estimate
    assert not re.search(r"\bnan\b", both.details() + (tmp_path / "tables/tipping.tex").read_text())
    with pytest.raises(rmsens.InputError, match="delta=0"):
        rmsens.analyze(study, delta=0.05, method="paper")


def test_one_command_gives_two_outcomes_by_two_columns_on_the_page_and_in_word(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    sketch_the_figures(monkeypatch)
    data = made_up(300).assign(sex=np.resize(["F", "M"], 300), site=["=big"] * 298 + ["<tiny>"] * 2)
    data.assign(fate=np.where(data.ill, "Dead", "Alive")).to_csv("cohort.csv", index=False)
    line = "analyze cohort.csv --outcome y --outcome '{outcome: fate, event: Dead, effect: ratio}' --treatment z"
    line += " --covariates a,b --by sex --by site --label sex=Sex --lam 1.2 --delta 0.01 --out out --include-data"
    done = CliRunner().invoke(app, shlex.split(line))
    assert done.exit_code == 0, done.output

    further = [{"outcome": "ill", "effect": "ratio"}]
    direct = rmsens.effects(study_of(data), 1.2, 0.01, by=["sex", "site"], outcomes=further)
    for name, table in [("effects", direct.table), ("differences", direct.differences)]:
        saved = pd.read_csv(f"out/tables/{name}.csv").query("lam == 1.2")
        assert saved.ci_lower.tolist() == pytest.approx(table.ci_lower.tolist(), nan_ok=True)
    assert direct.table.estimate.isna().sum() == 2 and len(list(Path("out").glob("tables/*"))) <= 20
    assert len(list(Path("out").glob("figures/*.png"))) <= 8

    word, page = docx.Document("out/appendix.docx"), Path("out/analysis.html").read_text("utf-8")
    assert [row.cells[1].text for row in word.tables[0].rows[1:4]] == ["All", "Sex: F", "Sex: M"]
    assert any("Forest plot" in one.text for one in word.paragraphs) and "Forest plot" in page
    assert "<tiny>" not in page and "site: &lt;tiny&gt;" in page
    Path("cohort.csv").unlink()
    stored, again = json.loads(Path("out/analysis.json").read_bytes()), rmsens.rerun("out")
    assert again.to_dict()["effects"] == stored["effects"] and again.effects.labels["sex"] == "Sex"


def test_stored_imputations_keep_their_subgroups(tmp_path, monkeypatch):
    skip_the_page(monkeypatch)
    data = data_for(CASES["imputations"]).sort_values(
        "y", kind="stable"
    )  # the sets are interleaved
    study = study_of(data.assign(old=data.b > 0), "ill", imputation="m", estimand="att")
    options = {"lam": 1, "delta": 0.01, "null": study.estimate, "by": "old", "outcomes": "y"}
    found = rmsens.analyze(study, out=tmp_path, include_data=True, **options).effects
    assert found.model.delta == (0, 0), "the second outcome has no known range"
    assert rmsens.rerun(tmp_path).effects.table.equals(found.table)


def test_the_robustness_value_is_reported_as_the_e_value_is():
    study = study_for({})
    analysis, direct = rmsens.analyze(study, lam=1, delta=0), rmsens.robustness_value(study)
    assert analysis.to_dict()["robustness_value"]["limit"] == direct.limit
    assert f"{int(100 * direct.estimate)}% for the estimate" in results_paragraph(analysis)
    assert "cinelli2020" in cited_in(methods_paragraph(analysis))
    assert rmsens.analyze(study_for(CENSORED), lam=1, delta=0).robustness_value is None


def test_a_difference_of_restricted_means_has_no_e_value():
    with pytest.raises(rmsens.InputError, match="no risk ratio"):
        rmsens.e_value(study_for(CENSORED, measure="rmst"))


def test_a_report_on_censored_times_in_three_arms_with_imputations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sketch_the_figures(monkeypatch)
    study = study_for(CENSORED | ARMS | {"imputation": "m"})
    analysis = rmsens.analyze(study, lam=1.5, delta=0, n_jobs=1, progress=False, out=".")
    assert {"li2019", "rubin1987", "barnard1999"} <= set(cited_in(methods_paragraph(analysis)))
    missing = max(rmsens.confidence_interval(study).missing_information)
    for words in (
        "given the covariates of its model",
        "all 3 arms",
        f"missing information is {missing:.1%}",
    ):
        assert words in results_paragraph(analysis) and words in " ".join(repr(analysis).split())
    captions = [
        one.text for one in docx.Document("appendix.docx").paragraphs if one.style.name == "Caption"
    ]
    for words in ("cumulative incidence", "range of horizons", "Every pair", "across all the arms"):
        assert any(words in caption for caption in captions)
    earlier = pd.read_csv("tables/horizons.csv").query("horizon == 0.5").estimate
    assert earlier.tolist() == pytest.approx([study.changed(horizon=0.5).estimate] * 2)
