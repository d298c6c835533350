"""How many columns a search holds in memory, to try its next steps on before a pass over all of them."""

from hdinfer.design.candidates import Candidates

_MAX_ELEMENTS = 2**23
#: Trying a step on a larger share of the columns saves too little, and on fewer columns foresees too little.
_MAX_SHARE, _FEWEST = 1 / 16, 256


def working_size(candidates: Candidates) -> int:
    """Zero if every step had better look at all columns."""
    size = int(min(_MAX_SHARE * candidates.n_terms, _MAX_ELEMENTS / (candidates.n_rows * candidates.n_columns)))
    return size if size >= _FEWEST else 0
