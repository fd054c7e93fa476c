"""Simulators for inference from simulations. Each gives parameters, and the data that they made.

All but `predator_prey` are tasks of Lueckmann, Boelts, Greenberg, Gonçalves and Macke,
"Benchmarking simulation-based inference" (2021).
"""

import numpy as np


def two_moons(generator, rows):
    theta = generator.uniform(-1, 1, (rows, 2))
    arc = generator.normal(0.1, 0.01, rows) * np.exp(1j * np.pi * (generator.random(rows) - 0.5))
    along, across = theta @ [1, 1] / np.sqrt(2), theta @ [-1, 1] / np.sqrt(2)
    return theta, np.c_[arc.real + 0.25 - np.abs(along), arc.imag + across]


def slcp(generator, rows):
    theta = generator.uniform(-3, 3, (rows, 5))
    return theta, slcp_at(generator, theta)


def slcp_at(generator, theta):
    """Four draws from a normal in two dimensions: a simple likelihood with a complex posterior."""
    noise, correlation = generator.normal(size=(len(theta), 4, 2)), np.tanh(theta[:, 4:])
    noise[..., 1] = correlation * noise[..., 0] + np.sqrt(1 - correlation**2) * noise[..., 1]
    return (theta[:, None, :2] + theta[:, None, 2:4] ** 2 * noise).reshape(-1, 8)


def gaussian_linear_uniform(generator, rows):
    theta = generator.uniform(-1, 1, (rows, 10))
    return theta, theta + np.sqrt(0.1) * generator.normal(size=theta.shape)


def predator_prey(generator, rows):
    """Four log rates of Lotka and Volterra's equations, and ten noisy log counts of each kind."""
    theta = generator.uniform(-1, 1, (rows, 4))
    birth, predation, death, feeding = (np.array([0.9, 0.05, 0.9, 0.05]) * np.exp(theta)).T
    prey, predators, series = np.full(rows, np.log(30)), np.zeros(rows), []
    for step in range(1000):
        prey = prey + 0.02 * (birth - predation * np.exp(predators))
        predators = predators + 0.02 * (feeding * np.exp(prey) - death)
        if step % 100 == 99:
            series.append(np.c_[prey, predators])
    series = np.stack(series, 1)
    return theta, series + 0.1 * generator.normal(size=series.shape)


#: Each with the bounds of its uniform prior.
SIMULATORS = {
    "two_moons": (two_moons, (-1, 1)),
    "slcp": (slcp, (-3, 3)),
    "gaussian_linear_uniform": (gaussian_linear_uniform, (-1, 1)),
    "predator_prey": (predator_prey, (-1, 1)),
}


#: The mean and the standard deviation of the normal prior on each log rate of `lotka_volterra`.
LOG_RATES = np.array([-0.125, -3.0, -0.125, -3.0]), 0.5


def lotka_volterra(generator, log_rates):
    """The study's own: ten counts of prey and then ten of predators, 2.1 days apart."""
    birth, predation, death, feeding = np.exp(np.asarray(log_rates, float)).T
    slope = lambda u: np.stack([birth - predation * np.exp(u[1]), feeding * np.exp(u[0]) - death])
    logs, series, h = np.log([[30.0], [1.0]]) + 0 * birth, [], 0.01
    for step in range(1891):  # of Runge and Kutta's rule
        series += [logs] * (step % 210 == 0)
        a = slope(logs)
        b = slope(logs + h / 2 * a)
        c = slope(logs + h / 2 * b)
        logs = logs + h / 6 * (a + 2 * b + 2 * c + slope(logs + h * c))
    counts = np.exp(np.stack(series, 1).reshape(20, -1).T).clip(1e-10, 1e4)
    return counts * np.exp(0.1 * generator.normal(size=counts.shape))
