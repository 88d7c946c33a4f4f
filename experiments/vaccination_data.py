"""Write the data files of the bundled study `vaccination`. Every number is made up by the formulas here.

    python experiments/vaccination_data.py

They have the shapes that real ones have, and stand for no real place.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parents[1] / "hybridjax/studies/vaccination"
MIDDLE = np.arange(16) * 5 + 2.5
AGES = pd.Index([f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"], name="age")
PEOPLE = {"capital": 3.0e6, "north": 2.5e6, "centre": 2.0e6, "south": 1.5e6, "islands": 1.0e6}
WEEKS = pd.Index(pd.date_range("2021-01-04", periods=53, freq="7D").date, name="date")


def bell(distance: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-0.5 * (distance / width) ** 2)


def population() -> pd.DataFrame:
    """The regions grow older in their order."""
    shapes = {name: 1 / (1 + np.exp((MIDDLE - 68 - 3 * rank) / 9)) for rank, name in enumerate(PEOPLE)}
    table = pd.DataFrame(shapes, AGES)
    table.iloc[-1] *= 2  # the last group is wider
    return (table / table.sum() * pd.Series(PEOPLE)).round(-2).astype(int)


def contacts(people: np.ndarray) -> Iterator[tuple[str, pd.DataFrame]]:
    """A symmetric table of affinities gives reciprocal contacts. Each layer is scaled to a mean a person."""
    gap = np.abs(MIDDLE[:, None] - MIDDLE)
    pupils, workers = bell(MIDDLE - 12, 6), bell(MIDDLE - 42, 14) * (MIDDLE > 20)
    affinities = {
        "home": (3.0, bell(gap, 4) + 0.7 * bell(gap - 30, 6) + 0.05),
        "school": (2.0, np.outer(pupils, pupils) * (bell(gap, 3) + 0.05) + 0.01 * np.outer(pupils, workers)),
        "work": (3.0, np.outer(workers, workers)),
        "other": (3.0, bell(gap, 10) + 0.3),
    }
    for name, (mean, affinity) in affinities.items():
        matrix = (affinity + affinity.T) * people
        yield name, pd.DataFrame(matrix * mean / np.average(matrix.sum(axis=1), weights=people), AGES, AGES)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    table = population()
    table.to_csv(FOLDER / "population.csv")
    for layer, matrix in contacts(table.sum(axis=1).to_numpy()):
        matrix.to_csv(FOLDER / f"{layer}.csv", float_format="%.4f")
    risks = {"admitted": 0.002 * np.exp(MIDDLE / 18), "fatality": 0.004 * np.exp(MIDDLE / 18)}
    pd.DataFrame(risks, AGES).to_csv(FOLDER / "risks.csv", float_format="%.4f")
    week = np.arange(len(WEEKS))
    share_a_day = 0.005 / (1 + np.exp((10 - week) / 3))
    doses = pd.DataFrame({name: share_a_day * people for name, people in PEOPLE.items()}, WEEKS)
    doses.round(-1).astype(int).to_csv(FOLDER / "doses.csv")
    at_work = 1 - 0.4 * np.exp(-week / 20) - 0.25 * bell(week - 31, 2.5)
    pd.Series(at_work, WEEKS, name="at_work").to_csv(FOLDER / "mobility.csv", float_format="%.3f")
