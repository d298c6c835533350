import pytest
from examples import PAGES, ROOT, refreshed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert refreshed(page).split() == page.read_text("utf-8").split(), "Run `python tests/examples.py`."


def test_the_quick_start_is_the_readmes_example():
    script = (ROOT / "docs" / "quickstart.py").read_text("utf-8")
    assert script[script.index("import") :] in (ROOT / "README.md").read_text("utf-8")
