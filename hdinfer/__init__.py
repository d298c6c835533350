"""Variable selection and inference for data with far more variables than rows.

The public interface is the names below and the results that their methods return. Other modules are private.
"""

from hdinfer import datasets, simulate
from hdinfer.design.genotypes import genotypes
from hdinfer.design.matrices import layer
from hdinfer.models.additive import MultivariateAdditive
from hdinfer.models.generalized_linear import GeneralizedLinear
from hdinfer.models.k_sample import KSampleMean
from hdinfer.models.linear import MultivariateLinear
from hdinfer.models.one_sample import OneSampleMean
from hdinfer.models.random_effects import MultivariateRandomEffects
from hdinfer.models.ranking import VariableRanking
from hdinfer.models.two_sample import TwoSampleMean
from hdinfer.models.varying_coefficient import GeneralizedVaryingCoefficient

__version__ = "0.1.0"

__all__ = [
    "GeneralizedLinear",
    "GeneralizedVaryingCoefficient",
    "KSampleMean",
    "MultivariateAdditive",
    "MultivariateLinear",
    "MultivariateRandomEffects",
    "OneSampleMean",
    "TwoSampleMean",
    "VariableRanking",
    "datasets",
    "genotypes",
    "layer",
    "simulate",
]
