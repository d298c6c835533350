"""The kinship of some genotypes."""

from dataclasses import replace

import pandas as pd

from hdinfer._messages import check_limit
from hdinfer._typing import Data
from hdinfer.design.candidates import Candidates
from hdinfer.inputs.matrices import Wrapped, as_matrix

MAX_KINSHIP_ROWS = 12_000


def kinship(genotypes: Data) -> pd.DataFrame:
    """How alike each two samples' genotypes are, for `kinship=`. It takes one pass, and up to 12,000 samples.

    Args:
        genotypes: What `genotypes` returns. Its alleles are counted, whatever its coding.

    Returns:
        Z Z' / p for the p variants that vary, each with missing calls at its mean, and standardised. It is labelled by
        the samples, or by FID and IID if those repeat.

    Examples:
        >>> import hdinfer as hd
        >>> hd.kinship(hd.genotypes([[0, 0], [0, 1], [2, 2]])).round(2).iloc[0].tolist()
        [1.0, 0.25, -1.25]
    """
    if not isinstance(genotypes, Wrapped) or (matrix := as_matrix(genotypes, "genotypes")).coding is None:
        raise TypeError(f"kinship() takes what hdinfer.genotypes() returns; got {type(genotypes).__name__}.")
    check_limit("A kinship", matrix.n_rows, MAX_KINSHIP_ROWS, "rows", "Take fewer, with .select(samples=...).")
    markers = Candidates(replace(matrix, coding="additive").read())
    if not markers.n_usable:
        raise ValueError("No variant varies among these samples, so they have no kinship.")
    is_ambiguous = matrix.family_labels is not None and matrix.labels is not None and matrix.labels.has_duplicates
    labels = matrix.family_labels if is_ambiguous else matrix.labels
    return pd.DataFrame(markers.kinship(), labels, labels, copy=False)
