"""Describe the public interface and run the programs. As a script, it records both for `test_release.py`.

Record only from a checkout of a release: `PYTHONPATH=<checkout> python tests/release/record.py`. That writes the folder
named after its version, whose `programs/` should use what the release added.
"""

import contextlib
import importlib
import inspect
import io
import json
import re
import runpy
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import hdinfer as hd

HERE = Path(__file__).resolve().parent
INTERFACES = sorted(HERE.glob("*/interface.json"))
PROGRAMS = sorted(HERE.glob("*/programs/*.py"))

#: Cheap arguments for each method that returns a table.
TABLE_CALLS = {
    "bootstrap_recovery": {"n_resamples": 1},
    "compare": {"n_resamples": 19},
    "conf_band": {"term": "x1"},
    "conf_int": {},
    "constancy_tests": {},
    "debiased": {},
    "finding_terms": {},
    "findings": {},
    "hazard_ratios": {},
    "linearity_tests": {},
    "marginal_tests": {},
    "multisplit": {"n_splits": 1, "fdr": True},
    "network": {},
    "pairwise": {},
    "proportionality_tests": {},
    "rank_intervals": {"n_resamples": 2},
    "roc": {"ranking": ["x1", "x2"], "active": ["x1"]},
    "scan": {},
    "stability": {"n_subsamples": 2},
    "summary_frame": {},
    "term_tests": {},
    "tidy": {},
    "variable_tests": {},
}


def output_of(program):
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        runpy.run_path(str(program))
    return printed.getvalue()


@cache
def subjects():
    """The public modules and objects of each public class, fitted so that every member has a value in some."""
    sim = hd.simulate.varying_coefficient(120, 6)
    y, x, index = sim.endog, sim.exog, sim.data["u"]
    several = pd.DataFrame({f"y{j}": y + j * x["x1"] + x["x6"] ** j for j in range(1, 5)})
    precision = {"method": "precision", "bases": "ar1", "penalty": "scad", "n_resamples": 99}
    results = [
        hd.MultivariateLinear(several, x, keep="x1").fit(size=1),
        hd.MultivariateRandomEffects(several, x, keep="x1").fit(size=1),
        hd.MultivariateAdditive(several, x, keep="x1", df=3).fit(size=1),
        hd.GeneralizedLinear(y, x, keep="x1").fit_regularized(criterion="hbic"),
        hd.GeneralizedVaryingCoefficient(y, x, index=index, keep="x1", df=4).fit_regularized(criterion="hbic"),
        hd.VariableRanking(y, x).fit(),
        hd.TwoSampleMean(x[:20], x[20:40]).fit(**precision),
        hd.OneSampleMean(x[:20]).fit(**precision),
        hd.KSampleMean(x[:30], np.arange(30) % 3).fit(**precision),
    ]
    times = pd.DataFrame({"time": np.exp(-y / 4), "event": np.arange(120) % 4 > 0})
    variants = {
        "cox": [
            hd.GeneralizedLinear(times, x, keep="x1", family="cox").fit(size=1),
            hd.GeneralizedVaryingCoefficient(times, x, index=index, keep="x1", df=4, family="cox").fit(size=1),
        ],
        "related": [hd.VariableRanking(y, x, cluster=np.arange(120) // 3).fit()],
    }
    estimators = importlib.import_module("hdinfer.sklearn")
    objects = [
        *(res.model for res in results),
        *results,
        results[0].get_prediction(),
        hd.MultivariateLinear(several, x).fit_cv(penalty="mrce", folds=2),
        hd.genotypes(pd.DataFrame([[0, 1], [2, 1]], ["a", "b"])),
        estimators.Selector(size=1).fit(x, y),
        estimators.Regressor(penalty="ridge", folds=2).fit(x, y),
        estimators.Classifier(penalty="ridge", folds=2).fit(x, y > 0),
        sim,
    ]
    found = {"hdinfer": hd, "datasets": hd.datasets, "simulate": hd.simulate, "sklearn": estimators}
    found |= {type(value).__name__: value for value in objects}
    return found | {f"{type(res).__name__}[{kind}]": res for kind, own in variants.items() for res in own}


def public_names(subject):
    if inspect.ismodule(subject):
        return subject.__all__
    # What an estimator inherits from scikit-learn changes with that library.
    bases = [base for base in type(subject).__mro__ if base.__module__.startswith("sklearn.")]
    own = {name for base in type(subject).__mro__ if base not in bases for name in vars(base)}
    inherited = {name for base in bases for name in dir(base)} - own
    return [name for name in dir(subject) if name[0] != "_" and name not in inherited and "_request" not in name]


def describe(subject, name):
    """A callable's `parameters` or an attribute's `type`, and the `columns` of a table that either gives."""
    try:
        value = getattr(subject, name)
    except AttributeError:  # It belongs to another kind of fit.
        return {}
    if callable(value):
        entry = {"parameters": parameters(value)}
        try:
            value = value(**TABLE_CALLS[name]) if name in TABLE_CALLS else None
        except AttributeError:
            return entry
    else:
        entry = {"type": type_name(value)}
    if isinstance(value, pd.DataFrame):
        entry["columns"] = value.columns.get_level_values(0).unique().tolist()
    return entry


def parameters(function):
    """The signature without its annotations, such as `endog, exog, *, keep=None`."""
    bare = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))[1:-1]


def type_name(value):
    # NumPy's float and Python's serve a user alike.
    return "float" if isinstance(value, float) else type(value).__name__


def record():
    manual = (Path(hd.__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    # The page renders some classes from private modules. Their public paths are in the record of 0.2.0.
    paths = re.findall(r"::: (hdinfer\.models\.\S+Results)\n", manual)
    members = [
        f'    "{label}.{name}": {json.dumps(entry)}'
        for label, subject in subjects().items()
        for name in public_names(subject)
        if (entry := describe(subject, name))
    ]
    # A line per member keeps the file easy to read and to compare.
    listed = ",\n".join(f'    "{path}"' for path in paths), ",\n".join(members)
    folder = HERE / hd.__version__
    (folder / "interface.json").write_text(
        '{{\n  "result classes": [\n{}\n  ],\n  "members": {{\n{}\n  }}\n}}\n'.format(*listed), "utf-8"
    )
    for program in folder.glob("programs/*.py"):
        program.with_suffix(".txt").write_text(output_of(program), "utf-8")


if __name__ == "__main__":
    record()
