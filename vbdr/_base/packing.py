"""A pytree as one vector for each type of number.

A compiled call costs some microseconds for each array that goes in or comes out. For the hundred
arrays of a mixture's state, that is more than its update costs.
"""

import functools
import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vbdr._base.pytree import Pytree, static

Tree = TypeVar("Tree")


@dataclass(frozen=True, eq=False)
class _Layout:
    """Equal layouts are one object, so that a compiled call can compare them at no cost."""

    structure: Any
    dtypes: tuple[np.dtype, ...]
    places: tuple[tuple[int, slice, tuple[int, ...]], ...]  # each leaf's vector, span and shape


@functools.lru_cache(4096)
def _layout(structure: Any, leaves: tuple[tuple[np.dtype, tuple[int, ...]], ...]) -> _Layout:
    dtypes = tuple(dict.fromkeys(dtype for dtype, _ in leaves))
    ends, places = [0] * len(dtypes), []
    for dtype, shape in leaves:
        index = dtypes.index(dtype)
        start, ends[index] = ends[index], ends[index] + math.prod(shape)
        places.append((index, slice(start, ends[index]), shape))
    return _Layout(structure, dtypes, tuple(places))


class Packed(Pytree, Generic[Tree]):
    vectors: tuple[Any, ...]
    layout: _Layout = static()

    def unpack(self) -> Tree:
        leaves = (self.vectors[at][span].reshape(shape) for at, span, shape in self.layout.places)
        return jax.tree.unflatten(self.layout.structure, leaves)


def pack(tree: Tree, xp: ModuleType = jnp) -> Packed[Tree]:
    """`xp` is `jax.numpy` inside a program, and `numpy` outside one."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [xp.asarray(leaf) for leaf in leaves]
    layout = _layout(structure, tuple((array.dtype, array.shape) for array in arrays))
    of_type = lambda dtype: [array.reshape(-1) for array in arrays if array.dtype == dtype]
    return Packed(tuple(xp.concatenate(of_type(t), dtype=t) for t in layout.dtypes), layout)
