"""Can the feedback rules of Cantin, Silva & Banos 2022 stand in for the 27 values of their Table 1?

The paper fits Portugal by the clock, and uses its rules only on a made-up network. Here β and f are
constant, and the rules move protection and opposition once a week. One region has no travel to confine.

    python experiments/portugal_feedback.py [SEEDS]
"""

import sys

import pandas as pd

import hybridjax as hj

CONSTANTS = {"beta": hj.Free(1.0), "p": hj.Free(0.5), "f": hj.Free(0.3)}
PROTECTION = {"policy.protection.threshold": hj.Free(), "policy.protection.step": hj.Free()}
OPPOSITION = {"policy.opposition.threshold": hj.Free(), "policy.opposition.step": hj.Free(), "u": hj.Free(0.1)}


def main(seeds: int) -> None:
    hj.configure()
    portugal = hj.load("portugal")
    base = hj.load("portugal", {"fit.breakpoints": [], "policy.schedule": False, "timeline.every": 7})
    protection, relaxing = hj.Protection(0.003, 0.05), hj.Protection(0.003, 0.05, relax=True)
    opposition = hj.Opposition(0.03, 0.05)
    variants = {
        "No rule": ([], CONSTANTS),
        "Protection": ([protection], CONSTANTS | PROTECTION),
        "Protection that relaxes": ([relaxing], CONSTANTS | PROTECTION),
        "Protection and opposition": ([protection, opposition], CONSTANTS | PROTECTION | OPPOSITION),
        "Both, relaxing": ([relaxing, opposition], CONSTANTS | PROTECTION | OPPOSITION),
    }
    rows = [("By the clock", 27, *[hj.fit(portugal).rmse] * 2)]
    for name, (rules, free) in variants.items():
        study = base.replace(policy=rules).set({"parameters.u": 0.1 if "u" in free else 0})
        fits = [hj.fit(study.set({"seed": seed}), free=free, starts=4, segments=1, draws=10) for seed in range(seeds)]
        errors = [fit.rmse for fit in fits]
        rows.append((name, len(free), min(errors), max(errors)))
    print(pd.DataFrame(rows, columns=["rules", "values", "best RMSE", "worst"]).round().to_string(index=False))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2)
