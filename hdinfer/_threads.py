"""Share the blocks of a pass among the cores that BLAS would use, so that converting them is parallel too."""

import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np

from hdinfer._typing import Array

Item = TypeVar("Item")

#: More threads than this only queue for Python's lock.
_MAX_THREADS = 8
#: With fewer blocks, BLAS divides each product more evenly than threads could divide the blocks.
_FEWEST_SHARED = 4
#: A thread may run so many items ahead, which bounds the memory of results that wait their turn.
_LEAD = 3
#: Handing over a block, and starting the threads, cost a small share of these.
_SLOW_BLOCK_SECONDS, _SLOW_PASS_SECONDS = 1e-4, 2e-3
#: NumPy's `@` lets other threads run only if its result has more values than this.
_LOCKED_RESULT = 500

# Once glibc has seen so large an array freed, it reuses the memory of each block's temporaries. Until then it hands
# that back to the system after every block, and the page faults cost several times the arithmetic.
np.empty(30 * 2**20, dtype=np.uint8)


def unlocked_product(left: Array, right: Array) -> Array:
    """left @ right, of vectors or matrices. For a small result `@` keeps Python's lock, however long its sums are."""
    return left.dot(right) if left.size * right.size <= _LOCKED_RESULT * len(right) ** 2 else left @ right


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@cache
def _blas() -> list[Any]:
    return _controller().select(user_api="blas").lib_controllers


def _set_threads(counts: dict[Any, int]) -> None:
    for library, count in counts.items():
        library.set_num_threads(count)
    if counts:
        # Newer threadpoolctl lets only the first thread that set OpenBLAS's count change it, until that thread leaves
        # its outermost `with`. This one, on no library, gives up the claim unless the user's own limit holds it.
        with _controller().select(user_api=[]).limit():
            pass


class _Cores:
    """BLAS's setting belongs to the whole process, so only one pass at a time may change it."""

    def __init__(self) -> None:
        #: A fork waits for it, so that the child never finds a change half made.
        self.changing = threading.RLock()
        self._borrower: object = None
        self._thread, self._count = 0, 1
        self._owed: dict[Any, int] = {}

    def lend(self, borrower: object) -> int:
        """How many threads the caller may use."""
        libraries = _blas()
        with self.changing:
            if self._borrower is None:
                self._borrower, self._thread = borrower, threading.get_ident()
                counts = {library: library.get_num_threads() for library in libraries}
                self._owed = {library: count for library, count in counts.items() if count > 1}
                _set_threads(dict.fromkeys(self._owed, 1))
                # Another thread's limit may have a claim on the setting, and then BLAS keeps the cores.
                self._owed = self._still_held()
                self._count = min((self._owed.get(library, 1) for library in libraries), default=1)
            return min(self._count, _MAX_THREADS) if self._thread == threading.get_ident() else 1

    def take_back(self, borrower: object) -> None:
        with self.changing:
            if self._borrower is borrower:
                try:
                    _set_threads(self._still_held())
                finally:
                    self._borrower, self._owed = None, {}

    def reset_in_child(self) -> None:
        """The pass that holds the cores will end only in the parent."""
        self.changing = threading.RLock()
        self.take_back(self._borrower)

    def _still_held(self) -> dict[Any, int]:
        """A count other than ours is one that the user has set since, and stands."""
        return {library: count for library, count in self._owed.items() if library.get_num_threads() == 1}


_CORES = _Cores()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _CORES.changing.acquire(),
        after_in_parent=lambda: _CORES.changing.release(),
        after_in_child=_CORES.reset_in_child,
    )


