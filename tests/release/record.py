"""Describe the public interface and run the programs. As a script, it records both for `test_release.py`.

Record only from a checkout of a release: `PYTHONPATH=<checkout> python tests/release/record.py`.
"""

import contextlib
import inspect
import io
import json
import re
import runpy
from functools import cache
from pathlib import Path

import pandas as pd

import hdinfer as hd

HERE = Path(__file__).parent
INTERFACE = HERE / "interface.json"
PROGRAMS = sorted(HERE.glob("programs/*.py"))

#: Cheap arguments for each method that returns a table.
TABLE_CALLS = {
    "bootstrap_recovery": {"n_resamples": 1},
    "compare": {"n_resamples": 19},
    "conf_band": {"term": "x1"},
    "conf_int": {},
    "constancy_tests": {},
    "linearity_tests": {},
    "multisplit": {"n_splits": 1, "fdr": True},
    "network": {},
    "rank_intervals": {"n_resamples": 2},
    "roc": {"ranking": ["x1", "x2"], "active": ["x1"]},
    "stability": {"n_subsamples": 2},
    "summary_frame": {},
    "term_tests": {},
    "tidy": {},
    "variable_tests": {},
}


def output_of(program):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(program))
    return printed.getvalue()


@cache
def subjects():
    """The public modules and one object of each public class, fitted so that every member has a value."""
    sim = hd.simulate.varying_coefficient(120, 6)
    y, x = sim.endog, sim.exog
    several = pd.DataFrame({f"y{j}": y + j * x["x1"] + x["x6"] ** j for j in range(1, 5)})
    results = [
        hd.MultivariateLinear(several, x, keep="x1").fit(size=1),
        hd.MultivariateRandomEffects(several, x, keep="x1").fit(size=1),
        hd.MultivariateAdditive(several, x, keep="x1", df=3).fit(size=1),
        hd.GeneralizedLinear(y, x, keep="x1").fit_regularized(criterion="hbic"),
        hd.GeneralizedVaryingCoefficient(y, x, index=sim.data["u"], keep="x1", df=4).fit_regularized(criterion="hbic"),
        hd.VariableRanking(y, x).fit(),
        hd.TwoSampleMean(x[:20], x[20:40]).fit(method="precision", bases="ar1", penalty="scad", n_resamples=19),
    ]
    objects = [*(res.model for res in results), *results, results[0].get_prediction(), sim]
    modules = {"hdinfer": hd, "datasets": hd.datasets, "simulate": hd.simulate}
    return modules | {type(value).__name__: value for value in objects}


def public_names(subject):
    return subject.__all__ if inspect.ismodule(subject) else [name for name in dir(subject) if name[0] != "_"]


def describe(subject, name):
    """A callable's `parameters` or an attribute's `type`, and the `columns` of a table that either gives."""
    value = getattr(subject, name)
    if callable(value):
        entry = {"parameters": parameters(value)}
        value = value(**TABLE_CALLS[name]) if name in TABLE_CALLS else None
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
    paths = re.findall(r"::: (\S+Results)\n", manual)
    members = [
        f'    "{label}.{name}": {json.dumps(describe(subject, name))}'
        for label, subject in subjects().items()
        for name in public_names(subject)
    ]
    # A line per member keeps the file easy to read and to compare.
    listed = ",\n".join(f'    "{path}"' for path in paths), ",\n".join(members)
    INTERFACE.write_text(
        '{{\n  "result classes": [\n{}\n  ],\n  "members": {{\n{}\n  }}\n}}\n'.format(*listed), "utf-8"
    )
    for program in PROGRAMS:
        program.with_suffix(".txt").write_text(output_of(program), "utf-8")


if __name__ == "__main__":
    record()
