"""The rows that a model is fitted to."""

import contextlib
import contextvars
import dataclasses
import operator
import sys
from collections.abc import Iterator, Mapping
from typing import Any, Self, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr import formula as formulas
from vbdr._base import checks, frames
from vbdr._base.jax_internals import is_traced
from vbdr._base.numerics import Values
from vbdr._base.placement import private_copy
from vbdr._base.platform import host_device
from vbdr._base.pytree import Pytree, assemble
from vbdr._base.remainders import is_narrowed, loses_spread, remainder
from vbdr._base.row_checks import count_where, is_readable

#: The extra that holds the upper end of each row's y.
UPPER = "y_upper"
#: The extra in which the engine carries the responsibilities that a mixture is to start from.
ASSIGNED = "responsibilities to start from"
#: The extra that holds the time, area or population over which each count was taken.
EXPOSURE = "exposure"
#: The extra that holds the code of each row's group.
GROUPS = formulas.GROUPS
_MEASURED = ("x", "y", "gate_x", UPPER)
_ALWAYS_FLOATING = ("x", "y", "gate_x", "weights", UPPER, EXPOSURE)
_ON_HOST = contextvars.ContextVar("on_host", default=False)


class Data(Pytree):
    """Rows (x, y), in their own units. No intercept is added, so give x a column of ones.

    Args:
        x: The experts' design, `[N, D]`. Models without covariates leave it out. A
            `NeuralMixture` takes further axes, as for a series or an image in each row.
        y: The response, `[N]`, or `[N, P]` for a vector.
        gate_x: The gate's design g, `[N, G]`. The default is `x`.
        weights: The counts w, `[N]`. Weight 2 repeats a row and weight 0 removes it.
        y_upper: Says that row n is only known to lie in [y, y_upper], `[N]`. Either end may be
            infinite, and equal ends are an exact value.
        through_origin: Says that x lacks a constant on purpose. Otherwise a fit refuses such an x
            if y clearly needs one.
        **extras: Further arrays `[N, ...]`, for a model that asks for them by name. They are kept
            with `y_upper` in the dictionary `extras`. Integers and booleans become int32.

    The other arrays, and an `exposure`, take one floating type, float32 or wider. If float32 would
    blur a column, as it does Unix times, the digits that it drops are kept beside it. So are the
    names of a frame's columns. NumPy arrays are copied, but a `numpy.memmap` stays on disk: `fit`
    streams it, and other functions read it in. Leading batch axes are allowed, for `jax.vmap`.

    >>> vbdr.Data([[1.0, 0.5], [1.0, 2.0]], [0, 3]).y
    Array([0., 3.], dtype=float32)
    """

    # What is passed is any array-like value, and what is kept is an array.
    x: Any = None
    y: Any = None
    gate_x: Any = None
    weights: Any = None
    extras: dict[str, Any] = dataclasses.field(default_factory=dict)
    through_origin: bool = dataclasses.field(default=False, metadata={"static": True})
    # Only `replace` can tell which of these two still belong to their arrays.
    remainders: dict[str, Any] = dataclasses.field(default_factory=dict, init=False)
    columns: tuple[tuple[str, frames.Names], ...] = dataclasses.field(
        default=(), init=False, metadata={"static": True}
    )
    formula: formulas.Formula | None = dataclasses.field(
        default=None, init=False, metadata={"static": True}
    )

    def __init__(
        self,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        gate_x: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        y_upper: ArrayLike | None = None,
        *,
        through_origin: bool = False,
        **extras: Any,
    ) -> None:
        if y is None:
            raise ValueError("y is required. Without covariates, write Data(y=y).")
        # `dataclasses.replace` hands back the field itself, beside any changes.
        extras = extras.pop("extras", {}) | extras | ({} if y_upper is None else {UPPER: y_upper})
        given = {"x": x, "y": y, "gate_x": gate_x, "weights": weights}
        arrays = {name: _numeric(name, v) for name, v in (given | extras).items() if v is not None}
        _check_shapes(arrays)
        checks.choice("through_origin", through_origin, (True, False))
        self._set(through_origin=bool(through_origin), columns=_columns_of(given), remainders={})
        self._set(formula=None)
        if any(is_mapped(array) for array in arrays.values()):
            kept = lambda array: is_mapped(array) or isinstance(array, jax.Array)
            arrays = {name: a if kept(a) else np.array(a) for name, a in arrays.items()}
        else:
            wide = {name: array for name, array in arrays.items() if name in _MEASURED}
            dtype, ends = working_dtype(*wide.values()), UPPER in arrays
            arrays = {name: _checked(name, array, dtype, ends) for name, array in arrays.items()}
            self._set(remainders=_remainders(wide, dtype))
            if ends:
                _check_order(arrays["y"], arrays[UPPER])
        self._set(**{name: arrays.pop(name, None) for name in given})
        self._set(extras=dict(sorted(arrays.items())))

    @classmethod
    def from_formula(
        cls, formula: str, frame: Any, gate: str | None = None, **columns: str
    ) -> Self:
        """Rows from a pandas or Polars frame, with designs that keep the names of their terms.

        Args:
            formula: Such as `"np.log(y) ~ a * b + bs(c, df=4)"`, in the grammar of formulaic. Text
                and categorical columns are factors. It is code, and sees the caller's variables.
            frame: A missing value in a column that is used is an error.
            gate: The gate's terms, such as `"a + d"`. By default it has the experts'.
            **columns: The column that holds `weights`, `groups`, `trials`, `exposure`, or any other
                array of a `Data`. The labels of `groups` may be text.

        >>> import pandas as pd
        >>> frame = pd.DataFrame({"y": [1.0, 2.0, 4.0], "dose": [0, 1, 2], "site": ["a", "b", "a"]})
        >>> rows = vbdr.Data.from_formula("y ~ dose", frame, groups="site")
        >>> dict(rows.columns)["x"], rows.num_groups
        (('Intercept', 'dose'), 2)
        """
        caller = sys._getframe(1)
        given = {name: column for name, column in columns.items() if column is not None}
        coding, arrays = formulas.read(
            formula, frame, gate, given, caller.f_globals | dict(caller.f_locals)
        )
        return cls._coded(coding, arrays, "Intercept" not in arrays["x"].columns)

    def like(self, frame: Any) -> Self:
        """New rows, coded as `from_formula` coded these. `predict` takes them.

        A level that these rows lacked is an error, but a new group gets the code −1. Without a
        complete response, the result has no y, and serves only for predictions.
        """
        if self.formula is None:
            raise ValueError("Only rows from Data.from_formula know how to code a frame.")
        arrays = formulas.read_like(self.formula, frame)
        rows = self._coded(
            self.formula, {"y": np.zeros(len(arrays["x"]))} | arrays, self.through_origin
        )
        # A few new rows cannot tell whether their last digits matter to the fit.
        blurred = (name for name in self.remainders if name in arrays)
        lost = {
            name: _placed(remainder(np.asarray(arrays[name], float), rows.y.dtype))
            for name in blurred
        }
        rows._set(remainders=rows.remainders | lost, y=rows.y if "y" in arrays else None)
        return rows

    @classmethod
    def _coded(cls, coding: formulas.Formula, arrays: dict[str, Any], through_origin: bool) -> Self:
        rows = cls(**arrays, through_origin=through_origin)
        rows._set(formula=coding)
        return rows

    def replace(self, **changes: object) -> Self:
        """A checked copy with some arrays changed. None removes one."""
        extras = {name: v for name, v in self.extras.items() if name not in changes}
        fields = {**vars(self), "extras": extras, **changes}
        lost, columns = fields.pop("remainders"), fields.pop("columns")
        formula = fields.pop("formula")
        copy = type(self)(**fields)
        lost = {name: _placed(array) for name, array in lost.items() if name not in changes}
        names = {name: names for name, names in columns if name not in changes}
        copy._set(
            remainders=copy.remainders | lost,
            columns=tuple(sorted((dict(copy.columns) | names).items())),
            formula=None if {"x", "gate_x", GROUPS} & set(changes) else formula,
        )
        return copy

    @property
    def y_upper(self) -> Values | None:
        return self.extras.get(UPPER)

    @property
    def num_rows(self) -> int:
        return int((self.x if self.y is None else self.y).shape[0])

    @property
    def group_labels(self) -> tuple[Any, ...]:
        """For rows from a formula, the label of each code of `groups`."""
        return () if self.formula is None else self.formula.labels

    @property
    def num_groups(self) -> int:
        """The number of codes of `groups`, which is what a model's `num_groups` must be."""
        if GROUPS not in self.extras:
            raise ValueError("These rows have no groups. Pass groups=.")
        return len(self.group_labels) or int(np.max(np.asarray(self.extras[GROUPS]))) + 1


