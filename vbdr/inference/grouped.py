"""The information that a mixed model's parameters lose because the groups' effects are unknown."""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from vbdr.inference.likelihoods import Terms


def add_by_group(
    sums: np.ndarray,
    codes: Int[np.ndarray, " N"],
    weights: Float[np.ndarray, " N"],
    each: np.ndarray,
) -> None:
    """Rows with a negative code are left out."""
    known = np.flatnonzero(codes >= 0)
    seen, places = np.unique(codes[known], return_inverse=True)
    members = sparse.csr_array((weights[known], (places, known)), (len(seen), len(codes)))
    sums[seen] += (members @ each.reshape(len(codes), -1)).reshape(-1, *sums.shape[1:])


class GroupInformation:
    """The blocks of the complete and the observed information that hold each group's b_j."""

    def __init__(self, num_groups: int, size: int, count: int, width: int) -> None:
        self._shape = count, width
        self._sums = np.zeros((num_groups, 2, size + count * width, size))

    def add_curvatures(
        self,
        codes: Int[np.ndarray, " N"],
        v: Float[np.ndarray, "N Q"],
        terms: Terms,
        blocks: list[slice],
        r: Float[np.ndarray, "N used"],
        weights: Float[np.ndarray, " N"],
    ) -> None:
        """The effects shift every expert's first predictor alike, so they have its terms."""
        cross = np.zeros((len(v), 2, *self._shape))
        cross[:, 0, :, blocks[0]] = (r * terms.complete[0])[..., None] * terms.designs[0][:, None]
        for j, (block, design) in enumerate(zip(blocks, terms.designs, strict=True)):
            cross[:, 1, :, block] = (r * terms.observed[0, j])[..., None] * design[:, None]
        own = np.stack([r * terms.complete[0], r * terms.observed[0, 0]], 1).sum(2)
        both = np.concatenate([own[..., None] * v[:, None], cross.reshape(len(v), 2, -1)], 2)
        add_by_group(self._sums, codes, weights, both[..., None] * v[:, None, None])

    def add_missing(
        self,
        codes: Int[np.ndarray, " N"],
        r: Float[np.ndarray, "N used"],
        weights: Float[np.ndarray, " N"],
        score: Float[np.ndarray, "N used width"],
        of_effects: Float[np.ndarray, "N used Q"],
    ) -> None:
        """The covariance of the scores over the experts, for rows or for whole groups."""
        gap = of_effects - (r[..., None] * of_effects).sum(1, keepdims=True)
        own = np.einsum("nk,nkp,nkq->npq", r, gap, gap)
        cross = (r[..., None] * score)[..., None] * gap[:, :, None]
        both = np.concatenate([own, cross.reshape(len(r), -1, gap.shape[-1])], 1)
        add_by_group(self._sums[:, 1], codes, -weights, both)

    def take_from(self, complete: np.ndarray, missing: np.ndarray) -> None:
        """Leave the Schur complements in the parameters' own blocks."""
        own, cross = np.split(self._sums, [self._sums.shape[-1]], 2)
        values, vectors = np.linalg.eigh(own)
        # A group that is torn between two experts would seem less certain than under its prior.
        white = cross @ (vectors / np.sqrt(1 + np.maximum(values, 0))[..., None, :])
        lost = [np.tensordot(part, part, ((0, 2), (0, 2))) for part in white.swapaxes(0, 1)]
        complete -= lost[0].reshape(complete.shape)
        missing += (lost[1] - lost[0]).reshape(complete.shape)
