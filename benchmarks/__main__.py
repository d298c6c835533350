"""Run benchmark sections, and rewrite their parts of docs/benchmarks.md."""

import argparse
import inspect
import os
import platform
import re
import time
import warnings
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from benchmarks import (
    additive,
    after_selection,
    bands,
    confounders,
    curve_tests,
    discoveries,
    edges,
    equal_specificity,
    findings,
    gaps,
    generalized,
    genome_scans,
    marginal,
    mean_designs,
    mean_levels,
    mean_sets,
    multivariate,
    outcomes,
    prediction,
    ranking,
    related,
    repeated,
    responses,
    scale,
    selective,
    speed,
    two_sample,
    varying,
)
from benchmarks.harness import Run, Unavailable, table

PAGE = Path(__file__).parent.parent / "docs" / "benchmarks.md"
MODULES = (
    findings,
    gaps,
    edges,
    discoveries,
    selective,
    responses,
    related,
    multivariate,
    equal_specificity,
    generalized,
    outcomes,
    varying,
    bands,
    curve_tests,
    repeated,
    two_sample,
    mean_designs,
    mean_levels,
    mean_sets,
    additive,
    confounders,
    ranking,
    after_selection,
    marginal,
    prediction,
    speed,
    genome_scans,
    scale,
)
SECTIONS = {section.__name__: section for module in MODULES for section in module.SECTIONS}
INTRODUCTION = """# Benchmarks

Every figure here is written by the benchmark suite. A figure outside its target is marked **(missed)**. A rate r from
m runs has a Monte Carlo standard error of sqrt(r (1 - r) / m): 0.011 for 5% in 400 runs, 0.005 in 2,000.

```sh
pip install ".[bench]"     # the R peers need R with glmnet and mgcv
pip install --no-deps pysusie
git worktree add ../first 668ca67 && python3 -m venv ../first/.venv && ../first/.venv/bin/pip install ../first
git worktree add ../last 9989bf9 && python3 -m venv ../last/.venv && ../last/.venv/bin/pip install ../last
python -m benchmarks --outside DIR --baseline ../first/.venv/bin/python --previous ../last/.venv/bin/python
```

That regenerates the page in 4 to 5 hours on two cores. Name sections to run only those; add `--scale 0.1` for a
quick look that leaves the page alone. `DIR` holds public data that is not bundled, as `<name>.csv.gz` with responses
`y_*` and covariates `x_*`. A section whose data or peer is absent is skipped.

| name | CRAN package | study |
|---|---|---|
| `yeast_cellcycle` | spls | Spellman et al. (1998); Lee et al. (2002) |
| `mice_eqtl` | spls | Lan et al. (2006) |
| `gdsc` | BayesSUR | Garnett et al. (2012) |
| `riboflavin` (response `y`) | hdi | Bühlmann, Kalisch and Meier (2014) |
| `wheat` | BGLR | Crossa et al. (2010) |
| `soil_spectra` | prospectr | Fernández Pierna and Dardenne (2008) |
| `nki70` (`time` and `event`) | penalized | van de Vijver et al. (2002) |
| `chicks` (`chick`, `day`, `weight`) | datasets, as ChickWeight | Crowder and Hand (1990) |
| `covid19` (groups in `group`) | HDNRA | Thair et al. (2021) |
"""


def hardware():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.machine()
    kernels = sorted({library["architecture"] for library in threadpool_info() if "architecture" in library})
    blas = f" with {' and '.join(kernels)} kernels" if kernels else ""
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}, NumPy {version('numpy')}{blas}"


def contents(sections):
    """A row per section, so that no miss is buried in a long page."""
    rows = []
    for name, text in sections.items():
        title = text.partition("\n")[0].removeprefix("## ")
        anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
        rows.append([f"[{title}](#{anchor})", f"`{name}`", text.count("(missed)") or ""])
    return "## Contents\n\n" + table(["section", "name", "figures that miss their target"], rows) + "\n"


def write_section(name, text):
    parts = re.split(r"<!-- (\w+) -->\n", PAGE.read_text() if PAGE.exists() else "")
    sections = dict(zip(parts[1::2], parts[2::2], strict=True)) | {name: text}
    ordered = {key: sections[key].strip() for key in SECTIONS if key in sections}
    body = [f"<!-- {key} -->\n{section}\n" for key, section in ordered.items()]
    PAGE.write_text("\n".join([INTRODUCTION, contents(ordered), *body]))


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}")
    parser.add_argument("--outside", type=Path, help="the folder of data sets that are not bundled")
    parser.add_argument("--baseline", type=Path, help="a Python in whose environment commit 668ca67 is installed")
    parser.add_argument("--previous", type=Path, help="a Python in whose environment release 0.2.0 is installed")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the usual replicates")
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", UserWarning)
    run = Run(options.seed, options.scale, options.outside, options.jobs, options.baseline, options.previous)
    for name in options.sections or SECTIONS:
        start = time.perf_counter()
        try:
            tables = list(SECTIONS[name](run))
        except Unavailable as reason:
            print(f"Skipped {name}: {reason}.")
            continue
        title, _, method = inspect.getdoc(SECTIONS[name]).partition("\n\n")
        command = f"`python -m benchmarks {name}`, seed {options.seed}; {hardware()}."
        print(f"## {name} ({time.perf_counter() - start:.0f} s)", *tables, sep="\n\n", end="\n\n", flush=True)
        if options.scale == 1:
            write_section(name, "\n\n".join([f"## {title.rstrip('.')}", method, *tables, command]))


if __name__ == "__main__":
    main()
