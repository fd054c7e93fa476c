"""The default fit: an average of restarts, with learned features where the ELBO favours them."""

from typing import NamedTuple

import numpy as np

from vbdr.estimator.ensemble.designs import Designs
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.ensemble.pool import RestartPool, gather
from vbdr.estimator.ensemble.training import Training
from vbdr.estimator.guides.networks import learn_networks
from vbdr.models.mixture import MixtureOfExperts

_CLEAR_GAIN = 0.05  # nats per row


class Tolerances(NamedTuple):
    """The estimator's `tol`, scaled to what each restart is for."""

    scout: float  # compares plain with learned features
    averaged: float  # only feeds the average; on a small table it predicts as well if stopped early
    described: float  # may be the one that is summarised
    pruned: float  # must tell an expert's worth from slow progress
    simple: float  # the plain model holds: it converges quickly, and deserves precision

    @classmethod
    def of(cls, tol: float, training: Training) -> "Tolerances":
        loose = tol * float(np.clip(15_000 / training.size, 1, 10))
        return cls(tol, loose, tol / 10, tol / 30, tol / 100)


def networks_can_help(training: Training, designs: Designs) -> bool:
    distinct, width = training.groups.max() + 1, designs.expert_map.shape[1]
    # With few distinct rows, the cross-fitted guesses would serve as their labels.
    varied = distinct >= min(100, max(50, len(training.y) / 2))
    return varied and 0 < width <= min(distinct / 4, 200)


def fit_with_networks(
    pool: RestartPool,
    model: MixtureOfExperts,
    training: Training,
    designs: Designs,
    generator: np.random.Generator,
    count: int,
    tol: Tolerances,
) -> tuple[Designs, list[Member], list[Member]]:
    """The designs, the members to average, and the plain members, which can be summarised."""
    pool.expect(count + 1)
    rows = (training.z @ designs.expert_map, training.y, training.weights, training.groups)
    learning = pool.submit(lambda: learn_networks(*rows, generator, pool.cancel))
    plain_data = training.data(designs, training.blank_features)
    plain = pool.fit(model, plain_data, tol.scout).result()
    networks, learned = learning.result()
    designs = designs.replace(networks=networks)
    rich_data = training.data(designs, learned)

    def launch(plain: int, rich: int, tol: float) -> list[Member]:
        pool.expect(plain + rich)
        futures = [pool.fit(model, rich_data, tol, networks=True) for _ in range(rich)]
        return gather(futures + [pool.fit(model, plain_data, tol) for _ in range(plain)])

    rich = launch(0, min(count, 2), tol.scout)
    gain = (np.mean([member.elbo for member in rich]) - plain.elbo) / training.weights.sum()
    if gain > _CLEAR_GAIN or not np.isfinite(plain.elbo):
        return designs, rich + launch(0, count - len(rich), tol.averaged), [plain]
    has_spare_experts = len(plain.in_use) <= 0.6 * model.num_experts
    if not np.isfinite(gain) or (gain < _CLEAR_GAIN / 5 and has_spare_experts):
        members = launch(count, 0, tol.simple)
        return designs, members, members
    extra = max(count - len(rich) - 1, 0)
    wanted = min(max(count // 2 - 1, 0), extra)
    members = [*rich, plain, *launch(wanted, extra - wanted, tol.averaged)][:count]
    return designs, members, [plain, *(m for m in members if not m.uses_networks)]
