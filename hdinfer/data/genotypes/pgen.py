"""Read a PLINK 2 file set through pgenlib, with its dosages."""

import threading
from csv import QUOTE_NONE
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hdinfer._messages import counted, listing
from hdinfer._typing import Array
from hdinfer.data.checksums import changed
from hdinfer.data.genotypes.variants import with_lettered_chromosomes
from hdinfer.data.sources import Source

#: How pgenlib writes a missing call.
_MISSING = -9
#: The columns of a .pvar and of a .psam without a header, which are those of a .bim and of a .fam.
_BIM, _FAM = ["CHROM", "ID", "CM", "POS", "ALT", "REF"], ["FID", "IID", "PAT", "MAT", "SEX", "PHENO1"]
_VARIANT_NAMES = {"CHROM": "chromosome", "POS": "position", "ID": "id", "ALT": "allele", "REF": "other_allele"}


def read_pgen(stem: str) -> tuple[Source, pd.DataFrame, pd.DataFrame]:
    """The dosages of the ALT allele, which `plink2 --make-bed` would put first; the samples; and the variants."""
    pgen, pvar, psam = paths = [Path(f"{stem}.{suffix}") for suffix in ("pgen", "pvar", "psam")]
    for path in paths:
        if not path.is_file():
            unpack = " Unpack its .pvar.zst with plink2 --zst-decompress." if Path(f"{path}.zst").is_file() else ""
            raise FileNotFoundError(f"There is no file {path}. A .pgen needs its .pvar and .psam beside it.{unpack}")
    variants = _read_table(pvar, _BIM, list(_VARIANT_NAMES)).rename(columns=_VARIANT_NAMES)
    if (several := variants["allele"].str.contains(",")).any():
        raise ValueError(
            f"{pvar} has {counted(int(several.sum()), 'variant')} with more than two alleles: "
            f"{listing(variants['id'][several])}. Leave them out with plink2 --max-alleles 2 --make-pgen."
        )
    try:
        variants["position"] = variants["position"].to_numpy(dtype=object).astype(np.int64)
    except ValueError as problem:
        raise ValueError(f"POS in {pvar} must be a whole number: {problem}.") from None
    variants["chromosome"] = with_lettered_chromosomes(variants["chromosome"])
    samples = _read_table(psam, _FAM, ["IID"])
    samples = samples.assign(FID=samples.get("FID", "0"), sex=samples.get("SEX", "0"))
    return PgenSource(pgen, len(samples), len(variants)).checked(), samples, variants


class PgenSource(Source):
    """With NaN for a missing call. A pickle holds only the path."""

    def __init__(self, path: Path, n_samples: int, n_variants: int) -> None:
        self._path, self.name, self.shape = path, str(path), (n_samples, n_variants)
        self._size, self._readers = path.stat().st_size, threading.local()
        self._reader()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_readers": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_readers": threading.local()}

    def take(self, columns: Array | slice) -> Array:
        if not self._path.is_file() or self._path.stat().st_size != self._size:
            raise changed(self.name, "its size differs" if self._path.is_file() else "it was moved or deleted")
        own = self.column_numbers(columns).astype(np.uint32)
        dosages = np.empty((len(own), self.shape[0]), np.float32)
        if len(own):
            self._reader().read_dosages_list(own, dosages)
        dosages[dosages == _MISSING] = np.nan
        return dosages.T

    def _reader(self) -> Any:
        """Each thread has its own, since one keeps its place in the file."""
        if not hasattr(self._readers, "own"):
            try:
                from pgenlib import PgenReader
            except ImportError as problem:
                raise ImportError("Reading a .pgen needs pgenlib: pip install 'hdinfer[plink]'.") from problem
            try:
                self._readers.own = PgenReader(bytes(self._path), *self.shape)
            except RuntimeError as problem:
                raise ValueError(f"{self._path} is damaged, or disagrees with its .pvar or .psam: {problem}") from None
        return self._readers.own


def _read_table(path: Path, default: list[str], needed: list[str]) -> pd.DataFrame:
    """All as text. The last line that starts with # names the columns."""
    names, n_skipped = default, 0
    with path.open(encoding="utf-8") as file:
        while (line := file.readline()).startswith("#"):
            names, n_skipped = names if line.startswith("##") else line[1:].split(), n_skipped + 1
    if absent := [name for name in needed if name not in names]:
        raise ValueError(f"The header of {path} lacks {listing(absent)}.")
    wanted = [name for name in names if name in (*needed, "FID", "SEX")]
    options: dict[str, Any] = {"sep": r"\s+", "header": None, "dtype": str, "na_filter": False, "quoting": QUOTE_NONE}
    try:
        table = pd.read_csv(path, skiprows=n_skipped, usecols=list(map(names.index, wanted)), **options)
    except ValueError as cause:
        raise ValueError(f"{path} must have {len(names)} fields in every line: {str(cause).strip()}.") from None
    if (short := table.iloc[:, -1].fillna("").eq("").to_numpy()).any():
        raise ValueError(f"Line {n_skipped + short.argmax() + 1:,} of {path} lacks fields. It may be truncated.")
    return table.set_axis(wanted, axis=1)
