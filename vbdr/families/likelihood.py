"""What experts and their predictions ask of a likelihood f(y, η₁ … η_J).

Arguments broadcast, and have one rank. Each η_j is normal, and independent of the others.
"""

import abc
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vbdr._base.control import everywhere
from vbdr._base.numerics import LOG_2PI, Values
from vbdr.families import quadrature
from vbdr.families.quadrature import REACH, Rule

Predictors = Sequence[Array]
Extras = Mapping[str, Array]

_NARROW = 0.02  # a variance at which three points integrate any smooth f to six digits
_POINTS = 64  # along the first predictor, in a prediction


class Terms(NamedTuple):
    """ℓ = E f, and for each predictor p = ∂ℓ/∂mean and h = −2 ∂ℓ/∂variance."""

    expected: Array
    slopes: list[Array]
    curvatures: list[Array]


class Needs(NamedTuple):
    """What says whether a quick rule is accurate enough. Without `ignored`, none is tried."""

    scales: Predictors  # a large change in each predictor
    settled: Array  # for each expert, whether it has rows to spare
    ignored: Array | None  # the pairs of an expert and a row that do not matter

    def choose(self, by_rule: Callable[[bool], Terms], narrow: Array) -> Terms:
        """`by_rule(precise)`, where the quick rule serves if all that matters is `narrow`."""
        if self.ignored is None:
            return by_rule(True)
        quick = everywhere(narrow | self.ignored)
        return lax.cond(quick, lambda: by_rule(False), lambda: by_rule(True))


class Peak(NamedTuple):
    """Where one row's likelihood is highest in the first predictor, and its squared width there."""

    place: Array
    spread: Array


class Guess(NamedTuple):
    """For a start: each row's first predictor, and each predictor's usual value and spread."""

    rows: Peak
    levels: Array
    units: Array


class Range(NamedTuple):
    low: float
    high: float
    whole: bool


