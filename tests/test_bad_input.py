"""Bad values are refused when the object is built, by name."""

import diffrax
import numpy as np
import pytest

import hybridjax as hj

STUDY = hj.load("scenario-2")


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("parameters.beta", -1, "negative"),
        ("parameters.p", 1.2, r"\[0, 1\]"),
        ("parameters.delta", float("nan"), "NaN"),
        ("parameters.beta", [1, 2], "shape"),
        ("parameters.beta", "fast", "number"),
        ("parameters.betta", 1, "Did you mean 'parameters.beta'"),
        ("initial.S", [1, 2, -3, 4, 5], "negative"),
        ("initial.Q", 1, "Unknown"),
        ("timeline.end", 0, "after the start"),
        ("timeline.steps", 2.5, "whole"),
        ("policy.protection.threshold", [0.1, 0.2], "shape"),
        ("policy.protection.treshold", 1, "Did you mean 'policy.protection.threshold'"),
        ("policy.protection.update", "divide", "multiply"),
        ("policy.opposition.step", 2, r"\[0, 1\]"),
        ("network.mobility.S", -1, "negative"),
        ("seed", -1, "lie in"),
    ],
)
@pytest.mark.parametrize("way", [STUDY.set, lambda values: hj.load("scenario-2", values)], ids=["python", "file"])
def test_bad_values(way, key, value, cause):
    with pytest.raises(hj.InputError, match=cause) as caught:
        way({key: value})
    assert key in str(caught.value)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: hj.Timeline([0, 2, 1]), "timeline.times must be increasing"),
        (lambda: hj.Timeline(end=1e9, resolution=1), "limit"),
        (lambda: hj.Schedule([0, 1], beta=[1]), "policy.schedule.beta"),
        (lambda: STUDY.replace(policy=hj.Schedule([1], p=[2])), "policy.schedule.p"),
        (lambda: hj.Network(np.ones((2, 3))), "square"),
        (lambda: hj.Network([[-1, 1], [0, 0]]), "transposed"),
        (lambda: hj.Network([[0, -1], [1, 0]]), "negative"),
        (lambda: hj.Model(["S", "I"], [hj.Flow("S", "J", "1")]), "'J'"),
        (lambda: hj.Model(["I", "N"], []), "taken"),
        (lambda: hj.Study(hj.SIR, {"S": 1}, {"beta": 1}, [0, 1]), "parameters.gamma"),
        (lambda: hj.Study(hj.SIR, {}, {"beta": 1, "gamma": 1}, [0, 1], hj.Protection(1, 1)), "parameter 'p'"),
        (lambda: hj.simulate(STUDY, times=[1, 51]), "outside the timeline"),
        (lambda: hj.simulate(STUDY, solver=diffrax.Euler()), "substeps"),
        (lambda: hj.simulate(STUDY.replace(policy=lambda t, x, p: {"bet": 1})), "Did you mean 'beta'"),
        (lambda: hj.simulate(hj.Study(lambda t, x, p: x[:1], [1, 2], {}, [0, 1])), "shape"),
    ],
)
def test_bad_objects(build, cause):
    with pytest.raises(hj.InputError, match=cause):
        build()
