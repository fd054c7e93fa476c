"""A fitted estimator as a JAX function, for `to_jax`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import frames
from vbdr.estimator.features import columns
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.scaling import OutlierLimits, Scaler, standardise
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted
from vbdr.estimator.notices import listed
from vbdr.estimator.prediction.average import Design, Ensemble
from vbdr.estimator.prediction.predictor import Predictor
from vbdr.extend import Distribution, Pytree, static


class _OnHost(Ensemble):
    """Its design comes from the base learners of the `original`, which JAX cannot run."""

    original: Any = static(default=None)

    def design(self, inputs: Inputs) -> Design:
        return _call_back(self.original, inputs.z), None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call_back(ensemble: Ensemble, z: Array) -> Array:
    def design(z: np.ndarray) -> np.ndarray:
        rows = np.asarray(z, float).reshape(-1, z.shape[-1])
        x = ensemble.design(Inputs(rows, np.empty((len(rows), 0), int)))[0]
        return x.reshape(*z.shape[:-1], -1).astype(z.dtype)

    shape = len(z), ensemble.members[0].posterior.experts.mean.shape[1]
    return jax.pure_callback(
        design, jax.ShapeDtypeStruct(shape, z.dtype), z, vmap_method="expand_dims"
    )


@_call_back.defjvp
def _no_gradient(*_: object) -> Any:
    raise TypeError(
        "This fit uses base learners, such as trees, and a gradient in x would ignore them. For a "
        "flexible density with gradients use vbdr.NeuralMixture, or fit with learn_features=False."
    )


class JaxDensity(Pytree):
    """Call it on `[N, columns]`, or on one row, for the distribution of y in the data's units.

    `DensityRegressor.to_jax` makes it. A model that was fitted with an exposure takes `exposure=`.
    """

    encoder: Encoder
    scaler: Scaler
    outlier_limits: OutlierLimits
    predictor: Predictor

    def __call__(self, x: ArrayLike, exposure: ArrayLike | None = None) -> Distribution:
        coders, labels = self.encoder.coders, self.encoder.labels
        if (names := frames.names_of(x)) is not None:
            order = frames.positions(
                "x", names, None if labels is None else tuple(map(str, labels))
            )
            x = frames.as_array(x)[:, slice(None) if order is None else order]
        rows, width = jnp.asarray(x, self.scaler.scale.dtype), len(coders)
        if rows.ndim not in (1, 2) or rows.shape[-1] != width:
            raise ValueError(f"x must have shape [N, {width}] or [{width}], got {rows.shape}.")
        if rows.ndim == 1:
            return self(rows[None], exposure)[0]
        self.predictor.response.check_exposure(exposure)
        if exposure is not None:
            exposure = jnp.broadcast_to(jnp.asarray(exposure, rows.dtype), len(rows))

        arrays = [
            coder.features(values) if isinstance(coder, columns.Number) else []
            for coder, values in zip(coders, rows.T, strict=True)
        ]
        features, levels, unknown = self.encoder.joined(arrays, len(rows), jnp)
        z = standardise(features.astype(rows.dtype), self.scaler, self.outlier_limits)
        return self.predictor.distribution(Inputs(z, levels, unknown, exposure)).base


def to_jax(fitted: Fitted) -> JaxDensity:
    coders = fitted.encoder.coders
    if others := [c.name for c in coders if isinstance(c, columns.Category | columns.Date)]:
        raise ValueError(
            f"to_jax takes numeric columns, but these are categories or dates: {listed(others)}. "
            "Encode them as numbers before fitting."
        )

    def traceable(ensemble: Ensemble) -> Ensemble:
        bare: Any = vars(ensemble) | {"designs": ensemble.designs.replace(learners=())}
        return _OnHost(**bare, original=ensemble) if ensemble.designs.learners else ensemble

    predictor = fitted.predictor.replace(
        ensembles=tuple(map(traceable, fitted.predictor.ensembles))
    )
    density = JaxDensity(fitted.encoder, fitted.scaler, fitted.outlier_limits, predictor)
    return jax.tree.map(jnp.array, density)
