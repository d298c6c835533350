"""Run benchmark sections, and rewrite their parts of the pages in docs/benchmarks."""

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

FOLDER = Path(__file__).parent.parent / "docs" / "benchmarks"
#: Each page's title, and the modules of its sections.
SUBJECTS = {
    "findings": ("Findings", [findings, gaps, edges, discoveries, responses]),
    "after-selection": ("Intervals and tests after selection", [selective, after_selection]),
    "related-rows": ("Related rows", [related, repeated]),
    "multivariate": ("The multivariate linear and random-effects models", [multivariate, equal_specificity]),
    "generalized": ("Generalized models, rankings and prediction", [generalized, outcomes, ranking, prediction]),
    "curves": ("Varying coefficients and additive models", [varying, bands, curve_tests, additive, confounders]),
    "means": ("Tests of means and of sets", [two_sample, mean_designs, mean_levels, mean_sets]),
    "scans": ("Scans", [marginal, genome_scans]),
    "speed": ("Speed and scale", [speed, scale]),
}
PAGES = {own.__name__: page for page, (_, modules) in SUBJECTS.items() for one in modules for own in one.SECTIONS}
SECTIONS = {own.__name__: own for _, modules in SUBJECTS.values() for one in modules for own in one.SECTIONS}
INTRODUCTION = "The benchmark suite writes this page. The [scorecard](../benchmarks.md) says how to read and run it.\n"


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
    return table(["section", "name", "figures that miss their target"], rows) + "\n"


def read_sections(page):
    parts = re.split(r"<!-- (\w+) -->\n", page.read_text("utf-8") if page.exists() else "")
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def write_section(name, text):
    page, title = FOLDER / f"{PAGES[name]}.md", SUBJECTS[PAGES[name]][0]
    sections = read_sections(page) | {name: text}
    ordered = {key: sections[key].strip() for key in SECTIONS if key in sections}
    body = [f"<!-- {key} -->\n{section}\n" for key, section in ordered.items()]
    page.write_text("\n".join([f"# {title}\n", INTRODUCTION, contents(ordered), *body]), "utf-8")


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
