"""Run many small tasks on shared data, through joblib, with a progress bar."""

import math
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cache
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from ..exceptions import InputError
from .memory import available_bytes

Item = TypeVar("Item")
Result = TypeVar("Result")

# Starting workers takes about a second, so shorter work stays in this process.
WORTH_WORKERS_SECONDS = 3.0
PILOT_SECONDS = 0.2
TASKS_PER_WORKER = 25
# A worker's working arrays, as a multiple of the shared data, and its interpreter.
_WORKER_COPIES, _WORKER_BYTES = 5, 150e6

_unpacked: dict[str, Callable[[Any], Any]] = {}


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def run_all(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    progress: bool | None,
    description: str,
) -> list[Result]:
    """Apply ``function`` to each item, on one BLAS thread wherever it runs.

    With ``n_jobs=None``, an enclosing `joblib.parallel_config` decides. Without
    one, the first items are timed, and all cores join in if the rest is long.
    """
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, -1 or None, not {n_jobs!r}.")
    backend, configured = get_active_backend()
    cluster = getattr(backend, "client", None)
    if n_jobs is None:
        n_jobs = configured or (None if cluster is None else -1)
    automatic = n_jobs is None
    results: list[Result] = []
    shown = _is_interactive() if progress is None else progress
    delay = 1.0 if progress is None else 0.0
    with (
        tqdm(total=len(items), desc=description, disable=not shown, delay=delay) as bar,
        _blas().limit(limits=1),
    ):
        workers = joblib.effective_n_jobs(-1 if automatic else n_jobs)
        alone = workers == 1 and cluster is None
        start = time.perf_counter()
        while len(results) < len(items):
            left, spent = len(items) - len(results), time.perf_counter() - start
            long = spent > PILOT_SECONDS and left * spent > WORTH_WORKERS_SECONDS * len(results)
            if not alone and left > 1 and (long or not automatic):
                break
            results.append(function(items[len(results)]))
            bar.update()
        if len(results) < len(items):
            rest = items[len(results) :]
            with closing(_in_workers(function, rest, workers, cluster, automatic)) as batches:
                for batch in batches:
                    results += batch
                    bar.update(len(batch))
    return results


def _in_workers(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    workers: int,
    cluster: Any,
    automatic: bool,
) -> Any:
    # joblib maps a large array into its workers once, and each unpacks it once.
    payload: Any = np.frombuffer(cloudpickle.dumps(function), dtype=np.uint8)
    if cluster is not None:
        # Unlike scattered data, a task's result is rebuilt if its worker is lost.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            payload = cluster.submit(np.asarray, payload, pure=False)
    elif automatic:
        room = available_bytes() / (_WORKER_COPIES * payload.nbytes + _WORKER_BYTES)
        workers = max(1, min(workers, int(room)))
    key, size = uuid.uuid4().hex, math.ceil(len(items) / (TASKS_PER_WORKER * workers))
    tasks: Iterator[Any] = (
        joblib.delayed(_run_batch)(key, payload, items[first : first + size])
        for first in range(0, len(items), size)
    )
    # With one job joblib would bypass the cluster.
    jobs = min(workers, len(items)) if cluster is None else -1
    return joblib.Parallel(n_jobs=jobs, return_as="generator", batch_size=1)(tasks)


def _run_batch(key: str, payload: Any, items: Sequence[Any]) -> list[Any]:
    function = _unpacked.get(key)
    if function is None:
        _unpacked.clear()
        function = _unpacked[key] = cloudpickle.loads(payload.data)
    with _blas().limit(limits=1):
        return [function(item) for item in items]


def _is_interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())
