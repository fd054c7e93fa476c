"""Plots, on matplotlib (the `plot` extra). Each draws on `ax`, or on a new figure, and returns it.

Plots over a feature vary that column of X and hold the others at a typical row: each numeric
column's median, and each other column's most common value. They take a `DensityRegressor`,
or a pipeline or a fitted search that ends in one.

>>> x, y = vbdr.datasets.bimodal().sample(key, 300)
>>> regressor = vbdr.DensityRegressor(random_state=0).fit(x, y)
>>> vbdr.plot.density(regressor, x, y).get_xlabel()
'x0'
"""

import importlib
from typing import TYPE_CHECKING

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("vbdr.plot needs matplotlib: pip install matplotlib") from error

from vbdr.plot._diagnostics import coverage, elbo_history, importances, pit
from vbdr.plot._fits import coefficients, experts
from vbdr.plot._rows import corner, slices

if TYPE_CHECKING:
    from vbdr.plot._features import band, density, gate_weights, quantiles

__all__ = [
    "band",
    "coefficients",
    "corner",
    "coverage",
    "density",
    "elbo_history",
    "experts",
    "gate_weights",
    "importances",
    "pit",
    "quantiles",
    "slices",
]


def __getattr__(name: str) -> object:
    """The plots of an estimator need scikit-learn, which is slow to import."""
    if name in __all__:
        return getattr(importlib.import_module("vbdr.plot._features"), name)
    raise AttributeError(f"module 'vbdr.plot' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
