"""One small table that all seven models can be fitted to, so that a test can be run against each."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

import hdinfer as hd


def make_data(n=80, p=12, seed=0):
    """x1 and x2 matter. All covariates are small whole numbers, which every dtype holds exactly."""
    rng = np.random.default_rng(seed)
    x = rng.integers(-9, 10, (n, p)).astype(float)
    group = np.arange(n) % 2
    x[:, 0] += 4 * group
    y = x[:, :2] @ np.array([[0.5, -0.5, 0.3, -0.2, 0.6], [0.4, 0.3, -0.5, 0.6, -0.4]]) + rng.standard_normal((n, 5))
    columns = {f"y{j + 1}": y[:, j] for j in range(5)} | {"u": rng.random(n), "group": group}
    return pd.DataFrame(columns | {f"x{j + 1}": x[:, j] for j in range(p)})


@dataclass(frozen=True)
class Case:
    model: type
    responses: str
    options: dict = field(default_factory=dict)

    @property
    def is_two_sample(self):
        return self.model is hd.TwoSampleMean

    @property
    def response(self):
        return "group" if self.is_two_sample else "y1"

    def from_formula(self, data, terms="x*", **options):
        formula = f"{terms} ~ group" if self.is_two_sample else f"{self.responses} ~ {terms}"
        return self.model.from_formula(formula, data, **self.options, **options)

    def from_matrix(self, data, matrix, **options):
        if self.is_two_sample:
            rows = [np.flatnonzero(data["group"] == level) for level in (0, 1)]
            return self.model(*(matrix.iloc[r] if hasattr(matrix, "iloc") else matrix[r] for r in rows), **options)
        endog = data.filter(regex=r"^y\d") if self.responses == "y*" else data["y1"]
        return self.model(endog, matrix, **{role: data[name] for role, name in self.options.items()}, **options)


CASES = {
    "random_effects": Case(hd.MultivariateRandomEffects, "y*"),
    "linear": Case(hd.MultivariateLinear, "y*"),
    "additive": Case(hd.MultivariateAdditive, "y*"),
    "generalized": Case(hd.GeneralizedLinear, "y1"),
    "varying": Case(hd.GeneralizedVaryingCoefficient, "y1", {"index": "u"}),
    "ranking": Case(hd.VariableRanking, "y1"),
    "two_sample": Case(hd.TwoSampleMean, ""),
}
SELECTION_CASES = {name: case for name, case in CASES.items() if name not in ("ranking", "two_sample")}


def essence(res):
    """The terms found, and the numbers that should not depend on how the data was stored."""
    if hasattr(res, "components"):
        pvalues = res.variable_tests()["pvalue"]
        # A rescaled copy's p-value differs in its last bit, either way round, by the processor and the BLAS.
        tied_for_least = pvalues.index[pvalues <= pvalues.min() * (1 + 1e-9)]
        return [tied_for_least[0]], np.r_[res.pvalue, res.components["statistic"]]
    if hasattr(res, "ranking"):
        return res.top(2), res.scores.dropna().to_numpy()
    return res.selected, np.r_[res.scores.dropna(), res.term_tests()["statistic"]]


def assert_same(first, second, rtol=1e-8, names=True):
    (names1, numbers1), (names2, numbers2) = essence(first), essence(second)
    assert names1 == names2 if names else len(names1) == len(names2)
    assert names1
    np.testing.assert_allclose(numbers1, numbers2, rtol=rtol, atol=rtol)


def assert_rate(events, expected):
    """Fail if so many, or so few, events would happen less than once in a thousand simulations."""
    assert stats.binomtest(int(np.sum(events)), len(events), expected).pvalue > 1e-3, np.mean(events)


def typical_df(*samples):
    """Welch's degrees of freedom at the two groups' mean shares of the variance."""
    sizes = np.array(list(map(len, samples)))
    squares = np.array([len(x) * x.var(0, ddof=1) for x in samples])
    errors = np.mean(squares / squares.sum(axis=0), axis=1) / sizes**2
    return errors.sum() ** 2 / np.sum(errors**2 / (sizes - 1))
