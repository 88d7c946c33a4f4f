"""The manual's Python examples run, page by page, and its links lead somewhere."""

import re

import pytest
from manual import ROOT, run_examples

PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
# The page on extending has a test module of its own.
WITH_EXAMPLES = [page for page, text in PAGES.items() if "```python" in text and page.stem != "extending"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page):
    assert "hj" in vars(run_examples(page))


def test_links():
    targets = [page.parent / link for page, text in PAGES.items() for link in re.findall(r"\]\(([\w/.-]+\.md)", text)]
    assert [target for target in targets if not target.is_file()] == []
