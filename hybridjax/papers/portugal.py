"""Published curves against Portugal's active cases, which two of the sources fit."""

from collections.abc import Mapping

import numpy as np

from ..calibration.data.loading import load_data
from ..readers.datasets import DataUnavailable
from ..study.options import options_for
from ..study_files.load import load
from .claims import Chapter, Finding
from .plots import plot_against_data

_GOOD_FIT = 0.1


def check_fit(chapter: Chapter, what: str, curves: Mapping[str, np.ndarray], caption: str) -> None:
    """`curves` holds, by reading, the infected on each day from 2 March 2020."""
    claim = (
        f"{what} fits Portugal's active cases (test: an RMSE under {_GOOD_FIT:.0%} of their peak)"
    )
    published = "A good fit"
    study = load("portugal")
    try:
        data = load_data(study, options_for(study, "fit")["observations"])
    except DataUnavailable:
        chapter.unchecked([(claim, published)], "portugal-dgs")
        return
    days = min(map(len, curves.values()))
    observed = data.series[0].values[:days]
    peak = observed.max()
    findings = {}
    for reading, curve in curves.items():
        rmse = float(np.sqrt(np.mean((curve - observed) ** 2)))
        findings[reading] = Finding(f"RMSE {rmse:,.0f}, {rmse / peak:.1%}", rmse < _GOOD_FIT * peak)
    chapter.check(claim, published, findings)
    chapter.data_hashes |= data.hashes
    figure = plot_against_data(data.calendar.origin, observed, curves)
    chapter.show(figure, " ".join([caption, *data.notes]))
