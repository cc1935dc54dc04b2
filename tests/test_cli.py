"""The command line, as a user meets it."""

import errno
import inspect
import json
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest
from conftest import lacking
from typer.main import get_command
from typer.testing import CliRunner

import rmsens
from rmsens.cli.commands import app
from rmsens.core.arguments import GRID, OPTIONS, STUDY as STUDY_ARGUMENTS

RMSENS = [sys.executable, "-c", "from rmsens.cli.commands import main; main()"]
STUDY = "analyze study.csv --outcome y --treatment z --covariates age,site"


def run(line):
    return CliRunner().invoke(app, shlex.split(line))


def answer(line):
    done = run(f"{line} --json")
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, n = np.random.default_rng(0), 120
    z = rng.integers(2, size=n)
    columns = {"y": (z + rng.normal(size=n)).round(3), "z": z, "arm": z + 1}
    columns |= {"age": rng.integers(20, 70, n), "site": rng.integers(3, size=n)}
    columns |= {"größe, cm": rng.normal(170, 9, n).round(1), "gaps": [None, *range(n - 1)]}
    frame = pd.DataFrame(columns)
    frame.to_csv("study.csv", index=False)
    return frame


def test_help_does_not_load_the_numerical_libraries():
    for words in (["--help"], ["analyze", "--help"], ["--version"]):
        command = [sys.executable, "-X", "importtime", *RMSENS[1:], *words]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        loaded = set(re.findall(r"\| +(\w+)", done.stderr))
        assert "typer" in loaded and not loaded & {"numpy", "pandas", "scipy", "numba"}
    assert done.stdout == f"rmsens {rmsens.__version__}\n"


def test_every_flag_is_documented():
    manual = (Path(__file__).parents[1] / "docs/cli.md").read_text(encoding="utf-8")
    options = [each for command in get_command(app).commands.values() for each in command.params]
    flags = {flag for each in options for flag in each.opts if flag.startswith("--")}
    assert "--outcome" in flags and flags <= set(re.findall(r"--[\w-]+", manual))


def test_the_table_of_arguments_has_every_argument_of_a_study_and_an_analysis():
    def names(function):
        return set(inspect.signature(function).parameters)

    listed = {one.name for one in STUDY_ARGUMENTS} - {"formula"}
    assert listed == names(rmsens.Study) - {"data", "learner"}
    listed = {one.name for one in (*GRID, *OPTIONS)}
    assert listed == names(rmsens.analyze) - {
        "study",
        "by",
        "outcomes",
        "out",
        "include_data",
        "show_rows",
    }


def test_the_summary_is_short_unless_verbose():
    line = f"{STUDY} --lam 1,2 --delta 0,0.05 --resamples 100 --seed 0 --method paper"
    short, verbose = (run(line + flag).stdout for flag in ("", " --verbose"))
    assert len(short.split()) <= 300 and short.count("We compared") == 1
    assert "Tipping points" in verbose and "Tipping points" not in short


@pytest.mark.parametrize(
    ("step", "fault", "message", "printed"),
    [
        ("analysis.analysis._by_one_method", MemoryError(), "out of memory", "a difference of"),
        (
            "manuscript.report.render",
            OSError(errno.ENOSPC, "full"),
            "could not be written",
            "estimated bounds",
        ),
    ],
)
def test_a_fault_of_the_machine_is_one_line_after_the_results_so_far(
    monkeypatch, step, fault, message, printed
):
    def fail(*_, **__):
        raise fault

    monkeypatch.setattr(f"rmsens.{step}", fail)
    done = run(f"{STUDY} --lam 2 --delta 0 --resamples 0 --out out --no-progress")
    assert done.exit_code == 3 and printed in " ".join(done.stdout.split())
    assert message in done.stderr and done.stderr.count("\n") == 1 and not Path("out").exists()


