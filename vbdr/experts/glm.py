"""Generalised linear models as experts, for a built-in family or any log density."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbdr._base.pytree import static
from vbdr._base.standard import Zero
from vbdr.block import Design
from vbdr.data import EXPOSURE, GROUPS
from vbdr.experts.linked import OFFSET, LinkedExperts
from vbdr.families.likelihood import Family, deviations
from vbdr.families.supplied import family_of
from vbdr.predictive.glm import GLMMixture

# An empty expert has its prior's variance. Through a log link, that would swamp the mixture's mean.
_EMPTY_VARIANCE = 1.0


class GLMExperts(LinkedExperts[GLMMixture]):
    """Experts y ~ family(η₁, …, η_J), where each linear predictor η_j is x·β_kj or a constant.

    With one expert this is a generalised linear model, and with `num_groups` a mixed one.

    `Data` and `predict` take `offset=`, which is added to the first predictor, and `exposure=`,
    whose logarithm is. A binomial y counts the successes in `trials=`, or is 0 or 1 without them.

    Args:
        family: "binomial" or "beta", whose first predictor is the logit of the mean; or "poisson",
            "negative_binomial" or "gamma", where it is the logarithm. The beta, negative binomial
            and gamma have a second, "log_dispersion". Or a function from up to four predictors to
            anything with a `log_prob`, such as a NumPyro distribution. Each predictor must be free
            to take any real value. Keyword-only arguments are further arrays of the `Data`.
        follows_x: For each predictor, whether it depends on x. By default only the first does.
        num_groups: Gives the first predictor random effects, as in `MixedEffectsExperts`.
        random_columns: The positions in x of the columns that have those effects.
        prior_mean: m0 of the first predictor, a scalar or `[D]`.
        prior_precision: Λ0 in β_k ~ N(m0, Λ0⁻¹): a scalar, a diagonal `[D]` or a matrix `[D, D]`.
            None learns how far the experts' average lies from m0, and how much they differ. The
            further predictors' priors are always learned so.

    >>> doses = vbdr.Data([[1, 0], [1, 1], [1, 2]], [12, 51, 88], trials=[100] * 3)
    >>> binomial = vbdr.MixtureOfExperts(1, experts=vbdr.GLMExperts("binomial"))
    >>> posterior = vbdr.fit(binomial, doses, key).posterior
    >>> round(float(vbdr.predict(binomial, posterior, [[1, 1]], trials=[20]).mean()[0]))
    10
    """

    family: Any = static()
    follows_x: tuple[bool, ...] | None = static(default=None)
    num_groups: int | None = static(default=None)
    random_columns: tuple[int, ...] = static(default=(0,))
    prior_mean: Any = Zero()
    prior_precision: Any = None

    def __post_init__(self) -> None:
        self._check_prior()
        count, follows = 1 + len(self.likelihood.further_names), self.follows_x
        if follows is not None:
            flags = np.asarray(follows)
            if flags.shape != (count,) or flags.dtype != bool or not flags[0]:
                raise ValueError(
                    f"follows_x must hold True or False for each of the family's {count} "
                    f"predictors, and True for the first, as {(True,) * count} does: {follows!r}."
                )
            self._set(follows_x=tuple(flags.tolist()))
        if self.num_groups is not None:
            self._check_grouping()
        elif not np.array_equal(self.random_columns, (0,)):
            raise ValueError("random_columns needs num_groups, the number of groups.")
        else:
            self._set(random_columns=(0,))

    @property
    def likelihood(self) -> Family:
        return family_of(self.family)

    @property
    def further(self) -> tuple[tuple[str, bool], ...]:
        names = self.likelihood.further_names
        follows = self.follows_x[1:] if self.follows_x else [False] * len(names)
        return tuple(zip(names, follows, strict=True))

    def required_names(self) -> tuple[str, ...]:
        exposure = [EXPOSURE] * self.likelihood.takes_exposure
        return OFFSET, *exposure, *self.likelihood.extra_names

    def extra_names(self) -> tuple[str, ...]:
        return self.required_names() + (GROUPS,) * bool(self.num_groups)

    def form(self) -> str:
        name = self.family if isinstance(self.family, str) else "supplied"
        further = [f"{n} that follows x" if follows else n for n, follows in self.further]
        return ", ".join(filter(None, [f"a {name} family", *further, super().form()]))

    def _predict(
        self, prepared: Any, x: Design, log_weights: Float[Array, "K N"], **extras: Array
    ) -> GLMMixture:
        mean, variance, of_group = self._first_moments(prepared, x, extras)
        means, variances = self._further_moments(prepared, x)
        empty = (prepared.sizes < jnp.minimum(prepared.sizes.max(), 1))[:, None]
        most = jnp.where(empty, _EMPTY_VARIANCE * prepared.scales[0] ** 2, jnp.inf)
        scales = deviations([jnp.minimum(variance, most) + of_group, *variances])
        stacked = lambda arrays: jnp.stack(jnp.broadcast_arrays(*arrays)).T
        arrays = self.known_arrays(extras, mean[0])[1]
        return GLMMixture(
            log_weights.T, stacked([mean, *means]), stacked(scales), self.family, arrays
        )
