"""Run many small tasks on shared data, with a progress bar and one BLAS thread each."""

import math
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import cache, partial
from typing import Any, Generic, NamedTuple, TypeVar

import cloudpickle
import joblib
import numpy as np
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from .arrays import Mapper, chunks, slices_of
from .errors import InputError
from .memory import available_bytes


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _SharedLimit:
    """Holds the limit from the first thread's entry to the last one's exit.

    OpenBLAS has one limit for the process, and threadpoolctl lets only the thread that set it
    restore it. Calls may overlap and end in any order, so a thread of its own does both.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._released = threading.Event()
        self._holder: threading.Thread | None = None

    def enter(self) -> None:
        with self._lock:
            if self._users == 0:
                held, self._released = threading.Event(), threading.Event()
                self._holder = threading.Thread(target=self._hold, args=[held], daemon=True)
                self._holder.start()
                held.wait()
            self._users += 1

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0 and self._holder is not None:
                self._released.set()
                self._holder.join()

    def _hold(self, held: threading.Event) -> None:
        try:
            with _controller().limit(limits=1):
                held.set()
                self._released.wait()
        finally:
            held.set()


_shared_limit = _SharedLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS for the process, and for this thread, since MKL has a limit for each."""
    _shared_limit.enter()
    try:
        with _controller().limit(limits=1):
            yield
    finally:
        _shared_limit.leave()


Item = TypeVar("Item")
Result = TypeVar("Result")

# Starting workers takes about a second, so shorter work stays in this process.
WORTH_WORKERS_SECONDS = 3.0
PILOT_SECONDS = 0.2
TASKS_PER_WORKER = 25
# A worker's working arrays, as a multiple of the shared data, and its interpreter.
_WORKER_COPIES, _WORKER_BYTES = 5, 150e6
# Beyond this many, threads wait on one another for the interpreter's lock.
MOST_THREADS = 8

_unpacked: dict[str, Callable[[Any], Any]] = {}


class Work(NamedTuple):
    """How one test shares out its work, of which each thread needs so many bytes."""

    n_jobs: int | None = 1
    progress: bool | None = False
    thread_bytes: float = 0

    def map(
        self, function: Callable[[Any], Any], items: Sequence[Any], description: str
    ) -> list[Any]:
        """Apply ``function`` to each item, through `Workers`, and show the progress."""
        with (
            progress_bar(len(items), self.progress, description) as bar,
            Workers(function, self.n_jobs, self.thread_bytes) as workers,
        ):
            return workers.map(items, bar.update)

    @property
    def in_chunks(self) -> Mapper:
        """A `Mapper` for work that is too short to send to processes."""
        return mapper(self.n_jobs, self.thread_bytes)


def mapper(n_jobs: int | None, thread_bytes: float) -> Mapper:
    """Return a `Mapper` that uses threads if it may. Its work is too short to send to processes."""
    threads = Workers(id, n_jobs, thread_bytes).threads

    def run(function: Callable[[slice], Result], count: int, elements_each: int) -> list[Result]:
        parts = chunks(count, elements_each, shared=threads > 1)
        if min(threads, len(parts)) < 2:
            return _apply(function, parts)
        return [result for (result,) in _in_threads(function, parts, threads)]

    return run


def progress_bar(total: int, progress: bool | None, description: str) -> tqdm:
    """Return a bar that by default shows only on long work, in terminals and notebooks."""
    shown = _is_interactive() if progress is None else progress
    return tqdm(total=total, desc=description, disable=not shown, delay=float(progress is None))


