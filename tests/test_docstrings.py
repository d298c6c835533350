"""Every public parameter and return value is documented, and the main methods have an example that runs."""

import doctest
import importlib
import inspect
import pkgutil
import re

import pytest
from examples import ROOT

import hdinfer as hd
from hdinfer import sklearn
from hdinfer.results.regression.base import RegressionResults
from hdinfer.results.saving.savable import Savable
from hdinfer.results.selection import SelectionResults

MAIN_METHODS = {"from_formula", "fit", "fit_regularized", "summary", "predict", "conf_int", "tidy", "term_tests"}
MAIN_METHODS |= {"multisplit", "stability", "conf_band", "compare", "variable_tests", "power", "pvalues"}
MODELS = [getattr(hd, name) for name in hd.__all__ if name[0].isupper()]
RESULTS = [pkgutil.resolve_name(name) for name in re.findall(r"::: (\S+Results)", (ROOT / "docs/api.md").read_text())]
#: The part of SelectionResults that has statsmodels' members, and no other child; and what gives every result `save`.
PARTS = RegressionResults, Savable
ESTIMATORS = [getattr(sklearn, name) for name in sklearn.__all__]
CALLABLES = {
    **{
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (hd.datasets, hd.simulate)
        for name in module.__all__
    },
    "genotypes": hd.genotypes,
    "layer": hd.layer,
    "load": hd.load,
    **{model.__name__: model for model in MODELS + ESTIMATORS},
    **{
        f"{owner.__name__}.{name}": member
        for owner in MODELS + RESULTS
        for name, member in inspect.getmembers(
            owner, lambda member: inspect.isfunction(member) or inspect.ismethod(member)
        )
        if not name.startswith("_")
    },
}


def section(member, *titles):
    return "".join(
        re.findall(rf"^(?:{'|'.join(titles)}):\n((?:    .*\n)+)", inspect.getdoc(member) + "\n", re.MULTILINE)
    )


@pytest.mark.parametrize("name", CALLABLES)
def test_parameters_returns_and_examples_are_documented(name):
    member = CALLABLES[name]
    documented = re.findall(r"^    (\w+):", section(member, "Args", "Attributes"), re.MULTILINE)
    assert sorted(documented) == sorted(set(inspect.signature(member).parameters) - {"self"})
    assert inspect.isclass(member) or section(member, "Returns")
    if member in MODELS + ESTIMATORS or name.rpartition(".")[2] in MAIN_METHODS:
        assert ">>>" in section(member, "Examples")


@pytest.mark.parametrize("owner", MODELS + RESULTS, ids=lambda owner: owner.__name__)
def test_attributes_are_documented(owner):
    attributes = inspect.getmembers(owner, lambda member: hasattr(member, "__get__") and not callable(member))
    assert [name for name, member in attributes if not name.startswith("_") and not member.__doc__] == []


@pytest.mark.parametrize("owner", RESULTS, ids=lambda owner: owner.__name__)
def test_results_have_at_most_one_parent(owner):
    own = [base for base in owner.__mro__ if base.__module__.startswith("hdinfer") and base not in PARTS]
    assert len(own) <= 2
    assert RegressionResults.__subclasses__() == [SelectionResults]


def test_the_examples_run():
    modules = [importlib.import_module(module.name) for module in pkgutil.walk_packages(hd.__path__, "hdinfer.")]
    failed, attempted = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert attempted > 50
    assert not failed
