"""Gradients through a fit, by implicit differentiation of its fixed point.

At convergence q = F(q, θ), where F is one plain update. A cotangent v on q becomes uᵀ ∂F/∂θ with
u = v + (∂F/∂q)ᵀ u. GMRES solves for u, so memory does not depend on the steps the fit took.
"""

import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from vbdr._base import gmres
from vbdr._base.jax_internals import is_traced
from vbdr._base.programs import jit
from vbdr._base.pytree import cast_floats
from vbdr.engine.model import Model
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rules.base import Rule
from vbdr.engine.state import Outcome, Posterior
from vbdr.units.maps import Survey, map_units

_SOLVED = 1e-2  # the relative residual
#: All that an optimum depends on. Without a survey, its standard coordinates were given.
Problem = tuple[Model, Rows, Survey | None]


def differentiable(
    rule: Rule, model: Model, rows: Rows, survey: Survey | None, restarts: Outcome
) -> Outcome:
    """`restarts`, with posteriors and ELBOs that respond to the model and the rows."""
    posterior, elbo = _fixed_points(rule, (model, rows, survey), restarts.posterior, restarts.elbo)
    return restarts.replace(posterior=posterior, elbo=elbo)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _fixed_points(
    rule: Rule,
    problem: Problem,
    posteriors: Posterior,
    elbos: Float[Array, " R"],
) -> tuple[Posterior, Float[Array, " R"]]:
    return posteriors, elbos


def _forward(
    rule: Rule,
    problem: Problem,
    posteriors: Posterior,
    elbos: Float[Array, " R"],
) -> tuple[tuple[Posterior, Array], tuple[Problem, Posterior]]:
    # Through this rule again, so that a second derivative sees the optimum move too.
    posteriors, elbos = _fixed_points(rule, problem, posteriors, elbos)
    return (posteriors, elbos), (problem, posteriors)


def _backward(
    rule: Rule, saved: tuple[Problem, Posterior], cotangents: tuple[Posterior, Array]
) -> tuple[Problem, None, None]:
    gradient, errors = _gradient(rule, *saved, cotangents)
    if not is_traced(errors) and not np.all(jax.device_get(errors) < _SOLVED):
        warnings.warn(
            f"The gradient through fit is unreliable (relative residual {np.max(errors):.2g}), so "
            "it is NaN. The optimum is not isolated or was not reached: lower tol, or use fewer "
            "experts.",
            RuntimeWarning,
            stacklevel=1,
        )
    return gradient, None, None


@jit(1)
def _gradient(
    rule: Rule,
    problem: Problem,
    posteriors: Posterior,
    cotangents: tuple[Posterior, Array],
) -> tuple[Problem, Float[Array, " R"]]:
    dtype = problem[1].dtype
    # Integers, such as the codes of groups, have no gradient.
    is_floating = lambda leaf: jnp.issubdtype(leaf.dtype, jnp.floating)
    floating = jax.tree.map(lambda leaf: leaf if is_floating(leaf) else None, problem)
    zeros = jax.tree.map(jnp.zeros_like, floating)

    def update(moved: Problem, posterior: Posterior) -> tuple[Posterior, Array]:
        model, rows, survey = jax.tree.map(
            lambda old, new: old if new is None else new, problem, moved
        )
        held = map_units(jax.lax.stop_gradient, posterior)
        held = held if survey is None else survey.restated(held)
        return rule.fixed_point(cast_floats(model, dtype), rows, held)

    def add_restart(
        total: Problem, restart: tuple[Posterior, tuple[Posterior, Array]]
    ) -> tuple[Problem, Array]:
        # Restarts that the loss does not use cost nothing, and cannot spoil it if they failed.
        used = (ravel_pytree(restart[1])[0] != 0).any()
        nothing = lambda: (zeros, jnp.zeros((), dtype))
        gradient, error = jax.lax.cond(
            used, lambda: _pull_back(update, floating, *restart), nothing
        )
        return jax.tree.map(jnp.add, total, gradient), error

    total, errors = jax.lax.scan(add_restart, zeros, (posteriors, cotangents))
    # A compiled program cannot warn without a host callback, which could not be exported.
    solved = (errors < _SOLVED).all()
    return jax.tree.map(lambda slope: jnp.where(solved, slope, jnp.nan), total), errors


_fixed_points.defvjp(_forward, _backward)


def _pull_back(
    update: Callable[[Problem, Posterior], tuple[Posterior, Array]],
    inputs: Problem,
    posterior: Posterior,
    cotangent: tuple[Posterior, Array],
) -> tuple[Problem, Array]:
    (_, value), pull = jax.vjp(update, inputs, posterior)
    # Leaves range from 1/N to N in size, and GMRES needs them alike.
    sizes = jax.tree.map(lambda q: jnp.full_like(q, jnp.abs(q).mean() + 1e-6), posterior)
    size, unravel = ravel_pytree(sizes)

    def through_update(scaled: Array, on_elbo: Array) -> Array:
        return ravel_pytree(pull((unravel(scaled / size), on_elbo))[1])[0] * size

    def operator(scaled: Array) -> Array:
        return scaled - through_update(scaled, jnp.zeros_like(value))

    target = ravel_pytree(cotangent[0])[0] * size
    target += through_update(jnp.zeros_like(size), cotangent[1])
    norm = jnp.linalg.norm(target) + 1e-30
    solution = gmres.solve(operator, target / norm)
    error = jnp.linalg.norm(operator(solution) - target / norm)
    return pull((unravel(solution * norm / size), cotangent[1]))[0], error
