"""Independent solutions by SciPy, written from the papers' equations and not from the package."""

import numpy as np
from scipy.integrate import solve_ivp

TIGHT = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-11}
STIFF = {"method": "Radau", "rtol": 1e-7, "atol": 1e-10}


def piecewise(slope, start, edges, values, times):
    """Solve `slope(t, x, value)` with one value between each pair of edges."""
    x, rows = np.asarray(start, float), {}
    for first, last, value in zip(edges, edges[1:], values, strict=False):
        solution = solve_ivp(slope, (first, last), x, args=(value,), dense_output=True, **TIGHT)
        rows |= {t: solution.sol(t) for t in times if first <= t <= last}
        x = solution.y[:, -1]
    return np.array([rows[t] for t in times])


def sir(betas, edges, times, gamma=0.1, people=1e6, infected=100):
    """S, I and R, each by time."""

    def slope(_, x, beta):
        new = beta * x[0] * x[1] / x.sum()
        return [-new, new - gamma * x[1], gamma * x[1]]

    return piecewise(slope, [people, infected, 0], edges, betas, times).T


def scenario(t1=0.02, t2=0.03, nu=1.0, beta=(2, 2, 2, 0.1, 0.1), steps=60, parts=4):
    """Total I in scenario 1, `parts` times an interval."""
    links = np.zeros((5, 5))
    for i, k in [(0, 1), (1, 2), (1, 3), (2, 3), (3, 4)]:
        links[i, k] = links[k, i] = 0.1
    laplacian = links - np.diag(links.sum(axis=0))
    x = np.zeros((5, 5))
    x[:3] = [[297.24, 140.39, 358.32, 151.39, 443.33], [13.33, 6.66, 6.66, 13.33, 6.66], [2, 1, 1, 2, 1]]
    p, u, sigma, infected = np.array([0.1, 0.1, 0.1, 0.5, 0.5]), np.full(5, 0.2), 0.1, [7.0]

    def slope(_, flat):
        S, A, I, R, P = flat.reshape(5, 5)
        e = p * (1 - u)
        new = np.array(beta) * (1 - e) * (A + I) / (S + A + I + R + P) * S
        dS = np.array([1000, 1000, 1000, 1, 1]) - new - e * S + P - S + sigma * laplacian @ S
        return np.concatenate([dS, new - nu * A - A + sigma * laplacian @ A, nu * A - 2 * I, I - R, e * S - 2 * P])

    for _ in range(steps):
        times = np.linspace(0, 50 / steps, parts + 1)
        path = solve_ivp(slope, times[[0, -1]], x.ravel(), t_eval=times[1:], **(TIGHT if nu < 100 else STIFF)).y
        x = path[:, -1].reshape(5, 5)
        infected += list(path[10:15].sum(axis=0))
        rate, agents = x[2] / x.sum(axis=0), np.floor(np.maximum(x, 0))
        p = np.minimum(np.where(rate > t1, 1.1 * p, p), 1)
        u = np.where(10 * agents[2] / np.maximum(agents.sum(axis=0), 1) > 0.3, 1.01 * u, 0.99 * u)
        sigma = 0.0 if (rate > t2).any() else 0.1
    return np.array(infected)


def measures(infected):
    """The final, peak and mean of an evenly recorded curve."""
    return [infected[-1], infected.max(), np.trapezoid(infected) / (len(infected) - 1)]


def central(function, at, step=1e-6):
    """The gradient by central differences."""
    at = np.asarray(at, float)
    shifts = np.diag(step * np.maximum(np.abs(at), 1e-3))
    return np.array([(function(at + h) - function(at - h)) / (2 * h.sum()) for h in shifts])
