"""The manual's examples, as code that tests can run."""

import re
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run_examples(page, count=None):
    """The names that the page's examples define: all of them, or the first `count`."""
    names = {"__name__": "examples"}
    exec(compile("\n".join(examples(page)[:count]), str(page), "exec"), names)
    return SimpleNamespace(**names)
