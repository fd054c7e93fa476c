"""A mixture density network for a scalar y."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from vbdr.extend import StudentMixture

WIDTH, FEATURES, EXPERTS, BATCH, ROUNDS = 64, 16, 4, 256, 40


def _trunk(num_inputs, key):
    return eqx.nn.MLP(num_inputs, FEATURES, WIDTH, 2, jax.nn.silu, key=key)


def _design(trunk, x):
    return jnp.c_[jnp.ones(len(x)), jax.vmap(trunk)(x)]


def _train(carry, step, predict, x, y, key, num_steps):
    """Minibatch steps, keeping the carry that does best on a tenth of the rows."""
    order = np.random.default_rng(0).permutation(len(y))
    x, y, cut = jnp.asarray(x[order]), jnp.asarray(y[order]), len(y) // 10
    carry, fixed = eqx.partition(carry, eqx.is_array)

    @jax.jit
    def train_round(carry, key, x, y):
        def one(carry, rows):
            return eqx.filter(step(eqx.combine(carry, fixed), x[rows], y[rows]), eqx.is_array), None

        rows = jax.random.randint(key, (num_steps // ROUNDS, BATCH), cut, len(y))
        carry = jax.lax.scan(one, carry, rows)[0]
        return carry, predict(eqx.combine(carry, fixed), x[:cut]).log_prob(y[:cut]).mean()

    best, best_score = carry, -np.inf
    for round_key in jax.random.split(key, ROUNDS):
        carry, score = train_round(carry, round_key, x, y)
        if score > best_score:
            best, best_score = carry, score
    return lambda x: predict(eqx.combine(best, fixed), jnp.asarray(x))


def _optimizer(num_steps):
    schedule = optax.warmup_cosine_decay_schedule(0, 0.01, num_steps // 20, num_steps)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(schedule, weight_decay=0.03))


def density_network(x, y, key, num_steps=8000):
    """Fit to standardised rows, and return a function from x to its distribution."""
    keys, optimizer = jax.random.split(key, 3), _optimizer(num_steps)
    network = (
        _trunk(x.shape[1], keys[0]),
        0.1 * jax.random.normal(keys[1], (3, EXPERTS, FEATURES + 1)),
    )

    def predict(carry, x):
        trunk, head = carry[0]
        logits, mean, raw = head @ _design(trunk, x).T
        variance = (jax.nn.softplus(raw) + 1e-3) ** 2
        return StudentMixture.from_experts(
            jax.nn.log_softmax(logits, 0), mean, variance, 0.0, jnp.inf
        )

    def step(carry, x, y):
        network, state = carry
        gradient = eqx.filter_grad(lambda n: -predict((n,), x).log_prob(y).mean())(network)
        change, state = optimizer.update(gradient, state, eqx.filter(network, eqx.is_array))
        return eqx.apply_updates(network, change), state

    carry = network, optimizer.init(eqx.filter(network, eqx.is_array))
    return _train(carry, step, predict, x, y, keys[2], num_steps)