def test_flags_reach_the_library(data):
    found = answer(
        "analyze study.csv --outcome Y --treatment arm --treated 1 --covariates age,site,gaps "
        "--covariates 'größe, cm' --categorical site --balance age --missing drop --lam 1.5 "
        "--delta 0.02 --scope population --narrow --confidence-level 0.9 --alternative less "
        "--zeta 0.02 --null -0.1 --resamples 100 --seed 7 --jobs 1"
    )
    model = {"categorical": ["site"], "balance": ["age"], "missing": "drop", "treated": 1}
    study = rmsens.Study(data, "y", "arm", ["age", "site", "gaps", "größe, cm"], **model)
    options = {"scope": "population", "narrow": True, "confidence_level": 0.9, "zeta": 0.02}
    options |= {"alternative": "less", "n_resamples": 100}
    expected = rmsens.confidence_interval(study, 1.5, 0.02, rng=7, **options)
    assert found["grid"][0]["ci_upper"] == pytest.approx(expected.upper)
    assert found["grid"][0]["ci_lower"] == "-Infinity"
    assert (found["format_version"], found["n_dropped"]) == (2, 1)
    assert (found["n_treated"], found["n_control"]) == (study.n_treated, study.n_control)
    assert found["settings"].items() >= (options | {"seed": 7, "null": -0.1}).items()


def test_formula_estimand_and_solver(data):
    found = answer(
        "analyze study.csv --outcome y --treatment z --formula 'age + C(site)' --estimand att "
        "--lam 2 --solver lp --resamples 0"
    )
    study = rmsens.Study(data, "y", "z", "age + C(site)", estimand="att")
    assert [row["lower"] for row in found["grid"]] == [pytest.approx(rmsens.bounds(study, 2).lower)]
    assert found["settings"]["solver"] == "lp"


def test_survey_flags_reach_the_library(data):
    row = np.arange(len(data))
    data = data.assign(w=1 + row % 3, psu=row % 24, ps=0.3 + row % 5 / 10)
    data = data.assign(gaps=data.gaps.where(row % 7 > 0))
    data = data.assign(fate=np.where(data.y > 0, "Dead", "Alive"), stratum=data.psu % 4)
    data.to_csv("survey.csv", index=False)
    found = answer(
        "analyze survey.csv --outcome fate --event Dead --effect ratio --treatment z --scores ps "
        "--covariates gaps --missing indicator --weights w --clusters psu --strata stratum "
        "--subset 'age < 68' --label 'z=Took (1 = yes)' --estimand ate --lam 1.5 --xi 1.1 "
        "--no-bias-correction --resamples 200 --seed 0"
    )
    model = {"event": "Dead", "effect": "ratio", "scores": "ps", "missing": "indicator"}
    model |= {"weights": "w", "clusters": "psu", "strata": "stratum", "subset": "age < 68"}
    study = rmsens.Study(data, "fate", "z", ["gaps"], estimand="ate", **model)
    options = {"xi": 1.1, "bias_correction": False, "n_resamples": 200}
    expected = rmsens.confidence_interval(study, 1.5, rng=0, **options)
    assert found["grid"][0]["ci_lower"] == pytest.approx(expected.lower)
    assert found["settings"].items() >= (model | options | {"null": 1}).items()
    assert found["method"] == "tight" and "Took (1 = yes)" in found["conclusion"]


def test_a_time_limit_reaches_the_exact_solver():
    found = answer(f"{STUDY} --lam 2 --delta 0.05 --resamples 0 --solver milp --time-limit 30")
    assert found["settings"]["time_limit"] == 30 and found["method"] == "paper"


def test_missing_codes_for_one_column_and_for_all(data):
    flags = "--na-values=1 --na-values gaps=5,6 --missing drop --resamples 0 --lam 1 --delta 0"
    data.assign(z=np.where(data.z, "yes", "no")).to_csv("study.csv", index=False)
    lost = (data[["y", "age", "site", "gaps"]] == 1).any(axis=1) | data.gaps.isin([5, 6, np.nan])
    assert answer(f"{STUDY},gaps {flags}")["n_dropped"] == lost.sum()


