"""Writing a folder safely, and running the reproduction's notebooks."""

import errno
import json
from pathlib import Path

import pytest
from nbformat import v4

import rmsens
from rmsens.export import runner
from rmsens.export.staging import staged


def test_an_edited_list_of_files_cannot_reach_outside_the_folder(tmp_path):
    out, outside = tmp_path / "out", tmp_path / "thesis.txt"
    outside.write_text("same")
    with staged(out) as scratch:
        (scratch / "a.txt").write_text("same")
    checksum = json.loads((out / ".rmsens-files.json").read_bytes())["a.txt"]
    listed = dict.fromkeys(["../thesis.txt", str(outside)], checksum)
    (out / ".rmsens-files.json").write_text(json.dumps(listed))
    with staged(out):
        pass
    assert outside.read_text() == "same"


def test_a_file_open_elsewhere_is_named_before_any_work(tmp_path, monkeypatch):
    with staged(tmp_path) as scratch:
        (scratch / "grid.csv").write_text("first")

    def refuse(*_):  # as Windows does, while a spreadsheet has the file open
        raise PermissionError(13, "It is being used by another process")

    monkeypatch.setattr(Path, "rename", refuse)
    with pytest.raises(rmsens.InputError, match=r'"grid\.csv".*close it'), staged(tmp_path):
        pytest.fail("the work began")
    assert {path.name for path in tmp_path.iterdir()} == {"grid.csv", ".rmsens-files.json"}


def test_an_unwritable_subfolder_is_named_before_any_work(tmp_path, monkeypatch):
    with staged(tmp_path) as scratch:
        (scratch / "tables").mkdir()
        (scratch / "tables/grid.csv").write_text("first")

    def refuse(*_):  # the tests may run as root, whom permissions do not stop
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)
    with pytest.raises(rmsens.InputError, match=r'tables": Permission denied'), staged(tmp_path):
        pytest.fail("the work began")


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
@pytest.mark.filterwarnings("ignore:.*flock")
def test_a_file_system_without_locks_is_written_to(number, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(number, "No locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with staged(tmp_path) as slow, staged(tmp_path):
        (slow / "grid.csv").write_text("written")
    assert (tmp_path / "grid.csv").read_text() == "written"


def test_a_file_that_appears_while_a_run_moves_in_is_not_overwritten(tmp_path, monkeypatch):
    rename = Path.rename

    def meanwhile(source, target):
        (tmp_path / "b.csv").write_text("theirs")
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", meanwhile)
    with pytest.raises(rmsens.InputError, match=r"b\.csv"), staged(tmp_path) as scratch:
        (scratch / "a.csv").write_text("ours")
        (scratch / "b.csv").write_text("ours")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"b.csv": "theirs"}


def test_a_notebook_keeps_no_trace_of_its_runner(tmp_path):
    cell = v4.new_code_cell("import sys; print('50%|###', file=sys.stderr)")
    (ran,) = runner._execute(v4.new_notebook(cells=[cell]), {}, tmp_path, progress_bar=False).cells
    assert ran.execution_count and not ran.outputs and "papermill" not in ran.metadata


def test_report_parameters_are_checked_before_any_work(tmp_path):
    assert runner.report_parameters("fish")["n_resamples"] == 1000
    with pytest.raises(rmsens.InputError, match='Did you mean "n_resamples"'):
        runner.run_report("fish", {"resamples": 5}, tmp_path)
    with pytest.raises(rmsens.InputError, match="report must be one of"):
        runner.run_report("../api", {}, tmp_path)


def test_work_in_the_kernel_goes_to_the_callers_cluster(tmp_path, monkeypatch):
    from distributed import LocalCluster

    from rmsens.core.parallel import _hold, on_cluster

    spec = tmp_path / "kernels" / "python3" / "kernel.json"  # a registered kernel must not matter
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": ["no-such-python"], "display_name": "broken"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    code = (
        "from distributed import get_worker\n"
        "from rmsens.core.parallel import run_tasks\n"
        "print(*set(run_tasks(lambda *_: get_worker().address, 0, [1, 2])))"
    )
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", protocol="tcp", processes=False, **options) as cluster:
        with on_cluster(cluster.scheduler_address):
            notebook = v4.new_notebook(cells=[v4.new_code_cell(code)])
            executed = runner._execute(notebook, {}, tmp_path, progress_bar=False)
        assert executed.cells[0].outputs[0].text.split() == list(cluster.scheduler.workers)
        assert _hold.holders == 0, "the worker, which is in this process, must put BLAS back"
