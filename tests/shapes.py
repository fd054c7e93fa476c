"""Checks the shapes in vbdr's annotations while the tests run. Users never load this."""

import types
import typing

import beartype
import jax
import jaxtyping


def _shape_part(hint):
    """`hint` with everything but its shapes left open, or `object` if it names no shape.

    Other types are mypy's job. Checking them here would also hide vbdr's own messages about bad
    arguments from the tests.
    """
    if isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray):
        # JAX takes NumPy arrays wherever it takes its own, and loaded posteriors hold them.
        return hint.dtype[typing.Any, hint.dim_str] if hint.array_type is jax.Array else hint
    origin, given = typing.get_origin(hint), typing.get_args(hint)
    if origin not in (tuple, typing.Union, types.UnionType):
        return object
    parts = tuple(part if part in (..., type(None)) else _shape_part(part) for part in given)
    if all(part in (object, ..., type(None)) for part in parts):
        return object
    return tuple[parts] if origin is tuple else typing.Union[parts]  # noqa: UP007


def check(function):
    hints = {name: _shape_part(hint) for name, hint in function.__annotations__.items()}
    function.__annotations__ = {name: hint for name, hint in hints.items() if hint is not object}
    return beartype.beartype(function) if function.__annotations__ else function
