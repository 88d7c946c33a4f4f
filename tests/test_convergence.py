"""`converged` means a stationary point, and a search refuses a study that it would misjudge."""

import jax.numpy as jnp
import numpy as np
import pytest

import hybridjax as hj
from hybridjax.optimisers.least_squares import least_squares
from hybridjax.policy_search.optimality import Conditions

GAMMA = {"parameters.gamma": (0.1, 4)}
DECAY = hj.Study(hj.SIR, {"I": 100}, {"beta": 0, "gamma": 1}, hj.Timeline(end=1, steps=4))


def conditions(values, slopes):
    return Conditions(lambda x: np.atleast_1d(values(x)), lambda x: np.atleast_2d(slopes(x)), 0.0, 1.0)


@pytest.mark.parametrize("constant", [0, 1e6])
def test_the_conditions_at_bounds_inside_and_at_kinks(constant):
    centre = np.array([0.3, 1.5])
    bowl = conditions(lambda x: constant + ((x - centre) ** 2).sum(), lambda x: 2 * (x - centre))
    assert bowl.hold_at(np.array([0.3, 1.0]))
    assert not bowl.hold_at(np.array([0.35, 1.0]))
    assert not bowl.hold_at(np.array([0.3, 0.0]))

    valley = conditions(
        lambda x: constant + abs(x[0] - x[1]) + 0.1 * x[0],
        lambda x: np.copysign(1, x[0] - x[1]) * np.array([1, -1]) + [0.1, 0],
    )
    assert valley.hold_at(np.array([0.0, 0.0]))
    assert not valley.hold_at(np.array([0.5, 0.5]))


def test_the_conditions_on_a_constraint():
    """The most of x + y within a circle lies on the diagonal."""
    circle = conditions(lambda x: [-x.sum(), x @ x - 0.500001], lambda x: [[-1, -1], 2 * x])
    assert circle.hold_at(np.array([0.5, 0.5]))
    assert not circle.hold_at(np.array([0.1, 0.7]))
    assert not circle.hold_at(np.array([0.6, 0.6]))


def test_a_gradient_of_the_wrong_sign_proves_nothing():
    assert conditions(lambda x: 1 - x[0], lambda x: [-1.0]).has_true_slopes(np.zeros(1))
    assert not conditions(lambda x: 1 - x[0], lambda x: [1.0]).has_true_slopes(np.zeros(1))


@pytest.mark.long
def test_doses_that_run_out_do_not_stall_the_search():
    """Steps that suit the infected are unstable once a group has had its doses. SciPy gives 1,002.2."""
    ages = ["young", "mid", "old"]
    flows = [hj.Flow("S", "I", "beta * open * mixed(I / N) * S"), hj.Flow("I", "R", "I / 5")]
    doses = hj.Transfer("no", "yes", people="1500 * (a * is_old + (1 - a) * (b * is_young + (1 - b) * is_mid))")
    parameters = {f"is_{age}": {other: float(other == age) for other in ages} for age in ages}
    parameters |= {"beta": 0.033, "open": {"no": 1, "yes": 0.1}, "a": 0.3, "b": 0.5}
    contacts = [[6, 3, 0.5], [1.8, 5, 1], [0.75, 2.5, 2]]
    study = hj.Study(
        hj.Model(["S", "I", "R"], flows),
        {"S": {"no": {"young": 3e5, "mid": 5e5, "old": 2e5}, "yes": 0}, "I": {"no": 30, "yes": 0}},
        parameters | {"fatality": {"young": 2e-4, "mid": 3e-3, "old": 0.05}},
        hj.Timeline(end=240, resolution=4),
        hj.Policy(plan=hj.Schedule([0, 30, 60], a=[0.3] * 3, b=[0.5] * 3)),
        strata=hj.Strata({"age": ages, "dose": ["no", "yes"]}, contacts=contacts, transfers=[doses]),
        outcomes={"deaths": "final(fatality * R)"},
    )
    box = {"policy.plan.a.*": (0, 1), "policy.plan.b.*": (0, 1)}
    found = hj.optimize(study, box, minimize="deaths", starts=2)
    assert found.cost == pytest.approx(1002.2, abs=0.1)
    assert found.converged


def test_a_minimum_at_a_kink_has_converged():
    found = hj.optimize(DECAY, GAMMA, cost=lambda run: jnp.abs(run.total()[-1] - 10))
    assert found.best["parameters.gamma"] == pytest.approx(np.log(10), rel=1e-3)
    assert found.converged


def test_the_edge_of_a_jump_has_not():
    def cost(run):
        left = run.total()[-1]
        return jnp.where(left > 10, left, 50.0)

    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not hj.optimize(DECAY, GAMMA, cost=cost).converged


@pytest.mark.parametrize(("wall", "converged"), [(1.0, False), (5.0, True)])
def test_least_squares_before_values_that_cannot_be_solved(wall, converged):
    def residuals(x):
        return np.where(x < wall, x - 3, np.nan), np.ones((1, 1))

    box = {"bounds": (-np.inf, np.inf), "scale": 1.0}
    assert least_squares(residuals, np.full(1, 0.5), most_evaluations=500, tolerance=1e-5, **box).converged == converged


@pytest.mark.parametrize("method", ["binomial", "gillespie"])
def test_sensitivities_refuse_a_stochastic_solver(decay, method):
    with pytest.raises(hj.InputError, match="method is stochastic"):
        hj.sensitivities(hj.load(decay, {"solver.method": method}))
