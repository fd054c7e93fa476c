"""Moving a mixture's prediction, and adding to its variance."""

from typing import Any, NamedTuple

from jaxtyping import Float

from vbdr._base.numerics import Values, namespace
from vbdr.extend import Distribution, NegativeBinomialMixture, StudentMixture

_WIDEST_RATE = 4.0  # the variance of a log rate; a negative binomial cannot follow a larger one


class Change(NamedTuple):
    """What each row's distribution gains. `uncertainty` sums variance² / df over its parts.

    A scalar's noise also gains the share `within` of its variance, and its experts' distances
    from their mean the share `between`.
    """

    rise: Float[Values, "N P"]
    variance: Float[Values, "N P"]
    uncertainty: Float[Values, "N P"]
    within: Any = 0.0
    between: Any = 0.0

    def apply(self, dist: Any) -> Distribution:
        rise, added, uncertainty = (values.astype(dist.loc.dtype) for values in self[:3])
        xp = namespace(dist.loc)
        if isinstance(dist, NegativeBinomialMixture):  # these are changes in the log rate
            added = xp.minimum(added, _WIDEST_RATE)
            loc = dist.loc * xp.exp(xp.clip(rise, -30, 30) + added / 2)
            return dist.replace(loc=loc, dispersion=dist.dispersion + added)
        if isinstance(dist, StudentMixture):
            apart = (dist.loc - location(dist)) ** 2
            total = (1 + self.within) * dist.scale**2 + self.between * apart + added
            own = dist.scale**2 / total
            # Satterthwaite's degrees of freedom, but never more than the component had.
            df = xp.where(
                uncertainty > 0, 1 / (own / dist.df + uncertainty / total / total), dist.df
            )
            return dist.replace(
                loc=dist.loc + rise,
                scale=xp.sqrt(total),
                df=xp.minimum(df, dist.df),
                noise_share=dist.noise_share * own,
            )
        # A component's coordinates share one inflation, so the least sure of them sets it.
        extra = (added[:, None] / (dist.scale_factor**2).sum(2)[None]).max(2)
        return dist.replace(loc=dist.loc + rise[:, None], inflation=dist.inflation + extra)


def location(dist: Any) -> Float[Values, "N P"]:
    """The mean of what a `Change` moves."""
    xp = namespace(dist.loc)
    loc = xp.log(dist.loc) if isinstance(dist, NegativeBinomialMixture) else dist.loc
    return (xp.exp(dist.log_weights)[..., None] * xp.atleast_3d(loc)).sum(1)
