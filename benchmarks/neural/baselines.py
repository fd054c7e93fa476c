"""Neural densities to compare with. Each fit returns a function from (x, y) to log densities.

They get x scaled as `NeuralMixture` scales it, and stop early on a tenth of the rows.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special, stats

from vbdr.models.neural import networks
from vbdr.models.neural.inputs import Inputs
from vbdr.units.scaler import Scaler

BATCH, ROUND, MOST_ROUNDS, PATIENCE = 256, 128, 150, 3


def prepared(fit, x, y, support, probit):
    """With `probit`, y is fitted on the scale on which its uniform prior is a standard normal."""
    scaling = Scaler.of(jnp.asarray(x.reshape(len(x), -1)))
    inputs = lambda x: Inputs.of(jnp.asarray(x.reshape(len(x), -1)), None, scaling, None)[1]

    def latent(new):
        if not probit:
            return (new - y.mean(0)) / y.std(0), -np.log(y.std(0)).sum()
        z = special.ndtri((new - support[0]) / np.ptp(support))
        return z, -(stats.norm.logpdf(z) + np.log(np.ptp(support))).sum(1)

    log_prob = fit(inputs(x), jnp.asarray(latent(y)[0]))
    return lambda x, y: np.asarray(log_prob(inputs(x), jnp.asarray(latent(y)[0]))) + latent(y)[1]


def density_network(x, y, count):
    """`NeuralMixture`'s network, whose outputs are the weights, means and full precision factors
    of `count` Gaussians. It gets the same optimiser, averaging of weights and shrinking steps."""
    size, cut, key = y.shape[1], len(y) // 10, jax.random.key(0)
    lower = np.tril_indices(size, -1)
    sizes = x.shape[1], 64, count * (1 + 2 * size + len(lower[0]))
    layers = networks.first_layers(key, sizes, 3, y.dtype)
    rows_of_lower = np.eye(size, dtype=y.dtype)[lower[0]]

    def log_prob(layers, x, y):
        outputs = networks.apply_layers(layers, x).reshape(len(x), count, -1)
        logits, mean, log_root, below = jnp.split(outputs, [1, 1 + size, 1 + 2 * size], 2)
        offset, log_root = y[:, None] - mean, 0.2 * log_root
        white = (offset + 0.2 * (below * offset[..., lower[1]]) @ rows_of_lower) * jnp.exp(log_root)
        each = (log_root - white**2 / 2).sum(2) - size / 2 * np.log(2 * np.pi)
        return jax.nn.logsumexp(jax.nn.log_softmax(logits[..., 0]) + each, 1)

    adam = optax.adamw(3e-3, b2=0.99, weight_decay=0.03)
    optimizer = optax.chain(optax.clip_by_global_norm(2.0), adam)

    @jax.jit
    def train(carry, pace, key, x, y):
        def step(carry, rows):
            layers, average, state, steps = carry
            gradient = jax.grad(lambda own: -log_prob(own, x[rows], y[rows]).mean())(layers)
            change, state = optimizer.update(gradient, state, layers)
            layers = jax.tree.map(lambda at, by: at + pace * by, layers, change)
            average = optax.incremental_update(layers, average, 8 / (8 + steps))
            return (layers, average, state, steps + 1), None

        carry = jax.lax.scan(step, carry, jax.random.randint(key, (ROUND, BATCH), cut, len(y)))[0]
        return carry, log_prob(carry[1], x[:cut], y[:cut]).mean()

    carry, best, pace, waited = (layers, layers, optimizer.init(layers), jnp.int32(0)), None, 1.0, 0
    for index in range(MOST_ROUNDS):
        carry, score = train(carry, pace, jax.random.fold_in(key, index), x, y)
        waited = 0 if best is None or score > best[0] + 0.003 else waited + 1
        best = (score, carry[1]) if best is None or score > best[0] else best
        pace, waited = (0.3 * pace, 0) if waited == PATIENCE else (pace, waited)
        if pace < 0.05:
            break
    return lambda x, y: jax.jit(log_prob)(best[1], x, y)


def spline_flow(x, y):
    """FlowJAX's autoregressive flow of rational quadratic splines. Its five layers, ten bins and 50
    hidden units are those of the neural spline flow in Lueckmann and others (2021)."""
    from flowjax import bijections, distributions, flows, train

    keys = jax.random.split(jax.random.key(0))
    flow = flows.masked_autoregressive_flow(
        keys[0],
        base_dist=distributions.Normal(jnp.zeros(y.shape[1])),
        transformer=bijections.RationalQuadraticSpline(knots=10, interval=4),
        cond_dim=x.shape[1],
        flow_layers=5,
        nn_depth=2,
    )
    options = {"learning_rate": 1e-3, "max_epochs": 300, "max_patience": 10, "batch_size": BATCH}
    flow = train.fit_to_data(keys[1], flow, (y, x), show_progress=False, **options)[0]
    return lambda x, y: flow.log_prob(y, x)
