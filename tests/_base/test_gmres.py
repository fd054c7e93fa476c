import jax
import numpy as np
import pytest

from vbdr._base import gmres
from vbdr._base.numerics import einsum

pytestmark = [pytest.mark.quick, pytest.mark.device]

solve = jax.jit(lambda a, b: gmres.solve(lambda u: einsum("ij,j->i", a, u), b))


def system(values, seed=0):
    """With these eigenvalues, and eigenvectors that are not orthogonal."""
    generator, size = np.random.default_rng(seed), len(values)
    vectors = np.eye(size) + 0.3 * generator.normal(size=(size, size)) / size**0.5
    matrix = vectors * values[None] @ np.linalg.inv(vectors)
    return np.float32(matrix), np.float32(generator.normal(size=size))


@pytest.mark.parametrize(
    "values",
    [np.geomspace(1e-3, 10, 30), np.linspace(-1, 1, 30), np.ones(30), np.linspace(1e-3, 1, 300)],
    ids=["ill-conditioned", "indefinite", "identity", "restarted"],
)
def test_it_equals_a_direct_solve_in_float64(values):
    matrix, target = system(values)
    expected = np.linalg.solve(np.float64(matrix), np.float64(target))
    assert np.linalg.norm(solve(matrix, target) - expected) < 2e-3 * np.linalg.norm(expected)


def test_a_batch_with_a_singular_system_and_a_zero_target():
    matrix, target = system(np.linspace(0.1, 1, 30))
    found = jax.vmap(solve)(
        np.stack([matrix, 0 * matrix, matrix]), np.stack([target, target, 0 * target])
    )
    np.testing.assert_allclose(found[0], np.linalg.solve(matrix, target), atol=1e-3)
    np.testing.assert_array_equal(found[1:], 0)
