"""Everything that a fitted estimator knows, and prediction from it."""

from typing import Any

import jax
import numpy as np

from vbdr.engine.padding import bucket
from vbdr.engine.verbs import predict
from vbdr.estimator.designs import Designs
from vbdr.estimator.encoding import Encoder
from vbdr.estimator.members import Member
from vbdr.estimator.notices import listed, warn
from vbdr.estimator.response import Response
from vbdr.inference.linear_response import GaussianSummary
from vbdr.predictive.base import row_fields
from vbdr.pytree import Pytree, static

_FAR = 1.0  # widths of the training range


class Fitted(Pytree):
    """`members` are averaged to predict. `readable` is the best fit without learned features.

    `uncertainty` is the Gaussian behind its summary (None for a vector y). `inclusion` and
    `gate_inclusion` have one value per encoded feature, with selection.
    """

    encoder: Encoder
    designs: Designs
    response: Response
    model: Any
    members: tuple[Member, ...]
    readable: Member
    uncertainty: GaussianSummary | None
    inclusion: Any = None
    gate_inclusion: Any = None
    seed: int = static(default=0)

    @property
    def term_names(self) -> list[str]:
        return ["intercept", *self.encoder.terms]

    def standardise(self, X: Any) -> np.ndarray:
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

    def designs_by_member(self, z: np.ndarray) -> dict[bool, tuple[np.ndarray, Any]]:
        """x and gate_x, for members without and with the learned features."""
        learned = self.designs.learned(z)
        return {used: self.designs.build(z, learned * used) for used in (False, True)}

    def distribution(self, z: np.ndarray) -> Any:
        return self._first_rows(_padded(z), len(z))

    def _first_rows(self, z: np.ndarray, count: int) -> Any:
        designs, dtype = self.designs_by_member(z), self.readable.elbo.dtype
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

    def mean(self, z: np.ndarray) -> np.ndarray:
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


def _padded(z: np.ndarray) -> np.ndarray:
    """Tables of similar length then share compiled code."""
    return np.pad(z, [(0, bucket(len(z)) - len(z)), (0, 0)])
