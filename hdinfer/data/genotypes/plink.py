"""Read a PLINK 1 file set, and check that its three files agree."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from hdinfer._messages import counted, warn
from hdinfer.data.genotypes.bed import CALL_BITS, MAGIC, BedSource, bytes_per_variant
from hdinfer.data.genotypes.variants import with_lettered_chromosomes
from hdinfer.data.sources import Source

#: The first bytes of a .bed that stores one sample after another.
_SAMPLE_MAJOR = b"\x6c\x1b\x00"
_BIM = ["chromosome", "id", "centimorgans", "position", "allele", "other_allele"]
_FAM = ["FID", "IID", "father", "mother", "sex", "phenotype"]
_COMMENT = re.compile(rb"(?m)^[ \t]*#.*\n?")
#: Variants whose last byte is inspected. A sample with one call in so many is most likely not there.
_INSPECTED_VARIANTS = 200


def read_plink(stem: str) -> tuple[Source, pd.DataFrame, pd.DataFrame]:
    """The calls, the samples and the variants."""
    bed, bim, fam = paths = [Path(f"{stem}.{suffix}") for suffix in ("bed", "bim", "fam")]
    for path in paths:
        if not path.is_file():
            raise FileNotFoundError(f"There is no file {path}. A .bed needs its .bim and .fam beside it.")
    _check_magic(bed)
    samples, variants = _read_fields(fam, _FAM), _read_fields(bim, _BIM, optional="centimorgans")
    try:
        variants["position"] = variants["position"].to_numpy(dtype=object).astype(np.float64).astype(np.int64)
    except ValueError as problem:
        raise ValueError(f"The field before the alleles in {bim} must be a position: {problem}.") from None
    if "centimorgans" not in variants and variants["allele"].str.fullmatch(r"\d\d+").any():
        raise ValueError(f"{bim} has five fields, and the fourth holds positions, so it lacks the second allele.")
    variants["chromosome"] = with_lettered_chromosomes(variants["chromosome"])
    _check_size(bed, len(samples), len(variants))
    _check_last_bytes(bed, len(samples), len(variants))
    return BedSource(bed, len(samples), len(variants)), samples, variants


def _check_magic(bed: Path) -> None:
    with bed.open("rb") as file:
        start = file.read(len(MAGIC))
    if start == _SAMPLE_MAJOR:
        raise ValueError(f"{bed} is in PLINK's old sample-major order. Rewrite it with plink --make-bed.")
    if len(start) < len(MAGIC):
        raise ValueError(f"{bed} is truncated: it has {counted(len(start), 'byte')}. Copy it again.")
    if start != MAGIC:
        raise ValueError(f"{bed} does not start as a PLINK .bed does. It may be compressed, or a table of regions.")


def _read_fields(path: Path, names: list[str], optional: str = "") -> pd.DataFrame:
    """All as text, since 007 and NA are valid names. PLINK accepts tabs and spaces alike."""
    problem = f"{path} must have {len(names)} fields in every line"
    try:
        # A # starts a comment only at the start of a line, and is otherwise part of a name.
        lines = io.BytesIO(_COMMENT.sub(b"", text) if b"#" in (text := path.read_bytes()) else text)
        table = pd.read_csv(lines, sep=r"\s+", header=None, dtype=str, na_filter=False, quoting=csv.QUOTE_NONE)
    except ValueError as cause:
        raise ValueError(f"{problem}: {str(cause).strip()}.") from None
    if table.shape[1] == len(names) - 1:
        names = [name for name in names if name != optional]
    # Some programs add phenotypes to the right of a .fam's fields.
    if table.shape[1] < len(names):
        raise ValueError(f"{problem}, but has {table.shape[1]}.")
    table = table.iloc[:, : len(names)].set_axis(names, axis=1)
    if (short := table[names[-1]].fillna("").eq("").to_numpy()).any():
        raise ValueError(f"{problem}, but line {short.argmax() + 1:,} has fewer. It may be truncated.")
    return table


def _check_size(bed: Path, n_samples: int, n_variants: int) -> None:
    size, expected = bed.stat().st_size, len(MAGIC) + n_variants * bytes_per_variant(n_samples)
    if size != expected:
        cause = "is truncated, or disagrees" if size < expected else "disagrees"
        raise ValueError(
            f"{bed} {cause} with its .bim or .fam: their {counted(n_variants, 'variant')} and "
            f"{counted(n_samples, 'sample')} need {expected:,} bytes, and it has {size:,}. Copy all three files "
            "again, and remove samples or variants only with plink --make-bed."
        )


def _check_last_bytes(bed: Path, n_samples: int, n_variants: int) -> None:
    """Four samples share a byte, so a .fam can be out by three lines and still fit the size of the .bed."""
    step = bytes_per_variant(n_samples)
    inspected = np.unique(np.linspace(1, n_variants, _INSPECTED_VARIANTS).astype(np.int64))
    last = np.array(np.memmap(bed, mode="r", offset=len(MAGIC))[inspected * step - 1], dtype=np.int64)
    used_bits = CALL_BITS * n_samples - 8 * (step - 1)
    if np.ptp(last >> used_bits):
        raise ValueError(
            f"{bed} disagrees with its .fam: it holds calls for more than the {counted(n_samples, 'sample')} listed "
            "there. Restore the .fam, and remove samples only with plink --make-bed."
        )
    if len(inspected) == _INSPECTED_VARIANTS and not (last >> (used_bits - CALL_BITS)).any():
        warn(
            f"The last sample of {bed} has two first alleles in all {len(inspected)} variants inspected, as padding "
            "would. If its .fam has a line too many, such as a header, the samples are mislabelled."
        )
