"""Cores, clusters, interruption and memory."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
import tracemalloc

import dask
import joblib
import pandas as pd
import pytest
from designs import make_frame, make_study
from distributed import Client, LocalCluster

import rmsens
from rmsens.bootstrap import draws
from rmsens.core.parallel import checkpoint, on_cluster, run_tasks


def analysis(study, **options):
    resamples = rmsens.resample(study, 200, rng=0, **options)
    grid = rmsens.sensitivity_grid(
        study, [1, 2], [0, 0.05], method="paper", resamples=resamples, **options
    )
    curve = rmsens.robustness_curve(
        study, [1, 0.99], method="paper", resamples=resamples, **options
    )
    return pd.concat([grid.table, curve.table]), resamples


@pytest.fixture(scope="module")
def one_core(nhefs):
    return analysis(nhefs, n_jobs=1)[0]


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    # Dask's memory manager drops idle copies on a timer, and they would then be sent again.
    with (
        dask.config.set({"distributed.scheduler.active-memory-manager.start": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as started,
        Client(started, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_answer_and_gets_the_data_once(nhefs, one_core, cluster):
    with on_cluster(cluster.scheduler.address):
        table, _resamples = analysis(nhefs)
        held = cluster.run_on_scheduler(
            lambda dask_scheduler: [key for key in dask_scheduler.tasks if "loads" in key]
        )
        moved = cluster.run(
            lambda dask_worker: [
                key for log in dask_worker.transfer_incoming_log for key in log["keys"]
            ]
        )
        executed = cluster.run(lambda dask_worker: dask_worker.state.executed_count)
    pd.testing.assert_frame_equal(table, one_core, check_exact=True)
    assert len(held) == 3  # the sample, the counts and the fits, for five rounds of tasks
    assert all(len(keys) == len(set(keys)) and set(keys) <= set(held) for keys in moved.values())
    assert min(executed.values()) > 2


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_losing_the_worker_that_holds_the_data_changes_nothing(nhefs, one_core, cluster):
    pids, killed = cluster.run(os.getpid), []

    def kill_midway():
        for _ in range(6000):
            busy = cluster.processing()
            for address, keys in cluster.has_what().items():
                if busy.get(address) and any("loads" in key for key in keys):
                    os.kill(pids[address], signal.SIGKILL)
                    return killed.append(address)
            time.sleep(0.01)

    killer = threading.Thread(target=kill_midway, daemon=True)
    with on_cluster(cluster.scheduler.address):
        killer.start()
        table, _ = analysis(nhefs)
    assert killed
    pd.testing.assert_frame_equal(table, one_core, check_exact=True)


def test_an_unreachable_scheduler():
    with socket.socket() as unused:  # bound by us, and not listening
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        with (
            pytest.raises(rmsens.InputError, match="cannot reach a Dask scheduler"),
            on_cluster(address),
        ):
            pass


def test_worker_processes_give_the_same_answer(nhefs, one_core):
    with joblib.parallel_config(backend="loky"):
        pd.testing.assert_frame_equal(analysis(nhefs, n_jobs=2)[0], one_core, check_exact=True)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_an_interrupt_ends_the_tasks_that_are_running(request):
    """The signal goes to a worker, so that it does not itself wake the waiting main thread."""
    # A shell starts its background jobs with this signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    started, ended = threading.Barrier(2), threading.Semaphore(0)

    def long_task(_, item):
        started.wait(60)
        if item == 0:
            time.sleep(0.1)
            signal.pthread_kill(threading.get_ident(), signal.SIGINT)
        try:
            for _ in range(3000):
                checkpoint()
                time.sleep(0.01)
        except InterruptedError:
            ended.release()
            raise

    with pytest.raises(KeyboardInterrupt):
        run_tasks(long_task, None, range(2), n_jobs=2)
    assert ended.acquire(timeout=60) and ended.acquire(timeout=60)


def test_small_jobs_start_no_workers(monkeypatch):
    study = make_study(make_frame("plain", 0))
    expected = rmsens.confidence_interval(study, 2, 0.1, method="paper", rng=0, n_jobs=1).lower
    monkeypatch.setattr(threading.Thread, "start", lambda self: pytest.fail("a thread was started"))
    assert rmsens.confidence_interval(study, 2, 0.1, method="paper", rng=0).lower == expected


def test_progress_goes_to_standard_error_on_request(nhefs, capsys):
    rmsens.resample(nhefs, 100, rng=0)
    assert "Fitting resamples" not in capsys.readouterr().err
    rmsens.resample(nhefs, 100, rng=0, progress=True)
    out, err = capsys.readouterr()
    assert not out and "Fitting resamples" in err


def test_a_script_that_has_imported_ipykernel_gets_lines_and_no_bars(monkeypatch, capsys):
    import ipykernel  # noqa: F401 (as writing a report does)

    clock = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: clock[0])

    def twelve_seconds(*_):
        clock[0] += 12.25

    run_tasks(twelve_seconds, None, range(4), n_jobs=1, progress=None, label="Fitting")
    assert capsys.readouterr().err == "Fitting: 2 of 4 tasks done, with about 00:24 left.\n"


def test_a_large_study_keeps_no_matrix_of_draws():
    study, n_draws = make_study(make_frame("plain", 0, n=20_000)), 400
    assert n_draws * study.n > draws.KEPT_CELLS
    rmsens.confidence_interval(
        study, 2, 0.05, method="paper", n_resamples=80, rng=0
    )  # compiling takes memory too
    tracemalloc.start()
    rmsens.confidence_interval(study, 2, 0.05, method="paper", n_resamples=n_draws, rng=0, n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n_draws * study.n


OVERLAP = """
import threading
from threadpoolctl import threadpool_info
from rmsens.core.parallel import run_tasks

def show(*_):
    print(max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"))

second_in, first_out = threading.Event(), threading.Event()
late = lambda *_: (second_in.set(), first_out.wait(60), show())
second = threading.Thread(target=run_tasks, args=(late, None, [0]))
show()
run_tasks(lambda *_: (second.start(), second_in.wait(60)), None, [0])
first_out.set()
second.join()
show()
"""


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="BLAS has one thread anyway")
def test_overlapping_calls_put_blas_back_as_they_found_it():
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    shown = subprocess.check_output([sys.executable, "-c", OVERLAP], env=env, text=True)
    assert shown.split() == ["2", "1", "2"]
