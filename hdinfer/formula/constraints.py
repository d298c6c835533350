"""Linear constraints on coefficients, such as "a = 2 * b, c = 0", whose names need not be Python's."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from hdinfer._typing import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
#: Whatever may follow a name or a number. Without it, "x1" would be found in "x10".
_END = r"(?=[\s()+\-*/=,]|$)"
_FORM = 'Write linear equations in the names of params, as in "a = 0, b + 2 * c = 1".'


def parse_constraints(text: str, names: Sequence[str], explain: Callable[[str], str]) -> tuple[Array, Array]:
    """R and q of the constraints R b = q. `explain` says why a word is not among the names."""
    from patsy import DesignInfo, PatsyError

    coded = _with_placeholders(text, names, explain)
    if not coded:
        raise ValueError(f"A constraint is empty. {_FORM}")
    try:
        with np.errstate(all="ignore"):
            found = DesignInfo([f"b{place}" for place in range(len(names))]).linear_constraint(coded)
    except PatsyError as problem:
        raise ValueError(f"Cannot read the constraint {text!r}. {_FORM}") from problem
    return found.coefs, found.constants[:, 0]


def _with_placeholders(text: str, names: Sequence[str], explain: Callable[[str], str]) -> str:
    """The longest name wins, so "a-b" is a coefficient if there is one of that name, and "a - b" a difference."""
    places = {name: place for place, name in enumerate(names)}
    known = "|".join(map(re.escape, sorted(filter(None, names), key=len, reverse=True)))
    token = re.compile(
        rf"""(?P<name>{known}){_END} | `(?P<quoted>[^`]*)` | Q\((?P<mark>["'])(?P<in_q>.*?)(?P=mark)\)
        | (?P<number>{_NUMBER}){_END} | (?P<sign>[()+\-*/=,])
        | (?P<unknown>(?:\[[^\]]*\] | \([^)]*\) | [^\s()+\-*/=,])+)""",
        re.VERBOSE,
    )
    words = []
    for match in token.finditer(text):
        if match["sign"] or match["number"]:
            # Patsy does not read every spelling of a number, such as "4.".
            words.append(match["sign"] or repr(float(match["number"])))
            continue
        name = match[str(match.lastgroup)]
        if match["name"] and re.fullmatch(_NUMBER, name):
            raise ValueError(
                f"In the constraint {text!r}, {name} may be a number or a coefficient. "
                f"Write `{name}` for the coefficient, and {float(name):e} for the number."
            )
        if name not in places:
            raise ValueError(f"The constraint {text!r} names {name!r}, which is not in params. {explain(name)}")
        words.append(f"b{places[name]}")
    return " ".join(words)
