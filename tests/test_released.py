"""Programs and reports made with a release keep working.

`released/COMMIT/NAME` holds the JSON and the data of a report that `analyze` wrote at that commit.
`released/names.txt` lists the names, arguments and flags that the user docs showed.
"""

import dataclasses
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.main import get_command
from typer.testing import CliRunner

import rmsens
from rmsens.cli.commands import app

pytestmark = pytest.mark.filterwarnings("ignore::rmsens.RmsensWarning")
RELEASED = Path(__file__).parent / "released"
# The solver certifies each optimum to about this, whatever the processor.
DIGITS = {"rtol": 1e-6, "atol": 1e-7}

LIMITS = ["ci_lower", "ci_upper"]


def documented():
    for line in (RELEASED / "names.txt").read_text().splitlines()[1:]:
        name, arguments, members = line.split("|")
        yield name.strip(), arguments.split(), set(members.split())


def test_every_documented_name_keeps_its_arguments_and_members():
    for name, arguments, members in documented():
        if name.startswith("rmsens "):
            command = get_command(app).commands[name.split()[1]]
            flags = {flag for one in command.params for flag in one.opts + one.secondary_opts}
            assert set(arguments) <= flags, name
            continue
        found = getattr(rmsens, name)
        assert name in rmsens.__all__
        if arguments:
            now, by_place = list(inspect.signature(found).parameters), [*arguments, "*"].index("*")
            assert now[:by_place] == arguments[:by_place] and set(arguments) - {"*"} <= set(now), (
                name
            )
        if members:
            kind = found if inspect.isclass(found) else found.__annotations__["return"]
            fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
            assert members <= {*dir(kind), *(one.name for one in fields)}, name


def assert_same(now, then, columns, **tolerance):
    now, then = (pd.DataFrame(rows)[columns].astype(float) for rows in (now, then))
    assert_allclose(now, then, **DIGITS | tolerance, err_msg=str(columns))


@pytest.mark.parametrize(
    "folder", sorted(RELEASED.glob("*/*")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_a_stored_report_gives_the_numbers_that_it_led_with(folder):
    then, now = json.loads((folder / "analysis.json").read_text()), rmsens.rerun(folder).to_dict()
    led = then.get("leading", then)
    assert (now["method"], now["inference"]) == (
        led.get("method", "paper"),
        led.get("inference", "bootstrap"),
    )
    assert_allclose(now["estimate"], then["estimate"], **DIGITS)
    assert_same(now["grid"], led["grid"], ["lam", "delta", "lower", "upper"])
    assert_same([now["interval"]], [led["interval"]], LIMITS)
    if then.get("method") == "paper":  # also where it stood beside the tight method
        assert_same(now["paper"]["grid"], then["grid"], LIMITS)
    if now["inference"] == "analytic" and then["format_version"] == 1:
        # A correction: the estimate of the bounds' bias no longer depends on the order of the rows.
        # Another order used to move a limit by up to half a standard error.
        error = (led["interval"]["ci_upper"] - led["interval"]["ci_lower"]) / 4
        assert_same(now["grid"], led["grid"], LIMITS, atol=error / 2)
        return
    assert_same(now["grid"], led["grid"], LIMITS)
    assert_same(now["curve"], led["curve"], ["quantile", "lam"])
    if "tipping" in led:
        assert_same(now["tipping"], led["tipping"], ["lam", "delta"])


def test_the_command_writes_an_old_report_anew_and_leaves_it_alone(tmp_path):
    old = shutil.copytree(RELEASED / "638968e/censored_att", tmp_path / "old")
    before = {path.name: path.read_bytes() for path in old.iterdir()}
    done = CliRunner().invoke(app, ["rerun", str(old), "--out", str(new := tmp_path / "new")])
    assert done.exit_code == 0, done.output
    assert {path.name: path.read_bytes() for path in old.iterdir()} == before
    stored = json.loads((new / "analysis.json").read_text())
    assert stored["format_version"] == 2 and (new / "figures/survival.pdf").exists()
    assert_allclose(stored["estimate"], json.loads(before["analysis.json"])["estimate"], **DIGITS)
    assert rmsens.rerun(new).to_dict()["grid"] == stored["grid"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"format_version": 3}, "later release"), ({"settings": None}, "not a report")],
)
def test_a_report_that_cannot_be_read_is_refused(change, cause, tmp_path):
    stored = json.loads((RELEASED / "f7455d3/plain/analysis.json").read_text()) | change
    (tmp_path / "analysis.json").write_text(json.dumps(stored))
    with pytest.raises(rmsens.InputError, match=cause):
        rmsens.rerun(tmp_path)


def test_an_old_report_keeps_its_event_though_the_columns_name_is_now_questioned(tmp_path):
    old = RELEASED / "638968e/censored_att"
    stored = json.loads((old / "analysis.json").read_text())
    stored["settings"]["outcome"] = "censored"
    (tmp_path / "analysis.json").write_text(json.dumps(stored))
    data = pd.read_parquet(old / "data.parquet").rename(columns={"died": "censored"})
    data.to_parquet(tmp_path / "data.parquet")
    with pytest.raises(rmsens.InputError):
        rmsens.Study(data, "censored", "took", time="years", horizon=2.5)
    assert_allclose(rmsens.rerun(tmp_path).study.estimate, stored["estimate"], **DIGITS)


def test_a_correction_that_moves_the_estimate_is_announced(tmp_path):
    folder = shutil.copytree(RELEASED / "638968e/scores", tmp_path / "old")
    stored = json.loads((folder / "analysis.json").read_text()) | {"estimate": 1.25}
    (folder / "analysis.json").write_text(json.dumps(stored))
    with pytest.warns(rmsens.RmsensWarning, match=r"estimate of 1\.25, and this release"):
        rmsens.rerun(folder)


def test_the_papers_method_keeps_its_seeded_digits():
    """The numbers are those of 435aaa3, for calls that no report makes."""
    model = (
        pd.read_parquet(RELEASED / "435aaa3/plain/data.parquet"),
        "score",
        "took",
        ["age", "site"],
    )
    study, draws = rmsens.Study(*model), {"n_resamples": 400, "rng": 1, "method": "paper"}
    results = [
        rmsens.bounds(study, 1.5, 0.02, solver="milp"),
        rmsens.confidence_interval(study, (1.5, 2), (0.02, 0.05), xi=1.01, **draws),
        rmsens.confidence_interval(study, 1.5, 0.05, narrow=True, scope="population", **draws),
        rmsens.confidence_interval(
            rmsens.Study(*model, estimand="ate"), 2, alternative="greater", **draws
        ),
        rmsens.confounding_test(study, 1.5, 0.95, superpopulation=True, **draws),
    ]
    then = [
        (1.6833918419108447, 2.4597978692021756),
        (0.6525585271207616, 3.422717007915779),
        (0.7749538460877637, 3.30804275535921),
        (0.6704936441250539, np.inf),
        (0.6632336982951488, 3.4192007346639377),
    ]
    assert_allclose([(one.lower, one.upper) for one in results], then, **DIGITS)
