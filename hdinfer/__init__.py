"""Variable selection and inference for data with far more variables than rows.

The public interface is the names below, the results that their methods return, and `hdinfer.sklearn`. Other modules are
private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from hdinfer._released import register_moved_modules
from hdinfer.inputs.matrices import layer
from hdinfer.models.generalized_linear import GeneralizedLinear
from hdinfer.models.linear import MultivariateLinear

if TYPE_CHECKING:
    from hdinfer import datasets, simulate
    from hdinfer.inputs.genotypes.kinship import kinship
    from hdinfer.inputs.genotypes.opening import genotypes
    from hdinfer.loading import load
    from hdinfer.models.additive import MultivariateAdditive
    from hdinfer.models.k_sample import KSampleMean
    from hdinfer.models.one_sample import OneSampleMean
    from hdinfer.models.random_effects import MultivariateRandomEffects
    from hdinfer.models.ranking import VariableRanking
    from hdinfer.models.two_sample import TwoSampleMean
    from hdinfer.models.varying_coefficient import GeneralizedVaryingCoefficient

__version__ = "0.3.0"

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
    "kinship",
    "layer",
    "load",
    "simulate",
]

#: The modules of the names that the two linear models do not need, which are loaded by whoever first asks for them.
_ON_DEMAND = {
    "GeneralizedVaryingCoefficient": "hdinfer.models.varying_coefficient",
    "KSampleMean": "hdinfer.models.k_sample",
    "MultivariateAdditive": "hdinfer.models.additive",
    "MultivariateRandomEffects": "hdinfer.models.random_effects",
    "OneSampleMean": "hdinfer.models.one_sample",
    "TwoSampleMean": "hdinfer.models.two_sample",
    "VariableRanking": "hdinfer.models.ranking",
    "datasets": "hdinfer.datasets",
    "genotypes": "hdinfer.inputs.genotypes.opening",
    "kinship": "hdinfer.inputs.genotypes.kinship",
    "load": "hdinfer.loading",
    "simulate": "hdinfer.simulate",
}

register_moved_modules()

if not TYPE_CHECKING:  # Type checkers would take any misspelt name for valid.

    def __getattr__(name: str) -> object:
        if name not in _ON_DEMAND:
            raise AttributeError(f"module 'hdinfer' has no attribute {name!r}")
        module = import_module(_ON_DEMAND[name])
        return module if module.__name__ == f"hdinfer.{name}" else getattr(module, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
