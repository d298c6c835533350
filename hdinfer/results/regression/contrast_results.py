"""The `ContrastResults` of statsmodels, which also say what their p-values mean."""

import textwrap
from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from hdinfer._messages import check_fraction
from hdinfer._typing import Array
from hdinfer.inference.constraints import Contrasts, JointTest

_WIDTH = 78


class _Noted(ContrastResults):
    def __init__(self, pvalue_kind: str, notes: list[str], **fields: Any) -> None:
        super().__init__(**fields)
        #: As in `tidy()`.
        self.pvalue_kind = pvalue_kind
        self._note = "\n".join(textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in notes)

    def __repr__(self) -> str:
        return str(self)


class SingleTests(_Noted):
    """What `t_test` returns. In a mixed model, `df_denom` has a value for each constraint."""

    def __init__(self, contrasts: Contrasts, df_resid: float, pvalue_kind: str, notes: list[str]) -> None:
        self._contrasts, df = contrasts, contrasts.df
        # Statsmodels gives one constraint's as 1 x 1 matrices, and programs index them so.
        shape = (1, 1) if len(df) == 1 else df.shape
        statistic, sd = contrasts.statistic.reshape(shape).copy(), contrasts.se.reshape(shape).copy()
        fields: dict[str, Any] = {"t": statistic, "df_denom": float(df[0]) if (df == df[0]).all() else df.copy()}
        if np.isinf(df).all():
            fields = {"statistic": statistic, "distribution": "norm", "df_denom": df_resid}
        super().__init__(pvalue_kind, notes, effect=contrasts.effect.copy(), sd=sd, **fields)
        self.pvalue = np.squeeze(contrasts.pvalue)

    def conf_int(self, alpha: float = 0.05) -> Array:
        return self._contrasts.limits(check_fraction("alpha", alpha))

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> Any:
        default = f"Test for Constraints (pvalue_kind: {self.pvalue_kind})"
        return super().summary(xname, alpha, default if title is None else title)

    def __str__(self) -> str:
        return f"{self.summary()}\n{self._note}"


class WaldTest(_Noted):
    """What `wald_test` and `f_test` return. A `pvalue` replaces that of the statistic."""

    def __init__(
        self, test: JointTest, pvalue: float | None, is_scalar: bool, pvalue_kind: str, notes: list[str]
    ) -> None:
        statistic = test.statistic if is_scalar else np.array([[test.statistic]])
        fields: dict[str, Any] = {"F": statistic / test.rank, "df_num": test.rank, "df_denom": test.df}
        if np.isinf(test.df):
            fields = {"statistic": statistic, "distribution": "chi2", "df_denom": test.rank, "dist_args": (test.rank,)}
        super().__init__(pvalue_kind, notes, **fields)
        if pvalue is not None:
            self.pvalue = np.float64(pvalue)

    def summary(self, xname: Any = None, alpha: float = 0.05, title: str | None = None) -> str:
        return f"{super().summary(xname, alpha, title)}\n{self._note}"
