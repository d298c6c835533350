"""The tests for one sample, pairs, several groups, covariates and clusters that two plain groups do otherwise."""

from dataclasses import replace

import numpy as np

from hdinfer._linalg import NEGLIGIBLE, orthonormal_basis
from hdinfer.means.adaptive import AIMS
from hdinfer.means.classical import f_test, hotelling_columns
from hdinfer.means.contrasts import Contrasts
from hdinfer.means.flips import Flips
from hdinfer.means.kernels import corrected, factor_free_kernel, left_out_kernel
from hdinfer.means.method import MeanTest, Settings, normal_test
from hdinfer.means.permutation import combined_test, ranked_test
from hdinfer.means.precision import estimate_precision

_REFERENCE = "sign flips"


def adaptive(contrasts: Contrasts, settings: Settings) -> MeanTest:
    precision, weighted, plain = estimate_precision(contrasts, settings.bases, False, settings.penalty)
    flips, diagonal = Flips(contrasts, settings), left_out_kernel(contrasts.variables, contrasts.nuisance)
    factor_free = factor_free_kernel(contrasts.variables, contrasts.nuisance, plain)
    parts = {
        "precision": flips.quadratic(corrected(weighted, plain, diagonal)),
        "diagonal": flips.quadratic(diagonal),
        "max": flips.largest(),
    }
    parts["factor"] = parts["diagonal"] if factor_free is None else flips.quadratic(factor_free)
    test = combined_test({name: (draws, AIMS[name]) for name, draws in parts.items()}, _REFERENCE, flips.exact)
    return replace(test, precision=precision)


def precision(contrasts: Contrasts, settings: Settings) -> MeanTest:
    estimate, weighted, plain = estimate_precision(contrasts, settings.bases, False, settings.penalty)
    flips, diagonal = Flips(contrasts, settings), left_out_kernel(contrasts.variables, contrasts.nuisance)
    test = ranked_test(flips.quadratic(corrected(weighted, plain, diagonal)), _REFERENCE, flips.exact)
    return replace(test, precision=estimate)


def srivastava_du(contrasts: Contrasts, settings: Settings) -> MeanTest:
    contrasts.check_kernel_size()
    flips = Flips(contrasts, settings)
    return ranked_test(
        flips.quadratic(left_out_kernel(contrasts.variables, contrasts.nuisance)), _REFERENCE, flips.exact
    )


def chen_qin(contrasts: Contrasts, settings: Settings) -> MeanTest:
    flips = Flips(contrasts, settings)
    return ranked_test(flips.quadratic(contrasts.raw_kernel()), _REFERENCE, flips.exact)


def normal_chen_qin(contrasts: Contrasts, settings: Settings) -> MeanTest:
    return normal_test(Flips(contrasts, replace(settings, n_resamples=1)).quadratic(contrasts.raw_kernel())[0])


def maximum(contrasts: Contrasts, settings: Settings) -> MeanTest:
    flips = Flips(contrasts, settings)
    return ranked_test(flips.largest(), _REFERENCE, flips.exact)


def manova(contrasts: Contrasts, settings: Settings) -> MeanTest:
    """Rao's F for Wilks' lambda."""
    basis, _ = orthonormal_basis(hotelling_columns(contrasts, "MANOVA"))
    p, q = basis.shape[1], contrasts.tested.shape[1]
    if p == 0:
        return f_test(0.0, q, contrasts.df)
    correlations = np.linalg.svd(contrasts.tested.T @ basis, compute_uv=False)
    power = np.sqrt((p**2 * q**2 - 4) / (p**2 + q**2 - 5)) if p**2 + q**2 > 5 else 1.0
    df = (contrasts.df - (p - q + 1) / 2) * power - (p * q - 2) / 2
    root = np.prod(np.maximum(1 - correlations**2, NEGLIGIBLE)) ** (1 / power)
    return f_test((1 - root) / root * df / (p * q), p * q, df)