@contextmanager
def borrowed_cores() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many it had: the user's limit, or a worker's, is ours too."""
    borrower = object()
    try:
        yield _CORES.lend(borrower)
    finally:
        _CORES.take_back(borrower)


@contextmanager
def at_least_threads(n_jobs: int) -> Iterator[None]:
    """Raise BLAS's count of threads, and so that of a pass. A negative number counts back from all cores."""
    if not isinstance(n_jobs, int | np.integer) or isinstance(n_jobs, bool) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of threads, or -1 for all cores; got {n_jobs!r}.")
    n_cores = os.cpu_count() or 1
    wanted = int(min(n_jobs, n_cores) if n_jobs > 0 else n_cores + 1 + n_jobs)
    is_more = wanted > min((library.get_num_threads() for library in _blas()), default=wanted)
    with _controller().limit(limits=wanted, user_api="blas") if is_more else nullcontext():
        yield


def map_on_threads(
    function: Callable[[Item], Any],
    items: Iterable[Item],
    count: int,
    combine: Callable[[Iterable[Any]], Any],
    slow: float = _SLOW_BLOCK_SECONDS,
) -> Any:
    """combine(map(function, items)) for `count` items, in their order. One thread at a time advances `items`.

    Threads take over if the first item took `slow` seconds, which changes nothing but the time.
    """
    if count < _FEWEST_SHARED:
        return combine(map(function, items))
    with borrowed_cores() as n_threads, closing(_results(function, iter(items), count, n_threads, slow)) as results:
        return combine(results)


def _results(
    function: Callable[[Item], Any], items: Iterator[Item], count: int, n_threads: int, slow: float
) -> Generator[Any, None, None]:
    start = time.perf_counter()
    first = function(next(items))
    seconds = time.perf_counter() - start
    yield first
    if n_threads == 1 or seconds < slow or seconds * count < _SLOW_PASS_SECONDS:
        yield from map(function, items)
    else:
        yield from _Workers(function, items, n_threads).results()


class _Workers:
    """Threads that each fetch their own next item, the caller among them.

    A pool that the caller feeds was nearly twice as slow, since every block then wakes a sleeping thread.
    """

    def __init__(self, function: Callable[[Any], Any], items: Iterator[Any], n_threads: int) -> None:
        self._function, self._items, self._n_threads = function, items, n_threads
        self._changed = threading.Condition()
        self._done: dict[int, Any] = {}
        self._errors: list[BaseException] = []
        self._n_taken = self._n_yielded = 0
        self._has_ended = False

    def results(self) -> Iterator[Any]:
        threads = [threading.Thread(target=self._keep_working, args=(np.geterr(),)) for _ in range(self._n_threads - 1)]
        try:
            for thread in threads:
                thread.start()
            while not ((self._has_ended and self._n_yielded == self._n_taken) or self._errors):
                if self._n_yielded in self._done:
                    yield self._done.pop(self._n_yielded)
                    with self._changed:
                        self._n_yielded += 1
                        self._changed.notify_all()
                elif not self._work():
                    with self._changed:
                        self._changed.wait_for(self._has_news)
        finally:
            with self._changed:
                self._has_ended = True
                self._changed.notify_all()
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join()
        if self._errors:
            raise self._errors[0]

    def _has_news(self) -> bool:
        return self._n_yielded in self._done or self._n_yielded == self._n_taken or bool(self._errors)

    def _may_take(self) -> bool:
        return self._n_taken - self._n_yielded < _LEAD * self._n_threads

    def _work(self) -> bool:
        """Do the next item, if there is one and room for its result."""
        with self._changed:
            if self._has_ended or not self._may_take():
                return False
            try:
                place, item = self._n_taken, next(self._items)
            except StopIteration:
                self._has_ended = True
                return False
            self._n_taken += 1
        result = self._function(item)
        with self._changed:
            self._done[place] = result
            self._changed.notify_all()
        return True

    def _keep_working(self, handling: Any) -> None:
        np.seterr(**handling)
        try:
            while not self._has_ended:
                if not self._work():
                    with self._changed:
                        self._changed.wait_for(lambda: self._has_ended or self._may_take())
        except BaseException as error:
            with self._changed:
                self._errors.append(error)
                self._changed.notify_all()
