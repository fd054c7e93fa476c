"""From standardised rows to the distribution of y, in NumPy or under a trace."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from vbdr._base.numerics import namespace
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.prediction.average import Ensemble, average
from vbdr.estimator.prediction.change import Change, location
from vbdr.estimator.prediction.expert_limit import ExpertLimit
from vbdr.estimator.prediction.few_rows import FewRows
from vbdr.estimator.prediction.marks import Marks
from vbdr.estimator.prediction.tails import Tails
from vbdr.estimator.response.base import Response
from vbdr.extend import Pytree
from vbdr.predictive.calibration import Calibration
from vbdr.predictive.wrappers.host import NumpyDistribution, in_float64

_IMPUTATIONS = 24
_ROWS = 512  # imputed at a time, which bounds memory


class Predictor(Pytree):
    """The `ensembles` are averaged on the scale of `response`, and then adjusted, in order.

    A value that is unknown takes that of each of the `imputations` in turn. An adjustment's
    `extended` is what becomes of it after a batch with this exact y, and this total of rows.
    """

    ensembles: tuple[Ensemble, ...]
    response: Response
    imputations: Float[np.ndarray, "M F"]
    adjustments: tuple[FewRows | ExpertLimit | Tails | Calibration, ...] = ()
    marks: Marks | None = None

    def distribution(self, inputs: Inputs) -> NumpyDistribution:
        return self.response.distribution(self.latent(inputs))

    def latent(self, inputs: Inputs) -> Any:
        plain = inputs if self.marks is None else self.marks.removed(inputs)
        dist = average(self.ensembles, plain)
        if inputs.unknown is not None:
            rise, variance = self._unknowns(plain, location(dist))
            dist = Change(rise, variance, 0 * variance).apply(dist)
        if self.marks is not None:
            dist = self.marks.change(inputs).apply(dist)
        adjusted = functools.partial(functools.reduce, lambda dist, step: step.apply(dist))
        if namespace(inputs.z) is np:
            return in_float64(adjusted, self.adjustments, dist)
        return adjusted(self.adjustments, dist)

    def uncalibrated(self) -> "Predictor":
        kept = (step for step in self.adjustments if not isinstance(step, Calibration))
        return self.replace(adjustments=tuple(kept))

    def imputed_moments(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the latent y, and the variance that unknown values add."""
        centre = location(average(self.ensembles, inputs))
        rise, variance = self._unknowns(inputs, centre)
        return centre + rise, variance

    def _unknowns(self, inputs: Inputs, centre: Any) -> Any:
        """How the mean moves over the imputations, and its variance. Whole rows cost nothing."""
        xp, found = namespace(inputs.z), namespace(inputs.z).zeros((2, *centre.shape), centre.dtype)

        def imputed(rows: np.ndarray) -> Any:
            many = inputs.take(rows.repeat(len(self.imputations)))
            z = xp.where(many.unknown, xp.tile(self.imputations, (len(rows), 1)), many.z)
            means = location(average(self.ensembles, many._replace(z=z)))
            means = means.reshape(len(rows), -1, centre.shape[1])
            moments = xp.stack([means.mean(1) - centre[rows], means.var(1)])
            return moments * inputs.unknown[rows].any(1)[None, :, None]

        if xp is not np:
            everywhere = functools.partial(imputed, np.arange(len(centre)))
            return jax.lax.cond(_any(inputs.unknown), everywhere, lambda: found)
        rows = np.flatnonzero(inputs.unknown.any(1))
        for first in range(0, len(rows), _ROWS):
            found[:, rows[first : first + _ROWS]] = imputed(rows[first : first + _ROWS])
        return found


# Under `vmap` a `cond` on each row's own flag would run both its branches.
_any: Any = jax.custom_batching.custom_vmap(lambda flags: flags.any())
_any.def_vmap(lambda _, __, flags: (_any(flags), False))


def learn_imputations(
    z: Float[np.ndarray, "N F"], marks: Int[np.ndarray, " C"], seed: int
) -> Float[np.ndarray, "M F"]:
    """Each feature's quantiles, paired as in Gaussian draws with the rows' covariance."""
    generator = np.random.default_rng([seed, 7])
    z = z[generator.permutation(len(z))[:2000]]
    ranks = (generator.normal(size=(_IMPUTATIONS, len(z))) @ (z - z.mean(0))).argsort(0).argsort(0)
    levels = (np.arange(_IMPUTATIONS) + 0.5) / _IMPUTATIONS
    quantiles = np.quantile(z, levels, axis=0)
    for mark in marks:  # it follows its value, which in marked rows was only filled in
        quantiles[:, mark - 1] = np.quantile(z[z[:, mark] == z[:, mark].min(), mark - 1], levels)
    return np.take_along_axis(quantiles, ranks, 0)