def prediction_rows(
    x: ArrayLike | Data | None,
    gate_x: ArrayLike | None,
    extras: Mapping[str, ArrayLike | None],
    event_shape: tuple[int, ...],
    any_shape_of_x: bool = False,
) -> Data:
    """The checked rows of a prediction. Its y has one row, which only shows the event's shape."""
    if extras.get(UPPER) is not None:
        raise ValueError(f"predict takes no {UPPER}. Pass vbdr.censored(...) to log_prob.")
    if isinstance(x, Data):
        if gate_x is not None:
            raise ValueError("A Data holds its own gate_x. Change it with `replace`.")
        own = {name: array for name, array in x.extras.items() if name != UPPER}
        rows = prediction_rows(x.x, x.gate_x, own | dict(extras), event_shape, any_shape_of_x)
        lost = {name: array for name, array in x.remainders.items() if name in ("x", "gate_x")}
        rows._set(columns=tuple(pair for pair in x.columns if pair[0] in ("x", "gate_x")))
        rows._set(remainders=rows.remainders | lost, formula=x.formula)
        return rows
    given = {"x": x, "gate_x": gate_x}
    wide = {name: None if v is None else _numeric(name, v) for name, v in given.items()}
    designs = {n: design_rows(n, a, any_shape_of_x and n == "x") for n, a in wide.items()}
    # These rows alone cannot tell whether their last digits matter to the fit.
    lost = {
        name: _placed(remainder(cast(np.ndarray, wide[name]), design.dtype))
        for name, design in designs.items()
        if design is not None and is_narrowed(wide[name], design.dtype)
    }
    arrays = {name: _numeric(name, v) for name, v in extras.items() if v is not None}
    counts = {name: a.shape[:1] for name, a in (designs | arrays).items() if a is not None}
    first = next(iter(counts), "")
    for name, count in counts.items():
        if not count:
            raise ValueError(f"{name} must have a value for each row, and is one number.")
        if count != counts[first]:
            raise ValueError(f"{first} has {counts[first][0]} rows, but {name} has {count[0]}.")
    arrays = {name: _checked(name, a, working_dtype(a)) for name, a in arrays.items()}
    y = np.zeros((1, *event_shape))
    fields = {"y": y, "weights": None, "extras": arrays, "through_origin": False, "formula": None}
    return assemble(Data, designs | fields | {"remainders": lost, "columns": _columns_of(given)})


