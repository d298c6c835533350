"""How well `inclusion` is calibrated, pooled over runs."""

import numpy as np

from benchmarks.harness import judged, table

_FIFTHS = np.linspace(0, 1, 6)


def inclusion_counts(inclusion, names):
    """For each fifth of the range: how many terms lie there, their sum, and how many are among the true `names`."""
    inclusion = inclusion.dropna()
    weights = np.ones(len(inclusion)), inclusion.to_numpy(), inclusion.index.isin(names).astype(float)
    return np.concatenate([np.histogram(inclusion, _FIFTHS, weights=w)[0] for w in weights])


def calibration(runs):
    """From arrays of runs, whose rows end in `inclusion_counts`."""
    count, total, active = np.vstack([some[:, -15:] for some in runs]).sum(axis=0).reshape(3, 5)
    rows = [
        [f"{low:.1f} to {low + 0.2:.1f}", f"{n:,.0f}", f"{mean:.3f}", judged(share, mean - 0.1, mean + 0.1)]
        for low, n, mean, share in zip(
            _FIFTHS, count, total / np.maximum(count, 1), active / np.maximum(count, 1), strict=False
        )
        if n
    ]
    return table(["inclusion", "terms", "mean", "share active"], rows)
