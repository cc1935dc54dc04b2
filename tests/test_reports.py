"""The reproduction reports, run through papermill and judged by their scorecards."""

import json
import re
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from faults import FAULTS, failures
from typer.testing import CliRunner

import rmsens
from rmsens.cli.commands import app
from rmsens.export.runner import report_parameters
from rmsens.reproduction.analyses import Run
from rmsens.reproduction.runs import REPORTS, Reproduction, load_deliberate_errors
from rmsens.reproduction.scorecard import load_scorecard
from rmsens.reproduction.simulator import INFERENCES, load_replications, simulate


def verdicts(card, words=""):
    return [check.verdict for check in card.checks if words in check.claim]


def edited_copy(path, old, new):
    """Write the published table to `path` with one row's value changed."""
    text = (resources.files("rmsens.data") / "published.csv").read_text("utf-8")
    assert text.count(old) == 1
    path.write_text(text.replace(old, new), "utf-8")


def assert_complete(result, name, figures):
    """The report's folder holds all that a referee is promised, and the index links it."""
    folder, card = result.index.parent / name, result.scorecards[name]
    page = (folder / f"{name}.html").read_text("utf-8")
    assert page.index(card.sentence) < page.index("<h2")
    # The fish curves reach a lam of 7, where the paper's method is rightly warned about.
    expected = "(?!Warning: Balancing)" if name == "fish" else ""
    assert "<math" in page and not re.search(f'class="warning">{expected}', page)
    assert page.count("<tr") < 150  # the long tables belong in their files
    assert page.count("<img") == len(list(folder.glob("figures/*.png"))) == figures
    assert list(folder.glob("tables/*.csv")) and (folder / f"{name}.ipynb").is_file()
    assert f'href="{name}/{name}.html"' in result.index.read_text("utf-8")
    assert load_scorecard(folder) == card
    assert card.parameters.keys() == report_parameters(name).keys()
    assert card.parameters["seed"] == 0 and card.versions["numpy"] == np.__version__


def test_fish_reproduces_with_the_papers_resamples(fish_data, tmp_path):
    # The curves are drawn at fewer points than by default. Every claim is still judged.
    result = rmsens.reproduce(["fish"], {"quantiles": [1, 0.95, 0.9], "n_jobs": 1}, tmp_path)
    card = result.scorecards["fish"]
    assert result.passed and card.parameters["n_resamples"] == 1000
    assert verdicts(card, "stays significant") == ["boundary"] * 3
    assert verdicts(card, "Least confounding") == ["pass"] * 3
    assert "Claims of the paper: 8 pass, 3 boundary, 0 fail (weak passes: 4)." in result.sentence
    assert "Our own checks: 8 pass, 0 fail (weak passes: 2)." in result.sentence
    assert_complete(result, "fish", figures=6)
    assert "Where we differ" in (tmp_path / "fish/fish.html").read_text("utf-8")


