"""Families that the package lacks, written against its interface alone."""

import numpy as np
import statsmodels.api as sm
from scipy import linalg, special

import hdinfer as hd
from hdinfer.families import FAMILIES
from hdinfer.families.base import Family
from hdinfer.families.information import Information
from hdinfer.families.newton import newton

COVARIANCE = linalg.toeplitz(0.7 ** np.arange(120))
PRECISION = np.linalg.inv(COVARIANCE)


class SerialInformation(Information):
    def times(self, columns):
        return PRECISION @ columns


class Serial(Family):
    """Normal errors with a known correlation between rows, so that the information is not diagonal."""

    spec_type = type("SerialSpec", (), {})

    def check(self, responses):
        assert len(responses) == 1

    def evaluate(self, predictor):
        residual = self.response - predictor
        return residual @ PRECISION @ residual, PRECISION @ residual, SerialInformation(PRECISION.diagonal())

    def log_likelihood(self, deviance, scale=1.0):
        return -deviance / 2


def test_an_information_that_is_not_diagonal_reaches_search_refit_and_tests(rng, monkeypatch):
    monkeypatch.setitem(FAMILIES, "serial", Serial)
    x = rng.standard_normal((120, 300))
    y = x[:, :2] @ [0.5, -0.4] + np.linalg.cholesky(COVARIANCE) @ rng.standard_normal(120)
    res = hd.GeneralizedLinear(y, x, family="serial").fit()
    gls = sm.GLS(y, sm.add_constant(x[:, :2]), sigma=COVARIANCE).fit()
    errors = gls.bse / np.sqrt(gls.scale)
    assert res.selected == ["x1", "x2"]
    np.testing.assert_allclose([res.params, res.bse], [gls.params, errors])
    np.testing.assert_allclose(res.term_tests()["statistic"], (gls.params / errors)[1:] ** 2)


class ClassInformation(Information):
    """Holds the probabilities of the classes after the first."""

    def times(self, columns):
        shares = self.diagonal.reshape(2, -1, 1)
        weighted = shares * columns.reshape(2, shares.shape[1], -1)
        return (weighted - shares * weighted.sum(axis=0)).reshape(columns.shape)


class ThreeClasses(Serial):
    n_predictors = 2

    def evaluate(self, predictor):
        logs = special.log_softmax(np.r_[np.zeros(len(self.response)), predictor].reshape(3, -1), axis=0)
        observed = self.response == np.arange(3)[:, None]
        return (
            -2 * logs[observed].sum(),
            (observed - np.exp(logs))[1:].ravel(),
            ClassInformation(np.exp(logs[1:]).ravel()),
        )


def test_newton_fits_several_predictors(rng):
    columns = sm.add_constant(rng.standard_normal((200, 2)))
    y = np.argmax(columns @ rng.standard_normal((3, 3)) + rng.gumbel(size=(200, 3)), axis=1)
    family = ThreeClasses.from_spec(None, hd.MultivariateLinear(y, columns[:, 1:])._design.sample)
    fit, expected = newton(family, columns), sm.MNLogit(y, columns).fit(disp=0)
    np.testing.assert_allclose(fit.coefficients, expected.params.T.ravel(), rtol=1e-6)
    whitening = fit.information.whitening(family.stacked(columns))
    np.testing.assert_allclose(whitening @ whitening.T, expected.cov_params(), rtol=1e-5)
