"""The shared optimisers and derivatives, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hybridjax.optimisers import least_squares as squares
from hybridjax.optimisers.adam import SHORT_MEMORY, USUAL, Descent, adam
from hybridjax.optimisers.derivatives import (
    gradient_with_extra,
    prefers_forward_mode,
    value_and_gradient,
    value_and_jacobian,
)

CENTRE = np.array([0.3, -2.0])
STARTS = np.array([[1.0, 1.0], [-1.0, -3.0], [0.0, 0.0]])


def bowl(_, points):
    return ((points - CENTRE) ** 2).sum(axis=1), 2 * (points - CENTRE)


@pytest.mark.parametrize("decay", [USUAL, SHORT_MEMORY])
def test_adam_takes_the_steps_of_kingma_and_ba(decay):
    rates = [0.3, 0.2, 0.1, 0.05]
    points, mean, square, expected = STARTS, 0.0, 0.0, []
    for step, rate in enumerate(rates, 1):
        expected.append(points)
        _, gradient = bowl(step, points)
        mean = decay.mean * mean + (1 - decay.mean) * gradient
        square = decay.square * square + (1 - decay.square) * gradient**2
        size = np.sqrt(square / (1 - decay.square**step))
        points = points - rate * mean / (1 - decay.mean**step) / (size + 1e-8)
    descent = adam(bowl, STARTS, rates, decay)
    np.testing.assert_allclose(descent.points, expected, rtol=1e-6)
    np.testing.assert_array_equal(descent.values, [bowl(0, points)[0] for points in descent.points])


def test_adam_finds_the_lowest_point_within_its_bounds():
    rates = np.geomspace(0.3, 1e-4, 200)
    free, _ = adam(bowl, STARTS, rates, SHORT_MEMORY).best()
    np.testing.assert_allclose(free, [CENTRE] * 3, atol=1e-3)
    bounded, values = adam(bowl, STARTS.clip(-1, 1), rates, SHORT_MEMORY, lower=np.array([0, -1]), upper=1).best()
    np.testing.assert_allclose(bounded, [[0.3, -1.0]] * 3, atol=1e-3)
    np.testing.assert_allclose(values, 1.0, atol=1e-6)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_adam_goes_on_after_a_step_with_no_gradient(bad):
    def failing_at_first(step, points):
        values, gradients = bowl(step, points)
        if step == 0:
            values[0], gradients[0] = np.nan, bad
        return values, gradients

    rates = np.geomspace(0.3, 1e-4, 200)
    descent = adam(failing_at_first, STARTS, rates, SHORT_MEMORY)
    np.testing.assert_array_equal(descent.points[1, 0], STARTS[0])
    np.testing.assert_allclose(descent.best()[0], [CENTRE] * 3, atol=1e-3)
    np.testing.assert_array_equal(descent.points[:, 1:], adam(bowl, STARTS, rates, SHORT_MEMORY).points[:, 1:])


def test_the_best_of_a_descent_passes_over_failures():
    values = np.array([[3.0, np.nan], [1.0, np.nan], [np.nan, np.nan]])
    points, lowest = Descent(np.arange(6.0).reshape(3, 2, 1), values).best()
    assert points.tolist() == [[2.0], [1.0]]
    assert lowest.tolist() == [1.0, np.inf]


@pytest.mark.parametrize("size", [1, 8, 9, 50])
def test_gradients_are_right_in_either_mode(size):
    point = jnp.linspace(0.5, 2.0, size)
    value, gradient = value_and_gradient(lambda x: jnp.sum(x**3), point)
    np.testing.assert_allclose(value, np.sum(np.asarray(point) ** 3))
    np.testing.assert_allclose(gradient, 3 * point**2)
    gradient, extra = gradient_with_extra(lambda x: (jnp.sum(x**3), {"twice": 2 * x}), point)
    np.testing.assert_allclose(gradient, 3 * point**2)
    np.testing.assert_allclose(extra["twice"], 2 * point)


def only_forward(x):
    """The sum of 2x, by a loop that reverse mode cannot follow."""
    return jax.lax.while_loop(lambda total: total < 1.5 * x.sum(), lambda total: total + x.sum(), 0.0)


@jax.custom_vjp
def only_reverse(x):
    return 2 * x.sum()


only_reverse.defvjp(lambda x: (2 * x.sum(), x), lambda x, slope: (jnp.full_like(x, 2 * slope),))


@pytest.mark.parametrize(("size", "function"), [(8, only_forward), (9, only_reverse)])
def test_the_mode_is_the_one_that_is_announced(size, function):
    assert prefers_forward_mode(size) == (function is only_forward)
    np.testing.assert_allclose(value_and_gradient(function, jnp.ones(size))[1], 2.0)
    np.testing.assert_allclose(gradient_with_extra(lambda x: (function(x), x), jnp.ones(size))[0], 2.0)


def test_a_jacobian_has_a_row_for_each_output():
    value, jacobian = value_and_jacobian(lambda x: jnp.array([x[0] * x[1], x[0] ** 2, x[1]]), np.array([2.0, 3.0]))
    np.testing.assert_allclose(value, [6, 4, 3])
    np.testing.assert_allclose(jacobian, [[3, 2], [4, 0], [0, 1]])


DESIGN = np.column_stack([np.ones(6), np.arange(6.0)])
OBSERVED = np.array([1.0, 2.9, 5.2, 6.8, 9.1, 11.3])
SETTINGS = {"most_evaluations": 100, "tolerance": 1e-14}


def line(point):
    return DESIGN @ point - OBSERVED, DESIGN


def least_squares(residuals, start, bounds=(-np.inf, np.inf), scale=1.0, **settings):
    return squares.least_squares(residuals, start, bounds=bounds, scale=scale, **settings)


def rosenbrock(point):
    x, y = point
    return np.array([10 * (y - x**2), 1 - x]), np.array([[-20 * x, 10], [-1, 0]])


@pytest.mark.parametrize("scale", [1.0, np.array([10.0, 0.1])])
def test_least_squares_solves_the_normal_equations(scale):
    expected = np.linalg.solve(DESIGN.T @ DESIGN, DESIGN.T @ OBSERVED)
    found = least_squares(line, np.array([5.0, -1.0]), scale=scale, **SETTINGS)
    assert found.converged
    np.testing.assert_allclose(found.point, expected, rtol=1e-7)
    np.testing.assert_allclose(found.cost, np.sum(line(expected)[0] ** 2) / 2)


@pytest.mark.parametrize("scale", [1.0, np.array([10.0, 0.1])])
def test_least_squares_stops_at_a_bound(scale):
    bounds = (np.array([-np.inf, 0.0]), np.array([np.inf, 1.5]))
    found = least_squares(line, np.array([5.0, -1.0]), bounds=bounds, scale=scale, **SETTINGS)
    np.testing.assert_allclose(found.point, [np.mean(OBSERVED - 1.5 * DESIGN[:, 1]), 1.5], rtol=1e-6)


def test_least_squares_says_whether_it_converged():
    start = np.array([-1.2, 1.0])
    found = least_squares(rosenbrock, start, **SETTINGS)
    assert found.converged
    np.testing.assert_allclose(found.point, [1, 1], rtol=1e-6)
    cut_short = least_squares(rosenbrock, start, most_evaluations=3, tolerance=1e-14)
    assert (cut_short.converged, cut_short.evaluations) == (False, 3)


def test_least_squares_backs_away_from_residuals_that_are_not_finite():
    def logarithm(point):
        with np.errstate(all="ignore"):
            return np.log(point / 0.01), np.diag(1 / point)

    np.testing.assert_allclose(least_squares(logarithm, np.array([5.0]), **SETTINGS).point, [0.01], rtol=1e-6)
    assert least_squares(logarithm, np.array([-1.0]), **SETTINGS) is None
