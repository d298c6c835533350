"""The tests of means by name, in the order that `compare` lists them. Each is declared beside its code."""

from dataclasses import replace

from hdinfer.means import adaptive, classical, projection
from hdinfer.means.method import Calibration, Method, Pools

#: For two groups of independent rows, without covariates.
METHODS = {
    "adaptive": adaptive.ADAPTIVE,
    "precision": adaptive.PRECISION,
    "hotelling": classical.HOTELLING,
    "dempster": classical.DEMPSTER,
    "bs": classical.BAI_SARANADASA,
    "cq": classical.CHEN_QIN,
    "sd": classical.SRIVASTAVA_DU,
    "max": classical.MAXIMUM,
    "projection": projection.SINGLE,
    "projection_average": projection.AVERAGED,
    "raptt": projection.RAPTT,
    "optimal_direction": projection.OPTIMAL_DIRECTION,
}


def _with_flips(name: str, **default: Calibration) -> Method:
    """A test whose "permutation" flips signs, which pools nothing. Of its other calibrations, only `default` stays."""
    resampled, _ = METHODS[name].calibrations["permutation"]
    return replace(METHODS[name], calibrations=default | {"permutation": (resampled, Pools.NEVER)})


#: For clusters: the tests that trust nothing but their independence.
CLUSTERED_METHODS = {
    "adaptive": _with_flips("adaptive"),
    "precision": _with_flips("precision"),
    "cq": _with_flips("cq", asymptotic=(classical.chen_qin_of_contrasts, Pools.NEVER)),
    "sd": _with_flips("sd"),
    "max": _with_flips("max"),
}

#: For any number of groups.
K_SAMPLE_METHODS = CLUSTERED_METHODS | {"manova": classical.MANOVA}

#: For one sample, pairs, or two groups with covariates.
ONE_CONTRAST_METHODS = {
    **METHODS,
    **CLUSTERED_METHODS,
    "sd": _with_flips("sd", asymptotic=METHODS["sd"].calibrations["asymptotic"]),
    "max": _with_flips("max", asymptotic=METHODS["max"].calibrations["asymptotic"]),
}
