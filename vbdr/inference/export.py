"""Draws as ArviZ takes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.inference.pointwise import log_likelihood
from vbdr.inference.terms import Terms


def to_arviz(model: Model, draws: Mapping[str, Array], data: Data) -> Any:
    """The draws as one chain, with their `log_likelihood` and the observed y, in named dimensions.

    It is what `arviz.loo`, `arviz.compare` and ArviZ's plots take: an `InferenceData`, or from
    ArviZ 1.0 a `DataTree`. Rows of weight zero are left out.

    >>> draws = vbdr.sample_posterior(model, vbdr.fit(model, data, key).posterior, key, data=data)
    >>> vbdr.to_arviz(model, draws, data).posterior["coefficients"].dims
    ('chain', 'draw', 'expert', 'term')
    """
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from error

    each = np.asarray(log_likelihood(model, draws, data))
    terms = Terms.of(model, getattr(draws, "_schema", None), data)
    rows = np.flatnonzero(
        np.ones(data.num_rows) if data.weights is None else np.asarray(data.weights)
    )

    def dataset(arrays: dict[str, tuple[tuple[str, ...], np.ndarray]]) -> xarray.Dataset:
        found = xarray.Dataset(arrays)
        names = terms.labels() | {"row": rows}
        return found.assign_coords(
            {d: names.get(str(d), np.arange(n)) for d, n in found.sizes.items()}
        )

    chain, y = ("chain", "draw"), np.asarray(data.y)[rows]
    posterior = {
        n: (chain + terms.axes(n, v.ndim - 1), np.asarray(v)[None]) for n, v in draws.items()
    }
    groups: dict[str, Any] = {
        "posterior": posterior,
        "log_likelihood": {"y": ((*chain, "row"), each[None][..., rows].astype(float))},
        "observed_data": {"y": (("row", "response")[: y.ndim], y)},
    }
    tree = xarray.DataTree.from_dict({name: dataset(arrays) for name, arrays in groups.items()})
    return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
