"""One step against a plain `einsum` sweep of the same mathematics, and the matrix-product floor."""

import jax
import jax.numpy as jnp
import numpy as np

import vbdr
from benchmarks.common import announce, mixture_problem, table, warm_times


@jax.jit
def plain_sweep(x, y, posterior):
    """The sums of one step with the tilted bound, over all rows at once."""
    gate, experts = posterior.gate, posterior.experts
    einsum = lambda *arguments: jnp.einsum(*arguments, precision="highest")
    a, b = experts.concentration, experts.rate
    mean = einsum("nd,kd->nk", x, gate.mean)
    variance = einsum("nd,kde,ne->nk", x, gate.covariance, x)
    residual = y[:, None] - einsum("nd,kd->nk", x, experts.mean)
    leverage = einsum("nd,kde,ne->nk", x, jnp.linalg.inv(experts.precision), x)
    offset = jax.scipy.special.digamma(a) - jnp.log(2 * jnp.pi * b)
    joint = mean + 0.5 * (offset - a / b * residual**2 - leverage)
    r, tilt = jax.nn.softmax(joint), jax.nn.softmax(mean)
    tilted = mean + (0.5 - tilt) * variance
    p = jax.nn.softmax(tilted)
    bound = jax.nn.logsumexp(tilted, 1) + 0.5 * (tilt**2 * variance).sum(1)
    return {
        "data_term": (jax.nn.logsumexp(joint, 1) - bound).sum(),
        "gram": einsum("nk,nd,ne->kde", r, x, x),
        "curvature": einsum("nk,nd,ne->kde", (tilt - p) ** 2 + p * (1 - p), x, x),
        "gradient": einsum("nk,nd->kd", r - p, x),
        "cross": einsum("nk,nd->kd", r * residual, x),
        "square": (r * residual**2).sum(0),
        "count": r.sum(0),
    }


def check_same(plain, state):
    sums = state.totals.sums
    np.testing.assert_allclose(plain["data_term"], sums.data_term + sums.log_jacobian, rtol=1e-3)


def product_rate(size=2048):
    """Operations a second in a large square product, in full float32."""
    square = jax.random.normal(jax.random.key(0), (size, size))
    product = jax.jit(lambda a: jnp.matmul(a, a, precision="highest"))
    return 2 * size**3 / warm_times(lambda: product(square))[0]


def operations(num_rows, width, count):
    """In the products of one step."""
    return 2 * num_rows * count * (2 * width * (width + 1) + 4 * width)


def measure(bound, power, width, count):
    data, _, _ = mixture_problem(2**power, num_features=width - 1, num_test=1)
    model = vbdr.MixtureOfExperts(count, vbdr.SoftmaxGate(bound))
    state = vbdr.step(model, data, vbdr.init(model, data, jax.random.key(0)))
    step = lambda: vbdr.step(model, data, state)
    if bound != "tilted":
        return [bound, f"2^{power}", width, count, f"{warm_times(step)[0] * 1e3:.0f}", *[""] * 4]

    plain = lambda: plain_sweep(data.x, data.y, state.posterior)
    check_same(plain(), state)
    ours, theirs = warm_times(step, plain)
    floor = operations(2**power, width, count) / product_rate()
    times = [f"{seconds * 1e3:.0f}" for seconds in (ours, theirs, floor)]
    return [
        bound,
        f"2^{power}",
        width,
        count,
        *times,
        f"{theirs / ours:.1f}",
        f"{ours / floor:.2f}",
    ]


if __name__ == "__main__":
    announce()
    sizes = [(20, 8, 16), (18, 32, 16)]
    table(
        ["bound", "N", "D", "K", "step, ms", "plain, ms", "floor, ms", "plain/step", "step/floor"],
        [measure(bound, *size) for bound in ("tilted", "jensen", "bouchard") for size in sizes],
    )
