"""Very wide data: a million columns and more on disk, and growth with the numbers of columns and rows."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import wide_tasks
from benchmarks.harness import Unavailable, confirmed, judged, seconds, seconds_in_turns, table

_DEAR_TASKS = ("MultivariateAdditive, J=20", "two-sample default")


@contextmanager
def genotype_file(run, n, p, fortran_order=False):
    if not Path("/proc/self/status").exists():
        raise Unavailable("memory is read from /proc")
    with tempfile.TemporaryDirectory() as folder:
        path, shape = Path(folder, "x.npy"), (n, int(p * run.scale))
        matrix = np.lib.format.open_memmap(path, "w+", np.int8, shape, fortran_order)
        wide_tasks.fill_with_genotypes(np.random.default_rng(run.seed), matrix)
        matrix.flush()
        yield path, {f"x{j + 1}" for j in wide_tasks.planted_columns(shape[1])}


def _measured(python, path, name, seed):
    # The script runs by its path, and with no PYTHONPATH, so that each environment imports its own hdinfer.
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    command = [python, wide_tasks.__file__, path, name, str(seed)]
    return json.loads(subprocess.check_output(command, env=environment))


def _both(run, path, name):
    if run.baseline is None:
        raise Unavailable("--baseline does not name a Python with the first release")
    return [_measured(python, path, name, run.seed) for python in (sys.executable, run.baseline)]


def _found(planted, terms):
    return confirmed(planted <= set(terms), f"{len(planted & set(terms))} of 3")


def _plain_pass(x, right):
    for start in range(0, x.shape[1], 512):
        right @ x[:, start : start + 512].astype(np.float64)


def _plain_seconds(path):
    x = np.load(path, mmap_mode="r")
    return seconds(partial(_plain_pass, x, np.ones(len(x))), 3)


def million_columns(run):
    """A million columns on disk.

    n=500 and p=1,000,000 int8 genotypes in a row-major memory map that the system has cached, with three planted
    columns. One run each, in a fresh process, from building the model to its refit, with the default stop.
    A plain pass converts each block to float64 and multiplies it by a vector. Reads are the values taken from the file,
    over its size. Memory is the process's peak without the mapped file, sampled every 50 ms.

    Targets: under 1 GB, and the time of 15 plain passes, or of 40 for the additive model and the two-sample test. A
    stop that permutes multiplies each column by hundreds or thousands of vectors, so its time depends on how many
    permutations the last step needs.
    """
    rows = []
    with genotype_file(run, 500, 1_000_000) as (path, planted):
        plain, x = _plain_seconds(path), np.load(path, mmap_mode="r")
        for name in wide_tasks.tasks(np.random.default_rng(0), x):
            ours = _measured(sys.executable, path, name, run.seed)
            passes = judged(ours["seconds"] / plain, high=40 if name in _DEAR_TASKS else 15, digits=0)
            cells = f"{ours['read'] / x.size:.1f}", judged(ours["bytes"] / 1e9, high=1, digits=2)
            rows.append([name, f"{ours['seconds']:.1f}", passes, *cells, _found(planted, ours["found"])])
    yield table(["task", "seconds", f"plain passes of {plain:.2f} s", "reads", "GB", "planted terms found"], rows)


def multisplit_speed(run):
    """Multi-splitting at the size of a genetic study.

    `GeneralizedLinear(y, x).fit().multisplit()` with its defaults, on 1,800 x 10,000 genotypes in memory with three
    planted columns; one run each. Target: 5 times faster than the first release, which did not test terms beside their
    correlates.
    """
    with genotype_file(run, 1800, 10_000) as (path, planted):
        ours, first = _both(run, path, "multisplit")
    times = [
        f"{ours['seconds']:.0f}",
        f"{first['seconds']:.0f}",
        judged(first["seconds"] / ours["seconds"], 5, digits=1),
    ]
    yield table(
        ["seconds", "first release (s)", "times faster", "planted terms found"],
        [[*times, _found(planted, ours["found"])]],
    )


def _read_strip(path, armed, n_to_loss, block_info=None):
    """A chunk of the file. The worker that is asked for the middle one for the `n_to_loss`th time dies."""
    matrix = np.load(path, mmap_mode="r")
    start, stop = block_info[None]["array-location"][1]
    if start <= matrix.shape[1] // 3 < stop:
        with armed.open("a") as tally:
            tally.write(".")
        if armed.stat().st_size == n_to_loss:
            os._exit(1)
    return np.asarray(matrix[:, start:stop])


def losing_a_worker(path, n_to_loss):
    import dask.array as da

    shape, read = np.load(path, mmap_mode="r").shape, partial(_read_strip, path, path.with_name("reads"), n_to_loss)
    chunks = da.core.normalize_chunks((shape[0], 4096), shape)
    return da.map_blocks(read, chunks=chunks, dtype=np.int8, meta=np.empty((0, 0), np.int8))


@contextmanager
def dask_cluster():
    """Two workers. It yields a way to count how many of them have been lost."""
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        workers = set(client.run(os.getpid).values())
        yield lambda: len(workers - set(client.run(os.getpid).values()))


def _on_a_cluster(run, path):
    with dask_cluster() as count_lost:
        task = wide_tasks.findings_task(np.random.default_rng(run.seed), losing_a_worker(path, 3))
        start = time.perf_counter()
        found = task()
        return found, time.perf_counter() - start, count_lost()


def _agree(first, second):
    numbers = (
        [*params, *(value for row in found.values() for value in row.values())] for _, params, found in (first, second)
    )
    return first[0] == second[0] and list(first[2]) == list(second[2]) and np.allclose(*numbers, rtol=1e-9, atol=0)


def ten_billion(run):
    """Ten billion genotypes.

    n=2,000 and p=5,000,000 int8 genotypes in a column-major file of 10 GB that the system has cached, with three
    planted columns. One run of `GeneralizedLinear`, from building the model through its default fit to `findings()`.
    Targets: under 130 seconds and 2 GB, measured as for a million columns. The second run reads the file through a Dask
    cluster of two workers on the same cores, one of which is killed during the search. Target: the same selection and
    findings, with estimates, probabilities and p-values equal to 1e-9.
    """
    with genotype_file(run, 2000, 5_000_000, fortran_order=True) as (path, planted):
        alone, size = _measured(sys.executable, path, "findings", run.seed), np.load(path, mmap_mode="r").size
        plain = _plain_seconds(path)
        # Dask leaves its workers' limit of one thread in this process's environment, which later runs would inherit.
        with mock.patch.dict(os.environ):
            found, duration, n_lost = _on_a_cluster(run, path)
    cells = [
        judged(alone["seconds"], high=130, digits=0),
        f"{alone['seconds'] / plain:.0f}",
        f"{alone['read'] / size:.1f}",
    ]
    cells.append(judged(alone["bytes"] / 1e9, high=2, digits=2))
    times = f"{duration:.0f}", f"{duration / plain:.0f}"
    is_same = _agree(alone["found"], found)
    yield table(
        ["run", "seconds", f"plain passes of {plain:.1f} s", "reads", "GB", "found", "workers lost", "same result"],
        [
            ["memory map", *cells, _found(planted, alone["found"][2]), "", ""],
            ["cluster", *times, "", "", _found(planted, found[2]), n_lost, confirmed(is_same, str(is_same))],
        ],
    )


def growth(run):
    """Growth with the numbers of columns and of rows.

    The same tasks on int8 genotypes in memory, from n=200 and p=10,000. Each time is the mean over six responses, taken
    in turns, since how many permutations a stop needs varies several-fold from one response to the next.
    Target: ten times the columns, or ten times the rows, take at most 12 times as long. FA-CAR's factors and the
    two-sample default are not linear in the rows, so they have no target there.
    """
    rng, matrices, rows = np.random.default_rng(run.seed), [], []
    for shape in ((200, 10_000), (200, 100_000), (2000, 10_000)):
        matrices.append(np.empty(shape, dtype=np.int8))
        wide_tasks.fill_with_genotypes(rng, matrices[-1])
    draws = [[wide_tasks.tasks(rng, x) for x in matrices] for _ in range(6)]
    for name, warm_up in draws[0][0].items():
        is_linear = not name.startswith(("FA-CAR", "two-sample"))
        warm_up()
        turns = [[tasks[name] for tasks in draw[: 3 if is_linear else 2]] for draw in draws]
        small, wide, *tall = np.mean([seconds_in_turns(*turn, repeats=1) for turn in turns], axis=0)
        ratios = [judged(larger / small, high=12, digits=1) for larger in (wide, *tall)]
        rows.append([name, f"{small:.2f}", *ratios, *([] if is_linear else ["-"])])
    yield table(["task", "seconds", "ten times the columns", "ten times the rows"], rows)


SECTIONS = million_columns, ten_billion, multisplit_speed, growth
