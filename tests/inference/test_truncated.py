"""Inference on a truncated statistic, against its literal definition and by simulation."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from hdinfer.inference.selective.truncated import inner_end, median_estimate, truncated_pvalue


def literal_mean(z, threshold, law, tail, reach):
    """The mean at which the law, cut to |z| > threshold and to within reach of that mean, has this upper tail."""

    def mass(low, high, mean):
        return integrate.quad(lambda value: law.pdf(value - mean), low, high)[0] if low < high else 0.0

    def excess(mean):
        passing = mass(max(threshold, mean - reach), mean + reach, mean) + mass(mean - reach, -threshold, mean)
        return mass(z, mean + reach, mean) / passing - tail

    return optimize.brentq(excess, z - reach + 1e-9, z + 1)


@pytest.mark.parametrize("df", [20, np.inf])
@pytest.mark.parametrize(("z", "threshold"), [(4.3, 4.1), (6.0, 4.1), (1.0, 0.7)])
def test_the_hybrid_is_that_of_its_definition(z, threshold, df):
    law = stats.norm if np.isinf(df) else stats.t(df)
    reach = law.isf(0.005 / 1000 / 2)
    expected = [literal_mean(z, threshold, law, tail, reach) for tail in (0.045 / 0.995 / 2, 0.5)]
    found = [function(z, threshold, df, 0.05, 1000) for function in (inner_end, median_estimate)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(("z", "threshold"), [(2.5, 1.0), (5.0, 4.1), (7.0, 6.5)])
def test_the_pvalue_is_the_level_at_which_the_interval_ends_at_zero(z, threshold):
    pvalue = truncated_pvalue(2 * stats.norm.sf(z), 2 * stats.norm.sf(threshold), 1000)
    assert 2 * stats.norm.sf(z) < pvalue < 1
    assert inner_end(z, threshold, np.inf, pvalue, 1000) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("mean", [3.0, 4.1, 6.0])
def test_among_those_that_pass_the_errors_have_their_rates(rng, mean):
    z = stats.truncnorm(4.1 - mean, np.inf, mean).rvs(4000, random_state=rng)
    assert np.mean(inner_end(z, 4.1, np.inf, 0.05, 1000) > mean) == pytest.approx(0.0226, abs=0.008)
    assert np.mean(median_estimate(z, 4.1, np.inf, 0.05, 1000) > mean) == pytest.approx(0.5, abs=0.03)