def test_a_wrong_published_number_turns_the_verdict(fish_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    edited_copy(tmp_path / "wrong.csv", ",6.70\n", ",7.60\n")
    one_cell = {"log_lams": [0], "deltas": [0], "quantiles": [1], "n_jobs": 1}
    result = rmsens.reproduce(["fish"], one_cell | {"published": "wrong.csv"}, "out")
    card = result.scorecards["fish"]
    assert not result.passed and verdicts(card).count("fail") == 1
    assert verdicts(card, "Least confounding") == ["fail", "not applicable", "not applicable"]
    assert verdicts(card, "stays significant") == ["not applicable"] * 3
    assert "FAILED" in result.index.read_text("utf-8") and "7.60" in repr(result)
    assert_complete(result, "fish", figures=6)


def test_simulation_runs_when_the_fish_file_cannot_be_had(tmp_path, monkeypatch):
    monkeypatch.setenv("RMSENS_DATA", str(tmp_path))
    fewer = {"sets_arms": 39, "sets_population": 1, "sets_bounds": 39, "n_jobs": 1}
    result = rmsens.reproduce(parameters=fewer, out=tmp_path / "out")
    assert result.passed and "fish: not run" in result.sentence
    assert "RMSENS_DATA" in result.not_run["fish"]
    for text in (" ".join(repr(result).split()), result.index.read_text("utf-8")):
        order = [
            "INCOMPLETE. fish: not run",
            "rmsens reproduce fish",
            "Nothing failed in simulation",
        ]
        assert sorted(order, key=text.index) == order

    card = result.scorecards["simulation"]
    # One fresh data set could never reject Table A2, so it must not pass it.
    assert verdicts(card, "fresh data set") == ["pass", "not applicable", "pass", "pass"]
    assert sorted(verdicts(card)) == ["not applicable"] + ["pass"] * 10
    assert_complete(result, "simulation", figures=5)

    tables = tmp_path / "out/simulation/tables"
    first = pd.read_csv(tables / "table-a1.csv")
    assert first.shape == (6, 5)
    assert first.iloc[0, 2:].tolist() == [
        "[3.586, 129.571]",
        "[6.498, 123.691]",
        "[-5.073, 139.646]",
    ]
    placed = [len(pd.read_csv(tables / f"table-a{k}-placed.csv")) for k in (1, 2, 3, 4)]
    assert placed == [18 + 6, 18 + 6, 8, 48]


def test_other_sizes_are_not_passed_and_a_wrong_table_fails(tmp_path):
    edited_copy(
        tmp_path / "wrong.csv",
        "QCLP: exact,exp(2),exp(2),0.1,0.1,140.769",
        "QCLP: exact,exp(2),exp(2),0.1,0.1,1407.69",
    )
    small = {"n": 100, "n_resamples": 80, "sets_arms": 1, "sets_population": 1, "sets_bounds": 39}
    parameters = small | {"published": tmp_path / "wrong.csv", "n_jobs": 1}
    result = rmsens.reproduce(["simulation"], parameters, tmp_path / "out")
    card = result.scorecards["simulation"]
    for table in ("Table A1", "Table A2", "Table A3"):
        assert verdicts(card, table) == ["not applicable"] * 2
    assert verdicts(card, "Table A4: the published numbers") == ["fail"]
    assert not result.passed


SOME_DESIGNS = ["confounder", "band", "15 strata of two clusters"]


def test_coverage_on_a_cluster_gives_the_rows_of_one_core(tmp_path):
    small = f"-p seed 0 -p n 100 -p n_sets 8 -p n_resamples 80 --out {tmp_path.as_posix()}"
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        words = ["reproduce", "coverage", *small.split(), "-p", "designs", json.dumps(SOME_DESIGNS)]
        done = CliRunner().invoke(app, [*words, "--scheduler", cluster.scheduler.address])
        (executed,) = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert done.exit_code == 0, done.output
    assert executed >= len(SOME_DESIGNS)  # joblib may batch the data sets

    card = load_scorecard(tmp_path / "coverage")
    assert verdicts(card, "deliberate error") == ["not applicable"]
    assert verdicts(card).count("pass") == 5 and "Claims of the paper" not in card.sentence
    assert all(check.weakness for check in card.checks[1:-1])  # so few data sets prove little
    assert_complete(Reproduction(tmp_path / "index.html", {"coverage": card}, {}), "coverage", 2)
    rows = load_replications(tmp_path / "coverage/tables/replications.csv")
    assert sorted(rows.groupby(["design", "analysis"]).size()) == [2] + [8] * 9
    here = simulate({Run(name, 100, 80, 0): 8 for name in SOME_DESIGNS}, INFERENCES, 1)
    pd.testing.assert_frame_equal(rows, here, check_exact=True)


@pytest.mark.parametrize("error", FAULTS)
def test_each_deliberate_error_is_caught_as_the_shipped_table_says(fish_data, error):
    caught = [check.claim for check in failures("fish", FAULTS[error], until_caught=True)]
    table = load_deliberate_errors().query("report == 'fish'")
    assert caught and caught == table.check[table.error == error].tolist()[: len(caught)]


@pytest.mark.parametrize(
    ("names", "parameters", "message"),
    [
        (["fsh"], {}, "report must be one of"),
        (["analysis"], {}, "report must be one of"),
        ([], {"n_resample": 10}, 'Did you mean "n_resamples"'),
        (["coverage"], {"log_lams": [0]}, 'no parameter "log_lams"'),
        (["simulation"], {"published": "missing.csv"}, "cannot read published numbers"),
        (["coverage"], {"n_sets": 0}, "n_sets must be from 1"),
        (["coverage"], {"inference": "exact"}, "inference must be one of"),
        (["coverage"], {"replications": "missing.csv"}, "cannot read replications"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(names, parameters, message, tmp_path):
    with pytest.raises(rmsens.InputError, match=message):
        rmsens.reproduce(names, parameters, tmp_path / "out")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", REPORTS)
def test_reports_ship_without_outputs(name):
    text = (resources.files("rmsens.reports") / f"{name}.ipynb").read_text("utf-8")
    assert not any(cell.get("outputs") for cell in json.loads(text)["cells"])
