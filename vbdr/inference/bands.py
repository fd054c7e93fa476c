"""Credible bands, made from draws of a posterior."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbdr._base import checks
from vbdr._base.numerics import Values, bounded_exp, einsum
from vbdr._base.placement import any_sharding, on_device_of
from vbdr._base.programs import jit
from vbdr.data import EXPOSURE, design_rows
from vbdr.experts.glm import GLMExperts
from vbdr.experts.linked import OFFSET
from vbdr.families.glm import BY_NAME, LOG_DISPERSION, TRIALS
from vbdr.predictive.base import Distribution, ScalarDistribution
from vbdr.predictive.counts import NegativeBinomialMixture
from vbdr.predictive.glm import GLMMixture
from vbdr.predictive.mixture import StudentMixture

_FUNCTIONALS = {"mean": "mean", "density": "prob", "cdf": "cdf", "quantile": "quantile"}


class Band(NamedTuple):
    """Pointwise posterior quantiles of some function of x."""

    lower: Array | np.ndarray
    median: Array | np.ndarray
    upper: Array | np.ndarray


@any_sharding
def credible_band(
    draws: dict[str, Array],
    x: ArrayLike,
    of: str = "mean",
    at: ArrayLike | None = None,
    *,
    level: float = 0.9,
    gate_x: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    trials: ArrayLike | None = None,
) -> Band:
    """How sure the posterior is about a feature of p(y | x), at each row of `x`.

    Args:
        draws: From `sample_posterior`, for a `MixtureOfExperts` with a scalar response.
        x: The experts' design, `[N, D]`.
        of: "mean"; "density" at y = `at`; "cdf", which is P(y ≤ `at`); or the `at` "quantile".
        at: It broadcasts against the rows, like the argument of a distribution's method.
        level: The posterior probability between the band's ends.
        gate_x: The gate's design, if it has its own.
        exposure: For experts with a log link, a scalar or `[N]`. The default of 1 gives rates.
        offset: For experts with a link, a scalar or `[N]`. The default is 0.
        trials: For binomial experts, a scalar or `[N]`. The default of 1 gives probabilities.

    >>> draws = vbdr.sample_posterior(model, vbdr.fit(model, data, key).posterior, key, data=data)
    >>> vbdr.credible_band(draws, data.x[:7], of="cdf", at=0.0).upper.shape
    (7,)
    """
    if "group_effects" in draws and of != "mean":
        raise ValueError(
            "With random effects, only the mean has a band. It is that of an average group."
        )
    x = design_rows("x", x)
    gate_x = x if gate_x is None else design_rows("gate_x", gate_x)
    given = {EXPOSURE: checks.positive(EXPOSURE, exposure), OFFSET: checks.finite(OFFSET, offset)}
    given[TRIALS] = checks.positive(TRIALS, trials, or_zero=True)
    extras, family = {name: v for name, v in given.items() if v is not None}, _family_of(draws)
    read = () if family is None else GLMExperts(family).required_names()
    for name, values in extras.items():
        if name not in read:
            raise ValueError(f"{name} applies only to draws from experts that read one.")
        checks.shape(name, values, (), x.shape[:1])
    return band_of(conditionals(draws, x, gate_x, extras), of, at, level)


def _family_of(draws: Mapping[str, object]) -> str | None:
    """Each built-in one gives its draws a set of names of its own."""
    dispersed = "dispersion" in draws or f"{LOG_DISPERSION}_coefficients" in draws
    fits = lambda family: family.ratios in draws and bool(family.further_names) == dispersed
    return next((name for name, family in BY_NAME.items() if fits(family)), None)


@jit()
def conditionals(
    draws: Mapping[str, Array | np.ndarray],
    x: Float[Array, "N D"],
    gate_x: Float[Array, "N G"],
    extras: Mapping[str, Values] | None = None,
) -> ScalarDistribution:
    """Each draw's p(y | x), with batch shape `[draws, N]`. The names tell the kind of expert."""
    family = _family_of(draws)
    known = family or {"noise_scale", "log_variance_coefficients"} & set(draws)
    if not known or np.ndim(draws.get("coefficients", 0)) != 3:
        raise ValueError(
            "draws must come from a MixtureOfExperts with a scalar response and a built-in "
            "likelihood. For a family of your own, apply it to the draws' predictors."
        )
    checks.columns("x", x.shape[1], draws["coefficients"].shape[2])
    linear = lambda name, design: einsum("skd,nd->kns", draws[name], design)
    loc = linear("coefficients", x)
    if "weights" in draws:
        log_weights = jnp.log(draws["weights"]).T[:, None]
    else:
        checks.columns("gate_x", gate_x.shape[1], draws["gate_coefficients"].shape[2])
        log_weights = jax.nn.log_softmax(linear("gate_coefficients", gate_x), 0)
    if family is not None:
        further = [jnp.log(draws["dispersion"]).T[:, None]] if "dispersion" in draws else []
        if (name := f"{LOG_DISPERSION}_coefficients") in draws:
            further = [linear(name, x)]
        return _of_family(family, log_weights, [loc, *further], extras or {})
    if "noise_scale" in draws:
        noise = jnp.asarray(draws["noise_scale"].T[:, None] ** 2, loc.dtype)
    else:
        noise = bounded_exp(linear("log_variance_coefficients", x))
    df = draws["df"].T[:, None] if "df" in draws else jnp.inf
    return StudentMixture.from_experts(log_weights, loc, noise, 0.0, df)


def _of_family(
    family: str, log_weights: Array, etas: list[Array], extras: Mapping[str, Values]
) -> ScalarDistribution:
    """The arrays broadcast to `[K, N, draws]`."""
    like = etas[0][0].T
    each = {name: jnp.broadcast_to(values, like.shape) for name, values in extras.items()}
    offset, arrays = GLMExperts(family).known_arrays(each, like)
    log_weights, *etas = jnp.broadcast_arrays(log_weights, etas[0] + offset.T[None], *etas[1:])
    if BY_NAME[family].ratios == "rate_ratios":  # which have a closed form
        counts = NegativeBinomialMixture.from_log_rates(log_weights, etas[0], 0.0)
        return counts._dispersed(jnp.exp(etas[1]).T) if etas[1:] else counts
    loc = jnp.stack(etas).T
    return GLMMixture(log_weights.T, loc, jnp.zeros_like(loc), family, arrays)


def functional(dist: Distribution, of: str, at: ArrayLike | None) -> Values:
    """`[..., draws, N]`, for a distribution with that batch shape."""
    checks.choice("of", of, _FUNCTIONALS)
    if (at is None) != (of == "mean"):
        raise ValueError(f"of={of!r} {'needs' if at is None else 'takes no'} `at`.")
    method = getattr(dist, _FUNCTIONALS[of])
    if at is None:
        return method()
    at = checks.argument("at", at, dist.batch_shape[1:])
    return method(at[..., None, :] if at.ndim else at)


def band_of(dist: Distribution, of: str, at: ArrayLike | None, level: float) -> Band:
    """The band over the first batch axis of `dist`."""
    checks.probability("level", level)
    values = functional(dist, of, at)
    levels = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
    if not isinstance(values, jax.Array):
        return Band(*np.quantile(values, levels, axis=-2))
    return Band(*jnp.unstack(jnp.quantile(values, on_device_of(values, levels), axis=-2)))
