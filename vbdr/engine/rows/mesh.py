"""Spreading rows over the devices of a mesh, within one process or across several."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vbdr._base import checks
from vbdr._base.pytree import is_traced
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.padding import pad_rows
from vbdr.engine.rows.sweep import weights_of, with_weights


def shard(rows: Rows, mesh: Mesh) -> Rows:
    """Give every device equally many rows, padding with weight zero."""
    checks.instance("mesh", mesh, Mesh)
    # Plain (automatic) axes keep mesh types out of the posterior that users get back.
    mesh = Mesh(mesh.devices.ravel(), ("rows",))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    data = rows.data
    if is_traced(data) or not getattr(data.y, "is_fully_addressable", True):
        extra = -data.num_rows % mesh.size
        if extra:
            pad = lambda array: jnp.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1))
            data = jax.tree.map(pad, with_weights(data, weights_of(data)))
        return Rows(data, rows.block_size, mesh)

    num_local = len(mesh.local_devices)
    per_device = -(-data.num_rows // num_local)
    if mesh.is_multi_process:
        per_device = int(multihost_utils.process_allgather(np.int32(per_device)).max())

    def place(array: np.ndarray) -> jax.Array:
        shape = (per_device * mesh.size, *array.shape[1:])
        return jax.make_array_from_process_local_data(sharding, array, shape)

    return Rows(jax.tree.map(place, pad_rows(data, per_device * num_local)), rows.block_size, mesh)
