"""The tests of means by name, in the order that `compare` lists them. Each is declared beside its code."""

from hdinfer.means import adaptive, classical, projection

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
