"""The information that a mixed model's parameters lose because the groups' effects are unknown."""

import numpy as np
from jaxtyping import Float
from scipy import sparse

from vbdr.data import Data
from vbdr.inference.likelihoods import MixedEffects, Terms


class GroupInformation:
    """The blocks of the complete and the observed information that hold each group's b_j."""

    def __init__(self, likelihood: MixedEffects, num_parameters: int) -> None:
        self._likelihood, (num_groups, size) = likelihood, likelihood.q.effects.mean.shape
        self._sums = np.zeros((num_groups, 2, size + num_parameters, size))

    def add(
        self,
        rows: Data,
        x: Float[np.ndarray, "N D"],
        terms: Terms,
        blocks: list[slice],
        r: Float[np.ndarray, "N used"],
        weights: Float[np.ndarray, "N 1"],
        score: Float[np.ndarray, "N used width"],
    ) -> None:
        """The effects shift every expert's mean alike, so they have that predictor's terms."""
        codes, v = self._likelihood.groups(rows, x)
        gap = terms.scores[0] - (r * terms.scores[0]).sum(1, keepdims=True)
        complete = np.zeros_like(score)
        complete[..., blocks[0]] = terms.complete[0][..., None] * x[:, None]
        observed = complete - gap[..., None] * score
        observed[..., blocks[1]] += terms.observed[0, 1][..., None]
        own = np.stack([r * terms.complete[0], r * (terms.complete[0] - gap**2)], 1)
        cross = np.stack([complete, observed], 1) * r[:, None, :, None]
        both = np.concatenate([own.sum(2)[..., None] * v[:, None], cross.reshape(len(v), 2, -1)], 2)

        known = np.flatnonzero(codes >= 0)
        seen, places = np.unique(codes[known], return_inverse=True)
        members = sparse.csr_array((weights[known, 0], (places, known)), (len(seen), len(v)))
        each = (both[..., None] * v[:, None, None]).reshape(len(v), -1)
        self._sums[seen] += (members @ each).reshape(-1, *self._sums.shape[1:])

    def take_from(self, complete: np.ndarray, missing: np.ndarray) -> None:
        """Leave the Schur complements in the parameters' own blocks."""
        own, cross = np.split(self._sums, [self._sums.shape[-1]], 2)
        values, vectors = np.linalg.eigh(own)
        # A group that is torn between two experts would seem less certain than under its prior.
        white = cross @ (vectors / np.sqrt(1 + np.maximum(values, 0))[..., None, :])
        lost = [np.tensordot(part, part, ((0, 2), (0, 2))) for part in white.swapaxes(0, 1)]
        complete -= lost[0].reshape(complete.shape)
        missing += (lost[1] - lost[0]).reshape(complete.shape)
