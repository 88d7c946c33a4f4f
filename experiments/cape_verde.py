"""Cape Verde: the final levels beside the published ones, and the gradient search against random topologies.

python experiments/cape_verde.py
"""

import hybridjax as hj

COUPLINGS = {"weak": {"S": 0.02, "I": 0.01, "C": 0.01, "A": 0.01}, "strong": {"S": 0.2, "I": 0.3, "C": 0.1, "A": 0.3}}
PUBLISHED = {"uncoupled": 9112.77, "complete": 9161.02}


def main() -> None:
    hj.configure()
    print(f"published by Silva 2022: {PUBLISHED}")
    mended = hj.load("cape-verde", {"initial.S.Santiago": 393_084}).replace(network=None)
    print(f"uncoupled, with Santiago's S mended: {float(hj.simulate(mended).total()[-1]):.2f}")
    for name, mobility in COUPLINGS.items():
        study = hj.load("cape-verde", {"network.mobility": mobility})
        sample, search = hj.topology(study, method="random", samples=1400), hj.topology(study, method="gradient")
        print(f"{name}: uncoupled {search.empty:.2f}, complete {search.complete:.2f}")
        print(f"  best of 1,400 random topologies: {sample.best:.2f}")
        print(
            f"  gradient search: {search.best:.2f}, with {len(search.edges())} edges, {search.simulations} simulations"
        )


if __name__ == "__main__":
    main()
