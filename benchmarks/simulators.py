"""Simulators for inference from simulations. Each gives parameters, and the data that they made.

The first three are tasks of Lueckmann, Boelts, Greenberg, Gonçalves and Macke, "Benchmarking
simulation-based inference" (2021).
"""

import numpy as np


def two_moons(generator, rows):
    theta = generator.uniform(-1, 1, (rows, 2))
    arc = generator.normal(0.1, 0.01, rows) * np.exp(1j * np.pi * (generator.random(rows) - 0.5))
    along, across = theta @ [1, 1] / np.sqrt(2), theta @ [-1, 1] / np.sqrt(2)
    return theta, np.c_[arc.real + 0.25 - np.abs(along), arc.imag + across]


def slcp(generator, rows):
    """Four draws from a normal in two dimensions: a simple likelihood with a complex posterior."""
    theta = generator.uniform(-3, 3, (rows, 5))
    noise, correlation = generator.normal(size=(rows, 4, 2)), np.tanh(theta[:, 4:])
    noise[..., 1] = correlation * noise[..., 0] + np.sqrt(1 - correlation**2) * noise[..., 1]
    return theta, (theta[:, None, :2] + theta[:, None, 2:4] ** 2 * noise).reshape(rows, 8)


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