class Family(abc.ABC):
    """Its instances are values: equal ones share compiled code."""

    #: True if f is concave in its first predictor, so that h is never negative there.
    log_concave: ClassVar[bool] = False
    #: The name under which draws also hold the exponentials of the first predictor's coefficients.
    ratios: ClassVar[str | None] = None
    takes_exposure: ClassVar[bool] = True
    #: True if its `guess` moves each y a little, and a start should move it back.
    nudges: ClassVar[bool] = False
    #: Of a further predictor's prior. With a broad one, few rows let a dispersion fall to nothing.
    further_breadth: ClassVar[float] = 3.0

    @property
    def further_names(self) -> tuple[str, ...]:
        """Of the predictors after the first."""
        return ()

    @property
    def extra_names(self) -> tuple[str, ...]:
        return ()

    @property
    @abc.abstractmethod
    def range(self) -> Range: ...

    @abc.abstractmethod
    def log_density(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        """f, for a y that is not `outside`."""

    @abc.abstractmethod
    def faults(self) -> dict[str, Callable[..., Values]]:
        """Tests of y and of the extras, in their order, under what is wrong if they hold."""

    def outside(self, y: Array, extras: Extras) -> Array:
        given = [extras[name] for name in self.extra_names]
        return jnp.stack([test(y, *given) for test in self.faults().values()]).any(0)

    def harmless(self, y: Array, extras: Extras, used: Array) -> tuple[Array, Extras]:
        """With values that have a density in the rows that are not `used`."""
        return jnp.where(used, y, 0 if self.range.whole else 0.5), extras

    @abc.abstractmethod
    def peak(self, y: Array, means: Predictors, extras: Extras, deviation: Array) -> Peak:
        """It need only be right if it lies within some `deviation`s of the first mean."""

    @abc.abstractmethod
    def guess(self, y: Array, extras: Extras, offset: Array, jitter: Array | float) -> Guess:
        """Without the `offset`. Tied counts are spread by a `jitter` between 0 and 1."""

    @abc.abstractmethod
    def linked(self, y: np.ndarray, extras: Mapping[str, np.ndarray]) -> np.ndarray:
        """On the host, y on about the scale of the first predictor."""

    def line_spread(self, guess: Guess, y: Array, etas: Predictors, extras: Extras) -> Array:
        """The variance of a guess about its expert's line, given the further predictors."""
        return guess.rows.spread[None]

    def precise_rule(self) -> Rule:
        return quadrature.hermite((7, 3))

    def terms(
        self, y: Array, means: Predictors, variances: Predictors, extras: Extras, needs: Needs
    ) -> Terms:
        """Predictors beyond the last of `variances` are known."""
        pairs = zip(variances, needs.scales, strict=True)
        narrow = functools.reduce(operator.and_, (v < _NARROW * s**2 for v, s in pairs))
        density = lambda etas, _: self.log_density(y, etas, extras)
        rules = quadrature.cross(len(means)), self.precise_rule()
        by_rule = lambda precise: integrated(density, rules[precise], means, variances)
        return needs.choose(by_rule, needs.settled & narrow)

    # What a prediction needs. Only the first predictor has a `variance` here.

    @abc.abstractmethod
    def sample(self, key: Array, etas: Predictors, extras: Extras) -> Array: ...

    @abc.abstractmethod
    def mean(self, etas: Predictors, extras: Extras) -> Array: ...

    @abc.abstractmethod
    def variance(self, etas: Predictors, extras: Extras) -> Array: ...

    def log_tails(self, y: Array, etas: Predictors, extras: Extras) -> Array:
        """ln P(Y ≤ y) and ln P(Y > y), on a new first axis. y is inside the range."""
        raise NotImplementedError

    def log_marginal(self, y: Array, means: Predictors, variance: Array, extras: Extras) -> Array:
        return self._log_average(self.log_density, y, means, variance, extras)

    def log_marginal_tails(
        self, y: Array, means: Predictors, variance: Array, extras: Extras
    ) -> Array:
        """Only the smaller of the two need be accurate."""
        return self._log_average(self.log_tails, y, means, variance, extras)

    def _log_average(
        self, function: Callable, y: Array, means: Predictors, variance: Array, extras: Extras
    ) -> Array:
        """ln E exp(function). A precise y makes that far narrower than the predictor's normal."""
        [deviation] = deviations([variance])
        peak = self.peak(*lax.stop_gradient((y, means, extras, deviation)))
        middle, offsets, log_weights = _normal_rule(means[0], deviation, peak)
        at = lambda offset, log_weight: (
            (values := function(y, [middle + offset, *means[1:]], extras))
            + log_weight[(None,) * (values.ndim - log_weight.ndim)]
        )
        return jax.nn.logsumexp(jax.vmap(at)(offsets, log_weights), 0)

    def marginal_moments(
        self, means: Predictors, variance: Array, extras: Extras, spread: bool
    ) -> tuple[Array, Array, Array]:
        """The mean, and if `spread` is wanted the mean of the variance and variance of the mean."""
        [deviation] = deviations([variance])
        # A sigmoid bends at zero.
        bends = jnp.abs(means[0]) < 4 * deviation
        peak = Peak(jnp.zeros_like(deviation), jnp.where(bends, 4, jnp.inf).astype(deviation.dtype))
        middle, offsets, log_weights = _normal_rule(means[0], deviation, peak)
        weights = jax.nn.softmax(log_weights, 0)
        at_nodes = lambda moment: jax.vmap(lambda t: moment([middle + t, *means[1:]], extras))(
            offsets
        )
        each = at_nodes(self.mean)
        mean = (weights * each).sum(0)
        if not spread:
            return mean, jnp.zeros_like(mean), jnp.zeros_like(mean)
        noise = (weights * at_nodes(self.variance)).sum(0)
        return mean, noise, (weights * (each - mean[None]) ** 2).sum(0)


def deviations(variances: Predictors) -> list[Array]:
    return [jnp.sqrt(variance + 1e-36) for variance in variances]


def integrated(
    function: Callable[[Predictors, Array], Array],
    rule: Rule,
    means: Predictors,
    variances: Predictors,
) -> Terms:
    """`function` takes the predictors and the first variance. Those without a variance are known.

    A loop over the nodes in forward mode is several times quicker on a CPU than one `vjp`.
    """
    count, spreads, dtype = len(variances), deviations(variances), means[0].dtype
    nodes, weights = rule if count == len(means) else quadrature.hermite([1])
    of_point = lambda variance, *etas: function([*etas, *means[count:]], variance)

    def at(z: Array | np.ndarray, weight: Array | float) -> Terms:
        point = variances[0], *(means[j] + z[j] * spreads[j] for j in range(count))
        value, along_variance, *slopes = _partials(of_point, point)
        curvatures = [-z[j] * slopes[j] / spreads[j] for j in range(count)]
        curvatures[0] -= 2 * along_variance
        return jax.tree.map(lambda term: weight * term, Terms(value, slopes, curvatures))

    if len(weights) == 1:
        return at(nodes[0].astype(dtype), 1.0)
    table, traced = (
        (jnp.asarray(nodes, dtype), jnp.asarray(weights, dtype)),
        jax.jit(at, inline=True),
    )
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, table[0][0], table[1][0]))
    add = lambda total, node: (jax.tree.map(jnp.add, total, traced(*node)), None)
    return lax.scan(add, zeros, table)[0]


def _partials(function: Callable[..., Array], point: tuple[Array, ...]) -> list[Array]:
    """The value of an elementwise function, and its slope in each argument."""

    def along(index: int) -> tuple[Array, Array]:
        one = lambda value: function(*point[:index], value, *point[index + 1 :])
        return jax.jvp(one, (point[index],), (jnp.ones_like(point[index]),))

    both = list(map(along, range(len(point))))
    return [both[0][0], *(slope for _, slope in both)]


def _normal_rule(mean: Array, deviation: Array, peak: Peak) -> tuple[Array, Array, Array]:
    """A centre, nodes as offsets from it, and log weights, for a normal times a peak."""
    variance = deviation**2
    centre = lax.stop_gradient((peak.place - mean) * deviation / (variance + peak.spread))
    width = lax.stop_gradient(lax.rsqrt(1 + variance / peak.spread))
    centre, width = jnp.broadcast_arrays(centre, width)
    low, high = (
        jnp.minimum(-REACH - centre, -REACH * width),
        jnp.maximum(REACH - centre, REACH * width),
    )
    z, log_weights = quadrature.sinh_rule(width, low, high, _POINTS)
    log_weights -= ((centre[None] + z) ** 2 + LOG_2PI) / 2
    return mean + deviation * centre, deviation[None] * z, log_weights
