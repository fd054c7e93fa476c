"""A fitted estimator as a JAX function, for `to_jax`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from vbdr._base import frames
from vbdr._base.numerics import Values
from vbdr._base.pytree import Pytree, static
from vbdr.estimator.ensemble.average import Design, Ensemble, average
from vbdr.estimator.ensemble.expert_limit import ExpertLimit
from vbdr.estimator.ensemble.tails import Tails
from vbdr.estimator.features import columns
from vbdr.estimator.features.exposure import check_exposure
from vbdr.estimator.features.scaling import OutlierLimits, Scaler, standardise
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.fitted import Fitted, adjusted
from vbdr.estimator.notices import listed
from vbdr.estimator.response.boxing import boxed
from vbdr.estimator.response.rates import Rates
from vbdr.estimator.response.scale import Response
from vbdr.predictive.base import Distribution
from vbdr.predictive.calibration import Calibration
from vbdr.predictive.maps.box import Box


class _Guides:
    """The design of an ensemble with guides, which the host computes from the features."""

    def __init__(self, fitted: Fitted, ensemble: Ensemble) -> None:
        self._ensemble, self._scaling = ensemble, (fitted.scaler, fitted.outlier_limits)
        self._width = ensemble.members[0].posterior.experts.mean.shape[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Guides) and other._ensemble is self._ensemble

    def __hash__(self) -> int:
        return id(self._ensemble)

    def _on_host(self, features: np.ndarray) -> np.ndarray:
        features = np.asarray(features)
        rows = features.reshape(-1, features.shape[-1]).astype(float)
        # Raising would end the whole program, so a row that is not finite gets NaN.
        z, bad = standardise(np.nan_to_num(rows), *self._scaling), ~np.isfinite(rows).all(1)
        x = self._ensemble.design(Inputs(z, np.empty((len(z), 0), int)))[0]
        x = np.where(bad[:, None], np.nan, x)
        return x.reshape(*features.shape[:-1], -1).astype(features.dtype)

    def design(self, features: Array) -> Design:
        return _call_back(self, features), None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call_back(guides: _Guides, features: Array) -> Array:
    shape = jax.ShapeDtypeStruct((len(features), guides._width), features.dtype)
    return jax.pure_callback(guides._on_host, shape, features, vmap_method="expand_dims")


@_call_back.defjvp
def _no_gradient(*_: object) -> Any:
    raise TypeError(
        "This fit uses guides, such as trees, and a gradient in x would ignore them. For a "
        "flexible density with gradients use vbdr.NeuralMixture, or fit with learn_features=False."
    )


class JaxDensity(Pytree):
    """Call it on `[N, columns]`, or on one row, for the distribution of y in the data's units.

    `DensityRegressor.to_jax` makes it. A model that was fitted with an exposure takes `exposure=`.
    """

    fills: Values
    scaler: Scaler
    outlier_limits: OutlierLimits
    predictors: tuple[Ensemble, ...]
    expert_limit: ExpertLimit | None
    tails: Tails | None
    calibration: Calibration | None
    response: Response
    num_terms: tuple[int, ...] = static()  # of each column: its value, and whether that is missing
    guides: tuple[_Guides | None, ...] = static()
    box: tuple[tuple[float, ...], ...] = static()  # the response's, since bounds cannot be traced
    columns: frames.Names | None = static(default=None)  # of the training frame

    def __call__(self, x: ArrayLike, exposure: ArrayLike | None = None) -> Distribution:
        if (names := frames.names_of(x)) is not None:
            order = frames.positions("x", names, self.columns)
            x = frames.as_array(x)[:, slice(None) if order is None else order]
        rows, width = jnp.asarray(x, self.fills.dtype), len(self.num_terms)
        if rows.ndim not in (1, 2) or rows.shape[-1] != width:
            raise ValueError(f"x must have shape [N, {width}] or [{width}], got {rows.shape}.")
        if rows.ndim == 1:
            return self(rows[None], exposure)[0]
        check_exposure(isinstance(self.response, Rates), exposure)
        if exposure is not None:
            exposure = jnp.broadcast_to(jnp.asarray(exposure, rows.dtype), len(rows))

        features = self._features(rows)
        z = standardise(features, self.scaler, self.outlier_limits)
        designs = [guides.design(features) if guides else None for guides in self.guides]
        inputs = Inputs(z, np.empty((len(z), 0), int), exposure)
        base: Any = average(self.predictors, inputs, designs)
        base = adjusted(base, self.expert_limit, self.tails)
        base = base if self.calibration is None else self.calibration.apply(base)
        if self.box:
            return boxed(Box(*map(np.array, self.box)), self.response.scaler, base)
        return self.response.distribution(base).base

    def _features(self, rows: Array) -> Array:
        gaps = jnp.isnan(rows)
        both = jnp.stack([jnp.where(gaps, self.fills[None], rows), gaps.astype(rows.dtype)], -1)
        kept = np.flatnonzero(np.arange(2) < np.array(self.num_terms)[:, None])
        return both.reshape(len(rows), 2 * rows.shape[1])[:, kept]


def to_jax(fitted: Fitted) -> JaxDensity:
    coders, labels = fitted.encoder.coders, fitted.encoder.labels
    others = [c.name for c in coders if isinstance(c, columns.Category | columns.Date)]
    if others:
        raise ValueError(
            f"to_jax takes numeric columns, but these are categories or dates: {listed(others)}. "
            "Encode them as numbers before fitting."
        )

    def without_guides(ensemble: Ensemble) -> Ensemble:
        return ensemble.replace(designs=ensemble.designs.replace(guides=()))

    density = JaxDensity(
        fills=np.array([getattr(coder, "fill", 0.0) for coder in coders]),
        scaler=fitted.scaler,
        outlier_limits=fitted.outlier_limits,
        predictors=tuple(map(without_guides, fitted.predictors)),
        expert_limit=fitted.expert_limit,
        tails=fitted.tails,
        calibration=fitted.calibration,
        response=fitted.response.replace(box=None),
        num_terms=tuple(len(coder.terms()) for coder in coders),
        guides=tuple(_Guides(fitted, e) if e.designs.guides else None for e in fitted.predictors),
        box=tuple(tuple(field.tolist()) for field in jax.tree.leaves(fitted.response.box)),
        columns=None if labels is None else tuple(map(str, labels)),
    )
    return jax.tree.map(lambda leaf: jnp.array(leaf), density)
