"""Responses that are known only to lie in an interval."""

import numpy as np
from numpy.typing import ArrayLike

from vbdr._base.durations import in_days

_ENDS = np.dtype([("lower", float), ("upper", float)])


def censored(lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
    """A y whose row n lies between `lower[n]` and `upper[n]`. Equal ends are an exact value.

    An `upper` of infinity marks right-censoring, and a `lower` of minus infinity left-censoring.
    Durations become days, and among them NaT is an open end.

    The result is a NumPy array `[N]` with the fields "lower" and "upper", so it can be sliced and
    split like any other y. `fit`, `partial_fit`, `log_prob` and the log scores accept it.

    >>> time, died = jnp.array([5.0, 8.0]), jnp.array([True, False])
    >>> vbdr.censored(time, jnp.where(died, time, jnp.inf))["upper"]
    array([ 5., inf])
    """
    ends = _end("lower", lower, -np.inf), _end("upper", upper, np.inf)
    if ends[0].ndim and ends[1].ndim and ends[0].shape != ends[1].shape:
        raise ValueError(f"lower has shape {ends[0].shape}, but upper has {ends[1].shape}.")
    y = np.empty(np.broadcast_shapes(*(end.shape for end in ends)), _ENDS)
    y["lower"], y["upper"] = ends
    read_ends(y)
    return y


def _end(name: str, given: ArrayLike, open_end: float) -> np.ndarray:
    days = in_days(given)
    if days is not given:
        return np.where(np.isnan(np.asarray(days)), open_end, np.asarray(days))
    if np.asarray(given).dtype.kind in "bMUS":
        raise TypeError(
            f"{name} must hold numbers or durations, got {np.asarray(given).dtype}. For a time and "
            "an event flag, write censored(time, np.where(event, time, np.inf))."
        )
    return np.ma.filled(np.ma.asarray(given, float), np.nan)


def is_censored(y: object) -> bool:
    """Whether y came from `censored`, though all its rows may be exact."""
    return getattr(getattr(y, "dtype", None), "names", None) == _ENDS.names


def read_ends(y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = (np.asarray(np.asarray(y)[name], float) for name in ("lower", "upper"))
    for problem, found in (
        ("an end is NaN (write an open end as infinity)", np.isnan(lower) | np.isnan(upper)),
        ("upper is below lower", upper < lower),
        ("both ends are the same infinity", np.isinf(lower) & (lower == upper)),
    ):
        if found.any():
            raise ValueError(
                f"In {found.sum()} censored rows {problem}, the first at position {found.argmax()}."
            )
    return lower, upper


def exact_values(y: ArrayLike, score: str) -> ArrayLike:
    """y without its intervals, for a `score` that has no meaning for one."""
    if not is_censored(y):
        return y
    lower, upper = read_ends(y)
    if (lower < upper).any():
        raise ValueError(
            f"{score} is undefined for censored rows, and y has {(lower < upper).sum()}. Use "
            "vbdr.metrics.log_score, or scoring=vbdr.metrics.log_likelihood_scorer."
        )
    return lower
