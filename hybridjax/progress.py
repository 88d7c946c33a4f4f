"""The progress bar of long computations."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(total: int | None, unit: str, shown: bool | None) -> "tqdm":
    """Unless told, it shows in a terminal or a notebook, and not in a log file."""
    from tqdm import tqdm

    if shown is None:
        shown = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(total=total, unit=f" {unit}", unit_scale=(total or 0) >= 10_000, disable=not shown)