@overload
def design_rows(name: str, value: ArrayLike, any_shape: bool = False) -> Array: ...
@overload
def design_rows(name: str, value: None, any_shape: bool = False) -> None: ...
def design_rows(name: str, value: ArrayLike | None, any_shape: bool = False) -> Array | None:
    """Check the `x` or `gate_x` of a prediction."""
    if value is None:
        return None
    array = _numeric(name, value)
    if array.ndim < 2 or (array.ndim > 2 and not any_shape):
        raise ValueError(f"{name} must have shape [rows, columns], got {array.shape}.")
    return _checked(name, array, working_dtype(array))


def check_data(data: Data) -> None:
    checks.instance("data", data, Data)
    if data.y is None:
        raise ValueError(
            "These rows have no y, since their frame lacked the response or some of its values. "
            "They serve only for predictions."
        )


def check_unbatched(data: Data, any_shape_of_x: bool = False) -> None:
    limits = {"x": np.inf if any_shape_of_x else 2, "gate_x": 2, "y": 2, "weights": 1, UPPER: 1}
    for name, most in limits.items():
        array = getattr(data, name)
        if array is not None and array.ndim > most:
            raise ValueError(
                f"{name} has too many axes: {array.shape}. For a batch of data sets use jax.vmap."
                + " For series or images, use NeuralMixture." * (name == "x")
            )
    _check_shapes({"y": data.y, **({} if data.x is None else {"x": data.x}), **data.extras})


def layout(data: Data) -> tuple[object, ...]:
    """All that two data sets must have in common to be batches of one, but for their length."""
    leaves, structure = jax.tree.flatten(data)
    return structure, *((array.shape[1:], array.dtype) for array in leaves)


def is_mapped(array: object) -> bool:
    return isinstance(array, np.memmap) and array.filename is not None


def on_disk(data: Data) -> bool:
    return any(map(is_mapped, jax.tree.leaves(data)))


@contextlib.contextmanager
def left_on_host() -> Iterator[None]:
    """Here NumPy rows stay in host memory, so that the engine can send them where they belong."""
    token = _ON_HOST.set(True)
    try:
        yield
    finally:
        _ON_HOST.reset(token)


def in_memory(data: Data) -> Data:
    """`data` with any memory-mapped arrays read in."""
    if not on_disk(data):
        return data
    return jax.tree.map(lambda a: np.asarray(a) if is_mapped(a) else a, data).replace()


