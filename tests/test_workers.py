import io
import os
import signal
import subprocess
import sys
import threading
import time
from functools import partial

import joblib
import numpy as np
import psutil
import pytest
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info

from emu_stats import Custom, parallel
from emu_stats.arrays import CHUNK_ELEMENTS
from emu_stats.parallel import Work

from .studies import fit, small_study


def run(function, items, n_jobs, progress=False):
    return Work(n_jobs, progress).map(function, items, "Work")


def where(_):
    time.sleep(0.01)
    return os.getpid(), max(pool["num_threads"] for pool in threadpool_info())


@pytest.mark.parametrize("constraint", ["smoothed_median", Custom(lambda b: b.mean())])
def test_workers_give_the_serial_results(constraint):
    results = fit(*small_study(J=210), constraint=constraint)
    taxa = results.model.endog_names[::40]
    serial, spread = (results.score_test("group", taxa, n_jobs=k).table for k in (1, 2))
    assert_frame_equal(spread, serial, check_exact=True)


def test_the_default_uses_workers_only_for_long_work(monkeypatch):
    assert set(run(where, range(3), n_jobs=None)) == {(os.getpid(), 1)}
    monkeypatch.setattr(parallel, "WORTH_WORKERS_SECONDS", 0.01)
    found = run(where, range(60), n_jobs=None)
    assert (found[-1][0] != os.getpid()) == (joblib.cpu_count() > 1)
    assert {threads for _, threads in found} == {1}
    with joblib.parallel_config(n_jobs=1):
        assert set(run(where, range(60), n_jobs=None)) == {(os.getpid(), 1)}


def test_progress_is_silent_in_logs_and_shown_on_request(clean, capsys):
    clean.score_test("group")
    assert capsys.readouterr() == ("", "")
    clean.score_test("group", progress=True)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_progress_only_in_a_terminal(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    run(time.sleep, [0.6] * 3, n_jobs=1, progress=None)
    assert ("Work" in stream.getvalue()) == terminal


SCRIPT = """
from emu_stats import EmuModel, simulate_study
counts, samples, _ = simulate_study(60, 3000, rng=0)
results = EmuModel.from_formula("~ group", samples, counts=counts).fit()
results.score_test("group", list(counts)[:4], n_jobs=2)
print("started", flush=True)
results.score_conf_int("group", n_jobs=2)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_a_script_without_a_main_guard_stops_on_ctrl_c(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    # A background job inherits an ignored SIGINT, which a terminal's Python would not have.
    restore = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"], preexec_fn=restore, **pipes
    ) as job:
        try:
            assert job.stdout.readline() == "started\n"
            time.sleep(2)
            workers = psutil.Process(job.pid).children(recursive=True)
            job.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in job.communicate(timeout=30)[1]
        finally:
            job.kill()
    assert len(workers) >= 2
    alive = psutil.wait_procs(workers, timeout=3)[1]
    assert [p for p in alive if p.status() != psutil.STATUS_ZOMBIE] == []


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as local,
        distributed.Client(local) as client,
        joblib.parallel_config(backend="dask"),
    ):
        yield client


def test_dask_gives_the_serial_results_and_gets_the_data_once(cluster, monkeypatch):
    results = fit(*small_study(n=200, J=40))
    with joblib.parallel_config(backend="sequential"):
        serial = results.score_test("group", guard=False).table
    sizes, submit = [], cluster.submit

    def spy(function, *arguments, **options):
        sizes.append(sum(a.nbytes for a in arguments if isinstance(a, np.ndarray)))
        return submit(function, *arguments, **options)

    monkeypatch.setattr(cluster, "submit", spy)
    assert_frame_equal(results.score_test("group", guard=False).table, serial, check_exact=True)
    assert sizes[0] > results.model.endog.nbytes
    assert sizes[1:] == [0] * 40


def test_dask_survives_the_loss_of_a_worker(cluster, tmp_path, monkeypatch):
    results = fit(*small_study(J=20))
    with joblib.parallel_config(backend="sequential"):
        serial = results.score_test("group").table
    marker, real = tmp_path / "lost", parallel.Workers

    def with_a_crash(function, *arguments):
        def fragile(taxon):
            if isinstance(taxon, tuple) and taxon[0] == 10 and not marker.exists():
                marker.touch()
                os._exit(1)
            return function(taxon)

        return real(fragile, *arguments)

    monkeypatch.setattr(parallel, "Workers", with_a_crash)
    assert_frame_equal(results.score_test("group").table, serial, check_exact=True)
    assert marker.exists()


def test_a_cluster_with_one_thread_does_the_work():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=1, **options) as local,
        distributed.Client(local),
        joblib.parallel_config(backend="dask"),
    ):
        assert os.getpid() not in run(lambda _: os.getpid(), range(4), n_jobs=None)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "loky"])
@pytest.mark.parametrize("method", ["score_test", "permutation_test", "shift_test"])
def test_every_joblib_backend_gives_the_serial_results(clean, backend, method):
    serial = getattr(clean, method)("group", n_jobs=1).table
    with joblib.parallel_config(backend=backend, n_jobs=2):
        assert_frame_equal(getattr(clean, method)("group").table, serial, check_exact=True)


@pytest.mark.parametrize(
    ("method", "options"),
    [("permutation_test", {}), ("shift_test", {}), ("shift_test", {"pool": True})],
)
def test_permutations_on_dask_give_the_serial_results(cluster, clean, method, options):
    test = partial(getattr(clean, method), "group", **options)
    with joblib.parallel_config(backend="sequential"):
        serial = test().table
    assert_frame_equal(test().table, serial, check_exact=True)


def test_short_work_is_shared_among_threads_and_never_sent_to_processes():
    def place(part):
        time.sleep(0.01)
        return part.start, os.getpid(), threading.get_ident()

    starts, _, threads = zip(*parallel.mapper(2, 1)(place, 6, CHUNK_ELEMENTS), strict=True)
    assert starts == tuple(range(6))
    assert len(set(threads)) == 2
    here = [(start, os.getpid(), threading.get_ident()) for start in range(6)]
    assert parallel.mapper(1, 1)(place, 6, CHUNK_ELEMENTS) == here
    with joblib.parallel_config(backend="loky"):
        assert parallel.mapper(2, 1)(place, 6, CHUNK_ELEMENTS) == here


@pytest.mark.parametrize(
    ("n_jobs", "size", "parts"), [(1, 0.9, 1), (2, 0.9, 2), (2, 0.1, 1), (1, 2.5, 3), (2, 2.5, 4)]
)
def test_threads_get_an_even_number_of_parts_unless_the_work_is_little(n_jobs, size, parts):
    items = list(range(100))
    found = parallel.mapper(n_jobs, 1)(items.__getitem__, 100, int(size * CHUNK_ELEMENTS / 100))
    assert len(found) == parts
    assert [item for part in found for item in part] == items
