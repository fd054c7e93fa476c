"""Everything that a fitted estimator knows, and prediction from it."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from vbdr._base.pytree import Pytree, static
from vbdr.engine.rows.padding import bucket
from vbdr.engine.verbs import predict
from vbdr.estimator.ensemble.designs import Designs
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.features.encoding import Encoder
from vbdr.estimator.features.tables import TableLike
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.response.scale import Response
from vbdr.inference.linear_response import GaussianSummary
from vbdr.models.mixture import MixtureOfExperts
from vbdr.predictive.base import row_fields

_FAR = 1.0  # widths of the training range


class Fitted(Pytree):
    """`members` are averaged to predict. `summarised` is the best fit without learned features.

    `uncertainty` is the Gaussian behind its summary (None for a vector y). `inclusion` and
    `gate_inclusion` have one value per encoded feature, with selection.
    """

    encoder: Encoder
    designs: Designs
    response: Response
    model: MixtureOfExperts
    members: tuple[Member, ...]
    summarised: Member
    uncertainty: GaussianSummary | None
    inclusion: Float[np.ndarray, " F"] | None = None
    gate_inclusion: Float[np.ndarray, " F"] | None = None
    seed: int = static(default=0)

    @property
    def term_names(self) -> list[str]:
        return ["intercept", *self.encoder.terms]

    def standardise(self, X: TableLike) -> Float[np.ndarray, "N F"]:
        z, scaler = self.designs.standardise(self.encoder.encode(X)), self.designs.scaler
        margin = _FAR * (scaler.high - scaler.low)
        far = (z < scaler.low - margin) | (z > scaler.high + margin)
        if far.any():
            names = [self.encoder.names[i] for i in np.unique(self.encoder.sources[far.any(0)])]
            warn(
                f"{far.any(1).sum()} rows lie far outside the training range of {listed(names)}. "
                "Their densities are extrapolations."
            )
        return z

    def designs_by_member(self, z: Float[np.ndarray, "N F"]) -> dict[bool, tuple[np.ndarray, Any]]:
        """x and gate_x, for members without and with the learned features."""
        learned = self.designs.learned(z)
        return {used: self.designs.build(z, learned * used) for used in (False, True)}

    def distribution(self, z: Float[np.ndarray, "N F"]) -> Any:
        return self._first_rows(_padded(z), len(z))

    def _first_rows(self, z: Float[np.ndarray, "N F"], count: int) -> Any:
        designs, dtype = self.designs_by_member(z), self.summarised.elbo.dtype
        designs = jax.tree.map(lambda design: design.astype(dtype), designs)

        def of_member(member: Member) -> Any:
            dist = predict(self.model, member.posterior, *designs[member.uses_networks])
            dist = jax.tree.map(np.asarray, dist)
            return dist.replace(**{name: v[:count] for name, v in row_fields(dist).items()})

        dists = [of_member(member) for member in self.members]
        fields = {
            name: np.concatenate([vars(d)[name] for d in dists], int(name in row_fields(dists[0])))
            for name in vars(dists[0])
        }
        fields["log_weights"] -= np.log(len(dists))
        return self.response.distribution(jax.device_put(dists[0].replace(**fields)))

    def mean(self, z: Float[np.ndarray, "N F"]) -> np.ndarray:
        means = []
        for first in range(0, len(z), 8192):
            chunk = z[first : first + 8192]
            padded = _padded(chunk)
            means.append(self._first_rows(padded, len(padded)).mean()[: len(chunk)])
        return np.concatenate(means)

    def by_column(self, probabilities: np.ndarray) -> np.ndarray:
        """The probability that any of a column's features is in."""
        absent = np.ones(len(self.encoder.coders))
        np.multiply.at(absent, self.encoder.sources, 1 - probabilities)
        return 1 - absent


def _padded(z: Float[np.ndarray, "N F"]) -> np.ndarray:
    """Tables of similar length then share compiled code."""
    return np.pad(z, [(0, bucket(len(z)) - len(z)), (0, 0)])
