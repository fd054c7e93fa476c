"""Each route through the engine, in a process that none of the suite's settings reach."""

import json
import re
from pathlib import Path

import jax
import numpy as np

import vbdr


def rows(count, seed=0):
    """Two lines, with the log density of the truth."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(1, 3, count)
    noise = generator.normal(size=count)
    y = generator.choice([-2, 2], count) * x + 0.2 * noise
    return np.c_[np.ones(count), x], y, np.mean(-(noise**2) / 2 - np.log(0.4 * (2 * np.pi) ** 0.5))


def main():
    jax.config.update("jax_num_cpu_devices", 2)
    readme = Path(__file__).parents[1].joinpath("README.md").read_text("utf-8")
    exec(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0], names := {})
    model, key, (x, y, truth) = names["model"], names["key"], rows(2000, 1)
    small, large = (vbdr.Data(*rows(count)[:2]) for count in (1000, 300_000))
    labels, mesh = np.eye(2)[1 * (small.y > 0)], jax.make_mesh((2,), ("rows",))
    plain = vbdr.fit(model, small, key)
    network = vbdr.NeuralMixture(2, num_members=1, training_steps=300)
    line = vbdr.LinearRegression()

    def loss(result, model=model):
        posterior = jax.device_get(result.posterior)
        return truth - vbdr.predict(model, posterior, x).log_prob(y).mean()

    def from_plain_line(result):
        return abs(loss(result, line) - loss(vbdr.fit(line, small, key), line))

    table = vbdr.DensityRegressor(n_init=1, random_state=0).fit(small.x[:, 1:], small.y)
    losses = {
        "plain": loss(plain),
        "grown, in pieces": loss(vbdr.fit(model, large, key)),
        "stream": loss(vbdr.fit(model, [small, small], key, restarts=1)),
        "minibatches": loss(vbdr.fit(model, small, key, restarts=1, batch_size=128)),
        "jit": loss(jax.jit(lambda data: vbdr.fit(model, data, responsibilities=labels))(small)),
        "many": from_plain_line(vbdr.fit_many(line, [small, small], key)[1]),
        "mesh": from_plain_line(vbdr.fit(line, small, key, mesh=mesh)),
        "network": loss(vbdr.fit(network, small, key), network),
        "estimator": truth - table.predict_dist(x[:, 1:]).log_prob(y).mean(),
    }
    print(json.dumps({route: float(value) for route, value in losses.items()}))


if __name__ == "__main__":
    main()