def test_the_book_is_copied_out():
    done = run("book chapters")
    shipped = sorted((Path(__file__).parents[1] / "nbs/book").glob("*.ipynb"))
    assert done.stdout.split() == [str(Path("chapters", path.name)) for path in shipped]
    assert Path("chapters", shipped[0].name).read_bytes() == shipped[0].read_bytes()


def test_the_lead_example_with_and_without_its_design():
    line = "analyze --example lead --resamples 0 --lam 1 --delta 0"
    try:
        rmsens.load_lead()
    except rmsens.DataUnavailableError as error:
        lacking(str(error))
    assert answer(line)["estimate"] == pytest.approx(-0.142196178, abs=1e-8)
    plain = answer(f"{line} --weights '' --clusters '' --strata ''")
    assert plain["sampling"] is None


def test_reading_flags_give_the_clean_result(data):
    text = "Trial\n" + data.to_csv(sep="|", decimal=",", index=False)
    Path("other.txt").write_bytes(text.encode("cp1250"))
    with pd.ExcelWriter("other.xlsx") as book:
        data.head(50).to_excel(book, sheet_name="pilot", index=False)
        data.to_excel(book, sheet_name="main", index=False)
    rest = "--outcome y --treatment z --covariates 'größe, cm' --lam 2 --resamples 0"
    clean = answer(f"analyze study.csv {rest}")["grid"]
    flags = "--encoding cp1250 --delimiter | --decimal , --header-row 2"
    assert answer(f"analyze other.txt {flags} {rest}")["grid"] == clean
    assert answer(f"analyze other.xlsx --sheet 2 {rest}")["grid"] == clean


def test_the_fish_example(fish):
    found = answer("analyze --example fish --resamples 0 --lam 1 --delta 0")
    assert found["estimate"] == pytest.approx(fish.estimate)


def test_the_default_limits_are_the_functions_with_or_without_a_seed(data):
    line = f"{STUDY} --lam 1.5 --delta 0.01"
    found = answer(line)
    direct = rmsens.confidence_interval(rmsens.Study(data, "y", "z", ["age", "site"]), 1.5, 0.01)
    assert found["grid"][0]["ci_lower"] == pytest.approx(direct.lower, rel=1e-7)
    assert found == answer(f"{line} --seed 5")


def test_both_methods_repeat_their_digits_without_a_seed():
    line = f"{STUDY} --lam 2 --delta 0 --resamples 100 --method both --null 1"
    first = run(f"{line} --json --progress")
    assert "Fitting resamples" in first.stderr
    assert json.loads(first.stdout) == answer(line) and json.loads(first.stdout)["paper"]


def test_names_that_resemble_arguments_stay_as_typed(data):
    data.assign(n_jobs=1, rng=2).to_csv("study.csv", index=False)
    assert "gaps, n_jobs, rng" in run("analyze study.csv").stderr
    assert '"time=3 n_jobs"' in run(f"{STUDY} --outcome y --weights 'time=3 n_jobs'").stderr


