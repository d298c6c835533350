import re

import pytest
from examples import PAGES, ROOT, refreshed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert refreshed(page).split() == page.read_text("utf-8").split(), "Run `python tests/examples.py`."


def test_the_quick_start_is_the_readmes_example():
    script = (ROOT / "docs" / "quickstart.py").read_text("utf-8")
    assert script[script.index("import") :] in (ROOT / "README.md").read_text("utf-8")


SCORECARD = re.findall(
    r"^\| \[.*\]\((.*)#(.*)\) \| ([\d.]+) \|(.*)\|.*\| (.*) \|$",
    (ROOT / "docs" / "benchmarks.md").read_text("utf-8"),
    re.M,
)


def test_the_scorecard_repeats_the_sections_that_it_links():
    assert len(SCORECARD) > 10
    for page, anchor, ours, peer, verdict in SCORECARD:
        text = (ROOT / "docs" / page).read_text("utf-8")
        name = re.search(rf"\(#{anchor}\) \| `(\w+)`", text)[1]
        section = text.partition(f"<!-- {name} -->")[2].partition("<!--")[0]
        rows = [row for row in section.splitlines() if ours in re.findall(r"[\d.]+", row)]
        is_met = verdict == "met"
        assert any(f"{ours} (missed)" not in row if is_met else "(missed)" in row for row in rows), (anchor, ours)
        assert set(re.findall(r": ([\d.]+)", peer)) <= set(re.findall(r"[\d.]+", section)), (anchor, peer)
