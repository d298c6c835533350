"""Estimates and tests of named terms that stay valid after selection, by double selection."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from hdinfer._linalg import orthonormal_basis, side_by_side
from hdinfer._messages import listing, nearest, warn
from hdinfer._progress import progress_bar
from hdinfer._statsmodels import convergence_warning
from hdinfer._typing import Array
from hdinfer.inference.neighbours import MAX_NEIGHBOURS, find_neighbours
from hdinfer.inference.refit import Refit
from hdinfer.models.selected_fit import SelectedFit

#: Allowed even where the response supports no more columns, since a test without them would be wrong.
_FEWEST_NEIGHBOURS = 3
_COLUMNS = ["estimate", "se", "lower", "upper", "pvalue", "pvalue_fwer"]


def debiased_table(fit: SelectedFit, names: Iterable[str], alpha: float) -> pd.DataFrame:
    """Refit each term with the most probable model's terms and with the candidates that predict it."""
    model, sample, settings = fit.model, fit.design.sample, fit.search.settings
    names = list(dict.fromkeys(map(str, names)))
    kept = {coded.name: place for place, coded in enumerate(fit.design.kept)}
    terms = _numbers(fit, [name for name in names if name not in kept])
    best = fit.findings.best if names else ()
    neighbours = _neighbours(fit, best, terms, {name: kept[name] for name in names if name in kept})
    needed = sorted({*best, *terms.values()}.union(*neighbours.values()))
    values = dict(zip(needed, sample.candidates.values(needed), strict=True))
    if model._refit(sample, [values[term] for term in best], settings, for_tests=True).cautions:
        settings = replace(settings, quasi=True)
    has_several = len(fit.design.outcome_names) > 1 and sample.relations is None
    linear = model._lineariser(settings, None, scans=False)(best) if has_several else None
    rows, aliased, failed = [], [], []
    with progress_bar("auto", "Refitting", "terms", len(names)) as tick:
        for name in names:
            own = [terms[name]] if name in terms else []
            others = [term for term in dict.fromkeys([*best, *neighbours[name]]) if term not in own]
            refit = model._refit(sample, [values[term] for term in others + own], settings, for_tests=True)
            place = kept.get(name, len(kept) + len(others))
            if refit.layout.is_confounded(place):
                aliased.append(name)
                rows.append([np.nan] * 4 + [1.0, 1.0])
                continue
            *estimates, pvalue, cautious = _row(refit, place, alpha)
            if linear is not None and own:
                # Pooling the responses is blind to a contrast between alike ones, and Wilks' test to what they share.
                wilks = linear.pvalue(own[0], others)
                pvalue, cautious = min(2 * pvalue, 2 * wilks, 1.0), 2 * min(cautious, wilks)
            rows.append([*estimates, pvalue, min(cautious * max(sample.candidates.n_usable, 1), 1.0)])
            if not refit.determines(place):
                failed.append(name)
            if tick:
                tick()
    if aliased:
        warn(f"Other columns determine {listing(aliased)}, so no data could show its own effect.")
    if failed:
        warn(
            f"The refit for {listing(failed)} did not converge, so only its p-values are reliable.",
            convergence_warning(),
        )
    return pd.DataFrame(np.reshape(rows, (-1, len(_COLUMNS))), pd.Index(names, name="term", dtype=str), _COLUMNS)


def _numbers(fit: SelectedFit, names: list[str]) -> dict[str, int]:
    design = fit.design
    numbers = design.labelled({"number": np.arange(len(design.names))})["number"]
    for name in names:
        if name in design.excluded:
            raise ValueError(f"{name!r} was set aside ({design.excluded[name]}), so it has no estimate.")
        if name not in numbers:
            raise ValueError(
                f"Unknown term {name!r}. {nearest(name, [*numbers.index, *(c.name for c in design.kept)])}"
            )
    return {name: int(numbers[name]) for name in names}


def _neighbours(
    fit: SelectedFit, best: tuple[int, ...], terms: dict[str, int], kept: dict[str, int]
) -> dict[str, list[int]]:
    """Under the rows' information in the most probable model (Belloni, Chernozhukov and Wei 2016)."""
    model, sample = fit.model, fit.design.sample
    room = min(model._room(sample.n_rows) / 2, model._supported_columns / model._width)
    limit = int(
        np.clip(room - len(best), min(_FEWEST_NEIGHBOURS, model._room(sample.n_rows) - len(best) - 1), MAX_NEIGHBOURS)
    )
    always = [*map(sample.centred, sample.kept), np.ones((sample.n_rows, int(sample.intercept)))]
    if sample.relations is None:
        root = model._lineariser(fit.search.settings, None, scans=False)(best).metric.row_roots[:, None]
        candidates = sample.candidates.prepared()
    else:
        stand_in = model._stand_in(sample, fit.search.settings, None)
        root, always = np.ones((sample.n_rows, 1)), [stand_in.whiten(columns) for columns in always]
        candidates = stand_in.candidates if model._width == 1 else stand_in.unexpanded(sample.candidates)

    def search(targets: list[Array], own: list[int | None], given: list[Array]) -> list[list[int]]:
        base, _ = orthonormal_basis(side_by_side(sample.n_rows, given) * root)
        return find_neighbours(candidates, targets, own, base, limit, root[:, 0])

    found = dict(zip(terms, search(candidates.take(list(terms.values())), list(terms.values()), always), strict=True))
    return found | {
        name: search([always[place]], [None], always[:place] + always[place + 1 :])[0] for name, place in kept.items()
    }


def _row(refit: Refit, place: int, alpha: float) -> list[float]:
    """The estimate, its error and interval; its p-value; and one that can be trusted far out in the tail."""
    is_own, cautious = refit.layout.owners == place, refit.cautious_pvalue(place)
    if np.sum(refit.layout.all_owners == place) > 1 or refit.coefficients.shape[1] > 1:
        return [np.nan] * 4 + [refit.test(place).pvalue, cautious]
    estimate, se, wald = (values[is_own].item() for values in (refit.params.value, refit.params.se, refit.pvalues))
    margin = refit.params.margin(alpha)[is_own].item()
    pvalue = wald if refit.determines(place) else refit.test(place).pvalue
    return [estimate, se, estimate - margin, estimate + margin, pvalue, max(pvalue, cautious)]
