"""Refit the six regions of Portugal to their real cumulative confirmed cases: apart, then jointly with travel.

Active cases were not published by region. Pinhal Litoral is five municipalities of Centro, so its count
is taken out of Centro's. All regions are on one calendar here, from 24 March 2020, when the municipal
counts begin, to 17 September, the paper's last day.

    python experiments/refit_regions.py [FOLDER]
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hybridjax as hj

COLUMNS = {"Norte": "norte", "Centro": "centro", "Lisboa": "lvt", "Alentejo": "alentejo", "Algarve": "algarve"}
MUNICIPALITIES = ["LEIRIA", "MARINHA GRANDE", "POMBAL", "BATALHA", "PORTO DE MÓS"]
PERIOD = {"start": "2020-03-24", "end": "2020-09-17"}
BREAKPOINTS = [14, 35, 60, 85, 110, 135, 155]


def confirmed() -> dict[str, pd.Series]:
    command = [sys.executable, "-m", "hybridjax", "datasets", "portugal-dgs", "portugal-municipalities"]
    national, municipal = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    series = {name: hj.read_series(national, f"confirmados_ars{column}", **PERIOD) for name, column in COLUMNS.items()}
    pinhal = hj.read_series(municipal, MUNICIPALITIES, missing="zero", **PERIOD)
    series["Centro"] -= pinhal.reindex(series["Centro"].index).interpolate("time")
    return series | {"Pinhal Litoral": pinhal}


def main(folder: Path) -> None:
    hj.configure()
    folder.mkdir(parents=True, exist_ok=True)
    series, published = confirmed(), hj.load("portugal-regions")
    first = np.array([cases.iloc[0] for cases in series.values()])
    study = published.replace(policy=None, timeline=hj.Timeline(end=177, date=PERIOD["start"]))
    # Protection is held at the published first values; cumulative counts cannot tell it from β.
    study = study.set({"initial.I": first, "initial.A": first})
    observations = {name: hj.Observation(cases, kind="cumulative", region=name) for name, cases in series.items()}
    free = {"beta": hj.Free(piecewise=True, by="region", prior_sd=1), "initial.A": hj.Free(by="region")}
    travel = {f"network.mobility.{name}": hj.Free(1e-4, upper=0.1) for name in "SA"}
    fits = {
        "apart": hj.fit(study.replace(network=None), observations, free, breakpoints=BREAKPOINTS, starts=1),
        "jointly": hj.fit(study, observations, free | travel, breakpoints=BREAKPOINTS, starts=1),
    }
    for name, fit in fits.items():
        groups = fit.curves.assign(error=(fit.curves["fitted"] - fit.curves["observed"]) ** 2).groupby(
            "series", sort=False
        )
        shares = groups["error"].mean() ** 0.5 / groups["observed"].max()
        print(
            f"{name}: RMSE {fit.rmse:.1f}, converged: {fit.converged};",
            ", ".join(f"{n} {s:.1%}" for n, s in shares.items()),
        )
        fit.plot().savefig(folder / f"{name}.png")
        fit.estimates.to_csv(folder / f"{name}.csv", index=False)
    print(fits["jointly"].estimates.query("name.str.startswith('network')").to_string(index=False))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/regions"))
