"""R0 and the effective R against closed forms, for models that are not bundled."""

import json
import subprocess
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import hybridjax as hj
from hybridjax.analysis.reproduction import EffectiveReproduction
from hybridjax.models.stages import written_out
from hybridjax.notes import ResultWarning

pytestmark = pytest.mark.filterwarnings("error::hybridjax.notes.ResultWarning")


def model(text, **options):
    """A model from flows such as `S>I: 0.3*S*I/N: infection`, with `;` between them."""
    flows, names = [], []
    for entry in text.split(";"):
        ends, rate, *name = (part.strip() for part in entry.split(":"))
        source, target = (end or None for end in ends.split(">"))
        flows.append(hj.Flow(source, target, rate, *name))
        names += [end for end in (source, target) if end]
    return hj.Model(list(dict.fromkeys(names)), flows, **options)


def study(text, initial=None, parameters=None, **options):
    return hj.Study(model(text, **options), initial or {"S": 999, "I": 1}, parameters or {}, hj.Timeline(end=60))


def deaths(names, rate=0.01):
    return ";".join(f"{name}>: {rate}*{name}" for name in names)


SIR = "S>I: 0.3*S*I/N; I>R: 0.1*I"
SEIR = "S>E: 0.3*S*I/N; E>I: 0.2*E; I>R: 0.1*I"
WATER = "I>R: 0.1*I; >W: 0.5*I; W>: 0.25*W"
CHOLERA = f"S>I: 1e-4*S*I; S>I: 2e-4*S*W; {WATER}"
BITES = "S>I: 0.05*V*S/(S+I); I>S: 0.1*I; U>L: 0.05*U*I/(S+I); L>V: 0.2*L"
MALARIA = f"{BITES}; >U: 0.1*(U+L+V); {deaths('ULV', 0.1)}"
MOSQUITOES = {"S": 999, "I": 1, "U": 9000, "L": 500, "V": 500}
ROSS = np.sqrt(0.05 / 0.1 * 0.05 * 10 / 0.1 * 0.2 / 0.3)
VITAL = f"{SIR}; >S: 10; {deaths('SIR')}"
EBOLA = "S>I: 0.2*S*I/N; S>I: 0.4*S*D/N; I>R: 0.04*I; I>D: 0.06*I; D>B: 0.5*D"
STRAINS = "S>I: 0.2*S*I/N; S>J: 0.4*S*J/N; I>R: 0.1*I; J>R: 0.1*J"
AWARE = f"{SIR}; S>A: 0.5*S*A/N; A>S: 0.1*A"
GROWING = "S>I: 1e-4*S*W: drinking; I>R: 0.1*I; >W: 0.5*I; W>: 0.25*W; >W: 0.5*W*(1 - W/1e6): growth"
AGED = np.array([[0.3 * 0.6, 0.1 * 0.6], [0.05 * 0.4, 0.2 * 0.4]]) / [0.1, 0.2]

