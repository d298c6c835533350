"""Very wide data: a million columns on disk, and growth with the number of columns."""

import re
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import hdinfer as hd
from benchmarks.harness import Unavailable, confirmed, judged, seconds, seconds_in_turns, table
from hdinfer.design.candidates import Candidates


def _genotypes(rng, matrix):
    """Fill with 0, 1 and 2, and return the positions of three planted columns."""
    for row in matrix:
        row[:] = rng.integers(0, 2, (2, len(row)), dtype=np.int8).sum(axis=0)
    return (matrix.shape[1] * np.array([0.01, 0.5, 0.99])).astype(int)


def _tasks(rng, x, planted):
    """Name -> a function that builds, fits, and returns the leading terms."""
    n, signal = len(x), x[:, planted] - 1.0
    u, y = rng.random(n), signal.sum(axis=1) + rng.standard_normal(n)
    several = signal @ rng.uniform(-1, 1, (3, 20)) + rng.standard_normal((n, 20))
    few = signal @ rng.choice([-0.7, 0.7], (3, 4)) + rng.standard_normal((n, 4))
    return {
        "joint screening, varying coefficients, size 5": lambda: (
            hd.GeneralizedVaryingCoefficient(y, x, index=u).fit(size=5).selected
        ),
        "MultivariateLinear, J=4": lambda: hd.MultivariateLinear(few, x).fit().selected,
        "MultivariateRandomEffects, J=20": lambda: hd.MultivariateRandomEffects(several, x).fit().selected,
        "FA-CAR, window=50": lambda: hd.VariableRanking(y, x).fit(window=50).top(3),
        "two-sample default": partial(_two_sample, x),
        "MultivariateAdditive, J=20, size 3": lambda: hd.MultivariateAdditive(several, x).fit(size=3).selected,
        "GeneralizedLinear, size 5": lambda: hd.GeneralizedLinear(y, x).fit(size=5).selected,
        "logistic marginal ranking": lambda: (
            hd.VariableRanking(y > 0, x, family="binomial").fit(method="marginal").top(3)
        ),
    }


def _two_sample(x):
    res = hd.TwoSampleMean(x[: len(x) // 2], x[len(x) // 2 :]).fit()
    return res.mean_diff.abs().nlargest(3).index.tolist() if res.pvalue <= 0.05 else []


def _plant_difference(rng, x, planted):
    x[len(x) // 2 :, planted] = rng.binomial(2, 0.8, (len(x) - len(x) // 2, len(planted)))


def _plain_pass(x, right):
    for start in range(0, x.shape[1], 512):
        right @ x[:, start : start + 512].astype(np.float64)


def _watched(task):
    """The task's result, its time, and the most memory, not backed by a file, that the process held meanwhile."""
    status, peak, start = Path("/proc/self/status"), 0, time.perf_counter()
    if not status.exists():
        raise Unavailable("memory is read from /proc")
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(task)
        while wait([future], timeout=0.05).not_done:
            peak = max(peak, 1024 * int(re.search(r"RssAnon:\s*(\d+)", status.read_text())[1]))
    return future.result(), time.perf_counter() - start, peak


def million_columns(run):
    """A million columns on disk.

    n=500 and p=1,000,000 int8 genotypes in a row-major memory map, with three planted columns. One run each, from
    building the model to its selection, without the refit, for five of the eight tasks of the growth benchmark. The
    additive model, `GeneralizedLinear` and logistic ranking are not measured at this size. A plain pass converts each
    block to float64 and multiplies it by a vector. Memory is the whole process's peak without the mapped file,
    sampled every 50 ms. Target: under 1 GB.
    """
    rng, shape, rows = np.random.default_rng(run.seed), (500, int(1_000_000 * run.scale)), []
    with tempfile.TemporaryDirectory() as folder:
        writable = np.memmap(Path(folder, "x"), np.int8, "w+", shape=shape)
        planted = _genotypes(rng, writable)
        _plant_difference(rng, writable, planted)
        writable.flush()
        x = np.memmap(Path(folder, "x"), np.int8, "r", shape=shape)
        plain = seconds(partial(_plain_pass, x, np.ones(500)), 3)
        for name, task in list(_tasks(rng, x, planted).items())[:5]:
            found, elapsed, peak = _watched(task)
            hits = len({f"x{j + 1}" for j in planted} & set(found))
            memory = judged(peak / 1e9, high=1, digits=2)
            rows.append(
                [name, f"{elapsed:.1f}", f"{elapsed / plain:.0f}", memory, confirmed(hits == 3, f"{hits} of 3")]
            )
    yield table(["task", "seconds", f"plain passes of {plain:.2f} s", "GB", "planted terms found"], rows)


def findings_on_disk(run):
    """Findings among a million columns.

    The same memory map, with three planted columns and `GeneralizedLinear`; one run, after the model is built. Targets:
    at most five passes over the data, in under 1 GB.
    """
    rng, shape = np.random.default_rng(run.seed), (500, int(1_000_000 * run.scale))
    with tempfile.TemporaryDirectory() as folder:
        x = np.memmap(Path(folder, "x"), np.int8, "w+", shape=shape)
        planted = _genotypes(rng, x)
        res = hd.GeneralizedLinear(x[:, planted].sum(axis=1) + rng.standard_normal(500), x).fit(size=0)
        with mock.patch.object(
            Candidates, "_map_singles", autospec=True, side_effect=Candidates._map_singles
        ) as passes:
            found, duration, peak = _watched(res.findings)
    n_found = len(set(found.index) & {f"x{j + 1}" for j in planted})
    cells = [judged(passes.call_count, high=5, digits=0), judged(peak / 1e9, high=1, digits=2)]
    yield table(["seconds", "passes", "GB", "planted terms found"], [[f"{duration:.0f}", *cells, f"{n_found} of 3"]])


def growth(run):
    """Growth with the number of columns.

    n=200 int8 genotypes in memory; the median of five calls, taken in turns. Target: ten times the columns take at most
    12 times as long. The last table sets the beamformer's permutation scan (n=200, p=100,000, J=20, three steps, 59
    permutations) against the bare matrix products that it needs; the aim is half their speed.
    """
    rng, tasks = np.random.default_rng(run.seed), {}
    for p in (10_000, 100_000):
        x = np.empty((200, p), dtype=np.int8)
        planted = _genotypes(rng, x)
        _plant_difference(rng, x, planted)
        for name, task in _tasks(np.random.default_rng(run.seed), x, planted).items():
            tasks.setdefault(name, []).append(task)
    times = {name: seconds_in_turns(*pair) for name, pair in tasks.items()}
    rows = [[name, f"{a:.2f}", f"{b:.2f}", judged(b / a, high=12, digits=1)] for name, (a, b) in times.items()]
    yield table(["task", "p=10,000 (s)", "p=100,000 (s)", "ratio"], rows)

    responses = (x[:, planted] - 1.0) @ rng.uniform(-1, 1, (3, 20)) + rng.standard_normal((200, 20))
    model = hd.MultivariateRandomEffects(responses, x)
    block, directions = rng.standard_normal((200, 1000)), rng.standard_normal((59 * (20 + 3), 200))
    tested, untested, bare = seconds_in_turns(
        partial(model.fit, max_size=3, n_resamples=59),
        partial(model.fit, size=3),
        lambda: [(directions @ block).shape for _ in range(100)],
    )
    scan = tested - untested
    yield table(
        ["scan (s)", "bare products (s)", "share of their speed"],
        [[f"{scan:.2f}", f"{bare:.2f}", judged(bare / scan, 0.5, digits=2)]],
    )


SECTIONS = million_columns, findings_on_disk, growth
