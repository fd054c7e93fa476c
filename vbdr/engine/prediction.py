"""`predict`, which on a CPU works in tiles of rows, so that no new batch size compiles."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks, tiles
from vbdr._base.placement import any_sharding, from_host, home_of, on_device_of, on_host
from vbdr._base.programs import jit
from vbdr._base.pytree import cast_floats, float_type
from vbdr.data import Data, prediction_rows
from vbdr.engine import arguments
from vbdr.engine.model import Model
from vbdr.engine.rows.sweep import least_block_size
from vbdr.engine.state import Posterior, Predictive
from vbdr.predictive.base import row_leaves, with_row_leaves
from vbdr.schema import with_schema

_LEAST_TILE = 512  # rows, since each tile prepares the posterior afresh


@any_sharding
def predict(
    model: Model[Posterior, Any, Any, Predictive],
    posterior: Posterior,
    x: ArrayLike | Data | None = None,
    gate_x: ArrayLike | None = None,
    **extras: ArrayLike | None,
) -> Predictive:
    """The predictive distribution at the rows of `x`, with batch shape `[N]`.

    Models without covariates take no `x`, and return one distribution. `extras` are further
    arrays `[N, ...]` that the model reads by name, as in `Data`. A frame's columns are matched by
    name to those of the fit. If the fit had a `gate_x` or an `exposure`, these rows need one too.

    `x` may be a `Data`, such as `data.like(frame)`, which brings its own `gate_x` and extras.

    >>> dist = vbdr.predict(model, vbdr.fit(model, data, key).posterior, data.x[:5])
    >>> dist.log_prob(jnp.linspace(-3, 3, 100)[:, None]).shape
    (100, 5)
    """
    checks.instance("model", model, Model)
    rows = prediction_rows(x, gate_x, extras, model.event_shape(posterior), model.any_shape_of_x)
    rows, posterior = arguments.check_against(model, rows, posterior), with_schema(posterior, None)
    exact = rows.remainders and model._takes_remainders()
    arrays = rows.x, rows.gate_x, rows.extras | ({"remainders": rows.remainders} if exact else {})
    # Rows from the host go to the posterior, and otherwise the posterior goes to the rows.
    anchor = arrays if home_of(arrays) else posterior
    model, posterior = on_device_of(anchor, (model, posterior))
    if (
        jax.tree.leaves(arrays)
        and model.predicts_by_row()
        and tiles.suits(model, posterior, arrays)
    ):
        size = tiles.rows_per_tile(model.row_cost(rows))
        size = max(size, _LEAST_TILE, least_block_size(model, rows))
        with on_host(anchor):
            return _predict_in_tiles(model, posterior, arrays, size, home_of(anchor))
    if anchor is posterior:
        arrays = on_device_of(posterior, arrays)
    return _predict(model, posterior, *arrays)


def _predict_in_tiles(
    model: Model[Posterior, Any, Any, Predictive],
    posterior: Posterior,
    arrays: tuple,
    size: int,
    home: jax.sharding.Sharding | None,
) -> Predictive:
    last: list[Predictive] = []

    def of_tile(tile: tuple) -> dict[str, Any]:
        last[:] = [dist := _predict(model, posterior, *tile)]
        return row_leaves(dist)

    # Copies of one far-out row would each have their weights sampled, which is slow.
    leaves = tiles.tiled(of_tile, jax.tree.map(np.asarray, arrays), size, zeros=True)
    return with_row_leaves(last[0], from_host(leaves, home))  # any tile has the shared fields


@jit()
def _predict(
    model: Model[Posterior, Any, Any, Predictive],
    posterior: Posterior,
    x: Float[Array, " N *D"] | None,
    gate_x: Float[Array, "N G"] | None,
    extras: dict[str, Any],
) -> Predictive:
    everything = model, posterior, x, gate_x, extras
    model, posterior, x, gate_x, extras = cast_floats(everything, float_type(posterior))
    return model.predict(posterior, x, gate_x, **extras)