CLOSED_FORMS = {
    "shedding": (study(f"S>I: 3e-4*S*W: infection; {WATER}"), 6),
    "both routes": (study(CHOLERA), 1 + 4),
    "water outside, and tainted at first": (study(CHOLERA, {"S": 1000, "W": 500}, outside="W"), 5),
    "both routes in one flow": (study(f"S>I: S*(0.1*I/N + 0.2*W/(1000 + W)); {WATER}", {"S": 1000, "W": 9}), 5),
    "pathogen that grows slowly": (study(f"{CHOLERA}; >W: 0.05*W*(1 - W/1e6)"), 1 + 5),
    "pathogen that grows, declared": (study(GROWING, infections=["drinking", "growth"]), 4),
    "latent vectors": (study(MALARIA, MOSQUITOES), ROSS),
    "vectors outside": (study(MALARIA.replace("(S+I)", "N"), MOSQUITOES, outside=list("ULV")), ROSS),
    "vectors that settle": (study(f"{BITES}; >U: 1000; {deaths('ULV', 0.1)}", {"S": 1000, "U": 5}), ROSS),
    "Ross, in shares": (
        study(">I: 0.5*V*(1-I): infection; I>: 0.1*I; >V: 0.2*I*(1-V): infection; V>: 0.25*V", {"I": 0.01}),
        2,
    ),
    "infected births, named": (study(f"{SIR}; >I: 0.15*I: infection"), 4.5),
    "infected births as a share": (study(f"{SIR}; >S: 0.01*(N - 0.4*I); >I: 0.004*I; {deaths('SIR')}"), 0.304 / 0.11),
    "infected eggs, with births that balance deaths": (
        study(f"{BITES}; >U: 0.1*(U + L + 0.8*V); >V: 0.02*V; {deaths('ULV', 0.1)}", MOSQUITOES),
        0.1 + np.sqrt(0.1**2 + ROSS**2),
    ),
    "a tally of the dead that people heed": (
        study("S>I: 0.3*S*I/N/(1 + 0.01*D); I>R: 0.09*I; I>D: 0.01*I", outside="D"),
        3,
    ),
    "births into latency": (study(f"{SEIR}; >E: 0.05*I"), 3.5),
    "a leaky vaccine": (study(f"{VITAL}; S>V: 0.03*S; V>I: 0.06*V*I/N; V>: 0.01*V"), (0.3 * 0.25 + 0.06 * 0.75) / 0.11),
    "vaccination into R": (study(f"{VITAL}; S>R: 0.01*S"), 0.15 / 0.11),
    "two groups": (
        study(
            "S>I: S*(0.3*I + 0.1*J)/N; T>J: T*(0.05*I + 0.2*J)/N; I>S: 0.1*I; J>T: 0.2*J",
            {"S": 500, "I": 100, "T": 200, "J": 200},
        ),
        max(np.linalg.eigvals(AGED)),
    ),
    "a reservoir, and a dead-end host": (
        study("A>B: 2e-3*A*B; B>A: 0.1*B; S>I: 1e-4*S*B; I>R: 0.1*I", {"A": 90, "B": 10, "S": 1000}),
        2,
    ),
    "superinfection": (study(f"{STRAINS}; I>J: 0.3*I*J/N", infected=["I", "J"]), 4),
    "exogenous reinfection": (study(f"{SEIR}; E>I: 5*E*I/N: infection; R>S: 0.01*R"), 3),
    "relapse and reinfection": (study(f"{VITAL}; R>I: 0.02*R; R>I: 0.1*R*I/N"), 0.3 / (0.11 - 0.1 * 0.02 / 0.03)),
    "tracing": (study(f"{SEIR}; E>Q: 2*E*I/N; S>P: 0.5*S*I/N; P>S: 0.1*P; Q>R: 0.1*Q"), 3),
    "treatment that saturates": (study(f"{SIR}; I>R: 0.2*I/(1 + I)"), 1),
    "treatment that needs beds": (
        study(f"{SIR}; I>H: 0.01*I*B; H>R: 0.1*H; B>: 0*B", {"S": 1000, "B": 5}, outside="B"),
        2,
    ),
    "funerals": (study(EBOLA, {"S": 999, "I": 1, "D": 50}, outside=["D", "B"]), 2 + 0.6 * 0.8),
    "a factor that is negative at other values": (study("S>I: (1 - 3*p)*S*I/N; I>R: 0.1*I", None, {"p": 0.1}), 7),
    "no transmission": (study("S>E: beta*S*I/N; E>I: 0.2*E; I>R: 0.1*I", None, {"beta": 0}), 0),
    "relapse switched off": (study(f"{VITAL}; S>R: 0.01*S; R>I: rho*R", None, {"rho": 0}), 0.15 / 0.11),
    "a corner at zero": (study("S>I: 0.3*S*max(0, I)/N; I>R: 0.1*I"), 3),
    "a weak stage beside a strong": (study("S>A: S*(1e-3*A + 0.3*I)/(S+A+I); A>I: 0.01*A; I>S: 0.1*I"), 3.1),
    "incidence of second order": (study("S>I: 1e-3*S*I^2; I>R: 0.1*I"), 0),
    "logistic hosts": (study("S>I: 3e-4*S*I; I>: 0.1*I; >S: 0.5*S*(1 - N/1000)", {"S": 3, "I": 1}), 3),
    "a behaviour, declared": (study(AWARE, {"S": 990, "A": 10}, infections="S->I"), 3 * 0.2),
    "infection as two flows": (
        study("S>: 3e-4*S*I; >I: 3e-4*S*I: infection; I>: 0.1*I; >S: 0.1*I", susceptible="S"),
        3,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    case, expected = CLOSED_FORMS[name]
    analysis = hj.analyze(case)
    assert analysis.r0 == pytest.approx(expected, rel=1e-8)
    assert analysis.disease_free.stable == (analysis.r0 <= 1)
    assert (analysis.disease_free.eigenvalues.real.max() > 1e-12) == (expected > 1)


WARNED = {
    "imports": (study(f"{SIR}; R>S: 0.01*R; S>I: 1e-6*S: imported"), 3, "imported cases of 'imported'"),
    "imports from outside": (study(f"{SEIR}; >E: 2"), 3, "imported"),
    "imports within the infection": (study("S>I: 0.3*S*(I + 5)/N; I>R: 0.1*I"), 3, "imported"),
    "imports that skip latency": (study(f"{SEIR}; R>S: 0.1*R; E>I: E*I/N; S>I: 0.01*S"), 3, "imported"),
    "imports to the vaccinated too": (
        study(f"{SIR}; R>S: 0.01*R; S>V: 0.1*S; V>S: 0.1*V; V>I: 0.1*V*I/N; V>I: 1e-4*V; S>I: 1e-4*S"),
        2,
        "imported",
    ),
    "imports, declared": (
        study(f"{SIR}; R>I: 0.1*R*I/N; S>I: 1e-3*S; R>I: 1e-3*R", susceptible=["S", "R"]),
        3,
        "imported",
    ),
    "half recovered": (study(SIR, {"S": 500, "R": 500}), 1.5, "already in R"),
    "all recovered": (study(SIR, {"R": 1000}), 0, "already in R"),
    "no recovery": (study("S>I: 0.3*S*I/N"), np.inf, "infinite"),
    "a growing population": (study(f"{SIR}; >S: 0.02*N; {deaths('SIR')}"), 0.3 / 0.11, "initial population"),
    "steady growth": (study(f"{SIR}; >S: 5; S>P: 0.1*S; P>S: 0.1*P"), 3, "initial population"),
    "a dying population": (study(f"{SIR}; {deaths('SIR')}"), 0.3 / 0.11, "initial population"),
    "dying vectors": (study(f"{BITES}; {deaths('ULV', 0.1)}", MOSQUITOES), ROSS, "initial population"),
    "a strain not in infected": (study(STRAINS), 4, "another strain"),
    "a route left out": (study(f"S>I: 5e-5*S*I; S>I: 2e-4*S*W: water; {WATER}", infections="water"), 8, "transition"),
    "an Allee threshold": (
        study("S>I: 1e-4*S*I; I>: 0.1*I; >S: S*(S/100 - 1)*(1 - S/1000)", {"S": 100}),
        0.1,
        "even without the disease",
    ),
}


@pytest.mark.parametrize("name", WARNED)
def test_a_number_that_needs_a_warning_has_one(name):
    case, expected, message = WARNED[name]
    with pytest.warns(ResultWarning, match=message):
        assert hj.analyze(case).r0 == pytest.approx(expected, rel=1e-8)


REFUSED = {
    "no infection": (study("S>I: 0.1*S; I>R: 0.1*I"), "`infections`"),
    "a behaviour or a strain": (study(AWARE), "`infections`"),
    "a pathogen that grows alone": (study(GROWING), "`infections`"),
    "progression as two flows": (study("S>E: 0.3*S*I/N; E>: 0.2*E; >I: 0.2*E; I>S: 0.1*I"), "`infections`"),
    "vectors without susceptibles": (
        study("S>I: 1e-4*S*V; I>S: 0.1*I; >V: 0.1*(500-V)*I/N; V>: 0.1*V"),
        "`infections`",
    ),
    "imports or relapse": (study(f"{SIR}; R>I: 0.1*R*I/N; S>I: 1e-3*S; R>I: 1e-3*R"), "`susceptible`"),
    "an infinite slope": (study("S>I: 0.3*S*I^0.9/N; I>R: 0.1*I"), "no finite slope"),
    "constant removal": (study(f"{SIR}; I>R: 2"), "even when no one is infected"),
    "a negative rate": (study("S>I: (1 - 3*p)*S*I/N; I>R: 0.1*I", None, {"p": 0.5}), "negative"),
    "the infected as N less the rest": (study(f"{SIR}; S>I: 0.1*S*(N - S - R)/N"), "by name"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_an_unclear_model_is_refused(name):
    case, message = REFUSED[name]
    with pytest.raises(hj.InputError, match=message):
        hj.analyze(case)


def test_a_rate_that_starts_late():
    late = study("S>I: 0.01*max(0, t - 10)*S*I/N; I>R: 0.1*I")
    assert [hj.analyze(late, time=time).r0 for time in (0, 40)] == pytest.approx([0, 3])


@pytest.mark.parametrize("excess", [-1e-6, -1e-13, 0, 1e-13, 1e-6])
def test_r0_and_stability_agree_near_one(excess):
    near = study("S>E: beta*S*I/N; E>I: 50*E; I>R: 0.1*I; R>S: 0.01*R", None, {"beta": 0.1 * (1 + excess)})
    analysis = hj.analyze(near)
    assert analysis.r0 == pytest.approx(1 + excess, abs=1e-14)
    assert analysis.disease_free.stable == (analysis.r0 <= 1)


def test_the_endemic_state_includes_an_environment_of_another_scale():
    flows = f"S>I: 0.5*S*W/(1e9 + W); I>R: 0.1*I; >W: 1e6*I; W>: 0.25*W; >S: 10; {deaths('SIR')}"
    state = hj.analyze(study(flows, outside="W")).endemic.state
    infected = (10 * 0.5 / 0.11 - 0.01 * 250) / 0.51
    assert [state["I"].item(), state["W"].item()] == pytest.approx([infected, 4e6 * infected])


def test_water_on_a_network_and_in_strata():
    cholera = model(f"S>I: beta*S*mixed(W); {WATER}", outside="W")
    beta, travel = np.array([3e-4, 1e-4]), np.array([[-0.2, 0.2], [0.2, -0.2]])
    linked = hj.analyze(hj.Study(cholera, {"S": 1000}, {"beta": beta}, [0, 1], network=hj.Network(travel)))
    matrix = np.diag(beta * 1000 * 2) @ np.linalg.inv(0.1 * np.eye(2) - travel)
    assert linked.r0 == pytest.approx(max(np.linalg.eigvals(matrix)))
    assert [part.r0 for part in linked.regions.values()] == pytest.approx([6, 2])
    contacts = np.array([[2, 0.3], [1, 0.5]])
    aged = hj.Study(cholera, {"S": [900, 300]}, {"beta": 1e-4}, [0, 1], strata=hj.Strata(["a", "b"], contacts))
    assert hj.analyze(aged).r0 == pytest.approx(max(np.linalg.eigvals(np.diag([1.8, 0.6]) @ contacts)))


def test_an_empty_stratum_and_an_empty_region():
    strata = hj.Strata(["a", "b"], [[2, 0.3], [1, 0.5]])
    rates = {"beta": 0.3, "gamma": 0.1}
    assert hj.analyze(hj.Study(hj.SIR, {"S": [900, 0]}, rates, [0, 1], strata=strata)).r0 == pytest.approx(6)
    regions = hj.analyze(hj.Study(hj.SIR, {"S": [900, 0]}, rates, [0, 1])).regions
    assert [part.r0 for part in regions.values()] == pytest.approx([3, 0])


def test_moving_between_strata_is_not_taken_for_infected_births():
    def swapping(**options):
        moves = [hj.Flow("I", None, "0.2*I"), hj.Flow(None, "I", lambda x, p: 0.2 * jnp.roll(x.I, 1, axis=0))]
        sir = hj.Model(list("SIR"), [*hj.SIR.flows, *moves], **options)
        return hj.Study(sir, {"S": 500}, {"beta": 0.3, "gamma": 0.1}, [0, 1], strata=hj.Strata(["a", "b"], np.eye(2)))

    with pytest.raises(hj.InputError, match="`infections`"):
        hj.analyze(swapping())
    assert hj.analyze(swapping(infections="infection")).r0 == pytest.approx(3)


def test_declarations_are_checked_and_survive_stages():
    staged = written_out(model(SIR, infections="S->I", susceptible="S", stages={"I": 2}))
    assert (staged.infections, staged.susceptible) == (("S->I",), ("S",))
    for options in [{"infections": "bites"}, {"infections": 3}, {"susceptible": "X"}, {"susceptible": "I"}]:
        with pytest.raises(hj.InputError, match=next(iter(options))):
            model(SIR, **options)


EFFECTIVE = {
    "cholera": (study(CHOLERA), lambda x: 5e-3 * x["S"]),
    "one route of two saturates": (
        study(f"S>I: S*(1e-4*I + 0.02*W/(10 + W)); {WATER}"),
        lambda x: x["S"] * (1e-3 + 0.4 / (10 + x["W"])),
    ),
    "the population written out": (study("S>I: 0.3*S*I/(S+I+R); I>R: 0.1*I"), lambda x: 3e-3 * x["S"]),
    "saturation": (
        study("S>I: 3e-4*S*I/(1 + 0.01*I); I>R: 0.1*I + 0.2*I/(1 + I)", {"S": 990, "I": 10}),
        lambda x: 3e-4 * x["S"] / (1 + 0.01 * x["I"]) / (0.1 + 0.2 / (1 + x["I"])),
    ),
    "vectors": (study(MALARIA, MOSQUITOES), lambda x: ROSS * np.sqrt(x["S"] / 1000 * x["U"] / 10000)),
    "tracing": (study(f"{SEIR}; E>R: 2*E*I/N"), lambda x: 3e-3 * x["S"] * 0.2 / (0.2 + 2e-3 * x["I"])),
}


@pytest.mark.parametrize("name", EFFECTIVE)
def test_the_effective_r(name):
    case, expected = EFFECTIVE[name]
    run = hj.simulate(case, substeps=4)
    states = {name: np.ravel(people) for name, people in run.states.items()}
    np.testing.assert_allclose(EffectiveReproduction(run)(run)[1:], expected(states)[1:], rtol=1e-8)


def test_a_fit_without_r_warns_once_and_goes_on():
    days = np.arange(40)
    curve = solve_ivp(
        lambda t, x: [-3e-4 * x[0] * x[1], 3e-4 * x[0] * x[1] - 0.1 * x[1]], [0, 39], [999, 1], t_eval=days
    )
    observed = pd.Series(curve.y[1], pd.date_range("2020-01-01", periods=40))
    unclear = study(AWARE.replace("0.3", "beta"), None, {"beta": 0.25})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = hj.fit(unclear, observed, ["beta"], segments=1, starts=1)
    assert sum("R is left empty" in str(warning.message) for warning in caught) == 1
    assert fit.reproduction["R"].isna().all()
    assert fit.parameters["beta"].item() == pytest.approx(0.3, rel=0.02)


def test_the_command_on_a_file_with_declarations(tmp_path):
    (tmp_path / "cholera.toml").write_text("""
[model]
compartments = ["S", "I", "R", "W"]
outside = ["W"]
infections = ["drinking"]
susceptible = ["S"]
flows = [
  { from = "S", to = "I", rate = "3e-4 * S * W", name = "drinking" },
  { from = "S", to = "I", rate = "1e-5 * S", name = "travel" },
  { from = "I", to = "R", rate = "0.1 * I" },
  { to = "W", rate = "0.5 * I" },
  { from = "W", rate = "0.5 * W" },
]
[initial]
S = 1000
[timeline]
end = 100
""")
    command = [sys.executable, "-m", "hybridjax", "analyze", tmp_path / "cholera.toml", "--out", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert (summary["r0"], summary["disease_free"]["stable"]) == (pytest.approx(3), False)
    assert done.stderr.count("warning") == 1
    assert "'travel'" in summary["notes"][0]
