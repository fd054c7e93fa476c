"""1,000 small problems: `fit_many`, `vmap` and a loop, and float32 with far too many experts."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import announce, table, timed

import vbdr

COUNT, LONGEST = 1000, 128


@jax.jit
@jax.vmap
def problems(key):
    keys = jax.random.split(key, 3)
    x, y = vbdr.datasets.random_mixture(keys[0], 2, 2).sample(keys[1], LONGEST)
    length = jax.random.randint(keys[2], (), 40, LONGEST + 1)
    return vbdr.Data(vbdr.datasets.add_intercept(x), y, weights=jnp.arange(LONGEST) < length)


def against_a_loop(data, key):
    fit = jax.jit(lambda data, key: vbdr.fit(vbdr.MixtureOfExperts(2), data, key, restarts=1))
    keys = jax.random.split(key, COUNT)
    each = list(keys)
    together, host = jax.jit(jax.vmap(fit)), jax.device_get(data)
    singles = [
        vbdr.Data(*row, weights=w) for *row, w in zip(host.x, host.y, host.weights, strict=True)
    ]
    lengths = host.weights.sum(1).astype(int)
    ragged = [vbdr.Data(x[:n], y[:n]) for x, y, n in zip(host.x, host.y, lengths, strict=True)]
    many = lambda: vbdr.fit_many(vbdr.MixtureOfExperts(2), ragged, key, restarts=1)
    tasks = {
        "vmap": lambda: together(data, keys).elbo,
        "loop of jitted fits": lambda: [fit(*p).elbo for p in zip(singles, each, strict=True)],
        "fit_many": lambda: [result.elbo for result in many()],
    }
    runs = {name: (timed(task)[1], *timed(task)) for name, task in tasks.items()}
    table(
        ["", "cold, s", "warm, s"],
        [[name, f"{run[0]:.1f}", f"{run[2]:.2f}"] for name, run in runs.items()],
    )
    gap = np.abs(np.subtract(runs["fit_many"][1], runs["loop of jitted fits"][1]))
    print(f"ELBO differences: median {np.median(gap):.1e}, largest {gap.max():.1e}\n")


def too_many_experts(data, key):
    rows = []
    for bound, count in (("tilted", COUNT), ("jensen", 100), ("bouchard", 100)):
        model = vbdr.MixtureOfExperts(24, vbdr.SoftmaxGate(bound))
        fit = lambda data, model=model: (
            vbdr.fit(model, data, key, restarts=1, max_steps=2000).status
        )
        statuses = np.asarray(jax.lax.map(fit, jax.tree.map(lambda a, n=count: a[:n], data)))
        rows.append([bound, *np.bincount(statuses, minlength=4)])
    table(["K = 24", "converged", "step limit", "stalled", "not finite"], rows)


if __name__ == "__main__":
    announce()
    warnings.simplefilter("error", RuntimeWarning)
    key = jax.random.key(0)
    data = problems(jax.random.split(key, COUNT))
    for part in (against_a_loop, too_many_experts):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(data, key)
