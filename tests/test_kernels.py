"""Compiled code is kept between runs, and never outlives a change to its sources."""

import gc
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core.runtime import _nrt_python, rtsys

import rmsens
from rmsens.kernels import compiling
from rmsens.kernels.compiling import by_storage, kernel, leaf, subroutine

NOTICE = "compiling for this machine"
HEAD = "from .compiling import kernel, subroutine\n"
FILES = {
    "deep.py": "FACTOR = 2\n",
    "inner.py": HEAD + "from .deep import FACTOR\n@subroutine\ndef scaled(x): return FACTOR * x\n",
    "outer.py": HEAD + "from .inner import scaled\n@kernel\ndef answer(x): return scaled(x)\n",
}


def tiny_package(folder):
    core = folder / "rmsens" / "kernels"
    core.mkdir(parents=True)
    for name in ("compiling.py", "linking.py"):
        shutil.copy(Path(rmsens.__file__).parent / "kernels" / name, core)
    for name, text in (FILES | {"__init__.py": "", "../__init__.py": ""}).items():
        (core / name).write_text(text)
    return core


def answer(folder, **settings):
    """What the tiny package in `folder` prints, and whether it had to compile."""
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {name: str(value) for name, value in settings.items()}
    command = [
        sys.executable,
        "-B",
        "-c",
        "from rmsens.kernels.outer import answer; print(answer(10))",
    ]
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    return done.stdout.strip() or done.stderr, NOTICE in done.stderr


@pytest.mark.parametrize("place", ["package", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME"])
def test_a_change_two_files_away_renews_a_kernel(tmp_path, place):
    core, settings = tiny_package(tmp_path), {}
    if place != "package":
        settings[place] = tmp_path / "cache"
        (core / "__pycache__").touch()  # read-only, even for root
    assert answer(tmp_path, **settings) == ("20", True)
    assert answer(tmp_path, **settings) == ("20", False)
    before = (core / "deep.py").stat()
    (core / "deep.py").write_text("FACTOR = 3\n")
    os.utime(core / "deep.py", ns=(before.st_atime_ns, before.st_mtime_ns))  # as installers may
    assert answer(tmp_path, **settings) == ("30", True)


def test_two_installations_share_a_cache(tmp_path):
    for name, compiles in [("first", True), ("second", False)]:
        tiny_package(tmp_path / name)
        assert answer(tmp_path / name, NUMBA_CACHE_DIR=tmp_path / "cache") == ("20", compiles)


def test_kernels_run_with_no_writable_folder(tmp_path):
    (blocked := tiny_package(tmp_path) / "__pycache__").touch()
    assert answer(tmp_path, XDG_CACHE_HOME=blocked) == ("20", True)


@pytest.fixture(params=["this Numba", "an untested Numba"])
def route(request, monkeypatch):
    if request.param == "an untested Numba":
        monkeypatch.setattr(compiling, "TESTED_NUMBA", ())
        monkeypatch.setitem(
            sys.modules, "rmsens.kernels.linking", None
        )  # so that importing it fails


def test_every_kind_of_function_can_be_called_from_a_kernel(route):
    first = by_storage(lambda array, k: array[k], lambda pair, k: -pair[0][k])
    inverse, double = leaf(lambda x: 1 / x), kernel(lambda array: 2 * array)
    outer = kernel(lambda array: (first(array, 0), first((double(array), 0), 1), inverse(0.0)))
    assert outer(np.array([3.0, 4.0])) == (3, -8, np.inf)


def test_subroutines_free_their_arrays_and_pass_errors_on(route):
    @subroutine
    def halves(n):
        if n < 0:
            raise ValueError("negative")
        whole = np.empty(2 * n)
        return whole[:n], whole[n:]

    length = kernel(lambda n: len(halves(n)[0]) + len(halves(n + 1)[1]))
    with pytest.raises(ValueError, match="negative"):
        length(-1)
    _nrt_python.memsys_enable_stats()
    try:
        assert length(3) == 7
        counted = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert counted.mi_alloc == counted.mi_free > 0
    assert gc.isenabled()
