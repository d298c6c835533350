"""Run independent resamples in parallel, and turn resampled statistics into p-values."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hdinfer._progress import progress_bar
from hdinfer._typing import Seed

Result = TypeVar("Result")

_ROUND_PER_WORKER = 4


def repeat(
    task: Callable[[np.random.Generator], Result],
    count: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool | str,
    label: str,
) -> list[Result]:
    """Call `task` with `count` independent generators. The results do not depend on `n_jobs`."""
    from joblib import Parallel, delayed
    from joblib.parallel import LokyBackend, MultiprocessingBackend, get_active_backend

    from hdinfer.inference.workers import Shipment

    seeds = np.random.SeedSequence(np.random.default_rng(rng).integers(2**63)).spawn(count)
    backend = get_active_backend()[0]
    if isinstance(backend, LokyBackend | MultiprocessingBackend):
        task = Shipment(task)
    # joblib's process workers cap their BLAS threads at their share of the cores.
    calls = [delayed(task)(np.random.default_rng(seed)) for seed in seeds]
    streams = backend.supports_return_generator
    results = []
    with (
        progress_bar(progress, label, "fits", count) as tick,
        Parallel(n_jobs=n_jobs, return_as="generator" if streams else "list") as parallel,
    ):
        # A backend that returns nothing until it has finished gets rounds, between which the bar can move.
        size = count if streams or not tick else _ROUND_PER_WORKER * backend.effective_n_jobs(parallel.n_jobs)
        for start in range(0, count, size):
            for result in parallel(calls[start : start + size]):
                results.append(result)
                if tick:
                    tick()
    return results
