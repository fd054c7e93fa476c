"""Gradients through a fit, by implicit differentiation of its fixed point.

At convergence q = F(q, θ), where F is one plain update. A cotangent v on q becomes uᵀ ∂F/∂θ with
u = v + (∂F/∂q)ᵀ u. GMRES solves for u, so memory does not depend on the steps the fit took.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from vbdr._base.numerics import epsilon
from vbdr._base.pytree import cast_floats, is_traced
from vbdr.engine.model import GradientModel, Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.sweep import measure
from vbdr.engine.state import Outcome, Posterior

_SOLVED = 1e-2  # the relative residual


def differentiable(model: Model, rows: Rows, restarts: Outcome) -> Outcome:
    """`restarts`, with posteriors and ELBOs that respond to the model and the rows."""
    posterior, elbo = _fixed_points(model, rows, restarts.posterior, restarts.elbo)
    return restarts.replace(posterior=posterior, elbo=elbo)


def _update(model: Model, rows: Rows, posterior: Any) -> tuple[Any, Float[Array, ""]]:
    model = cast_floats(model, rows.dtype)

    def evaluate(posterior: Posterior) -> tuple[Array, Any]:
        totals = measure(model, rows, posterior)
        return model.objective(posterior, totals.sums), totals

    if isinstance(model, GradientModel):
        (value, totals), gradient = jax.value_and_grad(evaluate, has_aux=True)(posterior)
        climb = lambda at, slope: at + slope / jax.lax.stop_gradient(totals.weight)
        climbed = jax.tree.map(climb, posterior.parameters, gradient.parameters)
        posterior = posterior.replace(parameters=climbed)
    else:
        value, totals = evaluate(posterior)
    return model.update(posterior, totals.sums, jnp.ones_like(value)), value


@jax.custom_vjp
def _fixed_points(
    model: Model[Posterior], rows: Rows, posteriors: Posterior, elbos: Float[Array, " R"]
) -> tuple[Posterior, Float[Array, " R"]]:
    return posteriors, elbos


def _forward(
    model: Model[Posterior], rows: Rows, posteriors: Posterior, elbos: Float[Array, " R"]
) -> tuple[Any, Any]:
    return (posteriors, elbos), (model, rows, posteriors)


def _backward(
    saved: tuple[Model[Posterior], Rows, Posterior], cotangents: tuple[Posterior, Array]
) -> tuple[Any, ...]:
    gradient, errors = _gradient(*saved, cotangents)
    if not is_traced(errors) and not np.all(jax.device_get(errors) < _SOLVED):
        warnings.warn(
            f"The gradient through fit is unreliable (relative residual {np.max(errors):.2g}), so "
            "it is NaN. The optimum is not isolated or was not reached: lower tol, or use fewer "
            "experts.",
            RuntimeWarning,
            stacklevel=1,
        )
    return (*gradient, None, None)


@jax.jit
def _gradient(
    model: Model[Posterior], rows: Rows, posteriors: Posterior, cotangents: tuple[Posterior, Array]
) -> tuple[tuple[Model, Rows], Float[Array, " R"]]:
    zeros = jax.tree.map(jnp.zeros_like, (model, rows))

    def add_restart(
        total: tuple[Model, Rows], restart: tuple[Posterior, tuple[Posterior, Array]]
    ) -> tuple[Any, Array]:
        # Restarts that the loss does not use cost nothing, and cannot spoil it if they failed.
        used = (ravel_pytree(restart[1])[0] != 0).any()
        nothing = lambda: (zeros, jnp.zeros((), rows.dtype))
        gradient, error = jax.lax.cond(used, lambda: _pull_back(model, rows, *restart), nothing)
        return jax.tree.map(jnp.add, total, gradient), error

    total, errors = jax.lax.scan(add_restart, zeros, (posteriors, cotangents))
    # A compiled program cannot warn without a host callback, which could not be exported.
    solved = (errors < _SOLVED).all()
    return jax.tree.map(lambda slope: jnp.where(solved, slope, jnp.nan), total), errors


_fixed_points.defvjp(_forward, _backward)


def _pull_back(
    model: Model[Posterior], rows: Rows, posterior: Posterior, cotangent: tuple[Posterior, Array]
) -> tuple[Any, Array]:
    (_, value), pull = jax.vjp(_update, model, rows, posterior)
    # Leaves range from 1/N to N in size, and GMRES needs them alike.
    sizes = jax.tree.map(lambda q: jnp.full_like(q, jnp.abs(q).mean() + 1e-6), posterior)
    size, unravel = ravel_pytree(sizes)

    def through_update(scaled: Array, on_elbo: Array) -> Array:
        return ravel_pytree(pull((unravel(scaled / size), on_elbo))[2])[0] * size

    def operator(scaled: Array) -> Array:
        return scaled - through_update(scaled, jnp.zeros_like(value))

    target = ravel_pytree(cotangent[0])[0] * size
    target += through_update(jnp.zeros_like(size), cotangent[1])
    norm = jnp.linalg.norm(target) + 1e-30
    with jax.numpy_rank_promotion("allow"):  # JAX's solver relies on it
        solution, _ = jax.scipy.sparse.linalg.gmres(
            operator,
            target / norm,
            tol=epsilon(value) ** 0.6,
            restart=min(len(size), 80),
            maxiter=6,
            solve_method="incremental",
        )
    error = jnp.linalg.norm(operator(solution) - target / norm)
    return pull((unravel(solution * norm / size), cotangent[1]))[:2], error
