"""Read `s(z)`, which keeps a smooth curve of z in the model."""

import re
from collections.abc import Mapping
from typing import Any

from hdinfer._messages import check_count
from hdinfer.formula.tokens import Token, call_arguments, nesting

_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_USAGE = "Write s(z), or s(z, df=6) to set its number of columns."
#: What to write in place of mgcv's options.
_INSTEAD_OF_OPTION = {
    "k": "For mgcv's k knots, write df=, which is k - 1.",
    "by": "For a curve per level, write const(g + g:cr(z, df=4)). For an effect that changes along z, use "
    "GeneralizedVaryingCoefficient with index='z'.",
    "bs": "It is always a natural cubic spline. For bs='re', write (1 | g); for a cycle, const(cc(z, df=6)).",
    **dict.fromkeys(("fx", "sp", "m"), f"It has no penalty. {_USAGE}"),
}


def is_smooth(token: Token, namespace: Mapping[str, Any]) -> bool:
    """Whether the token is one call of `s`, and the caller has no function of that name."""
    if token.kind != "code" or not re.match(r"s\s*\(", token.text) or callable(namespace.get("s")):
        return False
    return next(mark.end() for mark, depth in nesting(token.text) if depth == 0) == len(token.text)


def read_smooth(call: str, namespace: Mapping[str, Any]) -> tuple[str, int | None]:
    """The text of the call's variable, and its `df` if it has one."""
    variables, df = [], None
    for argument in filter(None, call_arguments(call)):
        if not (keyword := _KEYWORD.fullmatch(argument)):
            variables.append(argument)
        elif keyword[1] != "df":
            raise ValueError(f"s() has no option {keyword[1]!r}. {_INSTEAD_OF_OPTION.get(keyword[1], _USAGE)}")
        else:
            df = check_count("df in s()", _value_of(keyword[2], namespace))
    if len(variables) > 1 and not variables[1].isdecimal():
        raise ValueError(
            "s() takes one variable. Write s(a) + s(b) for a curve of each, or const(te(cr(a, df=3), cr(b, df=3))) "
            "for a surface."
        )
    if len(variables) != 1:
        raise ValueError(f"s() takes one variable. {_USAGE}")
    return variables[0], df


def _value_of(code: str, namespace: Mapping[str, Any]) -> Any:
    try:
        return eval(code, dict(namespace))
    except Exception:  # The check of the value then shows what was written.
        return code
