"""Tables that fit a page of LaTeX's article class, and text that stays text. They need only the package booktabs."""

import re
import unicodedata
from typing import NamedTuple

_GREEK = """alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi mathrm{o} pi rho varsigma sigma
    tau upsilon varphi chi psi omega""".split()
_MATH = {chr(ord("\N{GREEK SMALL LETTER ALPHA}") + place): name for place, name in enumerate(_GREEK)}
_MATH |= dict(zip("ΓΔΘΛΞΠΣΦΨΩ", "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega".split(), strict=True))
_MATH |= {"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "→": "rightarrow", "∞": "infty"}
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: rf"\ensuremath{{\{name}}}" for character, name in _MATH.items()},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r'\texttt{"}'},
    # At the start of a row, these would be options of the line break before it.
    **{"[": "{[}", "*": "{*}"},
}
#: What pdfLaTeX sets without a package, beside ASCII: these, and letters with the accents after them.
_KNOWN, _ACCENTS = "ßæøœłÆØŒŁµ°±·²³£€§", "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
#: In points.
_TEXT_WIDTH = 345
#: Beyond the width of so many digits, a cell may be broken into lines; and a heading, or a word of a note.
_LONG_CELL, _LONG_WORD = 24, 18


class _Size(NamedTuple):
    command: str
    #: In points: the width of a digit, and the padding on either side of a column.
    digit: float
    padding: int


_SIZES = [_Size("", 5.0, 6), _Size(r"\small", 4.63, 4), _Size(r"\footnotesize", 4.25, 3), _Size(r"\scriptsize", 4.0, 3)]


def to_latex(text: str) -> str:
    # Two of these in a row would merge into a dash or a quotation mark.
    return re.sub(r"([-',])(?=\1)", r"\1{}", "".join(map(_character, text)))


def paragraph(text: str) -> str:
    """Names cannot be hyphenated, so a note of several lines is not justified."""
    words = " ".join(r"\allowbreak{}".join(map(to_latex, _lines(word, _LONG_WORD))) for word in text.split(" "))
    return words if _SIZES[0].digit * _digits(text) < _TEXT_WIDTH / 2 else rf"{{\raggedright {words}\par}}"


def tabular(rows: list[list[str]], headings: list[str] | None, title: str | None, aligns: str) -> str:
    """In the largest type that fits. Failing that, long cells are broken, and then the columns take several tables."""
    heads = [headings] if headings else []
    whole = [[[cell] for cell in row] for row in (*heads, *rows)]
    broken = [[_lines(cell, _LONG_WORD if row is headings else _LONG_CELL) for cell in row] for row in (*heads, *rows)]
    for cells, size in [*((whole, own) for own in _SIZES[:-1]), *((broken, own) for own in _SIZES)]:
        if len(parts := _parts(cells, size)) == 1:
            break
    tables = (
        _one_tabular([[row[j] for j in part] for row in cells], len(heads), title, "".join(aligns[j] for j in part))
        for part in parts
    )
    body = "\n\n\\medskip\n".join(tables)
    return f"{{{size.command}\\setlength{{\\tabcolsep}}{{{size.padding}pt}}%\n{body}}}" if size.command else body


def _one_tabular(cells: list[list[list[str]]], n_heads: int, title: str | None, aligns: str) -> str:
    def cell(lines: list[str], align: str) -> str:
        text = r" \\ ".join(map(to_latex, lines))
        return text if len(lines) == 1 else rf"\begin{{tabular}}[t]{{@{{}}{align}@{{}}}}{text}\end{{tabular}}"

    rows = [" & ".join(map(cell, row, aligns)) + r" \\" for row in cells]
    top = [rf"\multicolumn{{{len(aligns)}}}{{c}}{{{to_latex(title)}}} \\"] if title else []
    body = [*rows[:n_heads], *[r"\midrule"] * n_heads, *rows[n_heads:]]
    return "\n".join([rf"\begin{{tabular}}{{{aligns}}}", *top, r"\toprule", *body, r"\bottomrule", r"\end{tabular}"])


def _parts(cells: list[list[list[str]]], size: _Size) -> list[list[int]]:
    """The columns of each table that fits. All start with the names."""
    columns = zip(*cells, strict=True)
    widths = [
        size.digit * max(_digits(line) for own in column for line in own) + 2 * size.padding for column in columns
    ]
    parts = [[0]]
    for column, width in enumerate(widths[1:], start=1):
        if len(parts[-1]) > 1 and sum(widths[own] for own in parts[-1]) + width > _TEXT_WIDTH:
            parts.append([0])
        parts[-1].append(column)
    return parts


def _digits(text: str) -> float:
    """About how many digits would be as wide, in Computer Modern."""

    def width(character: str) -> float:
        if character in " ijlftr.,:;'!|()[]-_":
            return 0.72
        if character in "MW%@":
            return 2.06
        if not character.isascii():
            return 9.0 if _character(character).startswith(r"\ifdefined") else 1.6
        return 1.0 if character.isdigit() else 1.05 if character.islower() and character not in "mw" else 1.6

    return sum(map(width, text))


def _lines(text: str, width: int) -> list[str]:
    """None wider than so many digits. They are broken after spaces and punctuation where they can be."""
    for count in range(width, 0, -1):
        lines = re.findall(rf".{{1,{count}}}$|.{{0,{count - 1}}}[ _:,/]|.{{1,{count}}}", text, re.DOTALL) or [""]
        if max(map(_digits, lines)) <= width:
            break
    return lines


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isspace() or unicodedata.category(character) == "Cc":
        return " "
    parts = unicodedata.normalize("NFD", character)
    if (
        character.isascii()
        or character in _KNOWN
        or (ord(character) < 0x180 and parts[0].isascii() and parts[1] in _ACCENTS)
    ):
        return character
    # XeLaTeX and LuaLaTeX take any character. pdfLaTeX would stop, and gets its number.
    return rf"\ifdefined\Umathcode {character}\else{{[}}U+{ord(character):04X}]\fi{{}}"
