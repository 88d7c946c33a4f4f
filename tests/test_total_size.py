"""Studies whose parts are each within their limits, and which are large in all."""

import numpy as np
import pytest

import hybridjax as hj

RATES = {"beta": 0.3, "gamma": 0.1}
AXES = {f"x{axis}": [f"a{axis}", f"b{axis}"] for axis in range(12)}


def chain(count, stages, exits=1, **more):
    names = ["I", *(f"C{place}" for place in range(count))]
    flows = [hj.Flow(name, None, f"0.1 * {name}") for name in names] * exits
    return hj.Study(hj.Model(names, flows, stages=dict.fromkeys(names, stages)), {"I": 1}, {}, [0, 1], **more)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: chain(99, 100), "compartments, with their stages, is 10,000"),
        (lambda: chain(1, 100, exits=100), "flows and transfers, once for each stage"),
        (
            lambda: chain(4, 100, strata=hj.Strata(AXES, transfers=[hj.Transfer("a0", "b0", per_head="1")] * 20)),
            "transfers",
        ),
        (
            lambda: chain(1, 1, 500, strata=hj.Strata(AXES), regions=range(100)),
            "Flows and transfers × strata × regions",
        ),
        (lambda: chain(1, 1, policy=[hj.Quarantine(0.1)] * 500, strata=hj.Strata(AXES), regions=range(100)), "Rules ×"),
    ],
)
def test_a_study_that_is_too_large_in_all_is_refused(build, cause):
    with pytest.raises(hj.InputError, match=cause):
        build()


def test_many_axes_of_strata_mix_as_one_population():
    study = hj.Study(hj.SIR, {"S": 999, "I": 1}, RATES, [0, 10], strata=hj.Strata(AXES, [[0.5, 0.5], [0.5, 0.5]]))
    S, I, R = (float(hj.simulate(study, times=[10], substeps=40).total(name)[0]) / 2**12 for name in "SIR")
    assert I > 5
    assert np.log(999 / S) == pytest.approx(3 * R / 1000, rel=1e-5)
