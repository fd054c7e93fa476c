"""Restarts of one model on one design, and the average of their densities."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vbdr import MixtureOfExperts, predict
from vbdr._base import pool, tiles
from vbdr._base.numerics import namespace
from vbdr._base.programs import jit
from vbdr.estimator.features.clusters import Clusters
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.features.traits import KnownGroups
from vbdr.estimator.prediction.designs import Designs
from vbdr.estimator.prediction.extrapolation import Extrapolation
from vbdr.estimator.prediction.members import Member
from vbdr.extend import Distribution, GLMMixture, NegativeBinomialMixture, Pytree, static
from vbdr.predictive.base import row_fields
from vbdr.predictive.wrappers.host import in_float64
from vbdr.schema import with_schema

Design = tuple[Any, Any]  # x, and gate_x or None
_TILE = 512
_SILENT = -200.0  # a log weight; an infinite one would give NaN in products
# The variance of a log dispersion, beyond which its mean is not typical of it.
_MOST_UNCERTAINTY = 1.0


class Ensemble(Pytree):
    """With `groups`, it answers only for the rows in them, or if `for_new` only for the others."""

    model: MixtureOfExperts
    designs: Designs
    members: tuple[Member, ...]
    extrapolation: Extrapolation | None = None
    groups: KnownGroups | Clusters | None = None
    for_new: bool = static(default=False)

    def design(self, inputs: Inputs) -> Design:
        beyond = self.extrapolation
        x, gate_x = self.designs.build(inputs if beyond is None else beyond.nearest(inputs))
        if beyond is not None and beyond.free is not None:
            gate_x = x if gate_x is None else gate_x
            x = self.designs.build(beyond.nearest(inputs, for_experts=True))[0]
        return x, gate_x

    def distributions(self, inputs: Inputs) -> list[Distribution]:
        """Each member's, in the library that `inputs` belong to."""
        design = self.design(inputs)
        change = None if self.extrapolation is None else self.extrapolation.change(inputs)

        def of_member(member: Member) -> Distribution:
            dist = self.predicted(member, design, inputs.exposure)
            return dist if change is None else change.apply(dist)

        traced = namespace(inputs.z) is not np
        return list(map(of_member, self.members)) if traced else pool.map(of_member, self.members)

    def predicted(self, member: Member, design: Design, exposure: Any = None) -> Distribution:
        """On the host it is in float64, since rounding noise would mislead finite differences."""

        def call(model: MixtureOfExperts, posterior: Any, x: Any, gate_x: Any) -> Distribution:
            dist = predict(model, with_schema(posterior, None), x, gate_x, exposure=exposure)
            return _in_closed_form(dist) if isinstance(dist, GLMMixture) else dist

        x, gate_x = member.seen(design[0]), design[1]
        if namespace(x) is not np:
            return call(self.model, member.posterior, x, gate_x)
        cast = lambda a: np.asarray(a, float) if np.asarray(a).dtype.kind == "f" else a
        dist = in_float64(call, self.model, *jax.tree.map(cast, (member.posterior, x, gate_x)))
        return jax.tree.map(np.asarray, dist)


def _in_closed_form(counts: GLMMixture) -> NegativeBinomialMixture:
    """An average has hundreds of components, which are too many to integrate one by one."""
    return tiles.by_rows(_matched, counts, counts.batch_shape, _TILE)


@jit()
def _matched(counts: GLMMixture) -> NegativeBinomialMixture:
    (mean, of_dispersion), (variance, uncertainty) = counts.loc.T, counts.scale.T**2
    rates = NegativeBinomialMixture.from_log_rates(counts.log_weights.T, mean, variance)
    return rates._dispersed(
        jnp.exp(of_dispersion + jnp.minimum(uncertainty, _MOST_UNCERTAINTY) / 2).T
    )


def average(ensembles: Sequence[Ensemble], inputs: Inputs) -> Distribution:
    """One mixture of the components of all the members that answer for each row."""
    xp, dists, answering = namespace(inputs.z), [], []
    for ensemble in ensembles:
        dists += ensemble.distributions(inputs)
        known = ensemble.groups.hold(inputs.z) if ensemble.groups else xp.ones(len(inputs.z), bool)
        answering += [known != ensemble.for_new] * len(ensemble.members)
    dtype = vars(dists[0])["log_weights"].dtype
    log_share = -xp.log(xp.stack(answering).sum(0).astype(dtype))
    dists = [
        dist.replace(
            log_weights=vars(dist)["log_weights"] + xp.where(own, log_share, _SILENT)[:, None]
        )
        for dist, own in zip(dists, answering, strict=True)
    ]
    by_row = row_fields(dists[0])
    shared = dists[0].shared_fields
    joined = lambda name: xp.concatenate([vars(dist)[name] for dist in dists], int(name in by_row))
    return dists[0].replace(**{name: joined(name) for name in (*by_row, *shared)})
