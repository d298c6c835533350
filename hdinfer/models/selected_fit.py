"""The refit on the selected terms, labelled: coefficients, tests and predictions."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import check_fraction, check_limit, counted, listing, nearest, warn
from hdinfer._typing import Array, Data
from hdinfer.design.sample import Sample
from hdinfer.design.splines import Basis
from hdinfer.inference.refit import Refit
from hdinfer.models.prediction import PredictionResults, by_response
from hdinfer.models.selection_model import Search, SelectionModel

_MAX_COVARIANCE_SIDE = 5000


class RefitResults:
    """Values are Series for one response, and terms x responses tables for several."""

    # A user may edit the tables that are cached here, so nothing is computed from them.

    def __init__(self, model: SelectionModel, search: Search) -> None:
        #: The model that was fitted.
        self.model = model
        self._search, self._design = search, model._design
        self._terms = search.path.selected
        self._rows = np.arange(model.nobs) if search.halves is None else search.halves[1]
        # Read now, so that the results neither need nor notice the user's matrix later.
        self._chosen = [values[self._rows] for values in self._design.sample.candidates.values(self._terms)]
        self._coded = [*self._design.kept, *map(self._design.coded, self._terms)]
        self._notes: list[str] = []
        for coded, values in zip(self._coded, [*self._sample.kept, *self._chosen], strict=True):
            if self._sample.intercept and coded.lacks_reference(values):
                self._caution(
                    f"The reference level of {coded.name!r} has no rows in the refit, so the factor's coefficients "
                    "are relative to its last level that does. Merge or remove rare levels."
                )

    @cached_property
    def params(self) -> pd.Series | pd.DataFrame:
        """The coefficients, in the user's units."""
        return self._per_coefficient(self._refit.params.value)

    @cached_property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `params`."""
        return self._per_coefficient(self._refit.params.se)

    @cached_property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """`params` divided by `bse`."""
        return self._per_coefficient(self._statistics)

    @cached_property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided p-values. Unless the fit used `inference="split"`, they ignore the selection."""
        return self._per_coefficient(self._refit.pvalues(self._statistics))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for `params`, under the column labels `lower` and `upper`."""
        limits = {side: self._per_coefficient(values) for side, values in self._limits(alpha).items()}
        return pd.concat(limits, axis=1)

    def cov_params(self, response: str | None = None) -> pd.DataFrame:
        """The covariance of `params`: for one response, or over all (response, term) pairs."""
        refit, names = self._refit, self._design.response_names
        unscaled = refit.to_user @ refit.unscaled @ refit.to_user.T
        if response is not None or len(names) == 1:
            scale = refit.response_scale[0 if response is None else self._response_position(response)]
            return pd.DataFrame(scale * unscaled, index=self._labels.copy(), columns=self._labels.copy())
        side = len(names) * len(unscaled)
        check_limit("The joint covariance", side, _MAX_COVARIANCE_SIDE, "coefficients", "Pass response= for one block.")
        residuals = self._residuals().to_numpy()
        pairs = pd.MultiIndex.from_product([names, self._labels], names=["response", "term"])
        return pd.DataFrame(np.kron(residuals.T @ residuals / self.df_resid, unscaled), index=pairs, columns=pairs)

    def term_tests(self) -> pd.DataFrame:
        """Test each kept and selected term for any effect, jointly over responses and its columns."""
        return self._term_tests.copy()

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One long table, with a row per response and coefficient."""
        params, names = self._refit.params, self._design.response_names
        tables = {"estimate": params.value, "se": params.se, "statistic": self._statistics}
        tables |= {"pvalue": self._refit.pvalues(self._statistics)} | self._limits(alpha)
        keys = {"response": np.repeat(names, len(self._labels)), "term": np.tile(self._labels, len(names))}
        return pd.DataFrame(keys | {name: table.flatten(order="F") for name, table in tables.items()})

    @property
    def llf(self) -> float:
        """The log-likelihood of the refit; for several responses, the sum of theirs."""
        return self._refit.llf

    @cached_property
    def scale(self) -> float | pd.Series:
        """The residual variance or dispersion, per response if there are several."""
        scale = self._refit.scale
        return (
            float(scale[0])
            if len(scale) == 1
            else pd.Series(scale, self._design.response_names, name="scale", copy=True)
        )

    @property
    def nobs(self) -> int:
        """The number of rows in the refit: under `inference="split"`, the held-out half."""
        return len(self._rows)

    @property
    def df_model(self) -> int:
        """The number of coefficients per response, not counting a constant."""
        return self._refit.layout.n_columns - self._design.sample.intercept

    @property
    def df_resid(self) -> int:
        """Rows less coefficients."""
        return self._refit.df_resid

    @property
    def converged(self) -> bool:
        """False if the likelihood has no maximum, as under separation, or it was not reached."""
        return self._refit.converged

    @cached_property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted means of the rows in the refit."""
        return self.predict()

    @cached_property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The responses less `fittedvalues`."""
        return self._residuals()

    def predict(
        self, exog: Data = None, *, index: Data = None, offset: Data = None, exposure: Data = None
    ) -> pd.Series | pd.DataFrame:
        """The expected responses of new rows, or of the fitted ones.

        Columns are matched by name, and only the selected and kept ones are needed. `index`, `offset` and
        `exposure` default to the columns that the model took them from; given as labelled values, they are
        matched to the new rows by label.
        """
        return self.get_prediction(exog, index=index, offset=offset, exposure=exposure).predicted_mean

    def get_prediction(
        self, exog: Data = None, *, index: Data = None, offset: Data = None, exposure: Data = None
    ) -> PredictionResults:
        """As `predict`, with standard errors and intervals from `.summary_frame()`."""
        layout, side = self._refit.layout, {"index": index, "offset": offset, "exposure": exposure}
        if exog is None:
            if any(value is not None for value in side.values()):
                raise ValueError("index=, offset= and exposure= describe new rows, so pass those rows too.")
            functions, vectors, labels = layout.basis, self._sample.side, self._design.row_labels[self._rows]
        else:
            new = self._design.new_rows(exog, self._terms, side)
            vectors, labels = new.side, new.row_labels
            curves = zip(self._coded, layout.effects, new.terms, strict=True)
            self._warn_if_outside(
                [(coded.name, effect.curve, values) for coded, effect, values in curves]
                + [(self._index_name, layout.baseline, vectors.get("index"))]
            )
            functions, unknown = layout.rows(len(labels), new.terms, vectors.get("index"))
            if unknown.any():
                functions[unknown] = np.nan
                warn(
                    f"{counted(int(unknown.sum()), 'prediction')} set to NaN: the refit left out "
                    f"{listing(self._all_labels[~layout.used])}, so it cannot describe a level that it did not see."
                )
        return PredictionResults(self._refit, functions, vectors, labels, self._design.response_names)

    @cached_property
    def _sample(self) -> Sample:
        return self._design.sample.subset(self._rows, with_candidates=False)

    @cached_property
    def _refit(self) -> Refit:
        return self.model._refit(self._sample, self._chosen, self._search.settings)

    @cached_property
    def _term_tests(self) -> pd.DataFrame:
        return self._tests(range(len(self._coded)))

    @cached_property
    def _all_labels(self) -> Array:
        return np.array(self._refit.layout.labels([(coded.name, coded.labels) for coded in self._coded]), dtype=object)

    @cached_property
    def _labels(self) -> pd.Index:
        return pd.Index(self._all_labels[self._refit.layout.used], name="term", dtype=str)

    @property
    def _statistics(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._refit.params.value / self._refit.params.se

    def _limits(self, alpha: float) -> dict[str, Array]:
        params = self._refit.params
        margin = self._refit.critical_value(check_fraction("alpha", alpha)) * params.se
        return {"lower": params.value - margin, "upper": params.value + margin}

    def _residuals(self) -> pd.Series | pd.DataFrame:
        fitted = self.predict()
        return by_response(self._sample.endog, fitted.index, self._design.response_names) - fitted

    @property
    def _index_name(self) -> str:
        return self._design.side_names.get("index") or "index"

    def _caution(self, message: str, category: type[Warning] = UserWarning) -> None:
        """Warn now, and repeat it in the summary."""
        self._notes.append(message)
        warn(message, category)

    def _per_coefficient(self, values: Array) -> pd.Series | pd.DataFrame:
        return by_response(values, self._labels, self._design.response_names)

    def _per_term(self, columns: Mapping[str, Any], terms: Iterable[int]) -> pd.DataFrame:
        return pd.DataFrame(columns, index=pd.Index([self._coded[term].name for term in terms], name="term", dtype=str))

    def _tests(self, terms: Iterable[int], *, shape_only: bool = False) -> pd.DataFrame:
        terms = list(terms)
        tests = np.array([self._refit.test(term, shape_only=shape_only) for term in terms]).reshape(-1, 3)
        return self._per_term({"statistic": tests[:, 0], "df": tests[:, 1].astype(int), "pvalue": tests[:, 2]}, terms)

    def _response_position(self, response: str) -> int:
        names = self._design.response_names
        if str(response) not in names:
            raise ValueError(f"Unknown response {response!r}. {nearest(response, names)}")
        return names.index(str(response))

    @staticmethod
    def _warn_if_outside(variables: list[tuple[str, Basis | None, Array | None]]) -> None:
        outside = [
            name
            for name, basis, values in variables
            if basis is not None and values is not None and ((values < basis.low) | (values > basis.high)).any()
        ]
        if outside:
            warn(
                f"Some values of {listing(outside)} lie outside the fitted range. "
                "Curves are extrapolated by holding them at their end values."
            )
