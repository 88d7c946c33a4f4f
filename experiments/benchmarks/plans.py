"""Searches over futures, each as a whole process with no cache, up to the finished brief."""

import json
import tempfile
from pathlib import Path

from .timing import HYBRIDJAX, command

CITY = """
model.compartments = ["S", "E", "I", "H", "R"]
model.flows = [
    { from = "S", to = "E", rate = "beta * S * I / N" },
    { from = "E", to = "I", rate = "E / 3" },
    { from = "I", to = "H", rate = "0.02 * I / 4", name = "admissions" },
    { from = "I", to = "R", rate = "0.98 * I / 4" },
    { from = "H", to = "R", rate = "H / 10" },
]
initial = { S = 999_600, E = 200, I = 200 }
parameters = { beta = 0.4 }
timeline = { end = 364, every = 7 }
drift.beta = { sd = 0.05, every = 7 }
"""
DEPARTEMENTS = ["13", "31", "38", "59", "69"]
GOAL = ["--minimize", "burden(alert)", "--probability", 0.9]


def tiers(report: str, thresholds: list[int], values: list[float], costs: list[int]) -> list[str]:
    rule = f'{{measure="seen", parameter="beta", thresholds={thresholds}, values={values}, costs={costs}}}'
    return ["--set", "timeline.every=7", "--set", f"reports.seen={{{report}}}", "--set", f"policy.alert={rule}"]


def city(folder: Path) -> list:
    (folder / "city.toml").write_text(CITY)
    rule = tiers('measure="incidence(admissions, 7)", delay=7, noise=0.15', [50, 190, 420], [0.8, 0.6, 0.4], [1, 3, 9])
    search = ["--vary", "policy.alert.thresholds.*=10:1000", "--subject-to", "peak(H) <= 700"]
    return [folder / "city.toml", *rule, *search]


def italy(folder: Path) -> list:
    flags = ["--series", "nuovi_positivi=cases", "--series", "terapia_intensiva=icu", "--population", 60e6]
    plan = planned("italy-national", [*flags, "--end", "2020-10-15", "--until", "2021-03-31"], folder)
    rule = tiers('measure="incidence(cases, 7)", delay=3, noise=0.1', [5000, 20000, 50000], [0.7, 0.5, 0.3], [1, 3, 9])
    return [plan, *rule, "--vary", "policy.alert.thresholds.*=1000:200000", "--subject-to", "peak(U) <= 5000"]


def france(folder: Path) -> list:
    flags = ["--where", "sexe=0", "--by", "dep", "--series", "hosp=hospital", "--series", "dc=deaths"]
    flags += [word for name in DEPARTEMENTS for word in ("--where", f"dep={name}")]
    flags += ["--population", 1.8e6, "--end", "2020-10-01", "--until", "2020-12-31"]
    rule = tiers('measure="incidence(admissions, 7)", delay=3, noise=0.1', [100], [0.25], [1])
    search = ["--vary", "policy.alert.thresholds.0.*=5:500", "--subject-to", "peak(H) <= 5000"]
    return [planned("france-hospitals", flags, folder), *rule, *search, "--replicates", 200]


def planned(dataset: str, flags: list, folder: Path) -> Path:
    data = command(*HYBRIDJAX, "datasets", dataset).printed.strip()
    run = command(*HYBRIDJAX, "fit", "--data", data, *flags, "--out", folder / "fit", cache=folder / "fit-cache")
    print(f"  {dataset}: the fit takes {run.seconds:.0f} s")
    return folder / "fit" / "plan.toml"


def main() -> None:
    times = []
    for problem in (city, italy, france):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            run = command(*HYBRIDJAX, "optimize", *problem(folder), *GOAL, "--out", folder / "brief", cache=folder)
            summary = json.loads((folder / "brief" / "summary.json").read_text())
        times.append(run.seconds)
        figures = f"{run.seconds:.0f} s, ratio {run.seconds / times[0]:.1f}, {run.gigabytes:.2f} GB"
        print(f"  {problem.__name__}: the search takes {figures}; feasible: {summary['feasible']}")
        print(f"    {run.printed.splitlines()[0]}", flush=True)
