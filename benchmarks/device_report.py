"""Every model on the default device, against the CPU in float64. It fails on a mismatch."""

import platform
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import announce, table, timed, warm_times

import vbdr

TOLERANCE = 2e-3  # nats per row


def problems():
    generator = np.random.default_rng(0)
    x = np.c_[np.ones(4000), generator.normal(size=(4000, 2))]
    upper = x[:, 1] + generator.logistic(size=4000) > 0
    y = np.where(upper, 2 + x[:, 2], -2 - x[:, 1]) + 0.4 * generator.normal(size=4000)
    vector, rows = np.c_[y, y / 2 + generator.normal(size=4000), x[:, 2]], {"x": x, "y": y}
    mixture = vbdr.MixtureOfExperts
    return {
        "mixture of experts": (mixture(4), rows),
        "Bouchard's bound": (mixture(2, vbdr.SoftmaxGate("bouchard")), rows),
        "censored": (
            mixture(2),
            rows | {"y": y.clip(max=2), "y_upper": np.where(y > 2, np.inf, y)},
        ),
        "selection": (mixture(2, vbdr.SpikeSlabGate("jensen"), vbdr.SpikeSlabExperts()), rows),
        "vector y": (mixture(2, experts=vbdr.NormalWishartExperts()), rows | {"y": vector[:, :2]}),
        "Gaussian mixture": (vbdr.GaussianMixture(2), {"y": vector}),
        "scale mixture": (vbdr.ScaleMixture(2), {"y": y * x[:, 2]}),
        "linear regression": (vbdr.LinearRegression(), rows),
        "PPCA": (vbdr.PPCAMixture(2, 1), {"y": vector}),
        "sparse GP": (vbdr.SparseGP(6), rows),
        "logistic regression": (vbdr.LogisticRegression(), rows | {"y": upper}),
    }


def answers(model, data, posterior):
    """The ELBO per row, the log densities, and for a scalar y the mass below a quantile."""
    dist = vbdr.predict(model, posterior, data.x)
    tail = dist.cdf(dist.quantile(0.05)) if hasattr(dist, "quantile") else 0
    return jax.device_get(
        (vbdr.elbo(model, data, posterior) / data.num_rows, dist.log_prob(data.y), tail)
    )


def left_to_gain(model, data, posterior):
    polished = vbdr.fit(model, data, posterior=posterior).elbo
    return float(polished - vbdr.elbo(model, data, posterior)) / data.num_rows


def check(model, arrays):
    """The device fits. The CPU then judges that posterior, and sees if it can be improved."""
    data = vbdr.Data(**{name: np.float32(array) for name, array in arrays.items()})
    result, seconds = timed(lambda: vbdr.fit(model, data, jax.random.key(0), restarts=1))
    found, posterior = answers(model, data, result.posterior), jax.device_get(result.posterior)
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        exact = vbdr.Data(**{name: np.float64(array) for name, array in arrays.items()})
        posterior = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, posterior)
        expected = answers(model, exact, posterior)
        # A decaying learning rate leaves something to gain on any device, so the CPU's own fit
        # is the control.
        own = vbdr.fit(model, exact, jax.random.key(0), restarts=1).posterior
        gaps = [np.abs(a - b).max() for a, b in zip(found, expected, strict=True)]
        gaps.append(max(left_to_gain(model, exact, posterior) - left_to_gain(model, exact, own), 0))
    good = bool(result.converged) and all(gap < TOLERANCE for gap in gaps)
    return [f"{seconds:.1f}", *(f"{gap:.0e}" for gap in gaps), "ok" if good else "MISMATCH"]


def step_speed():
    rows, width, count = 2**18, 32, 16
    x = np.random.default_rng(0).standard_normal((rows, width), np.float32)
    model, data = vbdr.MixtureOfExperts(count), vbdr.Data(x, np.abs(x[:, 0]) + x[:, 1] ** 2)
    state, square = vbdr.init(model, data, jax.random.key(0)), jnp.ones((2048, 2048))
    product = jax.jit(lambda a: jnp.matmul(a, a, precision="highest"))
    step, matmul = warm_times(lambda: vbdr.step(model, data, state), lambda: product(square))
    floor = rows * count * (2 * width * (width + 1) + 4 * width) * matmul / 2048**3
    row = [f"{2 * 2048**3 / matmul / 1e9:.0f}", f"{1e3 * step:.1f}", f"{step / floor:.2f}"]
    table(
        ["float32 products, GFLOP/s", "step at N = 2¹⁸, D = 32, K = 16, ms", "over the floor"],
        [row],
    )


if __name__ == "__main__":
    print(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    announce()
    report = [[name, *check(*problem)] for name, problem in problems().items()]
    table(["model", "cold fit, s", "ELBO", "log density", "quantile", "left to gain", ""], report)
    step_speed()
    sys.exit(any(row[-1] != "ok" for row in report))
