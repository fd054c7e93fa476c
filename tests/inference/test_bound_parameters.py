import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vbdr
from tests.zoo import example


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tilted", "selection"])
def test_they_are_stationary_under_jit_vmap_and_grad(name, float64, key):
    model, data = example(name)
    data = data.replace(gate_x=data.x[:, :2])
    posterior = vbdr.init(model, data, key).posterior
    mean = data.gate_x @ posterior.gate.mean.T
    variance = jnp.einsum("ng,kgh,nh->nk", data.gate_x, posterior.gate.covariance, data.gate_x)

    def bound(alpha, xi):  # as Bouchard wrote it, for any α and ξ
        gap, curvature = mean - alpha[:, None], jnp.tanh(xi / 2) / (4 * xi)
        terms = (gap - xi) / 2 + curvature * (gap**2 + variance - xi**2) + jax.nn.softplus(xi)
        return alpha.sum() + terms.sum()

    found = jax.jit(vbdr.bound_parameters)(model, data, posterior)
    for slope in jax.grad(bound, (0, 1))(*found):
        np.testing.assert_allclose(slope, 0, atol=np.finfo(float).eps ** 0.5)  # Newton's last step
    total = lambda s: vbdr.bound_parameters(model, data.replace(gate_x=s * data.gate_x), posterior)[
        1
    ].sum()
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([0.9999, 1, 1.0001]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 2e-4, rtol=1e-5)


@pytest.mark.slow
def test_other_gates_are_refused(key):
    model, data = vbdr.MixtureOfExperts(2, vbdr.DirichletGate()), example("tilted")[1]
    with pytest.raises(TypeError, match="SoftmaxGate"):
        vbdr.bound_parameters(model, data, vbdr.init(model, data, key).posterior)
