"""Each row's log-likelihood under each draw."""

import functools
from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base import checks, platform
from vbdr._base.placement import any_sharding, from_host, home_of, on_host
from vbdr._base.programs import jit
from vbdr._base.pytree import cast_floats
from vbdr.block import Block, design_widths
from vbdr.data import GROUPS, Data, check_data, in_memory
from vbdr.engine import arguments
from vbdr.engine.model import Model
from vbdr.inference import target as exact
from vbdr.inference.checked import check_room
from vbdr.models import classes
from vbdr.schema import matched


def log_likelihood(model: Model, draws: Mapping[str, Array], data: Data) -> Float[Array, "S N"]:
    """ln p(y_n | x_n, θ) for each draw θ and each row, `[draws, rows]`, times the row's weight.

    The experts' labels are summed out. Random effects are taken as drawn. With one class for each
    group, a row's term is given the other rows of its group, as leaving out one row needs.

    >>> draws = vbdr.sample_posterior(model, vbdr.fit(model, data, key).posterior, key, data=data)
    >>> vbdr.log_likelihood(model, draws, data).shape
    (1000, 200)
    """
    checks.instance("model", model, Model)
    checks.instance("draws", draws, Mapping)
    check_data(data)
    return _log_likelihood(model, dict(draws), matched(data, getattr(draws, "_schema", None)))


@any_sharding
def _log_likelihood(model: Model, draws: dict[str, Array], data: Data) -> Float[Array, "S N"]:
    data = arguments.check_rows(model, in_memory(data), None)
    arguments.check_some_weight(data)
    count = _check_draws(model, draws, data)
    check_room(count, 3 * data.y.dtype.itemsize * data.num_rows, platform.host_memory())
    with on_host(draws):
        rows, found = exact.weighted_rows(data), np.zeros((count, data.num_rows), data.y.dtype)
        blocks = exact.in_blocks(rows, exact.block_size(model, rows, platform.device_of(draws)))
        program = functools.partial(_of_batch, model, jax.device_put(blocks))
        each = exact.in_batches(program, rows.y.dtype, jax.device_get(draws))
        kept = slice(None) if data.weights is None else np.flatnonzero(np.asarray(data.weights))
        found[:, kept] = each[:, : rows.num_rows]
    return cast(Array, from_host(found, home_of(draws)))


def _check_draws(model: Model, draws: dict[str, Array], data: Data) -> int:
    counts = {np.shape(values)[:1] for values in draws.values()}
    if len(counts) != 1 or not (count := sum(counts.pop())):
        raise ValueError("draws must hold arrays by name, with one number of draws first in each.")
    width, gate_width = design_widths(data)
    if "coefficients" in draws:
        checks.columns("x", width, draws["coefficients"].shape[-data.y.ndim])
    if "gate_coefficients" in draws:
        checks.columns("gate_x", gate_width, draws["gate_coefficients"].shape[-1])
    return count


@jit()
def _of_batch(model: Model, blocks: Data, draws: dict[str, Array]) -> Float[Array, "B N"]:
    model, groups = cast_floats(model, blocks.y.dtype), exact.num_classes(model)

    def scored(draw: dict[str, Array], rows: Data) -> tuple[Block, classes.Scores]:
        block = Block.of(rows)
        try:
            return block, exact.scores(model, [draw], block)
        except KeyError as name:
            raise ValueError(f"This model needs {name}, and these are {list(draw)}.") from None

    def of_draw(draw: dict[str, Array]) -> Array:
        first = lambda rows: classes.first_pass(groups, *scored(draw, rows))
        totals = exact.added_up(first, blocks) if groups else None

        def of_block(rows: Data) -> Array:
            block, own = scored(draw, rows)
            each = block.weights * exact.mixed(own.joint)
            if totals is None:
                return each
            whole = classes.pooled(totals, block, own).joint
            others = whole - block.weights[None] * own.log_likelihood
            return jnp.where(
                block.extras[GROUPS] < 0, each, exact.mixed(whole) - exact.mixed(others)
            )

        return jax.lax.map(of_block, blocks).ravel()

    return jax.vmap(of_draw)(draws)
