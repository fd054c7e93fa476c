"""A part's parameters as free real numbers, on which its exact posterior can be explored."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

Point = dict[str, Any]
Draw = Mapping[str, Any]

#: In a point: values that are about standard normal given the others, and so need no Hessian.
LATENT = "latent"
#: In a point: zeros while it is explored, and independent standard normals in the final draws.
JITTER = "jitter"


class Unconstrained(NamedTuple):
    """What the hook `unconstrained` returns.

    Attributes:
        centre: A point near the posterior's peak: a dictionary of arrays that may take any values.
        draw: From a point to the parameters by name, as the hook `draw` gives them. Names that
            begin with an underscore reach `log_density`, and are left out of the results.
        log_prior: The prior's log density at a point, up to a constant, with any log Jacobian.
    """

    centre: Point
    draw: Callable[[Point], Draw]
    log_prior: Callable[[Point], Array]


def public(draw: Draw) -> dict[str, Any]:
    return {name: value for name, value in draw.items() if not name.startswith("_")}


def loosened(count: Any, squares: Array, worth: float = 3.0) -> Array:
    """The log prior of `count` normals whose precision was learned, from their whitened `squares`.

    Held fixed, that precision would count the rows twice. It gets a gamma prior about the learned
    value, which is worth a few values, and is integrated out. What is left is a Student t.
    """
    return -(count + worth) / 2 * jnp.log1p(squares / worth)
