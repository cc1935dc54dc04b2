"""This version and the first release, each run in processes of its own."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from numpy.testing import assert_allclose
from timing import faster

BASELINE = "f7455d3"
HERE = Path(__file__).resolve().parent


def baseline_python() -> Path:
    """The interpreter that BASELINE_PYTHON names, or one installed from this repository's history."""
    if given := os.environ.get("BASELINE_PYTHON"):
        return Path(given).absolute()
    folder = HERE.parent / "build" / BASELINE
    python, source, done = folder / "bin" / "python", folder / "source.zip", folder / "installed"
    if not done.exists():
        same = [f"{name}=={version(name)}" for name in ("numpy", "scipy", "numba", "pandas")]
        for command in (
            [sys.executable, "-m", "venv", folder],
            ["git", "-C", HERE.parent, "archive", "--prefix=rmsens/", "-o", source, BASELINE],
            [python, "-m", "pip", "install", "--quiet", "--no-compile", source, *same],
        ):
            subprocess.run([str(part) for part in command], check=True)
        done.touch()
    return python


@dataclass
class Release:
    """An interpreter with rmsens installed."""

    python: Path
    measured: dict[str, Any] = field(default_factory=dict)

    def run(self, *arguments: str, **settings: str) -> str:
        """What the interpreter prints, with these `settings` added to its environment."""
        command, env = [self.python, *arguments], os.environ | settings
        done = subprocess.run(command, cwd=HERE, env=env, capture_output=True)
        if done.returncode:
            raise RuntimeError(done.stderr.decode())
        return done.stdout.decode()

    def measure_afresh(self, case: str) -> Any:
        """The measures of one of the cases, from a process that does nothing else."""
        self.measured[case] = json.loads(self.run("cases.py", case))
        return self.measured[case]

    def measure(self, case: str) -> Any:
        """The same, from the last time if there was one."""
        return self.measured.get(case) or self.measure_afresh(case)

    def seconds(self, case: str) -> float:
        return self.measure(case)["seconds"]


@cache
def current() -> Release:
    return Release(Path(sys.executable))


@cache
def baseline() -> Release:
    return Release(baseline_python())


def against_baseline(work: str, case: str, least: float | None = None) -> None:
    """Print a row that compares the two versions, which must give the same limits."""
    new, old = current().measure(case), baseline().measure(case)
    assert_allclose(new["limits"], old["limits"], rtol=0, atol=1e-8)
    faster(work, new["seconds"], old["seconds"], BASELINE, least)
