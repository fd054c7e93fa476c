"""Draws from the exact posterior: proposed by a normal, weighed, and moved if they need it."""

import importlib
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from vbdr._base import platform
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.verbs import responsibilities
from vbdr.inference import importance, labels, laplace
from vbdr.inference import target as exact
from vbdr.inference.comparison import experts_in_use
from vbdr.inference.target import Target
from vbdr.models.mixture import Mixture

_MOST_PARAMETERS = 5000  # the Hessian's decomposition costs their cube
_BYTES_PER_VALUE = 400  # each draw has several proposals, and a few copies of those are held


class Quality(NamedTuple):
    """How draws from the exact posterior were made, and how good they are.

    Attributes:
        method: "resampled" if weights were enough, or "moved" if Hamiltonian moves followed.
        effective_size: How many independent draws they are worth, for the worst parameter.
            The worst tenth of any groups' effects are left out.
        effective_share: Of the normal approximation's draws, the share that carried the weight.
    """

    method: Literal["resampled", "moved"]
    effective_size: float
    effective_share: float


class Checked(NamedTuple):
    values: dict[str, np.ndarray]
    quality: Quality
    experts: np.ndarray
    shares: np.ndarray


def check_room(num_draws: int, bytes_each: float, available: float) -> None:
    if num_draws * bytes_each > available:
        raise MemoryError(
            f"{num_draws:,} draws need about {num_draws * bytes_each / 1e9:,.0f} GB, and there is "
            f"room for {int(available / bytes_each):,} of them. A few thousand are enough for an "
            "interval."
        )


def checked_draws(
    model: Model, posterior: Any, data: Data, generator: np.random.Generator, num_draws: int
) -> Checked:
    """For rows that have been checked. The work goes to the default device."""
    shares = _weighted_responsibilities(model, posterior, data)
    used, rows = experts_in_use(shares.sum(0)), exact.weighted_rows(data)
    size = exact.block_size(model, rows, platform.device_of(None))
    target = Target.of(model, jax.device_get(posterior), used, rows, size).cast(rows.y.dtype)
    proper, latent, jitter = exact.centre(target)
    _check_size(len(proper), len(proper) + len(latent), num_draws)
    anchors = exact.take(rows, labels.anchors(shares[:, used], generator))
    for dtype in dict.fromkeys((target.dtype, np.dtype(np.float64))):
        with jax.enable_x64(dtype == np.float64):
            placed = jax.device_put(target.cast(dtype))
            peak = laplace.at_mode(placed, proper, len(latent))
            if peak.is_resolved:
                level = jax.device_put(np.asarray(peak.value / rows.weights.sum(), dtype))
                problem = _Problem(
                    placed.replace(level=level), anchors, np.r_[proper, latent], jitter
                )
                values, quality = problem.draws(peak.normal, num_draws, generator)
                return Checked(values, quality, used, shares.sum(0)[used] / shares.sum())
    raise RuntimeError(
        "The exact posterior's density is not finite at this fit, so there is nothing to draw "
        "from. Check that the fit converged, and that `data` holds its rows."
    )


def _weighted_responsibilities(
    model: Model, posterior: Any, data: Data
) -> Float[np.ndarray, "N K"]:
    """Of the rows that have weight."""
    weights = np.ones(data.num_rows) if data.weights is None else np.asarray(data.weights, float)
    if not isinstance(model, Mixture) or model.count_components() == 1:
        return weights[weights > 0, None]
    shares = np.asarray(responsibilities(model, data, posterior))
    return np.nan_to_num(weights[weights > 0, None] * shares[weights > 0])


def _check_size(num_proper: int, size: int, num_draws: int) -> None:
    if num_proper > _MOST_PARAMETERS:
        raise ValueError(
            f"The experts in use have {num_proper:,} parameters, and exact draws are limited to "
            f"{_MOST_PARAMETERS:,}. Use fewer columns or experts, or ask for mean_field=True."
        )
    check_room(num_draws, _BYTES_PER_VALUE * size, platform.host_memory())


class _Problem(NamedTuple):
    target: Target
    anchors: Data
    centre: np.ndarray
    jitter: np.ndarray

    def described(
        self, points: np.ndarray, jitters: np.ndarray | None = None
    ) -> dict[str, np.ndarray]:
        """By name, with the experts in the order of the fit."""
        jitters = np.tile(self.jitter, (len(points), 1)) if jitters is None else jitters
        order = labels.orders(self.target, self.anchors, self.centre, points)
        return labels.reordered(exact.named(self.target, points, jitters), order)

    def draws(
        self, normal: laplace.Normal, num_draws: int, generator: np.random.Generator
    ) -> tuple[dict[str, np.ndarray], Quality]:
        found, enough = importance.proposals(
            self.target, normal, len(self.centre), num_draws, generator
        )
        jitters = generator.standard_normal((num_draws, len(self.jitter)))
        if enough:
            places = found.resampled(num_draws, generator)
            size = min(num_draws**2 / (np.bincount(places) ** 2).sum(), found.effective_size)
            values = exact.named(self.target, found.normal.points(found.white[places]), jitters)
            return values, Quality("resampled", float(size), found.share)
        moves = importlib.import_module("vbdr.inference.moves")
        points, size, worst = moves.moved(self.target, found, num_draws, self.described, generator)
        if not size >= moves.LEAST_SIZE:
            raise RuntimeError(
                f"The draws could not be made good: {moves.CHAINS} chains still disagree about "
                f"{worst!r}, whose effective size is {size:.0f}. The rows leave some of the "
                f"{len(self.target.used)} experts in use, or some coefficients, barely identified. "
                "Fit fewer experts or columns, or give firmer priors. mean_field=True gives "
                "unchecked draws, whose intervals are too narrow."
            )
        return self.described(points, jitters), Quality("moved", min(size, num_draws), found.share)
