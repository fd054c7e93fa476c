import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vbdr._base import linalg


def matrices(*shape):
    roots = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1]))
    return jnp.asarray(roots @ roots.swapaxes(-1, -2))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (linalg.cholesky, jnp.linalg.cholesky),
        (linalg.inverse_lower, lambda a: jnp.linalg.inv(jnp.tril(a))),
        (lambda a: linalg.eigh(a)[1] ** 2, lambda a: jnp.linalg.eigh(a)[1] ** 2),
    ],
    ids=["cholesky", "inverse", "eigh"],
)
@pytest.mark.device
def test_values_and_gradients_equal_those_of_jax(ours, theirs, float64):
    batch = matrices(3, 8, 16)
    both = lambda f: jax.jit(jax.vmap(jax.value_and_grad(lambda a: jnp.sin(f(a)).sum())))(batch)
    for mine, reference in zip(both(ours), both(theirs), strict=True):
        np.testing.assert_allclose(mine, reference, atol=1e-9)


@pytest.mark.parametrize("size", [32, 33, 67])
def test_a_factor_inverted_by_halves_equals_numpys_inverse(size, float64):
    factors = np.linalg.cholesky(matrices(3, size))
    littered = factors + np.triu(np.ones((size, size)), 1)
    invert = jax.jit(linalg.inverse_lower)
    np.testing.assert_allclose(invert(littered), np.linalg.inv(factors), atol=1e-12)
    solves = re.findall(r"trsm.*?tensor<(?:\d+x)*(\d+)xf64>", invert.lower(littered).as_text())
    assert solves
    assert max(map(int, solves)) < 32


def test_vmap_never_hands_lapack_a_large_batch():
    text = (
        jax.jit(jax.vmap(linalg.cholesky))
        .lower(matrices(500, 4, 4)[:, None].repeat(4, 1))
        .as_text()
    )
    calls = [line for line in text.splitlines() if "potrf" in line]
    assert calls
    assert all("(tensor<4x4xf32>)" in line for line in calls)


@pytest.mark.device
def test_only_a_matrix_that_fails_is_lifted_and_no_condition_is_asked():
    batch = np.float32([[[4, 2], [2, 2]], [[1, 1], [1, 1 - 1e-6]], [[1, 2], [2, 1]]])
    sound, rounded, indefinite = np.asarray(linalg.cholesky(batch))
    np.testing.assert_array_equal(sound, [[2, 0], [1, 1]])
    np.testing.assert_allclose(rounded @ rounded.T, batch[1], atol=2e-3)
    assert np.isnan(np.diag(indefinite)).all()
    assert "stablehlo.case" not in jax.jit(linalg.cholesky).lower(batch).as_text()
