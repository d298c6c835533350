"""GeneralizedVaryingCoefficient: effects that change with an index such as age."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from hdinfer._messages import check_count, suggests_options
from hdinfer._typing import Array, Data
from hdinfer.design.effects import Layout, varying_layout
from hdinfer.design.inputs import read_arrays
from hdinfer.design.sample import Sample
from hdinfer.inference.glm import Glm
from hdinfer.inference.smoothness import varying_df
from hdinfer.models.curves import CurveResults
from hdinfer.models.glm_model import GlmModel, GlmResults
from hdinfer.report.summary import format_pvalue
from hdinfer.selection.path import Settings

#: Enough to screen, though not to draw a band.
_SCREENING_DF = 5


class VaryingCoefficientResults(CurveResults, GlmResults):
    """The result of `GeneralizedVaryingCoefficient.fit`. Curves are on the scale of the link."""

    def constancy_tests(self) -> pd.DataFrame:
        """Test each term with a varying coefficient for being constant over the index."""
        effects = self._refit.layout.effects
        return self._tests((term for term, effect in enumerate(effects) if effect.varying is not None), shape_only=True)

    def _tables(self, alpha: float) -> list[tuple[pd.DataFrame, str]]:
        is_f = np.isfinite(self._refit.df_inference) and self._search.settings.cov_type == "nonrobust"
        table = self._term_table("F" if is_f else "chi2")
        table["P(constant)"] = self.constancy_tests()["pvalue"].reindex(table.index).map(format_pvalue)
        averages = {}
        for name, (number, column) in self._curves.items():
            functions = self._refit.curve_functions(number, self._sample.side["index"], column)
            averages[name] = self._refit.estimate(functions.mean(axis=0, keepdims=True)).value.item()
        table.insert(0, "mean coef", pd.Series(averages, dtype=float))
        return [(table, "term_tests()")]

    def _model_facts(self) -> dict[str, Any]:
        baseline = self._refit.layout.baseline
        assert baseline is not None
        return super()._model_facts() | {"Index": self._index_name, "Spline columns": baseline.df}


@suggests_options
class GeneralizedVaryingCoefficient(GlmModel[VaryingCoefficientResults]):
    """Find the covariates whose coefficients are smooth functions of an index. Methods: "joint", "nis", "ccsis".

    The other arguments are those of `GeneralizedLinear`.

    Args:
        index: The variable that coefficients change with: its values, or a column's name.
        const: As `keep`, for columns whose coefficient does not change.
        df: B-spline columns per coefficient. "auto" screens with 5, and lets the refit choose its own number.

    Examples:
        >>> import hdinfer as hd
        >>> sim = hd.simulate.varying_coefficient(p=200)
        >>> model = hd.GeneralizedVaryingCoefficient.from_formula("y ~ x*", sim.data, index="u")
        >>> sorted(model.fit().selected)
        ['x1', 'x2', 'x3', 'x4']
    """

    _methods = ("joint", "nis", "ccsis")
    _screeners = ("nis", "ccsis")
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
        missing: str = "drop",
        exog_names: Sequence[str] | None = None,
    ) -> None:
        side = {"index": index, "offset": offset, "exposure": exposure, "weights": weights}
        self._load(read_arrays(endog, exog, keep, const, exog_names, side), missing, family=family, df=df)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        index: Data = None,
        family: Any = "gaussian",
        df: int | str = "auto",
        offset: Data = None,
        exposure: Data = None,
        weights: Data = None,
        subset: Data = None,
        missing: str = "drop",
    ) -> Self:
        """Build the model from a formula such as `"Class ~ const(male) + ."`, with `index="age"`."""
        side = {"index": index, "offset": offset, "exposure": exposure, "weights": weights}
        return cls._from_formula(formula, data, subset, missing, side, family=family, df=df)

    def _configure(self, family: Any = "gaussian", df: int | str = "auto") -> None:
        index = self._design.sample.side.get("index")
        if index is None:
            raise ValueError(
                "index= must give the variable that coefficients change with. Without one, use GeneralizedLinear."
            )
        if np.ptp(index) == 0:
            raise ValueError(
                f"The index {self._design.side_names['index'] or 'array'!r} is constant. Use GeneralizedLinear."
            )
        self._chooses_df = df == "auto"
        wanted = _SCREENING_DF if self._chooses_df else check_count("df (unless 'auto')", df)
        self._width = min(wanted, len(np.unique(index)))
        super()._configure(family)

    def _layout(self, sample: Sample, chosen: Sequence[Array]) -> Layout:
        return varying_layout(sample, chosen, self._width)

    def _refit(self, sample: Sample, chosen: Sequence[Array], settings: Settings, *, for_tests: bool = False) -> Glm:
        screening = super()._refit(sample, chosen, settings)
        if for_tests or not self._chooses_df:
            return screening
        df = varying_df(sample, chosen, screening.family, self._width, settings.quasi)
        return self._glm(sample, varying_layout(sample, chosen, df), settings, tested_df=self._width)
