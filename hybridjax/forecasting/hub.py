"""Forecasts as the hubverse takes them: a row for each target, horizon and quantile."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..calibration.data.observations import Series
from ..study.calendar import Calendar
from .outlook import Prediction

HUB_QUANTILES = (0.01, 0.025, *(np.arange(1, 20) / 20).tolist(), 0.975, 0.99)


def hub_rows(
    series: Series,
    regions: Sequence[str],
    prediction: Prediction,
    origin: float,
    calendar: Calendar,
    quantiles: np.ndarray,
) -> pd.DataFrame:
    """The first report after the origin has the horizon 1, and an overdue one has 0 or less."""
    values = np.transpose([prediction.quantile(probability) for probability in quantiles])
    count = len(prediction.times)
    horizons = np.arange(1, count + 1) - np.sum(prediction.times <= origin + 1e-9)
    return pd.DataFrame(
        {
            "reference_date": np.repeat(calendar.dates([origin]), values.size),
            "target": series.share_name,
            "horizon": np.repeat(horizons, len(quantiles)),
            "location": "all" if series.region is None else regions[series.region],
            "target_end_date": np.repeat(calendar.dates(prediction.times), len(quantiles)),
            "output_type": "quantile",
            "output_type_id": np.tile(quantiles, count),
            "value": values.ravel(),
        }
    )
