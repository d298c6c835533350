"""GeneralizedVaryingCoefficient: effects that change with an index such as age."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from hdinfer._messages import check_count, suggests_options
from hdinfer._typing import Data
from hdinfer.design.term_bases import VaryingBasis
from hdinfer.families import takes_times
from hdinfer.inputs.readers import read_arrays
from hdinfer.inputs.related import Related
from hdinfer.models.glm_model import GlmModel
from hdinfer.results.varying_coefficient import VaryingCoefficientResults

#: Enough to screen, though not to draw a band.
_SCREENING_DF = 5


@suggests_options
class GeneralizedVaryingCoefficient(GlmModel[VaryingCoefficientResults]):
    """Find the covariates whose coefficients are smooth functions of an index.

    Methods: "joint"; "nis" and "ccsis"; and their iterated forms "inis" and "iccsis".

    Args:
        endog: The response. For Cox's model, the columns (time, event) or (start, stop, event).
        exog: The candidates: an array, DataFrame, memory map, sparse matrix or Dask array.
        keep: Columns that are always in the model: their values, or names of columns of `exog`.
        index: The variable that coefficients change with: its values, or a column's name.
        const: As `keep`, for columns whose coefficient does not change.
        df: B-spline columns per coefficient. "auto" screens with 5, and refits each with a penalty of its own.
        family: "gaussian", "binomial", "poisson", "gamma" (log link), "negative_binomial" (alpha is
            estimated), or one of these as a statsmodels family with any of its links; "multinomial"; or "cox",
            which `Surv()` in a formula implies.
        offset: Added to the linear predictor. This and the next two take values or a column's name.
        exposure: Its logarithm is added to the linear predictor.
        weights: Precision weights, as statsmodels' `var_weights`; for a proportion, the number of trials.
            For sampling weights, fit with a sandwich `cov_type`.
        strata: For Cox's model, labels that each get their own baseline hazard: values, or names of columns.
        ties: For Cox's model, "efron" (the default) or "breslow".
        cluster: A label per row, or names of columns that hold them. The rows of one, such as a subject, may covary
            along the index.
        kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
        blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
        missing: "drop", "impute" or "raise".
        exog_names: Names for the columns of `exog`; by default x1, x2, and so on.

    Examples:
        >>> import hdinfer as hd
        >>> sim = hd.simulate.varying_coefficient(p=200)
        >>> model = hd.GeneralizedVaryingCoefficient.from_formula("y ~ x*", sim.data, index="u")
        >>> sorted(model.fit().selected)
        ['x1', 'x2', 'x3', 'x4']
    """

    _methods = ("joint", "nis", "ccsis", "inis", "iccsis")
    _screeners = ("nis", "ccsis", "inis", "iccsis")
    _results = VaryingCoefficientResults

    def __init__(
        self,
        endog: Data,
        exog: Data,
        *,
        index: Data,
        keep: Data = None,
        const: Data = None,
        family: Any = "gaussian",
        df: int | str = "auto",
        offset: Data = None,
        exposure: Data = None,
        weights: Data = None,
        strata: Data = None,
        ties: str | None = None,
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
        exog_names: Sequence[str] | None = None,
    ) -> None:
        related = Related(cluster, kinship, blocks)
        side = {"index": index, "offset": offset, "exposure": exposure, "weights": weights, "strata": strata}
        inputs = read_arrays(endog, exog, keep, const, exog_names, side, related, timed=takes_times(family))
        self._load(inputs, missing, family=family, ties=ties, df=df)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        candidates: Data = None,
        index: Data = None,
        family: Any = "gaussian",
        df: int | str = "auto",
        offset: Data = None,
        exposure: Data = None,
        weights: Data = None,
        strata: Data = None,
        ties: str | None = None,
        subset: Data = None,
        cluster: Data = None,
        kinship: Data = None,
        blocks: Data = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula such as `"Class ~ const(male) + ."`, with `index="age"`.

        Args:
            formula: Patsy's language, plus `.`, `prefix*`, `matches()`, `keep()`, `const()`, `s()`, `(1|g)`,
                `Surv()` and `strata()`.
            data: A pandas, polars or Arrow table, a dict of columns, or an AnnData.
            candidates: A wide matrix of any kind for `.` and patterns to range over. Its rows are matched to those of
                `data` by their IDs, if both have some: an index, a .fam or a column such as `id`.
            index: The variable that coefficients change with: its values, or a column's name.
            family: The kind of response, as in the constructor.
            df: Spline columns per term, as in the constructor.
            offset: Added to the linear predictor: values, or a column's name.
            exposure: Its logarithm is added to the linear predictor.
            weights: Precision weights; for a proportion, the number of trials; or sampling weights, under a sandwich.
            strata: For Cox's model, labels that each get their own baseline hazard: values, or names of columns.
            ties: For Cox's model, "efron" (the default) or "breslow".
            subset: A mask over the rows, or the labels of the rows to use.
            cluster: A label per row, or names of columns that hold them, as in the constructor.
            kinship: The rows' covariance matrix, matched by label if it has labels; or "auto", from the candidates.
            blocks: A label per candidate, such as its chromosome. "auto" then leaves a candidate's own block out.
            missing: "drop", "impute" or "raise".

        Returns:
            The model, ready to fit.

        Examples:
            >>> import hdinfer as hd
            >>> csf = hd.datasets.load_alzheimer_csf()
            >>> hd.GeneralizedVaryingCoefficient.from_formula("tau ~ const(male) + .", csf, index="age")
            <GeneralizedVaryingCoefficient: 333 rows, 128 candidates>
        """
        side = {"index": index, "offset": offset, "exposure": exposure, "weights": weights, "strata": strata}
        related, options = Related(cluster, kinship, blocks), {"family": family, "ties": ties, "df": df}
        return cls._from_formula(formula, data, candidates, subset, missing, side, related, **options)

    def _configure(self, family: Any = "gaussian", ties: str | None = None, df: int | str = "auto") -> None:
        index = self._dataset.sample.side.get("index")
        if index is None:
            raise ValueError(
                "index= must give the variable that coefficients change with. Without one, use GeneralizedLinear."
            )
        if np.ptp(index) == 0:
            raise ValueError(
                f"The index {self._dataset.side_names['index'] or 'array'!r} is constant. Use GeneralizedLinear."
            )
        wanted = _SCREENING_DF if df == "auto" else check_count("df (unless 'auto')", df)
        self._basis = VaryingBasis(min(wanted, len(np.unique(index))), is_penalized=df == "auto")
        super()._configure(family, ties)