def working_dtype(*arrays: Values) -> np.dtype:
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    wide = not floats or any(dtype.itemsize >= 8 for dtype in floats)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def _numeric(name: str, value: ArrayLike) -> Values:
    array: Values
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked cells. Fill them, or give their rows a weight of 0.")
    if isinstance(value, jax.Array) or (isinstance(value, np.memmap) and is_mapped(value)):
        array = value
    else:
        try:
            array = jnp.asarray(value) if is_traced(value) else frames.as_array(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        advice = "Code text with pd.get_dummies, or use DensityRegressor, which reads tables."
        if name not in _ALWAYS_FLOATING:
            advice = "For labels, pass their codes: np.unique(labels, return_inverse=True)[1]."
        raise TypeError(f"{name} must hold real numbers, got {array.dtype}. {advice}")
    return array


def _columns_of(given: Mapping[str, object]) -> tuple[tuple[str, frames.Names], ...]:
    found = {name: frames.names_of(given[name]) for name in sorted(given) if name in _MEASURED}
    return tuple((name, names) for name, names in found.items() if names is not None)


def _remainders(given: dict[str, Any], dtype: np.dtype) -> dict[str, Array]:
    blurred = {name for name, array in given.items() if loses_spread(array, dtype)}
    if blurred & {"y", UPPER}:  # so that equal ends stay equal
        blurred |= {name for name in ("y", UPPER) if is_narrowed(given.get(name), dtype)}
    return {name: _placed(remainder(given[name], dtype)) for name in sorted(blurred)}


def _check_shapes(arrays: dict[str, Values]) -> None:
    y = arrays["y"]
    if y.ndim == 0 or y.size == 0:
        raise ValueError(f"y must have at least one row, got shape {y.shape}.")
    if arrays.get(UPPER, y).shape != y.shape:
        raise ValueError(f"{UPPER} must have y's shape {y.shape}, got {arrays[UPPER].shape}.")
    for name, array in arrays.items():
        is_design = name in ("x", "gate_x")
        if is_design and (array.ndim < 2 or array.shape[-1] == 0):
            raise ValueError(f"{name} must have shape [rows, columns], got {array.shape}.")
        rows = array.shape[:-1] if is_design else array.shape
        if (
            name in ("x", EXPOSURE) or name not in _ALWAYS_FLOATING
        ):  # a row of these may have any shape
            rows = rows[: max(y.ndim - 1, 1)]
        if not rows or rows not in (y.shape, y.shape[:-1]):
            raise ValueError(
                f"{name} and y must have the same rows, got shapes {array.shape} and {y.shape}."
            )


def _not_finite(values: Values) -> Values:
    return ~((values > -np.inf) & (values < np.inf))


def _bad_lower(values: Values) -> Values:
    return ~(values < np.inf)


def _bad_upper(values: Values) -> Values:
    return ~(values > -np.inf)


def _beyond_int32(values: Values) -> Values:
    narrow = values.astype(np.int32)
    return (narrow != values) | ((narrow < 0) != (values < 0))


def _negative(values: Values) -> Values:
    return values < 0


def _check_order(lower: Values, upper: Values) -> None:
    count, first = count_where(operator.gt, lower, upper) if is_readable(lower, upper) else (0, [])
    if count:
        raise ValueError(f"{UPPER} is below y in {count} rows, the first at index {first}.")


def _checked(name: str, array: Values, dtype: np.dtype, ends: bool = False) -> Array:
    if name not in _ALWAYS_FLOATING and not jnp.issubdtype(array.dtype, jnp.floating):
        dtype = np.dtype(np.int32)
        narrowed = not np.can_cast(array.dtype, dtype) and is_readable(array)
        if narrowed and (count := count_where(_beyond_int32, array)[0]):
            raise ValueError(f"{name} has {count} integers beyond int32. Number them from 0.")
    if isinstance(array, np.ndarray):
        array = private_copy(array, dtype)
    elif array.dtype != dtype:
        array = array.astype(dtype)
    if is_readable(array):
        test = {"y": _bad_lower, UPPER: _bad_upper}.get(name) if ends else None
        count, first = count_where(test or _not_finite, array)
        if count:
            raise ValueError(
                f"{name} has {count} values that are NaN or infinite in {dtype}, "
                f"the first at index {first}."
            )
        if name == "weights" and (count := count_where(_negative, array)[0]):
            raise ValueError(f"weights must not be negative; {count} of them are.")
    return _placed(array)


def _placed(array: Values) -> Array:
    if isinstance(array, jax.Array):
        return array
    with jax.default_device(host_device()) if _ON_HOST.get() else contextlib.nullcontext():
        return jax.device_put(array)
