"""What `MultivariateLinear.fit` returns."""

from hdinfer._typing import Summary
from hdinfer.report.summary import MAX_RESPONSES
from hdinfer.results.selection import SelectionResults
from hdinfer.results.selection_summary import coefficient_table, summarise, term_table


class LinearResults(SelectionResults):
    """The result of `MultivariateLinear.fit`."""

    _kind = "linear"

    def _summary(self, alpha: float) -> Summary:
        fit = self._fit
        if len(fit.responses) == 1:
            return summarise(fit, alpha, coefficient_table(fit, alpha), "tidy()", {}, [])
        table = term_table(fit)
        if len(fit.responses) <= MAX_RESPONSES:
            table = table.join(fit.per_coefficient(fit.refit.params.value).add_prefix("coef "))
        return summarise(fit, alpha, table, "term_tests()", {}, [])
