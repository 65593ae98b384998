"""Threads of one process share whatever a test keeps between its taxa."""

import os
import subprocess
import sys
import threading
import warnings

import joblib
import pytest
from pandas.testing import assert_frame_equal
from threadpoolctl import ThreadpoolController

from emu_stats.parallel import Workers

from .studies import fit, small_study


@pytest.fixture(autouse=True)
def _restless():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


@pytest.mark.parametrize("method", ["score_test", "shift_test", "permutation_test"])
def test_four_threads_give_the_serial_results(method):
    # The score test shares its path only beyond 64 taxa.
    test = getattr(fit(*small_study(J=80)), method)
    serial = test("group", n_jobs=1).table
    with joblib.parallel_config(backend="threading", n_jobs=4):
        for _ in range(3 if method == "score_test" else 1):
            assert_frame_equal(test("group").table, serial, check_exact=True)


def test_calibration_in_threads_leaves_the_warnings_on(clean):
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading", n_jobs=4):
        clean.check_calibration("group", method="wald", replicates=40)
    assert warnings.filters == before


OVERLAPPING_CALLS = """
import threading
import numpy
from threadpoolctl import threadpool_info, threadpool_limits
from emu_stats.parallel import one_blas_thread

def threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

def first():
    with one_blas_thread():
        inside.set()
        release.wait()
    left.set()
    done.wait()

def users_own():
    with threadpool_limits(1):
        seen.append(threads())

inside, release, left, done = (threading.Event() for _ in range(4))
seen = [threads()]
threading.Thread(target=first).start()
inside.wait()
with one_blas_thread():
    release.set()
    left.wait()
    seen.append(threads())
seen.append(threads())
thread = threading.Thread(target=users_own)
thread.start()
thread.join()
done.set()
print(*seen)
"""


def test_overlapping_calls_hold_the_blas_limit_and_then_give_it_back():
    # Which thread may set the limit is a state of the process, so this needs one of its own.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", OVERLAPPING_CALLS], env=environment)
    before, while_one_is_inside, after, under_a_users_limit = map(int, printed.split())
    assert (while_one_is_inside, after, under_a_users_limit) == (1, before, 1)


def test_work_inside_a_users_workers_stays_in_its_thread():
    def threads_used(_):
        with Workers(lambda _: threading.get_ident(), None, thread_bytes=1) as workers:
            return set(workers.map(range(8), lambda _: None)) == {threading.get_ident()}

    assert all(joblib.Parallel(2, "threading")(map(joblib.delayed(threads_used), range(2))))


def test_each_thread_of_a_pool_sets_the_blas_limit_for_itself(monkeypatch):
    limited, real = set(), ThreadpoolController.limit

    def spy(self, **options):
        limited.add(threading.get_ident())
        return real(self, **options)

    monkeypatch.setattr(ThreadpoolController, "limit", spy)
    with Workers(lambda _: threading.get_ident(), 2, thread_bytes=1) as workers:
        assert set(workers.map(range(8), lambda _: None)) <= limited
