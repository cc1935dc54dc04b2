"""Signals sent to a real process, during an exact search or a long call of compiled code."""

import signal
import subprocess
import sys

import psutil
import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")

# No search here finishes in any time that a test could wait, so one that ends was stopped.
SCRIPT = """
import signal, threading
import rmsens
from rmsens.core.parallel import run_tasks
from rmsens.paper import exact
from rmsens.paper.linear import with_split
from rmsens.paper.maxima import make_problem
from rmsens.weighting.sample import whole_sample

signal.signal(signal.SIGINT, signal.default_int_handler)
sample = rmsens.Study(rmsens.load_nhefs().iloc[::5], **rmsens.NHEFS_MODEL).sample
problem = with_split(make_problem(sample, whole_sample(sample), 1, (1.0, 1.0)), 28, 8)
search = exact._search
exact._search = lambda *given: print("searching\\n", end="", flush=True) or search(*given)
for run in [
    lambda: exact.solve_milp(problem),
    lambda: exact.solve_qclp(problem, 28, exact=True),
    lambda: run_tasks(exact.solve_milp, problem, [None, None], n_jobs=2),
]:
    try:
        run()
    except KeyboardInterrupt:
        for thread in threading.enumerate():
            if thread.name.endswith("(worker)"):
                thread.join()
        print("stopped", flush=True)
"""


STUCK = """
import hashlib, signal, sys
from rmsens.cli import commands
from rmsens.export.staging import staged

def stuck(*_):
    with staged("out") as scratch:
        (scratch / "data.parquet").write_text("private")
        print("working", flush=True)
        try:
            for _ in range(10**9):
                hashlib.pbkdf2_hmac("sha512", b"", b"", int(rounds))
        except KeyboardInterrupt as interrupt:  # as Numba does
            raise SystemError("returned a result with an exception set") from interrupt

for number in (signal.SIGINT, signal.SIGHUP):
    signal.signal(number, signal.SIG_DFL)
commands._load, rounds = stuck, sys.argv.pop()
commands.main()
"""


# With the most rounds, one call takes many minutes, during which Python runs no handler.
@pytest.mark.parametrize(
    ("name", "rounds"),
    [("SIGINT", 2**31 - 1), ("SIGTERM", 1), ("SIGHUP", 1), ("SIGHUP", 2**31 - 1)],
)
def test_a_signal_ends_the_command_and_leaves_no_data(name, rounds, tmp_path):
    command = [sys.executable, "-c", STUCK, "analyze", "study.csv", str(rounds)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as run:
        try:
            assert run.stdout.readline() == "working\n"
            wait_until_busy(psutil.Process(run.pid), 0.05)
            run.send_signal(getattr(signal, name))
            assert (run.communicate(timeout=60)[1], run.returncode) == ("Interrupted.\n", 130)
        finally:
            run.kill()
    assert not list(tmp_path.iterdir())


def wait_until_busy(child, seconds=2):
    start = child.cpu_times().user
    while child.cpu_times().user < start + seconds:
        with pytest.raises(psutil.TimeoutExpired):
            child.wait(0.1)


def test_a_search_ends_on_ctrl_c():
    """The script says "stopped" once the threads in which SCIP worked have ended too."""
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, text=True) as run:
        try:
            for route, searches in [("MILP", 1), ("QCLP", 1), ("MILP in threads", 2)]:
                for _ in range(searches):
                    assert run.stdout.readline() == "searching\n", route
                wait_until_busy(psutil.Process(run.pid), 1)
                run.send_signal(signal.SIGINT)
                assert run.stdout.readline() == "stopped\n", route
            assert run.wait(60) == 0
        finally:
            run.kill()
