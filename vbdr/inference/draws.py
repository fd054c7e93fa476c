"""Draws from a posterior."""

from typing import Any

import jax
import numpy as np
from jax import Array

from vbdr._base import checks, platform
from vbdr._base.jax_internals import is_traced, under_trace
from vbdr._base.placement import any_sharding, from_host, home_of, on_device_of, on_host
from vbdr._base.programs import jit
from vbdr._base.pytree import cast_floats, float_type
from vbdr.data import Data
from vbdr.engine import arguments
from vbdr.engine.model import Model
from vbdr.engine.state import Posterior
from vbdr.inference.checked import Quality, check_room, checked_draws
from vbdr.schema import Schema, schema_in


class Draws(dict):
    """A dictionary of draws by name, which also says how they were made.

    Attributes:
        quality: Their `method`, `effective_size` and `effective_share`.
        experts: For each of their experts, its place in the fitted posterior.
        shares: Each one's share of the rows.

    All are None for mean-field draws, and in a dictionary that JAX or `load` has rebuilt.
    """

    quality: Quality | None = None
    experts: np.ndarray | None = None
    shares: np.ndarray | None = None
    _schema: Schema | None = None  # so that later rows' columns are matched by name


jax.tree_util.register_pytree_with_keys(
    Draws,
    lambda draws: (
        [(jax.tree_util.DictKey(n), draws[n]) for n in sorted(draws)],
        (*sorted(draws),),
    ),
    lambda names, values: Draws(zip(names, values, strict=True)),
)


def sample_posterior(
    model: Model[Posterior],
    posterior: Posterior,
    key: Array,
    num_draws: int = 1000,
    *,
    data: Data | None = None,
    mean_field: bool = False,
) -> Draws:
    """Draws of the parameters by name, each with a leading axis of `num_draws`.

    Given the `data` of the fit, they come from the exact posterior. A normal approximation proposes
    them, importance weights check them, and Hamiltonian moves mend them if few carry the weight.
    They hold only the experts in use, largest first, and their `quality` says how good they are.
    Draws that cannot be made good raise a `RuntimeError`. This does not run under `jit`.

    `mean_field=True` draws from the variational posterior instead, which needs no rows and works
    under `jit`. Its intervals are too narrow, but for one conjugate expert or a plain regression.
    Only those may leave out both arguments.

    >>> draws = vbdr.sample_posterior(model, vbdr.fit(model, data, key).posterior, key, data=data)
    >>> {name: value.shape for name, value in sorted(draws.items())}
    {'coefficients': (1000, 2, 2), 'gate_coefficients': (1000, 2, 2), 'noise_scale': (1000, 2)}
    >>> draws.quality.effective_size > 400
    True
    """
    checks.instance("model", model, Model)
    checks.choice("mean_field", mean_field, (True, False))
    num_draws = checks.count("num_draws", num_draws)
    if data is None:
        censored = getattr(schema_in(posterior), "censored", False)
        if not mean_field and model._draws_too_narrowly(censored):
            raise ValueError(
                "This model's variational posterior is too sure of the parameters. Pass the rows "
                "of the fit as data=, for draws whose intervals cover. Or pass mean_field=True, "
                "for the variational posterior as it is."
            )
        draws = Draws(_mean_field(model, posterior, key, num_draws))
        draws._schema = schema_in(posterior)
        return draws
    if mean_field:
        raise ValueError("Pass data= for draws from the exact posterior, or mean_field=True.")
    if is_traced(model, posterior, key, data) or under_trace():
        raise TypeError("Draws with data= cannot be made under jit. There, use mean_field=True.")
    values, notes = _exact(model, posterior, key, num_draws, data)
    draws = Draws(values)
    (draws.quality, draws.experts, draws.shares), draws._schema = notes, schema_in(posterior)
    return draws


@any_sharding
def _exact(
    model: Model, posterior: Any, key: Array, num_draws: int, data: Data
) -> tuple[dict, Any]:
    model._exact_parts()
    data, key = arguments.checked_data(model, data, posterior), arguments.random_key(key)
    arguments.check_some_weight(data)
    with on_host(posterior):  # Python leads, and the posterior's device sums the rows
        generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        values, *notes = checked_draws(model, posterior, data, generator, num_draws)
    with np.errstate(over="ignore"):
        values = {name: np.asarray(v, float_type(posterior)) for name, v in values.items()}
    return from_host(values, home_of(posterior)), notes


@any_sharding
def _mean_field(model: Model, posterior: Any, key: Array, num_draws: int) -> dict[str, Array]:
    arguments.check_kind(model, posterior)
    given = on_device_of(posterior, (model, posterior, arguments.random_key(key)))
    return _draws(num_draws, platform.memory_limit(posterior), *given)


@jit(2)
def _draws(
    num_draws: int, memory: float, model: Model[Posterior], posterior: Posterior, key: Array
) -> dict[str, Array]:
    model, posterior = cast_floats((model, posterior), float_type(posterior))
    one = jax.jit(lambda key: model.draw(posterior, key), inline=True)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one.eval_shape(key)))
    check_room(num_draws, 64 + 8 * size, memory)
    return jax.vmap(one)(jax.random.split(key, num_draws))
