"""The options that the five selection models share, and those of the three for several responses."""

from typing import Any, ClassVar, TypeVar

from hdinfer._messages import check_choice, check_fraction, check_nonnegative, check_optional_count
from hdinfer._typing import Seed
from hdinfer.models.base import Model
from hdinfer.problem import Problem
from hdinfer.results.selected_fit import SelectedFit
from hdinfer.results.selection import SelectionResults
from hdinfer.results.selective_fit import of_findings
from hdinfer.selection.path import Settings
from hdinfer.selection.search import search

Results = TypeVar("Results", bound=SelectionResults)


class SelectionModel(Model):
    _methods: ClassVar[tuple[str, ...]]
    #: Methods that keep a fixed number of terms unless a criterion is asked for.
    _screeners: ClassVar[tuple[str, ...]]
    _criteria: ClassVar[tuple[str, ...]]

    def _fitted(
        self,
        results: type[Results],
        problem: Problem,
        settings: Settings,
        inference: str,
        rng: Seed,
        progress: bool | str,
    ) -> Results:
        fit = SelectedFit(type(self).__name__, self._dataset, search(problem, settings, inference, rng, progress))
        if inference == "selective":
            fit.findings.posterior(progress=progress)
            fit = of_findings(fit)
        return results(self, fit)

    def _settings(
        self, method: str, criterion: str | None, size: int | None, max_size: int | None, **options: Any
    ) -> Settings:
        check_choice("method", method, self._methods)
        if criterion is not None:
            check_choice("criterion", criterion, self._criteria)
        elif method not in self._screeners:
            criterion = self._criteria[0]
        return sized_settings(method, criterion, size, max_size, **options)


def sized_settings(
    method: str, criterion: str | None, size: int | None, max_size: int | None, **options: Any
) -> Settings:
    """For a method and a criterion that have been checked. A `size` takes the criterion's place."""
    size, max_size = check_optional_count("size", size, 0), check_optional_count("max_size", max_size, 0)
    if size is not None and max_size is not None and size > max_size:
        raise ValueError(f"size={size} exceeds max_size={max_size}. Give only one of them.")
    return Settings(method, None if size is not None else criterion, size, max_size, **options)


class LeastSquaresModel(SelectionModel):
    #: As in `Settings`.
    _by_wilks: ClassVar[bool] = False

    def _configure(self) -> None:
        self._dataset.responses.require(["numbers"])
        if "strata" in self._dataset.sample.side:
            raise ValueError("strata() applies only to a censored time, Surv(time, event). Use keep() to adjust.")

    def _stepwise_settings(
        self, method: str, criterion: str | None, *sizes: Any, alpha: float, n_resamples: int | None, **rest: float
    ) -> Settings:
        if method == "adaptive" and criterion is None:
            criterion = "bonferroni" if n_resamples is None else "permutation"
        elif method != "adaptive" and criterion == "bonferroni":
            raise ValueError(f"criterion='bonferroni' needs method='adaptive'. Stop {method!r} by 'permutation'.")
        options: dict[str, Any] = {name: check_nonnegative(name, value) for name, value in rest.items()}
        options["alpha"] = check_fraction("alpha", alpha)
        options["n_resamples"] = check_optional_count("n_resamples", n_resamples)
        return self._settings(method, criterion, *sizes, by_wilks=self._by_wilks, **options)
