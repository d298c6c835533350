"""The tests of means by name, in the order that `compare` lists them. Each is declared beside its code."""

from dataclasses import replace

from hdinfer.means import adaptive, classical, flipped, projection
from hdinfer.means.method import Method, Pools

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

_FLIPPED = {
    "adaptive": {"permutation": (flipped.adaptive, Pools.NEVER)},
    "precision": {"permutation": (flipped.precision, Pools.NEVER)},
    "cq": {"asymptotic": (flipped.normal_chen_qin, Pools.NEVER), "permutation": (flipped.chen_qin, Pools.NEVER)},
    "sd": {"permutation": (flipped.srivastava_du, Pools.NEVER)},
    "max": {"permutation": (flipped.maximum, Pools.NEVER)},
}
#: For clusters: the tests that trust nothing but their independence.
CLUSTERED_METHODS = {name: replace(METHODS[name], calibrations=ways) for name, ways in _FLIPPED.items()}

#: For any number of groups.
K_SAMPLE_METHODS = CLUSTERED_METHODS | {"manova": Method("MANOVA", {"asymptotic": (flipped.manova, Pools.ALWAYS)})}

#: For one sample, pairs, or two groups with covariates.
ONE_CONTRAST_METHODS = METHODS | CLUSTERED_METHODS
for _name in ("sd", "max"):
    _published = {"asymptotic": METHODS[_name].calibrations["asymptotic"]}
    ONE_CONTRAST_METHODS[_name] = replace(METHODS[_name], calibrations=_published | _FLIPPED[_name])
