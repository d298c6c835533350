"""What `fit_cv` returns."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import counted, listing
from hdinfer._typing import Array, Data, Summary
from hdinfer.inputs.new_rows.matrices import with_candidates
from hdinfer.report.summary import MAX_RESPONSES, Section, build_summary
from hdinfer.report.validation_plots import plot_cv
from hdinfer.results.notes import interaction_notes, response_facts
from hdinfer.results.penalized_fit import PenalizedFit
from hdinfer.results.regression.variants import scored_response, scoring_table
from hdinfer.results.saving.fits import StoredPenalizedFit, penalized_record
from hdinfer.results.saving.savable import Contents, Savable
from hdinfer.selection.lasso.penalty import Penalty
from hdinfer.storage.values import Record


class CrossValidatedResults(Savable):
    """The result of `fit_cv`: penalised coefficients for prediction, with no p-values."""

    _kind = "cross_validated"

    def __init__(self, model: Any, fit: PenalizedFit, penalty: str, rule: str, folds: Array) -> None:
        #: The model that was fitted.
        self.model = model
        self._fit, self._validation, self._name, self._rule, self._folds = fit, fit.validation, penalty, rule, folds
        self._curve = fit.validation.curves[fit.validation.curve]

    @property
    def selected(self) -> list[str]:
        """The candidates with a coefficient other than zero, in the order of the data. A ridge keeps them all."""
        return [self._fit.dataset.names[term] for term in self._fit.terms]

    @cached_property
    def params(self) -> pd.Series | pd.DataFrame:
        """The penalised coefficients of the intercept, the kept and the selected terms, in the user's units."""
        return self._fit.params()

    @cached_property
    def path(self) -> pd.DataFrame:
        """A row per penalty tried: `l1_ratio`, `lambda`, the fit's `size`, `cv_error`, its `se`, and `chosen`.

        MRCE and PWL add the `precision_penalty`. If no candidates are best, their row has an infinite `lambda`.
        """
        return self._path.copy()

    @cached_property
    def cv_error(self) -> pd.DataFrame:
        """The held-out `error` and its standard error `se`, for the "chosen" fit and for that with "no candidates".

        It is the deviance per row; for several responses, the mean squared error of the standardised ones.
        """
        return self._errors.copy()

    @property
    def l1_ratio(self) -> float:
        """The chosen share of the lasso in the penalty: 0 for a ridge, and 1 for a penalty that is not a mixture."""
        return self._ratio(self._curve.penalty)

    @cached_property
    def folds(self) -> pd.Series:
        """The fold of each row."""
        return pd.Series(self._folds, self._fit.dataset.row_labels.copy(), name="fold", copy=True)

    @cached_property
    def precision(self) -> pd.DataFrame:
        """After `penalty="mrce"` or "pwl", the sparse inverse of the errors' covariance, in the responses' units."""
        if (precision := self._validation.solution.precision) is None:
            raise AttributeError('Only fit_cv(penalty="mrce") and "pwl" estimate the precision of the errors.')
        spread, names = np.diag(self._fit.family.to_reported), pd.Index(self._fit.responses, name="response")
        return pd.DataFrame(precision / np.outer(spread, spread), names, names)

    @cached_property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted means. They flatter the fit; `cv_error` does not."""
        return self.predict()

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self.model.nobs

    def predict(
        self, exog: Data = None, *, candidates: Data = None, offset: Data = None, exposure: Data = None
    ) -> pd.Series | pd.DataFrame:
        """The expected responses of new rows, or of the fitted ones.

        Args:
            exog: The new rows; by default the fitted ones. Columns are matched by name, and only the selected and
                kept ones are needed.
            candidates: The new rows' wide matrix, if the model was given one.
            offset: The new rows' offset, as values or a column's name; by default the column that the model used.
            exposure: The new rows' exposure, likewise.

        Returns:
            A value per row, and per response if there are several. For classes, a column of probabilities for each;
            for a censored time, the hazard ratio to a row with each term at its mean.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=20, n_responses=2, n_active=2)
            >>> best = hd.MultivariateLinear(sim.endog, sim.exog).fit_cv(penalty="ridge", folds=3)
            >>> best.predict(sim.exog[:5]).shape
            (5, 2)
        """
        return self._fit.predict(with_candidates(exog, candidates), {"offset": offset, "exposure": exposure})

    def predict_survival(
        self,
        exog: Data = None,
        times: Data = None,
        *,
        candidates: Data = None,
        offset: Data = None,
        strata: Data = None,
    ) -> pd.DataFrame:
        """For a censored time, the probability of having had no event, under the penalised coefficients.

        Args:
            exog: The new rows, as in `predict`; by default the fitted ones.
            times: When; by default at each event.
            candidates: The new rows' wide matrix, if the model was given one.
            offset: The new rows' offset, as in `predict`.
            strata: The new rows' strata, as labels or a column's name; by default the columns that the model used.

        Returns:
            A row per row and a column per time. It is NaN after the last follow-up in the row's stratum.

        Examples:
            >>> import hdinfer as hd
            >>> data = hd.datasets.load_vantveer()
            >>> model = hd.GeneralizedLinear.from_formula("Surv(months, metastasis) ~ gene_AL*", data)
            >>> model.fit_cv(penalty="ridge", folds=3).predict_survival(data[:2], times=[24, 60]).shape
            (2, 2)
        """
        return self._fit.survival(with_candidates(exog, candidates), times, {"offset": offset, "strata": strata})

    def scoring_weights(self, *, response: str | None = None) -> pd.DataFrame:
        """The weight of each allele in a polygenic score, which is the linear predictor less its kept terms.

        Write it with `to_csv(path, sep="\\t", index=False)`, for `plink2 --score path header cols=+scoresums`.

        Args:
            response: Which of several responses to score.

        Returns:
            A row per variant with a weight: its `id`, the counted `allele`, the `weight` of each copy, and what else is
            known of it.
        """
        fit = self._fit
        params = pd.DataFrame(fit.params()).iloc[:, scored_response(fit.responses, response)]
        return scoring_table(fit.dataset, params, list(fit.terms))

    def plot_cv(self, *, ax: Any = None) -> Any:
        """Plot the held-out error along each path, with its standard error and the chosen fit.

        Args:
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure.
        """
        return plot_cv(self._path, self._errors.loc["no candidates", "error"], self._fit.loss_name, ax)

    def summary(self) -> Summary:
        """A one-screen report: the held-out error, and the coefficients that matter most to the predictions.

        Returns:
            A statsmodels `Summary`, with `as_text()`, `as_html()`, `as_latex()` and `as_csv()`.

        Examples:
            >>> import hdinfer as hd
            >>> sim = hd.simulate.multivariate_linear(p=20, n_responses=2, n_active=2)
            >>> best = hd.MultivariateLinear(sim.endog, sim.exog).fit_cv(penalty="ridge", folds=3)
            >>> "findings()" in best.summary().as_text()
            True
        """
        fit, dataset, errors = self._fit, self._fit.dataset, self._errors
        facts = response_facts(dataset) | fit.family.facts()
        facts |= {"Rows": self.nobs, "Candidates": dataset.sample.candidates.n_usable, "Selected": len(fit.terms)}
        facts |= {"Penalty": self._name, "L1 ratio": self.l1_ratio, "Lambda": self._validation.solution.level}
        if (precision := self._curve.penalty.precision) is not None:
            facts["Precision penalty"] = precision
        facts |= {"Folds": len(pd.unique(self._folds)), "Rule": self._rule}
        tables = [
            Section(errors.set_axis([self._fit.loss_name, "std err"], axis=1), "cv_error", "Held-out error"),
            Section(self._largest_coefficients(), "params", "Penalised coefficients, most influential first"),
        ]
        return build_summary(f"{type(self.model).__name__} cross-validation", facts, tables, self._notes(errors))

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        chosen, base = self._errors["error"]
        terms = counted(len(self._fit.terms), "term")
        return f"<{type(self).__name__}: {terms}, held-out error {chosen:.4g} against {base:.4g} without them>"

    def _parts(self, contents: Contents) -> Record:
        return {"fit": penalized_record(self._fit, contents), "path": self._path, "errors": self._errors}

    def _restore(self, parts: Record) -> None:
        self._fit, self._path, self._errors = StoredPenalizedFit(parts["fit"]), parts["path"], parts["errors"]

    @property
    def _divisor(self) -> int:
        """Several responses' errors are averaged. The predictors of several classes share one deviance."""
        return len(self._fit.dataset.outcome_names)

    def _ratio(self, penalty: Penalty) -> float:
        return penalty.entry if self._name == "sparse_group_lasso" else penalty.term + penalty.entry

    @cached_property
    def _path(self) -> pd.DataFrame:
        tables = []
        for number, curve in enumerate(self._validation.curves):
            columns: dict[str, Any] = {"l1_ratio": self._ratio(curve.penalty)}
            if curve.penalty.precision is not None:
                columns["precision_penalty"] = curve.penalty.precision
            columns |= {"lambda": np.array([solution.level for solution in curve.solutions]), "size": curve.sizes}
            columns |= {"cv_error": curve.errors / self._divisor, "se": curve.standard_errors / self._divisor}
            is_chosen = np.arange(len(curve.sizes)) == self._validation.level
            tables.append(pd.DataFrame(columns | {"chosen": is_chosen & (number == self._validation.curve)}))
        return pd.concat(tables, ignore_index=True)

    @cached_property
    def _errors(self) -> pd.DataFrame:
        curve, level = self._curve, self._validation.level
        values = np.array([(curve.errors[level], curve.standard_errors[level]), self._validation.base_error])
        return pd.DataFrame(values / self._divisor, pd.Index(["chosen", "no candidates"], name="fit"), ["error", "se"])

    def _largest_coefficients(self) -> pd.DataFrame:
        table = pd.DataFrame(self._fit.params()).iloc[self._fit.chosen.by_influence()]
        if table.shape[1] == 1:
            return table.set_axis(["coef"], axis=1)
        return table.iloc[:, :MAX_RESPONSES].add_prefix("coef ")

    def _notes(self, errors: pd.DataFrame) -> list[str]:
        dataset, (chosen, base) = self._fit.dataset, errors["error"]
        notes = [
            "The same folds chose the penalty, and the smallest error along a path is a little optimistic.",
            "Penalised coefficients have no p-values, and many selected terms may have no effect. "
            "For those that have one, use fit().findings().",
            *self._fit.cautions,
        ]
        if not chosen < base - errors.loc["chosen", "se"]:
            notes.insert(0, "The candidates do not lower the error by as much as its standard error.")
        if self._validation.level == len(self._curve.errors) - 1:
            notes.append("The best penalty is the smallest that was tried, so a still smaller one may do better.")
        if len(self._fit.responses) > MAX_RESPONSES:
            notes.append(f"Only {MAX_RESPONSES} of {len(self._fit.responses):,} columns are shown; see params.")
        if dataset.kept:
            notes.append(f"Always in the model, and not penalised: {listing(coded.name for coded in dataset.kept)}.")
        notes += self._fit.family.null_fit_notes
        if dataset.clusterings:
            notes.append("Clusters only shape the folds: the fit and its predictions have no random effects.")
        return notes + interaction_notes(dataset, [self.selected]) + dataset.notes
