"""The posterior of experts with linear predictors, and the sums that move it."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbdr._base.pytree import Pytree, static
from vbdr.experts.coefficients import Coefficients, Moments, NewtonSums
from vbdr.experts.grouping import GROUP_REPORTS, JointGaussian
from vbdr.experts.linked_groups import GroupedSums
from vbdr.families.glm import LOG_DISPERSION
from vbdr.units.maps import Units
from vbdr.units.scaled import Reports


def _reported(q: "GLMPosterior", units: Units) -> dict[str, Moments]:
    """A constant has no units of x."""
    convert = lambda own: Moments(units.coefficients(own.mean), units.covariance(own.covariance))
    return {
        name: convert(own) if follows else Moments(own.mean, own.covariance)
        for (name, follows), own in zip(q.names, q.further, strict=True)
    }


class GLMPosterior(Coefficients):
    """A Gaussian for each linear predictor of each expert.

    Attributes:
        mean: Of the first predictor's coefficients, `[K, D]`.
        covariance: Of those, `[K, D, D]`.
        predictors: The further ones by name, each with a `mean` and a `covariance`. For a
            constant, D is 1.
        dispersion: Each expert's, `[K]`, if the family has one and it is constant.
    """

    count: Float[Array, " K"]
    further: tuple[Coefficients, ...] = ()
    names: tuple[tuple[str, bool], ...] = static(default=())  # and whether each follows x
    noise_floor: Any = None  # for a continuous y, a variance that the first predictor is given

    reports: ClassVar[Reports] = Coefficients.reports | {
        "predictors": _reported,
        "dispersion": None,
    }

    @property
    def dispersion(self) -> Array:
        if self.names != ((LOG_DISPERSION, False),):
            raise AttributeError("This posterior has no constant dispersion. See its `predictors`.")
        return jnp.exp(self.further[0].mean[..., 0])


class GLMMPosterior(JointGaussian, GLMPosterior):
    """It also has the `group_effects` and the `group_covariance` of a mixed model."""

    precision_factor: Float[Array, "S S"]
    effects: Any = None  # `RandomEffects`
    random_columns: tuple[int, ...] = static(default=())

    reports: ClassVar[Reports] = GLMPosterior.reports | GROUP_REPORTS


class GLMSums(Pytree):
    count: Float[Array, " K"]
    first: NewtonSums | GroupedSums
    further: tuple[NewtonSums, ...] = ()
