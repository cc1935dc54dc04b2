"""Programs and reports made with a release keep working. See `promises.py` for how one is recorded."""

import importlib
import json
import pickle
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import papermill
import promises
import pytest
from numpy.testing import assert_allclose

import rmsens

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")
# The solver certifies each optimum to about this, whatever the processor.
DIGITS = {"rtol": 1e-7, "atol": 1e-8}
RELEASES = sorted((Path(__file__).parent / "released").iterdir())
REPORTS = [report for release in RELEASES for report in sorted(release.glob("*report"))]


@pytest.fixture(scope="module", params=RELEASES, ids=lambda p: p.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def promised(release):
    return json.loads((release / "promises.json").read_text())


def lost_arguments(then, now):
    """Arguments that went, moved or changed their default, and new ones that a caller must give."""
    by_name = {name: (kind, default) for name, kind, default in now}
    lost = [
        name for name, _, default in now if default is None and name not in [a[0] for a in then]
    ]
    for place, (name, kind, default) in enumerate(then):
        if name not in by_name:
            lost.append(name)
            continue
        moved = kind == "POSITIONAL_OR_KEYWORD" and now[place][:2] != [name, kind]
        if moved or default not in (None, by_name[name][1]):
            lost.append(name)
    return [name for name in lost if name != "**" or name not in by_name]


def test_the_comparison_of_arguments_notices_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not lost_arguments([a, b], [a, b, ["c", "KEYWORD_ONLY", "2"]])
    for now in (
        [a],
        [b, a],
        [a, [*b[:2], "2"]],
        [a, ["b", "KEYWORD_ONLY", "1"]],
        [a, b, ["c", *a[1:]]],
    ):
        assert lost_arguments([a, b], now)


def test_every_module_path_imports(promised):
    for path in promised["modules"]:
        assert importlib.import_module(path) is pkgutil.resolve_name(path)


def test_an_old_path_works_as_a_programs_first_import():
    program = (
        "from rmsens.present.outputs import Table; import rmsens.inputs.errors, rmsens.inference.bounds;"
        "assert rmsens.inputs.errors.InputError is rmsens.InputError;"
        "assert rmsens.method.kernels.kernel and rmsens.inference.bounds.make_problem"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_every_name_keeps_its_arguments_and_members(promised):
    for path, then in promised["names"].items():
        now = promises.described(pkgutil.resolve_name(path))
        assert not lost_arguments(then.get("arguments", []), now.get("arguments", [])), path
        for member, arguments in then.get("members", {}).items():
            assert member in now["members"], (path, member)
            if arguments is not None:
                assert not lost_arguments(arguments, now["members"][member]), (path, member)
        if path.startswith("rmsens:"):
            assert path.removeprefix("rmsens:") in rmsens.__all__


def test_every_flag_keeps_its_default(promised):
    now = promises.flags()
    for command, flags in promised["flags"].items():
        assert {flag: now[command].get(flag) for flag in flags} == flags


def test_exit_statuses(promised, tmp_path):
    now = {words: promises.exit_status(words.split(), tmp_path) for words in promised["statuses"]}
    assert now == promised["statuses"]


def test_seeded_calls_give_the_same_digits():
    results = promises.results() | promises.tight_results()
    for release in RELEASES:
        promised = json.loads((release / "promises.json").read_text())
        for name, numbers in promised["numbers"].items():
            now = promises.numbers(results[name])
            for key, then in numbers.items():
                assert_allclose(now[key], then, **DIGITS, err_msg=f"{release.name}: {name}.{key}")


def test_pickled_results_open_and_still_work(release, promised):
    made_with = json.loads((release / "report" / "analysis.json").read_text())["versions"]["pandas"]
    if int(pd.__version__.split(".")[0]) < int(made_with.split(".")[0]):
        pytest.skip(f"pandas {pd.__version__} cannot open what pandas {made_with} has pickled")
    old = pickle.loads((release / "results.pickle").read_bytes())
    assert all(repr(result) for result in old.values())
    assert old["bounds"].worst_case().weight.sum() > 0
    assert_allclose(
        [rmsens.bounds(old["study"], 2, 0.05).lower],
        promised["numbers"]["bounds"]["lower"],
        **DIGITS,
    )
    stored = rmsens.confidence_interval(old["study"], 2, resamples=old["resamples"])
    fresh = rmsens.confidence_interval(old["study"], 2, n_resamples=20, rng=1)
    assert_allclose(stored.lower, fresh.lower, **DIGITS)
    if "survey" in old:
        again = rmsens.bounds(old["survey"], 1.5, 0.05)
        assert_allclose([again.lower], promised["numbers"]["survey bounds"]["lower"], **DIGITS)
        assert old["survey bounds"].worst_case().weight.sum() > 0
        assert old["survey interval"].sentence and old["survey curve"].sentence


def assert_holds(now, then, where="analysis.json"):
    """Every key of `then` is in `now`, with the same numbers. Wording and versions may change."""
    if isinstance(then, dict):
        for key in then:
            assert key in now, f"{where} lost {key}"
            if key not in ("versions", "format_version"):
                assert_holds(now[key], then[key], f"{where}/{key}")
    elif isinstance(then, list) and not any(isinstance(one, str) for one in then):
        assert len(now) == len(then), where
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, where)
    elif isinstance(then, int | float):
        assert_allclose(now, then, **DIGITS, err_msg=where)
    else:
        assert type(now) is type(then), where


def risk_ratio(worst_case):
    control, treated = (
        (arm.weight @ arm.outcome) / arm.weight.sum() for _, arm in worst_case.groupby("treated")
    )
    return treated / control


def assert_same_table(now, then):
    """Each column of the file `then` is in `now`, unchanged. Settings may gain rows too."""
    new, old = (pd.read_csv(file) for file in (now, then))
    if then.name == "settings.csv":
        new, old = (table.set_index("setting") for table in (new, old))
        versions = old.index[old.index.str.endswith(" version", na=False)]
        new, old = new.loc[old.index].drop(versions), old.drop(versions)
    if then.name == "worst_case.csv" and old.outcome.nunique() == 2:
        # With tied outcomes many weights reach the same bound, which here is a ratio.
        assert_allclose(risk_ratio(new), risk_ratio(old), rtol=1e-6)
        old = old.drop(columns=["weight", "freed"])
    pd.testing.assert_frame_equal(new[old.columns], old, check_dtype=False, obj=then.name, **DIGITS)


def test_the_comparison_of_tables_allows_only_additions(release, tmp_path):
    then, now = release / "report/tables/settings.csv", tmp_path / "settings.csv"
    text = then.read_text("utf-8")
    now.write_text(text.replace("seed,1\n", "new,2\nseed,1\n"), "utf-8")
    assert_same_table(now, then)
    for broken in ("", "seed,2\n"):
        now.write_text(text.replace("seed,1\n", broken), "utf-8")
        with pytest.raises((KeyError, AssertionError)):
            assert_same_table(now, then)


def assert_same_report(now, then):
    assert_holds(*(json.loads((folder / "analysis.json").read_text()) for folder in (now, then)))
    tables = list(then.rglob("*.csv"))
    assert tables
    for table in tables:
        assert_same_table(now / table.relative_to(then), table)


@pytest.mark.parametrize("report", REPORTS, ids=lambda p: f"{p.parent.name}/{p.name}")
def test_a_stored_report_runs_again(report, tmp_path):
    results = shutil.ignore_patterns("*.json", "*.csv")
    folder = shutil.copytree(report, tmp_path / "report", ignore=results)
    papermill.execute_notebook(
        folder / "analysis.ipynb", tmp_path / "again.ipynb", cwd=folder, progress_bar=False
    )
    assert_same_report(folder, report)


@pytest.mark.parametrize("name", ["report", "survey_report"])
def test_a_new_report_has_all_that_the_stored_ones_have(name, tmp_path):
    plain = rmsens.Study(promises.made_up(), "score", "took", ["age", "site"])
    study = plain if name == "report" else promises.surveyed()
    rmsens.analyze(study, n_resamples=400, rng=1, out=tmp_path / "report")
    for stored in (report for report in REPORTS if report.name == name):
        assert_same_report(tmp_path / "report", stored)
