"""Type aliases shared by all layers."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Anything `numpy.random.default_rng` takes.
Seed: TypeAlias = Any
#: User data before validation: an array, a pandas or polars object, a sparse matrix, a Dask array.
Data: TypeAlias = Any
