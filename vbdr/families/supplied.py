"""A family that the user supplies: a function from predictors to anything with a `log_prob`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbdr._base import checks, tiles
from vbdr._base.numerics import Values, epsilon
from vbdr.families import quadrature
from vbdr.families.glm import BY_NAME, TRIALS
from vbdr.families.likelihood import Extras, Family, Guess, Needs, Peak, Predictors, Range, Terms

#: Gauss-Hermite points along each predictor, for each number of predictors that is allowed.
_POINTS = ((32,), (11, 5), (7, 3, 3), (5, 3, 3, 3))
_IMPOSSIBLE = -1e25  # a log density that stands for any that has overflowed
_FARTHEST = 40.0  # the asinh of the largest predictor that a start considers
_ROUNDS = 14


def family_of(given: object) -> Family:
    if callable(given):
        return _supplied(given)
    checks.choice("family, unless it is a function,", given, BY_NAME)
    return BY_NAME[str(given)]


@functools.lru_cache(64)
def _supplied(function: Callable[..., Any]) -> "Supplied":
    """Its required arguments are predictors, unless they are keyword-only or named `trials`."""
    required = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
    is_extra = lambda p: p.kind is p.KEYWORD_ONLY or p.name == TRIALS
    names = [p.name for p in required if p.kind <= p.POSITIONAL_OR_KEYWORD and not is_extra(p)]
    if not 0 < len(names) <= len(_POINTS):
        raise ValueError(
            f"family must name an argument for each of 1 to {len(_POINTS)} predictors, as in "
            f"lambda log_scale, log_shape: ... This one names {len(names)}."
        )
    return Supplied(function, tuple(names), tuple(p.name for p in required if is_extra(p)))


@dataclass(frozen=True)
class Supplied(Family):
    function: Callable[..., Any]
    names: tuple[str, ...]
    arrays: tuple[str, ...]

    @property
    def further_names(self) -> tuple[str, ...]:
        return self.names[1:]

    @property
    def extra_names(self) -> tuple[str, ...]:
        return self.arrays

    def _made(self, etas: Predictors, extras: Extras, *others: Array) -> Any:
        """The user's distribution, from arrays of one shape."""
        arrays = jnp.broadcast_arrays(*etas, *(extras[name] for name in self.arrays), *others)
        dist = self.function(
            *arrays[: len(etas)], **dict(zip(self.arrays, arrays[len(etas) :], strict=False))
        )
        if not hasattr(dist, "log_prob"):
            raise TypeError(
                f"family must return something with a log_prob, got {type(dist).__name__}."
            )
        return dist

    def _ask(self, dist: Any, name: str, *arguments: Array) -> Array:
        """Libraries differ in whether a moment is a method or a property."""
        try:
            found = getattr(dist, name, NotImplemented)
            if found is not NotImplemented:
                return jnp.asarray(found(*arguments) if callable(found) else found)
        except NotImplementedError:
            pass
        raise NotImplementedError(
            f"This needs the family's {name}, which {type(dist).__name__} does not define. "
            + "Quantiles and intervals can be had from sample()." * (name == "cdf")
        )

    @functools.cached_property
    def range(self) -> Range:
        """By any `support` like NumPyro's. A bound counts if it is the same for two arguments."""
        with jax.ensure_compile_time_eval():
            both = jnp.array([1.0, 2.0])
            dist = self._made([both / 4] * len(self.names), dict.fromkeys(self.arrays, both))
            support = getattr(dist, "support", None)

            def bound(name: str, default: float) -> float:
                values = np.ravel(getattr(support, name, default))
                return float(values[0]) if (values == values[0]).all() else default

            whole = bool(getattr(support, "is_discrete", False))
            low, high = (
                bound("lower_bound", 0.0 if whole else -np.inf),
                bound("upper_bound", np.inf),
            )
            binary = whole and callable(support) and not np.any(support(0 * both + 2))
            return Range(low, 1.0 if binary else high, whole)

    def log_density(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        shape = jnp.broadcast_shapes(y.shape, *(eta.shape for eta in etas))
        found = self._made(etas, extras, y).log_prob(jnp.broadcast_to(y, shape))
        if jnp.shape(found) != shape:
            raise ValueError(
                f"family must give one log_prob for each y. For {shape} it gave {jnp.shape(found)}."
            )
        return jnp.where(found > _IMPOSSIBLE, found, _IMPOSSIBLE).astype(y.dtype)

    def faults(self) -> dict[str, Callable[..., Values]]:
        return {"y is outside the family's support": self._impossible}

    def _impossible(self, y: Values, *extras: Values) -> Values:
        return _impossible(self, y, *extras)

    def harmless(self, y: Array, extras: Extras, used: Array) -> tuple[Array, Extras]:
        """No one value suits every family, so they borrow from a row that is used."""
        borrowed = lambda a: jnp.where(used, a, lax.stop_gradient(a.ravel()[used.argmax()]))
        return jax.tree.map(borrowed, (y, dict(extras)))

    def precise_rule(self) -> quadrature.Rule:
        return quadrature.hermite(_POINTS[len(self.names) - 1])

    def terms(
        self, y: Array, means: Predictors, variances: Predictors, extras: Extras, needs: Needs
    ) -> Terms:
        # Nodes that rounding has run together would show no curvature.
        blurs = (lax.stop_gradient(4 * epsilon(mean) * mean) ** 2 for mean in means)
        found = super().terms(y, means, list(map(jnp.add, variances, blurs)), extras, needs)
        # Overflow in a row that an expert does not hold must spoil no sum.
        sound = jnp.abs(found.expected) < -1e-10 * _IMPOSSIBLE
        kept = lambda values: jnp.where(sound & jnp.isfinite(values), values, 0)
        return Terms(
            jnp.where(sound, found.expected, -jnp.abs(found.expected)),
            *jax.tree.map(kept, found[1:]),
        )

    def _about(self, place: Array, density: Callable[[Array], Array]) -> Peak:
        along = lambda function, at: jax.jvp(function, (at,), (jnp.ones_like(at),))[1]
        curvature = -along(functools.partial(along, density), place)
        return Peak(
            place, jnp.where((curvature > 0) & (curvature < jnp.inf), 1 / curvature, jnp.inf)
        )

    def peak(self, y: Array, means: Predictors, extras: Extras, deviation: Array) -> Peak:
        density = lambda eta: self.log_density(y, [eta, *means[1:]], extras)
        centre, radius, _ = jnp.broadcast_arrays(means[0], 12 * deviation, y)
        return self._about(quadrature.peak(density, centre, radius, 7), density)

    def guess(self, y: Array, extras: Extras, offset: Array, jitter: Array | float) -> Guess:
        """Nothing says what units the predictors have, so all sizes are searched."""
        count = len(self.names)

        def density(levels: Array, index: Array, value: Array) -> Array:
            etas = [jnp.where(index == j, value, levels[j]).reshape(-1) for j in range(count)]
            return self.log_density(y, [etas[0] + offset, *etas[1:]], extras)

        def highest(function: Callable[[Array], Array], like: Array) -> Array:
            # Where the likelihood has levelled off, the least value is as good as any.
            tilted = lambda u: function(jnp.sinh(u)) - 1e-6 * u * u
            return jnp.sinh(quadrature.peak(tilted, 0 * like, 0 * like + _FARTHEST, _ROUNDS))

        def improve(turn: Array, levels: Array) -> Array:
            best = highest(lambda t: density(levels, turn % count, t).mean(), levels[0])
            return levels.at[turn % count].set(best)

        levels = lax.fori_loop(0, 4 * count - 3, improve, jnp.zeros(count, y.dtype))

        def by_row(index: Array) -> tuple[Array, Array]:
            own, level = functools.partial(density, levels, index), levels[index]
            places = highest(own, jnp.zeros_like(y))
            falls = [own(places) - own(places + share * (level - places)) for share in (0.5, 1)]
            # As the likelihood of a zero count does, which is highest at minus infinity.
            levels_off = falls[0] < 0.02 * falls[1] - 1e-4
            ordered = jnp.sort(places)
            spread = (ordered[-1 - len(y) // 8] - ordered[len(y) // 8]) / 2.3
            unit = jnp.where((levels_off.mean() < 0.1) & (spread > 0), spread, 1)
            reach = jnp.where(levels_off, 3 * jitter + 0.5, 8) * unit
            return jnp.clip(places, level - reach, level + reach), unit

        places, units = lax.map(by_row, jnp.arange(count))
        return Guess(Peak(places[0], jnp.full_like(y, units[0] ** 2)), levels, units)

    def linked(self, y: np.ndarray, extras: Mapping[str, np.ndarray]) -> np.ndarray:
        """The link is unknown, so no intercept is said to be missing."""
        return np.zeros_like(y)

    def sample(self, key: Array, etas: Predictors, extras: Extras) -> Array:
        dist = self._made(etas, extras)
        if hasattr(dist, "sample") and "seed" in inspect.signature(dist.sample).parameters:
            return dist.sample(seed=key).astype(etas[0].dtype)  # as in Distrax and TFP
        return self._ask(dist, "sample", key).astype(etas[0].dtype)

    def mean(self, etas: Predictors, extras: Extras) -> Array:
        return jnp.broadcast_to(self._ask(self._made(etas, extras), "mean"), etas[0].shape)

    def variance(self, etas: Predictors, extras: Extras) -> Array:
        return jnp.broadcast_to(self._ask(self._made(etas, extras), "variance"), etas[0].shape)

    def log_tails(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        below = self._ask(self._made(etas, extras, y), "cdf", jnp.broadcast_arrays(y, *etas)[0])
        both = jnp.stack([below, 1 - below]).astype(y.dtype)
        return jnp.log(jnp.where(both > 0, both, 0) + jnp.finfo(y.dtype).tiny)


@tiles.elementwise(1)
def _impossible(family: Supplied, y: Values, *given: Values) -> Array:
    """Outside any `support`, or without a density at a few predictors that might suit it."""
    y, extras = jnp.asarray(y), dict(zip(family.arrays, map(jnp.asarray, given), strict=True))
    zero, rest = jnp.zeros_like(y), [jnp.full_like(y, 0.5)] * len(family.further_names)
    support = getattr(family._made([zero + 0.5, *rest], extras), "support", None)
    tried = jnp.stack([zero + 0.5, y, jnp.log(jnp.abs(y) + 1e-30), -jnp.log(jnp.abs(y) + 1e-30)])
    best = jax.vmap(lambda eta: family.log_density(y, [eta, *rest], extras))(tried).max(0)
    return (best <= _IMPOSSIBLE) | (callable(support) and ~support(y))
