"""The progress bar of long computations."""

import sys
from typing import Any


def progress_bar(total: int, unit: str, shown: bool | None) -> Any:
    """Unless told, it shows in a terminal or a notebook, and not in a log file."""
    from tqdm import tqdm

    if shown is None:
        shown = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(total=total, unit=f" {unit}", unit_scale=total >= 10_000, disable=not shown)
