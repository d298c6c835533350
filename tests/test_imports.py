"""Neither the import nor an everyday fit pays for libraries that it does not need."""

import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm

import hdinfer as hd
from hdinfer.families import FAMILIES

SLOW = ["statsmodels", "patsy", "joblib", "tqdm", "sklearn"] + [
    f"scipy.{name}" for name in ("stats", "optimize", "interpolate", "sparse", "signal")
]
EVERYDAY = """
import sys
import numpy as np
import pandas as pd
import hdinfer as hd

rng = np.random.default_rng(0)
x = rng.standard_normal((100, 150))
y = x[:, :1] + rng.standard_normal((100, 2))
hd.GeneralizedLinear(y[:, 0], x).fit().pvalues
hd.GeneralizedLinear(y[:, 0] > 0, x, family="binomial").fit().pvalues
hd.GeneralizedLinear(rng.poisson(np.exp(x[:, 0] / 2)), x, family="poisson").fit().pvalues
hd.GeneralizedLinear.from_formula("y ~ .", pd.DataFrame(x).add_prefix("x").assign(y=y[:, 0])).fit().pvalues
hd.MultivariateLinear(y, x).fit().pvalues
hd.VariableRanking(y[:, 0], x).fit().top(3)
hd.TwoSampleMean(x[:50], x[50:]).fit().pvalue
print(*sys.modules)
"""


def test_everyday_fits_load_no_slow_library():
    loaded = subprocess.check_output([sys.executable, "-c", EVERYDAY], text=True).split()
    assert "hdinfer" in loaded
    # Older releases of scipy.linalg load scipy.sparse.
    code = "import sys, pandas, scipy.linalg; print(*sys.modules)"
    unavoidable = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert [name for name in SLOW if name in loaded and name not in unavoidable] == []


def test_loading_statsmodels_late_leaves_the_users_warning_filters_first():
    program = """
import warnings
import numpy as np
import hdinfer as hd

warnings.simplefilter("ignore")
x = np.random.default_rng(0).standard_normal((40, 5))
res = hd.GeneralizedLinear(x[:, 0] > 0, x, family="binomial").fit(size=1)
print("separation" in str(res.summary()), hd.GeneralizedLinear(x[:, 0] > 0, x, family="binomial").fit(size=1).nobs)
"""
    done = subprocess.run([sys.executable, "-c", program], text=True, capture_output=True, check=True)
    assert (done.stdout.split(), done.stderr) == (["True", "40"], "")


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson"])
def test_a_family_by_name_computes_what_statsmodels_does(name):
    ours, theirs = FAMILIES[name].by_name, getattr(sm.families, name.title())()
    means, predictors = np.array([0, 1e-20, 0.3, 0.5, 1]), np.linspace(-50, 50, 11)
    np.testing.assert_array_equal(ours.link(means), theirs.link(means))
    np.testing.assert_array_equal(ours.variance(means), theirs.variance(means))
    np.testing.assert_array_equal(ours.link.inverse(predictors), theirs.link.inverse(predictors))
    np.testing.assert_array_equal(ours.link.inverse_deriv(predictors), theirs.link.inverse_deriv(predictors))
    model = hd.GeneralizedLinear(np.arange(20) % 2, np.random.default_rng(0).random((20, 3)), family=name)
    assert type(model.family) is type(model.fit(size=1).family) is type(theirs)
