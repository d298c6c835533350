"""What the benchmarks share: replicates, timing, verdicts, outside data and R."""

import pickle
import statistics
import subprocess
import tempfile
import time
import warnings
import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed


class Unavailable(Exception):
    """Something that a section needs is not on this machine, so its figures are left as they are."""


@dataclass(frozen=True)
class Run:
    seed: int
    #: The share of the usual replicates; below 1 the figures are only printed.
    scale: float
    outside: Path | None
    n_jobs: int
    #: A Python in whose environment the first release is installed.
    baseline: Path | None = None
    #: And one with 0.2.0.
    previous: Path | None = None

    def replicate(self, function, count, *arguments):
        """function(generator, *arguments) for `count` independent generators, as one array."""
        label = zlib.crc32(repr([function.__name__, *(a for a in arguments if np.isscalar(a))]).encode())
        seeds = np.random.SeedSequence([self.seed, label]).spawn(max(4, round(count * self.scale)))
        batches = [seeds[start :: 4 * self.n_jobs] for start in range(4 * self.n_jobs)]
        done = Parallel(self.n_jobs)(delayed(_quietly)(function, batch, arguments) for batch in batches)
        return np.array([result for batch in done for result in batch], dtype=float)

    def replicate_in_previous(self, *arguments):
        """`replicate` with the same generators, under 0.2.0."""
        if self.previous is None:
            raise Unavailable("no Python was given as --previous")
        # The release is imported before this folder's parent, which holds the present code, is on the path.
        script = "import hdinfer, pickle, sys; sys.path.append(sys.argv[1]); run, job = pickle.load(sys.stdin.buffer); "
        script += "pickle.dump(run.replicate(*job), sys.stdout.buffer)"
        command = [self.previous.absolute(), "-I", "-c", script, Path(__file__).resolve().parent.parent]
        job = pickle.dumps((replace(self, n_jobs=1), arguments))
        return pickle.loads(subprocess.run(command, input=job, stdout=subprocess.PIPE, check=True).stdout)

    def load(self, name):
        path = None if self.outside is None else self.outside / f"{name}.csv.gz"
        if path is None or not path.exists():
            raise Unavailable(f"{name}.csv.gz is not in the folder given as --outside")
        return pd.read_csv(path).copy()


def _quietly(function, seeds, arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return [function(np.random.default_rng(seed), *arguments) for seed in seeds]


def judged(value, low=-np.inf, high=np.inf, digits=3):
    """The figure, marked if it is outside its target."""
    text = f"{value:.{digits}f}"
    return text if low - 1e-12 <= value <= high + 1e-12 else f"**{text} (missed)**"


def confirmed(condition, text):
    return text if condition else f"**{text} (missed)**"


def table(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def seconds(function, repeats=5):
    """The median time of a call, after one to warm up. Slow work gets `repeats=1`, and no warm-up."""
    return seconds_in_turns(function, repeats=repeats)[0]


def seconds_in_turns(*functions, repeats=5):
    """`seconds` for several functions, called in turn so that a machine's slow spells fall on all of them."""
    times = [[] for _ in functions]
    for _ in range(repeats + (repeats > 1)):
        for function, own in zip(functions, times, strict=True):
            start = time.perf_counter()
            function()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[-repeats:]) for own in times]


def run_r(script, **matrices):
    """Run R with each matrix under its name, and return the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        preamble = []
        for name, matrix in matrices.items():
            matrix = np.asarray(matrix, dtype=np.float64).reshape(len(matrix), -1)
            matrix.T.tofile(Path(folder, name))
            preamble.append(f'{name} <- matrix(readBin("{name}", "double", {matrix.size}), {len(matrix)})')
        Path(folder, "script.R").write_text("\n".join([*preamble, script]))
        try:
            done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
        except FileNotFoundError:
            raise Unavailable("R is not installed") from None
    if "there is no package called" in done.stderr:
        raise Unavailable(done.stderr.strip().splitlines()[0])
    if done.returncode:
        raise RuntimeError(done.stderr)
    return np.array(done.stdout.split(), dtype=float)
