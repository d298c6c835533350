"""Find the variants and the samples that `Genotypes.select` is asked for."""

import numbers

import numpy as np
import pandas as pd

from hdinfer._messages import counted, listing
from hdinfer._typing import Array, Data
from hdinfer.data.genotypes.variants import chromosome_key
from hdinfer.inputs.matrices import Matrix
from hdinfer.matching.identity import are_row_numbers
from hdinfer.matching.spellings import spelling


def variant_mask(matrix: Matrix, table: pd.DataFrame, chromosome: Data, start: Data, stop: Data, names: Data) -> Array:
    mask = np.ones(len(table), dtype=bool)
    if any(option is not None for option in (chromosome, start, stop)):
        if "position" not in table:
            raise ValueError("These variants have no places. Give genotypes() variants=, or select them by name.")
        mask = _in_region(table, chromosome, start, stop)
    if names is not None:
        wanted = list(map(str, _variant_names(names, table.index)))
        positions = matrix.answering_to(wanted).positions
        if absent := [name for name in wanted if name not in positions]:
            raise ValueError(
                f"The genotypes lack {counted(len(absent), 'variant')}: {listing(absent)}. They may have been filtered "
                "out. To take those that are there, pass geno.variants.index.intersection(names)."
            )
        mask &= np.isin(np.arange(len(table)), [positions[name] for name in wanted])
    if not mask.any():
        raise ValueError("No variant meets all of the conditions.")
    return mask


def sample_rows(matrix: Matrix, samples: Data) -> Array:
    labels = pd.RangeIndex(matrix.n_rows) if matrix.labels is None else matrix.labels
    wanted = _listed(samples := _as_series(samples))
    if _is_mask(wanted):
        if isinstance(samples, pd.Series) and not isinstance(samples.index, pd.RangeIndex):
            return sample_rows(matrix, samples.index[samples.to_numpy(dtype=bool)])
        if isinstance(samples, pd.Series) and matrix.labels is not None and not are_row_numbers(labels):
            raise ValueError(
                "The mask has no sample IDs, and its table may be in another order than the genotypes. Pass the IDs "
                "that it picks, or mask.to_numpy() to go by position."
            )
        if len(wanted) != matrix.n_rows:
            raise ValueError(
                f"A mask must have a value for each of the {matrix.n_rows:,} samples; got {len(wanted):,}."
            )
        rows = np.flatnonzero(wanted)
    else:
        if wanted and isinstance(wanted[0], tuple) and matrix.family_labels is not None:
            labels = matrix.family_labels
        own, asked = (pd.Index(list(map(spelling, side)), dtype=object) for side in (labels, wanted))
        if len(absent := asked.difference(own, sort=False)):
            raise ValueError(f"The genotypes lack {counted(len(absent), 'sample')}: {listing(absent)}.")
        if len(rows := own.get_indexer_for(asked)) > len(asked) or asked.has_duplicates:
            raise ValueError("Each sample must be named once, by a label that only it has, or by its FID and IID.")
    if not len(rows):
        raise ValueError("samples selects nobody.")
    return rows


def _in_region(table: pd.DataFrame, chromosome: Data, start: Data, stop: Data) -> Array:
    keys = {label: chromosome_key(label) for label in table["chromosome"].unique()}
    wanted = (
        set(keys.values())
        if chromosome is None
        else {chromosome_key(spelling(one)) for one in _listed(_as_series(chromosome))}
    )
    if absent := sorted(wanted.difference(keys.values())):
        raise ValueError(f"There is no chromosome {listing(absent)}. The genotypes have {listing(keys, 30)}.")
    mask = table["chromosome"].isin([label for label, key in keys.items() if key in wanted]).to_numpy()
    for name, bound, sign in (("start", start, 1), ("stop", stop, -1)):
        if bound is not None:
            if not isinstance(bound, numbers.Real):
                raise ValueError(f"{name} must be a position; got {bound!r}.")
            if len(wanted) > 1:
                raise ValueError("start= and stop= are positions in one chromosome. Name it with chromosome=.")
            mask = mask & (sign * (table["position"].to_numpy() - float(bound)) >= 0)
    return mask.copy()


def _variant_names(variants: Data, known: pd.Index) -> list[Data]:
    if not _is_mask(wanted := _listed(variants := _as_series(variants))):
        return wanted
    if isinstance(variants, pd.Series):
        if variants.index.dtype.kind in "iu":
            raise ValueError(
                "The mask has no names of variants, and its table may be in another order than the genotypes. Pass the "
                "names that it picks, or mask.to_numpy() to go by position."
            )
        return variants.index[np.array(wanted)].tolist()
    if len(wanted) != len(known):
        raise ValueError(f"A mask must have a value for each of the {len(known):,} variants; got {len(wanted):,}.")
    return known[np.array(wanted)].tolist()


def _as_series(values: Data) -> Data:
    return values.iloc[:, 0] if isinstance(values, pd.DataFrame) and values.shape[1] == 1 else values


def _is_mask(values: list[Data]) -> bool:
    are_flags = [isinstance(own, bool | np.bool_) for own in values]
    if any(are_flags) and not all(are_flags):
        raise ValueError("A mask must hold only True and False. Fill its gaps, as with .fillna(False).")
    return any(are_flags)


def _listed(values: Data) -> list[Data]:
    if isinstance(values, pd.DataFrame):
        return list(values.itertuples(index=False, name=None))
    return [values] if isinstance(values, str) or not np.iterable(values) else list(values)
