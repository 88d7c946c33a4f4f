"""The comparisons of Banos et al. 2015, each with the paper's finding and our verdict on it.

A change must exceed three standard errors, and is slight if it is under 2%.

    python experiments/cities.py [REPLICATES]
"""

import sys
from typing import Any

import numpy as np

import hybridjax as hj

NAMES = ["peak_infected", "peak_time", "duration", "reach_time"]
LONG = {"timeline.end": 300, "timeline.steps": 7200}
SPARSE = {"network.shape": "regular"}
SMALL_WORLD = {"network.shape": "small-world", "network.rewiring": 0.5}
QUARANTINE, AVOIDANCE = ({f"policy.{rule}.threshold": 1e-4} for rule in ("quarantine", "avoidance"))
RISK_CULTURE = {"network.mobility.I": 0.012}

# What is compared with what, and the paper's finding: + higher, - lower, = unchanged.
CLAIMS: list[tuple[str, tuple[str, Any], tuple[str, Any], dict[str, str]]] = [
    (
        "MicMac against MetaPop",
        ("micmac", {}),
        ("metapop", {}),
        {"peak_infected": "-", "peak_time": "+", "duration": "+"},
    ),
    (
        "Twice the territory",
        ("micmac", {"policy.flights.territory": 560}),
        ("micmac", {}),
        dict.fromkeys(NAMES[:3], "="),
    ),
    (
        "No contagion on board",
        ("micmac", {"policy.flights.contagion": "off"}),
        ("micmac", {}),
        dict.fromkeys(NAMES[:2], "="),
    ),
    *(
        (f"{name}, {model}", (model, denser), (model, SPARSE), {"peak_infected": "+", "peak_time": "-"})
        for name, denser in [("Complete against a ring", {}), ("Small world against a ring", SMALL_WORLD)]
        for model in ("metapop", "micmac")
    ),
    ("Quarantine, metapop", ("metapop", QUARANTINE), ("metapop", {}), {"peak_infected": "="}),
    ("Quarantine, micmac", ("micmac", QUARANTINE), ("micmac", {}), {"peak_infected": "-", "reach_time": "+"}),
    ("Avoidance, metapop", ("metapop", AVOIDANCE), ("metapop", {}), {"peak_infected": "=", "duration": "+"}),
    ("Avoidance, micmac", ("micmac", AVOIDANCE), ("micmac", {}), {"peak_infected": "-", "reach_time": "="}),
    ("Risk culture, metapop", ("metapop", RISK_CULTURE), ("metapop", {}), dict.fromkeys(NAMES[:3], "=")),
    ("Risk culture, micmac", ("micmac", RISK_CULTURE), ("micmac", {}), {"peak_infected": "-", "duration": "+"}),
]


def main(replicates: int) -> None:
    hj.configure()
    known: dict[str, dict[str, np.ndarray]] = {}

    def measured(model: str, changes: dict[str, Any]) -> dict[str, np.ndarray]:
        if (key := f"{model} {changes}") not in known:
            study = hj.load(f"cities-{model}", LONG | changes)
            if model == "micmac":
                known[key] = hj.ensemble(study, replicates).measures
            else:
                run = hj.simulate(study, substeps=1)
                known[key] = {name: np.array([value]) for name, value in (run.measures() | run.indicators()).items()}
        return known[key]

    print("| Experiment | Indicator | Change | The paper | Verdict |\n|---|---|---|---|---|")
    for title, changed, base, findings in CLAIMS:
        for name, published in findings.items():
            after, before = measured(*changed)[name], measured(*base)[name]
            gap, error = after.mean() - before.mean(), np.sqrt(after.var() / len(after) + before.var() / len(before))
            large, clear = abs(gap) > 0.02 * before.mean(), abs(gap) > 3 * error
            if published == "=":
                verdict = "differs" if large and clear else "agrees"
            elif clear and (gap > 0) == (published == "+"):
                verdict = "agrees" if large else "agrees, but slight"
            else:
                verdict = "differs"
            word = {"+": "higher", "-": "lower", "=": "unchanged"}[published]
            print(f"| {title} | {name} | {gap / before.mean():+.2%} | {word} | {verdict} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
