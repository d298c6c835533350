"""Public data sets that ship with the package, each with its licence."""

from pathlib import Path

import pandas as pd

__all__ = ["load_alzheimer_csf", "load_head_neck", "load_khan", "load_nutrimouse", "load_tecator", "load_vantveer"]


def load_nutrimouse() -> pd.DataFrame:
    """Liver lipids and gene expression of 40 mice (Martin et al. 2007, Hepatology).

    Returns:
        A table with the columns `genotype`, `diet`, 21 `lipid_*` that sum to 100, and 120 `gene_*`.

    Examples:
        >>> import hdinfer as hd
        >>> hd.datasets.load_nutrimouse().shape
        (40, 143)
    """
    return _load("nutrimouse")


def load_khan() -> pd.DataFrame:
    """Gene expression of 83 childhood tumours (Khan et al. 2001, Nature Medicine 7:673).

    Returns:
        A table with the columns `split`, `tumor_class` (1 to 4), and the genes `G0001` to `G2308`.

    Examples:
        >>> import hdinfer as hd
        >>> hd.datasets.load_khan().shape
        (83, 2310)
    """
    return _load("khan")


def load_head_neck() -> pd.DataFrame:
    """Tumour and normal tissue of 22 patients (Kuriakose et al. 2004, Cell Mol Life Sci 61:1372; GEO GSE6631).

    Returns:
        A table with the columns `patient`, `tissue` (normal or tumor), and 2,000 `probe_*`, a random subset of the
        array. The values are not logged, and so are very skewed.

    Examples:
        >>> import hdinfer as hd
        >>> hd.datasets.load_head_neck().shape
        (44, 2002)
    """
    return _load("head_neck")


def load_tecator() -> pd.DataFrame:
    """Infrared spectra of 215 meat samples (Borggaard and Thodberg 1992, Analytical Chemistry 64:545).

    Returns:
        A table with the columns `water`, `fat`, `protein`, and the ordered channels `x_001` to `x_100`. The spectra
        were recorded on a Tecator Infratec Food and Feed Analyzer, which publications should mention.

    Examples:
        >>> import hdinfer as hd
        >>> hd.datasets.load_tecator().shape
        (215, 103)
    """
    return _load("tecator")


def load_alzheimer_csf() -> pd.DataFrame:
    """Spinal-fluid biomarkers of 333 adults (Craig-Schapiro et al. 2011, PLoS ONE 6(4):e18850).

    Returns:
        A table with the columns `age`, `Class` (Impaired or Control), `male`, `Genotype`, and 127 biomarkers. The
        source stores age transformed; `age` is 1 / (1 - stored value), an inferred inverse.

    Examples:
        >>> import hdinfer as hd
        >>> hd.datasets.load_alzheimer_csf().shape
        (333, 131)
    """
    return _load("alzheimer_csf")


def load_vantveer() -> pd.DataFrame:
    """Gene expression and time to metastasis of 78 breast cancers (van 't Veer et al. 2002, Nature 415:530).

    Returns:
        A table with the columns `months`, `metastasis` (34 events), and 4,751 `gene_*`. Patients were chosen by their
        outcome, metastasis within five years or none for at least five, so its survival curves describe no population.

    Examples:
        >>> import hdinfer as hd
        >>> hd.datasets.load_vantveer().shape
        (78, 4753)
    """
    return _load("vantveer")


def _load(name: str) -> pd.DataFrame:
    package = Path(__file__).parent
    # A wheel carries the files inside the package; a checkout has them beside it.
    folder = package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"
    # The copy merges the parser's one array per column, which makes wide frames much faster to use.
    return pd.read_csv(folder / f"{name}.csv.gz").copy()
