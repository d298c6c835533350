"""What to write here in place of R's functions and operators."""

import re

_FACTOR = "A factor is written C(x), or C(x, levels=[...]) to set the order of its levels."
_SPLINE = (
    "To adjust for a curve, add s(x) as a term of its own. For a spline that is a candidate or part of another term, "
    "write bs(x, df=4) or cr(x, df=4), or use MultivariateAdditive."
)
_INSTEAD_OF_CALL = {
    "poly": "For a polynomial, write x + I(x**2); for a smooth curve that is selected whole, bs(x, df=4).",
    "offset": "An offset is an argument of the generalized models: from_formula(..., offset='column') or exposure=.",
    **dict.fromkeys(("factor", "as.factor", "ordered", "as.ordered", "as.character"), _FACTOR),
    **dict.fromkeys(("s", "ns", "te", "rcs", "lo", "pspline"), _SPLINE),
    **dict.fromkeys(("cluster", "frailty"), "For related rows write (1 | g), or pass cluster=."),
    "relevel": "To choose the reference level, write C(x, Treatment('level')).",
    "interaction": "An interaction is written a:b.",
    "ifelse": "Write np.where(condition, a, b).",
    "is.na": "Write x.isna().",
    "cut": "Write pd.cut(x, [edges]), with pandas imported as pd.",
    "c": "A vector is written [a, b].",
    "ln": "Write np.log(x).",
    **dict.fromkeys(("as.numeric", "as.integer"), "Write I(x.astype(float))."),
}
_INSTEAD_OF_OPERATOR = {
    "^": "'^' is not a power here. Write I(x**2) for a square, and (a + b)**2 for interactions.",
    "%in%": "For R's b %in% a, write a:b, or a/b to include a; to test membership, I(x.isin([...])).",
    "$": "Name a column by itself, without the table and '$'.",
    "|": "A random intercept is written (1 | g), with the name of a column in place of g.",
}


def call_hint(code: str) -> str:
    """Advice on the first of R's functions that `code` calls, or nothing."""
    called = re.findall(r"([\w.]+)\s*\(", code)
    return next((_INSTEAD_OF_CALL[name] for name in called if name in _INSTEAD_OF_CALL), "")


def operator_hint(text: str) -> str:
    """Advice on the operator of R's that `text` starts with, or nothing."""
    return next((hint for operator, hint in _INSTEAD_OF_OPERATOR.items() if text.startswith(operator)), "")


def syntax_hint(code: str) -> str:
    """Advice on code that is not Python, or nothing."""
    operator = re.search(r"%in%|\$", code)
    return operator_hint(operator[0]) if operator else call_hint(code)
