"""Choosing the number of components."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbdr.data import Data
from vbdr.engine.fit import fit
from vbdr.engine.rows.sweep import weights_of
from vbdr.engine.state import Result, Status
from vbdr.engine.verbs import responsibilities
from vbdr.models.mixture import Mixture
from vbdr.models.mixture_of_experts import MixtureOfExperts


@dataclass(frozen=True)
class Comparison:
    """What `compare_num_experts` returns. Each dictionary is keyed by K.

    Attributes:
        best: The K with the highest score among those that leave no expert empty.
        elbo: The best restart's ELBO.
        score: The ELBO plus the log of the number of relabellings, which one mode leaves out.
        in_use: The experts that hold at least one row's weight.
        results: The fits.
    """

    best: int
    elbo: dict[int, float]
    score: dict[int, float]
    in_use: dict[int, int]
    results: dict[int, Result] = field(repr=False)

    def __str__(self) -> str:
        lines = [f"{'K':>3} {'in use':>7} {'ELBO':>12} {'score':>12}  status"]
        for k, result in self.results.items():
            status = Status(int(result.status)).name.lower() + "  <- best" * (k == self.best)
            lines.append(
                f"{k:3d} {self.in_use[k]:7d} {self.elbo[k]:12.1f} {self.score[k]:12.1f}  {status}"
            )
        return "\n".join(lines)


def experts_in_use(sizes: Float[np.ndarray, " K"]) -> Int[np.ndarray, " used"]:
    """The experts that hold at least one row's weight, largest first. There is always one."""
    return np.argsort(-sizes, kind="stable")[: max(1, (sizes >= 1).sum())]


def compare_num_experts(
    model: Mixture, data: Data, key: Array, candidates: Iterable[int] = range(1, 7), **options: Any
) -> Comparison:
    """Fit `model` with each K in `candidates`, and compare the ELBOs. `options` go to `fit`.

    It takes a `MixtureOfExperts`, a `GaussianMixture` or a `ScaleMixture`.

    >>> vbdr.compare_num_experts(model, data, key, [1, 2]).best
    2
    """
    if not isinstance(model, Mixture):
        raise TypeError(f"model must be a variational mixture, got {type(model).__name__}.")
    name = "num_experts" if isinstance(model, MixtureOfExperts) else "num_components"
    results, in_use = {}, {}
    for k in candidates:
        sized = model.replace(**{name: k})
        results[k] = fit(sized, data, key, **options)
        shares = np.asarray(responsibilities(sized, data, results[k].posterior))
        in_use[k] = len(experts_in_use(np.asarray(weights_of(data)) @ shares))
    if not results:
        raise ValueError("candidates is empty.")
    elbo = {k: float(result.elbo) for k, result in results.items()}
    score = {k: elbo[k] + math.log(math.perm(k, in_use[k])) for k in results}
    full = [k for k in results if in_use[k] == k] or list(results)
    best = max(full, key=lambda k: score[k] if math.isfinite(score[k]) else -math.inf)
    return Comparison(best, elbo, score, in_use, results)
