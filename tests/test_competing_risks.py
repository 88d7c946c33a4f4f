"""Flows that leave every stage of a compartment, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.stats import gamma

import hybridjax as hj
from hybridjax.models.background import background_concerns


def waning(**options):
    flows = [hj.Flow("R", "S", "R / 10"), *(hj.Flow(name, None, f"{name} / 50", "deaths", **options) for name in "RS")]
    return hj.Model(list("SRI"), flows, stages={"R": 4})


@pytest.mark.parametrize(("solver", "rtol"), [(None, 1e-6), (hj.Gillespie(), 0.05), (hj.BinomialLeap(), 0.05)])
def test_people_die_in_every_stage(solver, rtol):
    outcomes = {"deaths": "count(deaths)", "immune": "final(R, old)"}
    strata = hj.Strata(["young", "old"])
    study = hj.Study(waning(every_stage=True), {"R": 20_000}, {}, [0, 8], strata=strata, outcomes=outcomes)
    alive = 20_000 * np.exp(-8 / 50)
    expected = {"deaths": 2 * (20_000 - alive), "immune": alive * gamma.sf(8, 4, scale=10 / 4)}
    assert hj.simulate(study, solver=solver).outcomes() == pytest.approx(expected, rel=rtol)


def test_r0_counts_those_who_die_in_each_stage():
    study = hj.load(Path(__file__).parent / "format-1" / "every-stage.toml")
    survive_latency = (0.75 / (0.75 + 0.02)) ** 3
    infectious_days = (1 - (0.4 / (0.4 + 0.02)) ** 2) / 0.02
    analysis = hj.analyze(study)
    assert analysis.r0 == pytest.approx(0.5 * survive_latency * infectious_days)
    assert analysis.endemic.state["S"].item() == pytest.approx(1000 / analysis.r0)


def test_only_what_looks_like_natural_death_is_a_concern():
    (concern,) = background_concerns(waning())
    assert "'deaths' leaves only the last stage of R" in concern
    assert "every_stage = true" in concern
    staged = [
        hj.SIRD._with_stages({"I": 3}),
        hj.HOSPITAL._with_stages({"H": 2, "U": 2}),
        hj.SICA._with_stages({"A": 2}),
    ]
    for model in (waning(every_stage=False), hj.SURVEILLANCE._with_stages({"W": 2, "F": 2}), *staged):
        assert not list(background_concerns(model))


def test_a_run_warns_of_deaths_from_the_last_stage_alone():
    with pytest.warns(RuntimeWarning, match="'deaths' leaves only the last stage of R"):
        hj.simulate(hj.Study(waning(), {"R": 1}, {}, [0, 1]), substeps=1)


def test_deaths_that_the_recovered_share_are_a_concern():
    flows = [
        hj.Flow("S", "I", "S * I"),
        hj.Flow("I", "R", "I / 5"),
        hj.Flow("I", "D", "I / 50"),
        hj.Flow("R", "D", "R / 50"),
    ]
    [concern] = background_concerns(hj.Model(list("SIRD"), flows, outside="D", stages={"I": 4}))
    assert "I->D" in concern
