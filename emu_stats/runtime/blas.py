"""Keep BLAS on one thread, so that results do not depend on the number of cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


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
