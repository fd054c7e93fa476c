"""Allowing for what a fit took from its rows with no posterior, which matters when they are few.

As in least squares, k such values leave n − k degrees of freedom, and a variance that is too small
by the factor (n − k)/n.
"""

from typing import Any

from vbdr._base.numerics import namespace
from vbdr.extend import NegativeBinomialMixture, Pytree, StudentMixture, static

ENOUGH = 300  # rows, from which intervals would widen by under 1%
OF_PRIOR = 3  # its centre, its precision and its noise
OF_LEARNERS = 2  # their stack's intercept and slope


class FewRows(Pytree):
    num_rows: float = static()
    num_learned: int = static()

    @property
    def left(self) -> float:
        return max(self.num_rows - self.num_learned, self.num_rows / 3)

    @property
    def factor(self) -> float:
        return self.num_rows / self.left

    @property
    def df(self) -> float:
        return max(self.left, 3.0)

    def extended(self, y: Any, total: float) -> "FewRows":
        return self.replace(num_rows=total)

    def apply(self, dist: Any) -> Any:
        if isinstance(dist, NegativeBinomialMixture):  # a count's variance goes by its mean
            return dist
        factor, df = self.factor, namespace(dist.df).minimum(dist.df, self.df)
        if isinstance(dist, StudentMixture):
            return dist.replace(
                scale=dist.scale * factor**0.5, df=df, noise_share=dist.noise_share / factor
            )
        return dist.replace(inflation=dist.inflation * factor, df=df)
