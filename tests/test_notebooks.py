"""Every notebook runs from a fresh process, and reads well without being run."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from notebook_runner import CAN_FORK, runs_in_fork

ROOT = Path(__file__).parents[1] / "nbs"
NOTEBOOKS = sorted([*ROOT.glob("*.ipynb"), *ROOT.glob("*/[0-9]*.ipynb")])
ON_A_KERNEL = ("nbs", "book")  # what students run
each_notebook = pytest.mark.parametrize(
    "path", NOTEBOOKS, ids=lambda path: str(path.relative_to(ROOT))
)


@each_notebook
def test_runs_without_the_fish_file(path, monkeypatch, tmp_path):
    monkeypatch.setenv("RMSENS_DATA", str(tmp_path))
    notebook = nbformat.read(path, 4)
    sources = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    if CAN_FORK and path.parent.name not in ON_A_KERNEL:
        assert runs_in_fork(sources, path.parent, dict(os.environ))
        return
    NotebookClient(
        notebook,
        timeout=600,
        resources={"metadata": {"path": path.parent}},
        extra_arguments=["--HistoryManager.hist_file=:memory:"],
    ).execute()
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")


@each_notebook
def test_is_stored_with_clean_outputs(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells), "run the notebook before committing it"
    assert any(cell.outputs for cell in cells), "show a small case with its output"
    for output in (output for cell in cells for output in cell.outputs):
        text = output.get("text") or output.get("data", {}).get("text/plain", "")
        assert output.output_type != "error" and output.get("name") != "stderr", text
        assert (
            not re.search(r"/(home|Users|root|tmp)/|site-packages", text)
            and str(ROOT.parent) not in text
        )