class Workers(Generic[Item, Result]):
    """Applies one function to lists of items, on one BLAS thread wherever it runs.

    With ``n_jobs=None``, an enclosing `joblib.parallel_config` decides. Without one, the
    first items are timed, and all cores join in if the rest is long. The function is sent
    to each worker once. One that spends its time in large array operations can ask for
    threads, which start at once and share memory, by giving the ``thread_bytes`` that each needs.
    A chosen joblib backend overrides that.
    """

    def __init__(
        self, function: Callable[[Item], Result], n_jobs: int | None, thread_bytes: float = 0
    ) -> None:
        if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
            raise InputError(f"n_jobs must be a number of workers, -1 or None, not {n_jobs!r}.")
        backend, configured = get_active_backend()
        self._function, self._key = function, uuid.uuid4().hex
        self._cluster: Any = getattr(backend, "client", None)
        self._streams = backend.supports_return_generator
        if n_jobs is None:
            n_jobs = configured or (None if self._cluster is None else -1)
        if n_jobs is None and backend.nesting_level:
            # The enclosing workers have the cores already.
            n_jobs = 1
        self._automatic = n_jobs is None
        self._count = joblib.effective_n_jobs(-1 if n_jobs is None else n_jobs)
        preferred = get_active_backend(prefer="threads")[0]
        self._threads = thread_bytes > 0 and getattr(preferred, "uses_threads", False)
        if self._threads and self._count > 1:
            most = MOST_THREADS if self._automatic else self._count
            self._count = int(np.clip(available_bytes() / thread_bytes, 1, min(self._count, most)))
        self._payload: Any = None
        self._stack = ExitStack()

    @property
    def threads(self) -> int:
        """How many threads share the work, or 0 if processes do."""
        return self._count if self._threads else 0

    def __enter__(self) -> "Workers[Item, Result]":
        """Limit BLAS to one thread."""
        self._stack.enter_context(one_blas_thread())
        return self

    def __exit__(self, *exception: object) -> None:
        """Restore BLAS."""
        self._stack.close()

    def map(self, items: Sequence[Item], advance: Callable[[int], object]) -> list[Result]:
        """Return the results in order, telling ``advance`` how many have arrived."""
        results: list[Result] = []
        alone = self._count == 1 and self._cluster is None
        start = time.perf_counter()
        while len(results) < len(items):
            left, spent = len(items) - len(results), time.perf_counter() - start
            long = spent > PILOT_SECONDS and left * spent > WORTH_WORKERS_SECONDS * len(results)
            if not alone and left > 1 and (long or self._threads or not self._automatic):
                break
            results.append(self._function(items[len(results)]))
            advance(1)
        if len(results) < len(items):
            in_threads = partial(_in_threads, self._function, count=self._count)
            spread: Any = in_threads if self._threads else self._in_workers
            with closing(spread(items[len(results) :])) as batches:
                for batch in batches:
                    results += batch
                    advance(len(batch))
        return results

    def _in_workers(self, items: Sequence[Item]) -> Iterator[list[Result]]:
        payload = self._packed()
        size = math.ceil(len(items) / (TASKS_PER_WORKER * max(1, self._count)))
        batches = [items[part] for part in slices_of(len(items), size)]
        if self._cluster is not None:
            yield from self._on_cluster(payload, batches)
            return
        tasks = (joblib.delayed(_run_batch)(self._key, payload, batch) for batch in batches)
        mode = "generator" if self._streams else "list"
        yield from joblib.Parallel(min(self._count, len(items)), return_as=mode, batch_size=1)(
            tasks
        )

    def _on_cluster(
        self, payload: Any, batches: Iterable[Sequence[Item]]
    ) -> Iterator[list[Result]]:
        # Through joblib, a cluster with one thread would be bypassed.
        submit = self._cluster.submit
        futures = [submit(_run_batch, self._key, payload, batch, pure=False) for batch in batches]
        try:
            yield from (future.result() for future in futures)
        finally:
            self._cluster.cancel(futures)

    def _packed(self) -> Any:
        if self._payload is None:
            # joblib maps a large array into its workers once, and each unpacks it once.
            self._payload = np.frombuffer(cloudpickle.dumps(self._function), dtype=np.uint8)
            if self._cluster is not None:
                # Unlike scattered data, a task's result is rebuilt if its worker is lost.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    self._payload = self._cluster.submit(np.asarray, self._payload, pure=False)
            elif self._automatic:
                room = available_bytes() / (_WORKER_COPIES * self._payload.nbytes + _WORKER_BYTES)
                self._count = max(1, min(self._count, int(room)))
        return self._payload


def _in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], count: int
) -> Iterator[list[Result]]:
    # joblib polls for results, which would take longer than a short round of work.
    pool = ThreadPoolExecutor(count)
    try:
        yield from pool.map(partial(_apply, function), ([item] for item in items))
    finally:
        pool.shutdown(cancel_futures=True)


def _run_batch(key: str, payload: Any, items: Sequence[Any]) -> list[Any]:
    function = _unpacked.get(key)
    if function is None:
        _unpacked.clear()
        function = _unpacked[key] = cloudpickle.loads(payload.data)
    return _apply(function, items)


def _apply(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    with one_blas_thread():
        return [function(item) for item in items]


def _is_interactive() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def seed_from(rng: Any) -> int:
    """Return a whole number as it is, and draw one from a generator or from None."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a whole number from 0 up, a NumPy Generator or None, not {rng!r}."
        ) from error
    return int(rng if isinstance(rng, int | np.integer) else generator.integers(2**32))
