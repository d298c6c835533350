"""Genome scans beside plink2 and GEMMA, and fits whose cost could grow too fast."""

import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import hdinfer as hd
from benchmarks.harness import Unavailable, confirmed, judged, seconds, table
from benchmarks.planted import covariates
from benchmarks.scale import dask_cluster, genotype_file, losing_a_worker

#: Variants that are drawn. The others are these, with the samples in other orders.
_DRAWN = 5000


def _write_study(rng, stem, n, p, missing=0.0, family_size=1):
    """A .bed with ten covariates and two traits, in which the first variant has an effect."""
    frequencies, family = rng.uniform(0.05, 0.5, (_DRAWN, 1)), np.arange(n) // family_size
    calls = (rng.random((_DRAWN, n)) < frequencies)[:, family] * 1 + (rng.random((_DRAWN, n)) < frequencies)
    codes = np.where(rng.random(calls.shape) < missing, 1, np.array([3, 2, 0])[calls]).astype(np.uint8)
    stored = codes[:, 0::4] | codes[:, 1::4] << 2 | codes[:, 2::4] << 4 | codes[:, 3::4] << 6
    with stem.with_suffix(".bed").open("wb") as file:
        file.write(b"\x6c\x1b\x01" + stored.tobytes())
        for _ in range(p // _DRAWN - 1):
            file.write(stored.take(rng.permutation(n // 4), axis=1).tobytes())
    ids, options = [f"p{i}" for i in range(n)], {"sep": "\t", "index": False}
    bim = {"chromosome": 1 + 22 * np.arange(p) // p, "id": [f"rs{j}" for j in range(p)], "cm": 0, "at": range(1, p + 1)}
    pd.DataFrame(bim).assign(a="A", b="G").to_csv(stem.with_suffix(".bim"), header=False, **options)
    y = 0.3 * calls[0] + rng.standard_normal(n)[family] + rng.standard_normal(n)
    people = pd.DataFrame({"FID": ids, "IID": ids})
    people.assign(a=0, b=0, sex=1, y=y).to_csv(stem.with_suffix(".fam"), header=False, **options)
    people = people.assign(y=y, ill=1 + (y > 1)).join(pd.DataFrame(rng.standard_normal((n, 10))).add_prefix("pc"))
    people.to_csv(stem.with_suffix(".tsv"), **options)


#: A process starts with its parent's peak memory as its own, so a small one stands in between.
_LAUNCHER = """
import os, subprocess, sys, time
start, process = time.perf_counter(), subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(process.pid, 0)
print(time.perf_counter() - start, 1024 * usage.ru_maxrss)
sys.exit(status != 0)
"""


def _measured(folder, *command):
    """The seconds that a program takes, and its peak memory."""
    if shutil.which(command[0]) is None:
        raise Unavailable(f"{command[0]} is not installed")
    return tuple(map(float, subprocess.check_output([sys.executable, "-c", _LAUNCHER, *command], cwd=folder).split()))


def _scan(stem, trait):
    people = pd.read_csv(stem.with_suffix(".tsv"), sep="\t")
    formula, family = ("I(ill - 1)", "binomial") if trait == "ill" else (trait, "gaussian")
    formula, geno = f"{formula} ~ keep(pc*) + .", hd.genotypes(stem)
    return hd.GeneralizedLinear.from_formula(formula, people, candidates=geno, family=family).scan()


def scan_speed(run):
    """Genome scans beside plink2.

    4,000 people, 200,000 variants and 10 covariates, from the cached files to the table, on all cores. Ours is the
    median of 3 runs without the import, and plink2's `--glm` is one run that writes its table. The gap is the largest
    difference in an estimate or a standard error, in standard errors; for the binary trait, among the variants that we
    fit in full. With missing calls the two differ by design: plink2 drops the rows, and we fill them. Targets: a gap of
    at most 1e-4 for the first row, and 3, 5 and 5 times plink2's speed.
    """
    rows, p = [], _DRAWN * max(round(40 * run.scale), 1)
    cases = ("continuous", "y", 0, 3), ("continuous, 1% missing calls", "y", 0.01, 5), ("binary", "ill", 0, 5)
    for name, trait, missing, target in cases:
        with tempfile.TemporaryDirectory() as folder:
            _write_study(np.random.default_rng(run.seed), stem := Path(folder, "study"), 4000, p, missing)
            command = f"plink2 --bfile study --pheno study.tsv --pheno-name {trait} --covar study.tsv "
            command += f"--covar-name pc0-pc9 --glm omit-ref hide-covar cols=+beta --threads {os.cpu_count()}"
            theirs, ours = _measured(folder, *command.split())[0], _scan(stem, trait)
            peer = pd.read_csv(next(Path(folder).glob("plink2.*.glm.*")), sep="\t")[["BETA", "SE"]].to_numpy()
            gaps = np.abs(ours[["estimate", "se"]] - peer).max(axis=1) / ours["se"]
            gap, own = gaps[ours["test"] != "score test"].max(), seconds(partial(_scan, stem, trait), 3)
        cells = f"{own:.2f}", f"{theirs:.1f}", judged(theirs / own, target, digits=1)
        rows.append([name, confirmed(gap <= 1e-4 or name != "continuous", f"{gap:.0e}"), *cells])
    yield table(["trait", "gap", "`scan()`, s", "plink2, s", "speed over plink2"], rows)


_MIXED_SCAN = """
import hdinfer as hd, pandas as pd
people, geno = pd.read_csv("study.tsv", sep="\\t"), hd.genotypes("study.bed")
model = hd.GeneralizedLinear.from_formula("y ~ .", people, candidates=geno, kinship="auto", blocks=False)
model.scan()["statistic"].to_pickle("ours.pickle")
"""


def mixed_scan_speed(run):
    """Mixed-model scans beside GEMMA.

    2,000 people in families of four, with a kinship of all variants; one run each in a fresh process, with the import.
    GEMMA computes the kinship (`-gk 2`) and then Wald tests (`-lmm 1`), for which it estimates the heritability beside
    each variant, where we do so once. The gap is the largest difference in a z statistic, over the larger of 1 and z.
    Targets: twice GEMMA's speed, in at most twice its memory.
    """
    rows = []
    for p in (10_000, 100_000, 400_000):
        with tempfile.TemporaryDirectory() as folder:
            _write_study(np.random.default_rng(run.seed), Path(folder, "study"), 2000, p, family_size=4)
            steps = "-gk 2 -o kin", "-k output/kin.sXX.txt -lmm 1 -o scan"
            times, peaks = zip(*(_measured(folder, "gemma", "-bfile", "study", *s.split()) for s in steps), strict=True)
            own, peak = _measured(folder, sys.executable, "-c", _MIXED_SCAN)
            peer = pd.read_csv(Path(folder, "output/scan.assoc.txt"), sep="\t", index_col="rs").eval("beta / se")
            gap = ((pd.read_pickle(Path(folder, "ours.pickle")) - peer).abs() / peer.abs().clip(1)).max()
        speed, memory = judged(sum(times) / own, 2, digits=1), judged(peak / max(peaks), high=2, digits=1)
        rows.append([f"{p:,}", f"{gap:.3f}", f"{own:.1f}", f"{sum(times):.1f}", speed, f"{peak / 1e9:.2f}", memory])
    yield table(["variants", "gap", "`scan()`, s", "GEMMA, s", "speed over GEMMA", "GB", "memory over GEMMA's"], rows)


def scan_on_a_cluster(run):
    """A scan through Dask.

    2,000 people and 200,000 int8 genotypes, from a memory map and then through a cluster of two workers, one of which
    is killed during the scan. Target: the same table, to 1e-9.
    """
    y = np.random.default_rng(run.seed).standard_normal(2000)
    with genotype_file(run, 2000, 200_000, fortran_order=True) as (path, _), mock.patch.dict(os.environ):
        alone = hd.GeneralizedLinear(y, np.load(path, mmap_mode="r")).scan()
        with dask_cluster() as count_lost:
            shared, n_lost = hd.GeneralizedLinear(y, losing_a_worker(path, 2)).scan(), count_lost()
    is_same = np.allclose(*(own.select_dtypes("number") for own in (alone, shared)), rtol=1e-9, atol=1e-12)
    yield table(["workers lost", "same table"], [[n_lost, confirmed(is_same, str(is_same))]])


def _related_estimate(rng, x, root, family, size):
    """Whether the interval covers, the estimate over the effect, and whether the marker was fitted in full."""
    column = rng.integers(x.shape[1])
    eta = size * x[:, column] + 0.6 * root @ rng.standard_normal(root.shape[1])
    y = rng.poisson(np.exp(eta + 0.5)) if family == "poisson" else 1 * (eta + rng.logistic(size=len(x)) > 0)
    row = hd.GeneralizedLinear(y, x[:, [column]], family=family, kinship=root @ root.T).scan().iloc[0]
    return abs(row["estimate"] - size) <= 1.96 * row["se"], row["estimate"] / size, row["test"] != "score test"


def related_scan_sizes(run):
    """A scan's estimates for related rows that are not normal.

    One effect on a random standardised marker of the first 300 wheat lines, among those whose rarer allele has a share
    of 5%. The lines' own effects have a standard deviation of 0.6 and covary as the markers' kinship. 200 runs a row.
    Target: 1.96 standard errors cover the effect in at least 0.92 of the runs.
    """
    x = covariates(run, "wheat")[:300]
    x = stats.zscore(x[:, np.abs(np.mean(x > 0, axis=0) - 0.5) <= 0.45])
    rows, root = [], x / np.sqrt(x.shape[1])
    for family, size in product(("binomial", "poisson"), (0.2, 0.8)):
        covered, ratios, fitted = run.replicate(_related_estimate, 200, x, root, family, size).T
        rows.append([family, size, f"{fitted.mean():.2f}", f"{np.median(ratios):.2f}", judged(covered.mean(), 0.92)])
    yield table(["family", "effect", "fitted in full", "median estimate over effect", "coverage"], rows)


def _classes(rng, count):
    x = rng.standard_normal((1500, 200))
    y = np.argmax(0.5 * (x[:, [0]] - x[:, [1]]) * rng.standard_normal(count) + rng.gumbel(size=(1500, count)), axis=1)
    return lambda: hd.GeneralizedLinear(y, x, family="multinomial").fit()


def _levels(rng, count):
    data = pd.DataFrame(rng.standard_normal((2000, 200))).add_prefix("x").assign(site=np.arange(2000) % count)
    data["y"] = 1 * (0.5 * (data["x0"] - data["x1"]) + rng.standard_normal(2000) > 0)
    return lambda: hd.GeneralizedLinear.from_formula("y ~ keep(C(site)) + x*", data, family="binomial").fit()


def growth_in_levels(run):
    """Growth with classes and with kept levels.

    Default fits of 200 candidates: 1,500 rows in many classes, and 2,000 binary rows with a kept factor. One run each.
    Targets: under 5 seconds, and time that grows about linearly, which is marked above a power of 1.3.
    """
    rows = []
    for name, task, counts in (("classes", _classes, (3, 10, 30)), ("kept levels", _levels, (50, 150, 500))):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times = [seconds(task(np.random.default_rng(run.seed), count), 1) for count in (counts[0], *counts)][1:]
        power = judged(np.log(times[-1] / times[0]) / np.log(10), high=1.3, digits=1)
        rows.append([name, ", ".join(map(str, counts)), ", ".join(judged(t, high=5, digits=2) for t in times), power])
    yield table(["growing", "counts", "seconds", "power"], rows)


SECTIONS = scan_speed, mixed_scan_speed, scan_on_a_cluster, related_scan_sizes, growth_in_levels
