"""Run independent resamples in parallel."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from hdinfer._progress import progress_bar
from hdinfer._threads import map_on_threads
from hdinfer._typing import Seed

Result = TypeVar("Result")

#: Fits for each worker between two moves of the progress bar, where results do not stream.
_ROUND_PER_WORKER = 4
#: A quicker fit is mostly Python, which threads cannot share.
_SLOW_TASK_SECONDS = 0.15


def repeat(
    task: Callable[[np.random.Generator], Result],
    count: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | str,
    label: str,
) -> list[Result]:
    """Call `task` with `count` independent generators. The results do not depend on `n_jobs`."""
    from joblib import effective_n_jobs

    seeds = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63)).spawn(count)
    generators = [np.random.default_rng(seed) for seed in seeds]
    with progress_bar(progress, label, "fits", count) as tick:

        def collect(outcomes: Iterable[Result]) -> list[Result]:
            results = []
            for result in outcomes:
                results.append(result)
                if tick:
                    tick()
            return results

        if effective_n_jobs(n_jobs) == 1:
            return map_on_threads(task, generators, count, collect, _SLOW_TASK_SECONDS)
        return collect(_on_workers(task, generators, n_jobs, is_watched=tick is not None))


def _on_workers(
    task: Callable[[np.random.Generator], Result],
    generators: list[np.random.Generator],
    n_jobs: int | None,
    is_watched: bool,
) -> Iterator[Result]:
    from joblib import Parallel, delayed
    from joblib.parallel import LokyBackend, MultiprocessingBackend, get_active_backend

    from hdinfer.inference.workers import Shipment

    backend = get_active_backend()[0]
    if isinstance(backend, LokyBackend | MultiprocessingBackend):
        task = Shipment(task)
    # joblib's process workers cap their BLAS threads at their share of the cores.
    calls, streams = [delayed(task)(generator) for generator in generators], backend.supports_return_generator
    with Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list") as parallel:
        # A backend that returns nothing until it has finished gets rounds, between which the bar can move.
        size = (
            len(calls) if streams or not is_watched else _ROUND_PER_WORKER * backend.effective_n_jobs(parallel.n_jobs)
        )
        for start in range(0, len(calls), size):
            yield from parallel(calls[start : start + size])
