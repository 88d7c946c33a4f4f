"""Published curves against Portugal's active cases, which two of the sources fit."""

from collections.abc import Mapping

import numpy as np

from ..calibration.observations import load_data
from ..readers.datasets import DataUnavailable
from ..study.options import options_for
from ..study_files.load import load
from .claims import Chapter, Finding
from .plots import plot_against_data

_GOOD_FIT = 0.1


def check_fit(chapter: Chapter, what: str, curves: Mapping[str, np.ndarray], figure: str) -> None:
    """`curves` holds, by reading, the infected on each day from 2 March 2020."""
    claim = (
        f"{what} fits Portugal's active cases (test: an RMSE under {_GOOD_FIT:.0%} of their peak)",
        "A good fit",
    )
    study = load("portugal")
    try:
        data = load_data(study, options_for(study, "fit")["observations"])
    except DataUnavailable:
        chapter.unchecked([claim], "portugal-dgs")
        return
    observed = data.series[0].values[: len(next(iter(curves.values())))]
    errors = {
        name: float(np.sqrt(np.mean((curve - observed) ** 2))) for name, curve in curves.items()
    }
    peak = observed.max()
    chapter.check(
        *claim,
        {
            name: Finding(f"RMSE {e:,.0f}, {e / peak:.1%}", e < _GOOD_FIT * peak)
            for name, e in errors.items()
        },
    )
    chapter.data_hashes |= data.hashes
    chapter.figures.append(
        (plot_against_data(data.calendar.origin, observed, curves), " ".join([figure, *data.notes]))
    )
