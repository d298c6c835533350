"""Share the blocks of a pass among the cores that BLAS would use, so that converting them is parallel too."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")

#: More threads than this only queue for Python's lock.
_MAX_THREADS = 8
#: With fewer blocks, BLAS divides each product more evenly than threads could divide the blocks.
_FEWEST_SHARED = 4
#: Handing over a block, and starting the threads, cost about a tenth of these.
_SLOW_BLOCK_SECONDS, _SLOW_PASS_SECONDS = 1e-4, 2e-3
#: BLAS's setting belongs to the whole process, so only one pass at a time may change it.
_CORES = threading.Lock()
#: In the thread that holds them, the `count` of the cores.
_held = threading.local()

# Once glibc has seen so large an array freed, it reuses the memory of each block's temporaries. Until then it hands
# that back to the system after every block, and the page faults cost several times the arithmetic.
np.empty(30 * 2**20, dtype=np.uint8)


@cache
def _blas() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def borrowed_cores() -> Iterator[int]:
    """Hold BLAS to one thread, and yield how many it had: the user's limit, or a worker's, is ours too."""
    if not _CORES.acquire(blocking=False):
        yield getattr(_held, "count", 1)
        return
    counts = {}
    try:
        for library in _blas():
            counts[library] = library.get_num_threads()
            library.set_num_threads(1)
        _held.count = min(min(counts.values(), default=1), _MAX_THREADS)
        yield _held.count
    finally:
        _held.count = 1
        for library, count in counts.items():
            library.set_num_threads(count)
        _CORES.release()


def map_on_threads(
    function: Callable[[Item], Any],
    items: Iterable[Item],
    count: int,
    combine: Callable[[Iterable[Any]], Any],
    slow: float = _SLOW_BLOCK_SECONDS,
) -> Any:
    """combine(map(function, items)) for `count` items, in their order. Only the calling thread advances `items`.

    Threads take over if the first item took `slow` seconds, which changes nothing but the time.
    """
    if count < _FEWEST_SHARED:
        return combine(map(function, items))
    with borrowed_cores() as n_threads:
        return combine(_results(function, iter(items), count, n_threads, slow))


def _results(
    function: Callable[[Item], Any], items: Iterator[Item], count: int, n_threads: int, slow: float
) -> Iterator[Any]:
    start = time.perf_counter()
    first = function(next(items))
    seconds = time.perf_counter() - start
    yield first
    if n_threads == 1 or seconds < slow or seconds * count < _SLOW_PASS_SECONDS:
        yield from map(function, items)
        return
    handling: Any = np.geterr()

    def call(item: Item) -> Any:
        with np.errstate(**handling):
            return function(item)

    # A short queue bounds the memory of blocks that are read, and of results that wait their turn.
    queue: deque[Future[Any]] = deque()
    with ThreadPoolExecutor(n_threads) as pool:
        for item in items:
            queue.append(pool.submit(call, item))
            if len(queue) > 2 * n_threads:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
