"""Control flow that is written once. A trace builds it into a program, or Python runs it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from vbdr._base import pool
from vbdr._base.jax_internals import is_traced

Carry = TypeVar("Carry")


def known(tree: Carry) -> Carry:
    """In NumPy where Python runs, so that a test of a few flags compiles nothing."""
    return tree if is_traced(tree) else jax.tree.map(np.asarray, tree)


def repeat(going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    if is_traced(carry):
        return lax.while_loop(going, body, carry)
    while going(carry):
        pool.stop_if_cancelled()
        carry = body(carry)
    return carry


def branch(
    condition: Any,
    carry: Carry,
    if_true: Callable[[Carry], Carry],
    if_false: Callable[[Carry], Carry] = lambda carry: carry,
) -> Carry:
    if is_traced(condition):
        return lax.cond(condition, if_true, if_false, carry)
    return if_true(carry) if condition else if_false(carry)


@jax.custom_batching.custom_vmap
def everywhere(flags: Array) -> Array:
    """`flags.all()`, over any `vmap` too. So a condition on it still skips a branch there."""
    return flags.all()


everywhere.def_vmap(lambda _, __, flags: (everywhere(flags), False))
