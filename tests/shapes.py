"""Checks the shapes in vbdr's annotations while the tests run. Users never load this."""

import functools
import inspect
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


def _shapes_of(function):
    hints = {name: _shape_part(hint) for name, hint in function.__annotations__.items()}
    return {name: hint for name, hint in hints.items() if hint is not object}


def check(function):
    function.__annotations__ = _shapes_of(function)
    return beartype.beartype(function) if function.__annotations__ else function


def install():
    """The hook stays in place, since the estimator and the plots are imported on first use."""
    jaxtyped = jaxtyping.jaxtyped

    # Wrapping takes a millisecond, which an inner function would pay on each call of its outer one.
    def where_there_are_shapes(function=None, **options):
        if function is None:
            return functools.partial(where_there_are_shapes, **options)
        ours = inspect.isfunction(function) and function.__module__.startswith("vbdr.")
        return function if ours and not _shapes_of(function) else jaxtyped(function, **options)

    jaxtyping.jaxtyped = where_there_are_shapes
    jaxtyping.install_import_hook("vbdr", "tests.shapes.check")
