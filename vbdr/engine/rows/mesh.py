"""Spreading rows over the devices of a mesh, within one process or across several."""

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vbdr._base.placement import flat_mesh
from vbdr._base.platform import in_host_memory
from vbdr._base.pytree import is_traced
from vbdr._base.row_checks import is_readable
from vbdr.engine.rows.memory import Rows
from vbdr.engine.rows.padding import pad_on_host, pad_rows


def shard(rows: Rows, mesh: Mesh) -> Rows:
    """Give every device equally many rows, padding with weight zero."""
    data = rows.data
    if is_traced(data):
        ambient = jax.sharding.get_abstract_mesh()
        mesh = flat_mesh(mesh.devices) if ambient.empty else ambient  # type: ignore[assignment]
        extra = -data.num_rows % mesh.size
        return rows.replace(
            data=pad_rows(data, data.num_rows + extra) if extra else data, mesh=mesh
        )

    # Plain (automatic) axes keep mesh types out of the posterior that users get back.
    mesh = flat_mesh(mesh.devices)
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    if not mesh.is_multi_process or not is_readable(data.y):
        extra = -data.num_rows % mesh.size
        if extra:  # rows in the host's memory go from there straight to their devices
            pad = pad_on_host if is_readable(data.y) and in_host_memory(data) else pad_rows
            data = pad(data, data.num_rows + extra)
        data = jax.device_put(data, sharding) if is_readable(data.y) else data
        return Rows(data, rows.block_size, mesh)

    num_local = len(mesh.local_devices)
    per_device = -(-data.num_rows // num_local)
    per_device = int(multihost_utils.process_allgather(np.int32(per_device)).max())

    def place(array: np.ndarray) -> jax.Array:
        shape = (per_device * mesh.size, *array.shape[1:])
        return jax.make_array_from_process_local_data(sharding, array, shape)

    data = jax.tree.map(place, pad_on_host(data, per_device * num_local))
    return Rows(data, rows.block_size, mesh)
