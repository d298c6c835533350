"""A summary's LaTeX compiles, fits the page, and shows users' text as they wrote it."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdinfer as hd
from hdinfer.report.latex import tabular, to_latex

NAMES = [
    "ENSG00000141510_tumour_protein_p53_isoform_with_a_very_long_name_indeed",
    "*IL-1β (µg/ml) ≥ 5 Größe 基因",
    '[b] $a_b$ \\input{x} 5% #1 & "q" --x `y` ~^',
    "W" * 60,
]


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        ("a_b & 5%", r"a\_b \& 5\%"),
        ("a--b", "a-{}-b"),
        ("*a\n[b]", "{*}a {[}b]"),
        ("TNF-\N{GREEK SMALL LETTER ALPHA} ω é", r"TNF-\ensuremath{\alpha} \ensuremath{\omega} é"),
        ("基", r"\ifdefined\Umathcode 基\else{[}U+57FA]\fi{}"),
    ],
)
def test_text_stays_text(text, escaped):
    assert to_latex(text) == escaped


def test_a_table_is_only_changed_as_far_as_it_must_be():
    def table(name, n_columns):
        return tabular([[name, *map(str, range(10_000, 10_000 + n_columns))]], None, None, "l" + "r" * n_columns)

    assert table("age", 3).startswith(r"\begin{tabular}{lrrr}")
    assert table("age", 9).startswith(r"{\small")
    assert table(NAMES[0], 7).count(r"\begin{tabular}[t]") == 1
    wide = table("age", 30)
    assert wide.count("age") == wide.count(r"\toprule") == 3
    assert all(wide.count(str(number)) == 1 for number in range(10_000, 10_030))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_kind_of_summary_compiles_within_the_margins(rng, tmp_path):
    x = pd.DataFrame(rng.standard_normal((100, 4)), columns=NAMES)
    y = pd.DataFrame(
        x.to_numpy() @ np.ones((4, 4)) + rng.standard_normal((100, 4)), columns=[f"y{own}" for own in NAMES]
    )
    fits = [hd.load(path) for path in sorted(Path(__file__).parents[1].glob("storage/format_1/*.hdinfer"))]
    fits += [hd.MultivariateLinear(y, x).fit(), hd.GeneralizedLinear(y.iloc[:, 0], x, keep=NAMES[0]).fit()]
    letters = "\n\n".join(to_latex(chr(code)) for code in [*range(0x180), *range(0x391, 0x3CA)])
    body = "\n\\clearpage\n".join([*(res.summary().as_latex() for res in fits), letters])
    page = f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{body}\n\\end{{document}}\n"
    (tmp_path / "page.tex").write_text(page, "utf-8")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "page.tex"], cwd=tmp_path, capture_output=True)
    log = done.stdout.decode(errors="replace").splitlines()
    assert [line for line in log if line.startswith(("!", r"Overfull \hbox"))] == []
    assert done.returncode == 0
