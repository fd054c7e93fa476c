"""Restarts of one model on one design, and the average of their densities."""

from collections.abc import Sequence

import jax
import numpy as np

from vbdr._base import pool
from vbdr._base.pytree import Pytree
from vbdr.engine.verbs import predict
from vbdr.estimator.ensemble.designs import Designs
from vbdr.estimator.ensemble.extrapolation import Extrapolation
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.features.training import Inputs
from vbdr.models.mixture import MixtureOfExperts
from vbdr.predictive.base import Distribution, row_fields


class Ensemble(Pytree):
    model: MixtureOfExperts
    designs: Designs
    members: tuple[Member, ...]
    extrapolation: Extrapolation | None = None

    def distributions(self, inputs: Inputs) -> list[Distribution]:
        """Each member's, as NumPy arrays."""
        beyond = self.extrapolation
        inside = inputs if beyond is None else inputs._replace(z=beyond.clip(inputs.z))
        dtype = self.members[0].elbo.dtype
        x, gate_x = jax.tree.map(lambda x: x.astype(dtype), self.designs.build(inside))

        def of_member(member: Member) -> Distribution:
            dist = predict(self.model, member.posterior, member.seen(x), gate_x)
            dist = jax.tree.map(np.asarray, dist)
            return dist if beyond is None else beyond.apply(dist, inputs.z)

        return pool.map(of_member, self.members)


def average(ensembles: Sequence[Ensemble], inputs: Inputs) -> Distribution:
    """One mixture of the components of all members, as NumPy arrays."""
    dists = [dist for ensemble in ensembles for dist in ensemble.distributions(inputs)]
    fields = {
        name: np.concatenate([vars(d)[name] for d in dists], int(name in row_fields(dists[0])))
        for name in vars(dists[0])
    }
    fields["log_weights"] -= np.log(len(dists))
    return dists[0].replace(**fields)
