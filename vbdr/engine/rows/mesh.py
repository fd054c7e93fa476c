"""Spreading rows over the devices of a mesh, within one process or across several."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vbdr._base.jax_internals import is_traced
from vbdr._base.placement import flat_mesh
from vbdr._base.platform import in_host_memory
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
    # All processes must run one program, whatever rows and memory each has.
    lengths, block_sizes = gathered(mesh, -(-data.num_rows // num_local), rows.block_size)
    per_device = int(lengths.max())

    def place(array: np.ndarray) -> jax.Array:
        shape = (per_device * mesh.size, *array.shape[1:])
        return jax.make_array_from_process_local_data(sharding, array, shape)

    data = jax.tree.map(place, pad_on_host(data, per_device * num_local))
    return Rows(data, int(block_sizes.min()), mesh)


def shared_mesh(source: object) -> Mesh | None:
    """The mesh of these rows, if other processes take part in their fit."""
    mesh = source.mesh if isinstance(source, Rows) else None
    return mesh if mesh is not None and mesh.is_multi_process else None


def gathered(mesh: Mesh, *numbers: int) -> np.ndarray:
    """`[numbers, devices]`: what each device's process gave. All of the mesh's must call it."""
    own = np.tile(np.array(numbers, np.int32), (len(mesh.local_devices), 1))
    split = jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec("rows")), own)
    return jax.device_get(jax.device_put(split, NamedSharding(mesh, PartitionSpec()))).T
