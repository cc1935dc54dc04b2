"""The two versions that are timed, each in its own environment and with its own machine code."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

BASELINE = "f7455d3"
HERE = Path(__file__).resolve().parent
FIRST_INTERVAL = """
import rmsens
study = rmsens.Study(rmsens.load_nhefs(), **rmsens.NHEFS_MODEL)
print(rmsens.confidence_interval(study, 2, 0.05, rng=0{}))
"""
BYTECODE = """
import compileall, sysconfig, rmsens
for folder in sysconfig.get_path("purelib"), *rmsens.__path__:
    compileall.compile_dir(folder, quiet=2, workers=0)
"""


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
    """An interpreter with rmsens installed. It starts with no compiled kernels."""

    python: Path
    cache: tempfile.TemporaryDirectory[str] = field(default_factory=tempfile.TemporaryDirectory)
    measured: dict[str, Any] = field(default_factory=dict)

    def run(self, *arguments: str) -> str:
        env = os.environ | {"NUMBA_CACHE_DIR": self.cache.name}
        done = subprocess.run([self.python, *arguments], cwd=HERE, env=env, capture_output=True)
        if done.returncode:
            raise RuntimeError(done.stderr.decode())
        return done.stdout.decode()

    def write_bytecode(self) -> None:
        """As a usual `pip install` does, so that neither version gains from earlier use."""
        self.run("-c", BYTECODE)

    def first_interval(self, options: str = "") -> float:
        """Seconds from starting Python to a printed interval."""
        start = time.perf_counter()
        self.run("-c", FIRST_INTERVAL.format(options))
        return time.perf_counter() - start

    def __getitem__(self, case: str) -> Any:
        """The measures of one of the cases, from a process that does nothing else."""
        if case not in self.measured:
            self.measured[case] = json.loads(self.run("cases.py", case))
        return self.measured[case]
