"""The import paths that a release documented, for classes whose modules have moved since."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

#: Each old module, with its public class and where that is now. A model's own module still offers its results class.
MOVED = {
    "hdinfer.design.genotypes": ("Genotypes", "hdinfer.inputs.genotypes.opening"),
    "hdinfer.models.cross_validated": ("CrossValidatedResults", "hdinfer.results.cross_validated"),
    "hdinfer.models.prediction": ("PredictionResults", "hdinfer.results.prediction"),
    "hdinfer.models.two_sample_results": ("TwoSampleResults", "hdinfer.results.means.two_sample"),
}


def register_moved_modules() -> None:
    """Put a module at each old path. It loads its class when that is first asked for."""
    for path, (name, home) in MOVED.items():
        sys.modules[path] = module = ModuleType(path)
        vars(module).update(__all__=[name], __getattr__=partial(_moved_class, path, name, home))
        package, _, last = path.rpartition(".")
        setattr(import_module(package), last, module)


def _moved_class(path: str, name: str, home: str, wanted: str) -> type:
    if wanted != name:
        raise AttributeError(f"module {path!r} has no attribute {wanted!r}")
    return getattr(import_module(home), name)
