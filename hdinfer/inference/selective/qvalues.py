"""Which responses a term acts on: a false discovery rate for each pair of a term and a response."""

from collections.abc import Mapping

import numpy as np

from hdinfer._typing import Array
from hdinfer.fitting.by_response import guarded, response_pvalues
from hdinfer.fitting.refit import Refit
from hdinfer.inference.selective.chosen import Chosen
from hdinfer.pvalues.adjustment import benjamini_hochberg
from hdinfer.pvalues.table import bonferroni


def pair_qvalues(plain: Refit, chosen: Mapping[int, Chosen]) -> Array:
    """As (terms, responses). Each term's list holds its rate, and so does that of all the chosen terms together."""
    n_terms, count = len(plain.layout.effects), plain.coefficients.shape[1]
    ordinary = np.array([guarded(plain, term, response_pvalues(plain, term)) for term in range(n_terms)])
    pvalues = ordinary.reshape(n_terms, count).copy()
    for term, own in chosen.items():
        df = max(plain.layout.own_directions(term).shape[1], 1)
        pvalues[term] = own.of_responses().part_pvalue(pvalues[term], df)
    qvalues = np.array([benjamini_hochberg(row) for row in pvalues]).reshape(pvalues.shape)
    together = benjamini_hochberg(pvalues[list(chosen)])
    for (term, own), pooled in zip(chosen.items(), together, strict=True):
        # What passes among all pairs of any candidate and any response owes nothing to the selection.
        overall = np.maximum(bonferroni(ordinary[term], own.hurdle.n_tests * count), pvalues[term])
        qvalues[term] = np.minimum(np.maximum(qvalues[term], pooled), overall)
    return qvalues