def test_warnings_are_plain_lines():
    done = run(f"{STUDY} --lam 1 --delta 0 --resamples 10 --seed 0")
    assert done.exit_code == 0
    assert re.fullmatch(
        r"Warning: 10 resamples are too few .* --resamples 400 or more\.\n", done.stderr
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("analyze --seed 1", "either a FILE or --example"),
        ("analyze study.csv --example nhefs", "either a FILE or --example"),
        ("analyze --example nhanes", "'nhefs', 'fish'"),
        ("analyze --example nhefs --sheet 1", "--sheet is for reading a FILE"),
        ("analyze absent.csv --outcome y --treatment z", "absent.csv"),
        ("analyze study.csv", "give --outcome and --treatment. The columns are: y, z"),
        (f"{STUDY} --covariates agee", 'Did you mean "age"'),
        (f"{STUDY} --covariates 'I(age**2)'", "is not among the columns"),
        (f"{STUDY} --formula age", "not both"),
        (f"{STUDY} --covariates gaps", "with --missing drop."),
        (f"{STUDY} --treatment arm", "with --treated."),
        ("analyze study.csv --treatment y --outcome z", "probably continuous"),
        (f"{STUDY} --by age --out out", "cut it into groups"),
        (f"{STUDY} --by site --resamples 0", "Leave --resamples out"),
        (f"{STUDY} --outcome yy --out out", 'for the outcome "yy"'),
        (f"{STUDY} --lam 0.5", "at least 1"),
        (f"{STUDY} --lam 1;2", "--lam takes numbers"),
        (f"{STUDY} --delta 5", "Write 5% as 0.05"),
        (f"{STUDY} --estimand ate --delta 0.1", "needs --outcome-range"),
        (f"{STUDY} --narrow", "--narrow applies only to --scope population"),
        (f"{STUDY} --weights age --method paper", "--method paper does not cover weights"),
        (f"{STUDY} --method tight --solver milp", "no integer program"),
        (f"{STUDY} --time-limit 5", "--time-limit applies only to --solver milp"),
        (f"{STUDY} --xi 0.9", "xi must be at least 1"),
        (f"{STUDY} --label Weight", "--label takes NAME=TEXT"),
        (f"{STUDY} --label agee=Age", 'Did you mean "age"'),
        (f"{STUDY} --na-values age=", "--na-values takes codes"),
        (f"{STUDY} --effect ratio", "use --effect difference"),
        ("book study.csv", "it is a file"),
        (f"{STUDY} --resamples -1", "--resamples must be from 0"),
        (f"{STUDY} --resamples many", "--resamples"),
        (f"{STUDY} --seed -1", "--seed must be"),
        (f"{STUDY} --jobs 0", "--jobs cannot be 0"),
        (f"{STUDY} --null nan", "null must be"),
        (f"{STUDY} --confidence-level 95", "Write 95% as 0.95"),
        (f"{STUDY} --out study.csv --resamples 100000", "it is a file"),
        (f"{STUDY} --method all", "'both'"),
        ("rerun . --out ../again", "not a report"),
        ("reproduce fsh", "fish"),
        ("reproduce simulation -p sede 1", '"seed"'),
        ("reproduce -p seed", "a name and a value"),
        ("reproduce --seed 1", "no option --seed"),
    ],
)
def test_bad_input_gets_a_message(line, message, tmp_path):
    done = run(line)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr and "Traceback" not in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["study.csv"]


def test_an_unreachable_scheduler_is_an_error():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        done = run(f"{STUDY} --scheduler tcp://127.0.0.1:{ours.getsockname()[1]}")
    assert done.exit_code == 2 and "cannot reach a Dask scheduler" in done.stderr


@pytest.mark.parametrize(("passed", "status"), [(True, 0), (False, 1)])
def test_reproduce_passes_on_its_arguments_and_its_verdict(monkeypatch, passed, status):
    calls = []

    def reproduce(*arguments, progress):
        calls.append(arguments)
        return SimpleNamespace(passed=passed, index=Path("here/index.html"))

    monkeypatch.setattr("rmsens.reproduction.runs.reproduce", reproduce)
    done = run("reproduce fish -p seed 3 --out here -p lam '[1, 2]' coverage -p null -1")
    assert calls == [(["fish", "coverage"], {"seed": 3, "lam": [1, 2], "null": -1}, Path("here"))]
    assert done.exit_code == status and done.stdout.endswith("here/index.html\n")


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_leaves_the_earlier_report_whole():
    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path("out").rglob("*")}

    line = f"{STUDY} --resamples 0 --out out --json --no-progress"
    first = run(line)
    assert json.loads(first.stdout) == json.loads(Path("out/analysis.json").read_text())
    before = files()

    process = psutil.Popen(
        [*RMSENS, *shlex.split(f"{line} --lam 5")],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A test run in the background inherits an ignored Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not list(Path("out").glob(".rmsens-*/new/analysis.json")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)
    assert not process.children(), "the report is written in the process that computed it"
    process.send_signal(signal.SIGINT)
    stdout, stderr = process.communicate(timeout=60)
    assert process.returncode == 130 and json.loads(stdout)["settings"]["lam"] == [5]
    assert [line for line in stderr.splitlines() if "compiling" not in line] == ["Interrupted."]
    assert files() == before
