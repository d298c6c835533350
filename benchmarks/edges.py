"""Findings among near-identical columns, and among very many effects."""

import time
import warnings

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from benchmarks.harness import judged, table
from benchmarks.planted import covariates, plant
from benchmarks.scoring import calibration, inclusion_counts

RUNS = 200
#: Covariates, and the sizes of three effects.
NEAR_IDENTICAL = [("tecator", (0.5, 5, 50)), ("soil_spectra", (0.5, 6, 50)), ("images", (0.4, 1.5, 15))]


def _findings(rng, label, x, k, size):
    """Any false set, the share found, the sets' median size, whether the chains disagreed, and the time."""
    case, start = plant(rng, x, "gaussian", k, size), time.process_time()
    res = case.model.fit(size=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        sets, seconds = res.findings()["terms"].tolist(), time.process_time() - start
        counts = inclusion_counts(res.inclusion, case.names)
    false, found = any(not case.names & set(terms) for terms in sets), len(case.names & set().union(*sets)) / k
    return [
        false,
        found,
        np.median([*map(len, sets)] or np.nan),
        any("chains" in str(w.message) for w in caught),
        seconds,
        *counts,
    ]


def findings_near_identical(run):
    """Findings among near-identical columns.

    Three effects are planted on standardised columns, from weak to very strong, in 200 runs a row. tecator has 100
    wavelengths and soil_spectra 700. The 150 images have 45 x 45 pixels of blurred noise, and each pixel correlates
    above 0.9 with hundreds. Target: any false finding in at most 0.07 of runs. The second table pools `inclusion`, and
    its target is within 0.1 of the mean.
    """
    rows, pooled = [], []
    for name, sizes in NEAR_IDENTICAL:
        for size in sizes:
            pooled.append(runs := run.replicate(_findings, RUNS, name, covariates(run, name), 3, size))
            false, found, _, disagreed, seconds = runs[:, :5].mean(axis=0)
            cells = [judged(false, high=0.07), f"{found:.3f}", f"{np.nanmedian(runs[:, 2]):g}", f"{disagreed:.3f}"]
            rows.append([name, f"3 x {size}", *cells, f"{seconds:.2f}"])
    yield table(["covariates", "effects", "any false", "found", "median size", "chains disagree", "CPU seconds"], rows)
    yield calibration(pooled)


def findings_of_many_effects(run):
    """Findings of many strong effects.

    Independent columns, 600 x 300, in 200 runs a row; each effect's t is about 20. Targets: at least 0.97 found, and
    any false finding in at most 0.07 of runs. The second table pools `inclusion`, as above.
    """
    rows, pooled, name = [], [], "independent, n=600"
    for k in (70, 150):
        pooled.append(runs := run.replicate(_findings, RUNS, name, name, k, 1.0))
        false, found, _, disagreed, seconds = runs[:, :5].mean(axis=0)
        rows.append([f"{k} x 1", judged(false, high=0.07), judged(found, 0.97), f"{disagreed:.3f}", f"{seconds:.2f}"])
    yield table(["effects", "any false", "found", "chains disagree", "CPU seconds"], rows)
    yield calibration(pooled)


SECTIONS = (findings_near_identical, findings_of_many_effects)
