"""The README's example runs, and links lead somewhere. `make docs` runs the examples of the manual's pages."""

import re

import pytest
from manual import ROOT, run_examples

PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.long
def test_the_readmes_example_keeps_its_promise():
    best = run_examples("README.md").best
    assert best.feasible
    assert best.constraints["fresh_upper"].item() > 0.9


def test_links():
    targets = [
        page.parent / link for page, text in PAGES.items() for link in re.findall(r"\]\(([\w/.-]+\.(?:md|png))", text)
    ]
    assert [target for target in targets if not target.is_file()] == []
