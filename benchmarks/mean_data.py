"""The data that the benchmarks of the tests of means share."""

import numpy as np
from scipy import ndimage

#: The symmetric root of the AR(0.5) correlation, as a filter: the root of its spectrum, cut at ten lags a side.
_FILTER = np.fft.fftshift(np.fft.irfft(np.sqrt(0.75 / (1.25 - np.cos(np.linspace(0, np.pi, 129))))))[118:139]


def shocks(rng, shape, law):
    """Independent values of mean zero and variance one."""
    if law == "normal":
        return rng.standard_normal(shape)
    degree = {"gamma": 4, "exponential": 1}[law]
    return (rng.standard_gamma(degree, shape) - degree) / np.sqrt(degree)


def autoregressive(rng, n, p, law):
    """Rows as in the thesis's AR(0.5) design, but around a circle, which needs no p x p matrix."""
    return ndimage.convolve1d(shocks(rng, (n, p), law), _FILTER, axis=1, mode="wrap")


def covid_log_counts(run, group=None):
    """Log2 counts per million of the genes whose median is above one, and whether each row is healthy."""
    covid = run.load("covid19")
    covid = covid if group is None else covid[covid["group"] == group]
    counts = covid.filter(regex="^x_").to_numpy(float)
    per_million = 1e6 * counts / counts.sum(axis=1, keepdims=True)
    return np.log2(per_million[:, np.median(per_million, axis=0) > 1] + 0.5), (covid["group"] == "healthy").to_numpy()
