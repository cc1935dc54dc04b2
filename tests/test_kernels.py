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
from rmsens.core.kernels import kernel, subroutine

NOTICE = "compiling for this machine"
HEAD = "from .kernels import kernel, subroutine\n"
FILES = {
    "deep.py": "FACTOR = 2\n",
    "inner.py": HEAD + "from .deep import FACTOR\n@subroutine\ndef scaled(x): return FACTOR * x\n",
    "outer.py": HEAD + "from .inner import scaled\n@kernel\ndef answer(x): return scaled(x)\n",
}


@pytest.mark.parametrize("shared_folder", [False, True])
def test_a_change_two_files_away_renews_a_kernel(tmp_path, shared_folder):
    core = tmp_path / "rmsens" / "core"
    core.mkdir(parents=True)
    shutil.copy(Path(rmsens.__file__).parent / "core" / "kernels.py", core)
    for name, text in (FILES | {"__init__.py": "", "../__init__.py": ""}).items():
        (core / name).write_text(text)
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if shared_folder else {}

    def run():
        program = "from rmsens.core.outer import answer; print(answer(10))"
        command = [sys.executable, "-B", "-c", program]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        return done.stdout.strip() or done.stderr, NOTICE in done.stderr

    assert run() == ("20", True)
    assert run() == ("20", False)
    before = (core / "deep.py").stat()
    (core / "deep.py").write_text("FACTOR = 3\n")
    os.utime(core / "deep.py", ns=(before.st_atime_ns, before.st_mtime_ns))  # as installers may
    assert run() == ("30", True)


def test_subroutines_free_their_arrays_and_pass_errors_on():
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
