"""Run the Python examples of the README and docs. As a script, it refreshes their output and figures.

A ```text block right after an example is what the example prints; an image right after that is its last figure.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

from matplotlib import pyplot

ROOT = Path(__file__).resolve().parent.parent
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text("utf-8")
]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?(\n!\[[^\]]*\]\(([^)]*)\)\n)?", re.DOTALL)


def refreshed(page, save_figures=False):
    """The page with each example's output replaced by what it prints now."""
    namespace = {"__name__": "__main__"}

    def run(example):
        code, _, image, path = example.groups()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), namespace)
        if image and save_figures:
            pyplot.savefig(page.parent / path, dpi=100)
        pyplot.close("all")
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        output = f"\n```text\n{lines}```\n" if lines else ""
        return f"```python\n{code}```\n{output}{image or ''}"

    return EXAMPLE.sub(run, page.read_text("utf-8"))


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in PAGES:
            page.write_text(refreshed(page, save_figures=True), "utf-8")
