"""The default fit: an average of restarts, with learned features where the ELBO favours them."""

from typing import Any

import numpy as np

from vbdr.estimator.designs import Designs
from vbdr.estimator.members import Member, Workshop, gather
from vbdr.estimator.network import learn_networks
from vbdr.estimator.training import Training
from vbdr.models.mixture import MixtureOfExperts

_CLEAR_GAIN = 0.05  # nats per row


def networks_can_help(training: Training, designs: Designs) -> bool:
    distinct, width = training.groups.max() + 1, designs.expert_map.shape[1]
    # With few distinct rows, the cross-fitted guesses would serve as their labels.
    varied = distinct >= min(100, max(50, len(training.y) / 2))
    return varied and 0 < width <= min(distinct / 4, 200)


def fit_plain(
    workshop: Workshop, model: Any, training: Training, designs: Designs, count: int, tol: float
) -> list[Member]:
    return workshop.fit_many(model, training.data(designs), tol / 10, [None] * count)


def fit_with_networks(
    workshop: Workshop,
    model: MixtureOfExperts,
    training: Training,
    designs: Designs,
    generator: np.random.Generator,
    count: int,
    tol: float,
) -> tuple[Designs, list[Member], list[Member]]:
    """The designs, the members to average, and the plain members, which can be summarised."""
    workshop.expect(count + 1)
    rows = (training.z @ designs.expert_map, training.y, training.weights, training.groups)
    learning = workshop.submit(lambda: learn_networks(*rows, generator, workshop.cancel))
    plain_data = training.data(designs, training.blank_features)
    plain = workshop.fit(model, plain_data, tol).result()
    networks, learned = learning.result()
    designs = designs.replace(networks=networks)
    rich_data = training.data(designs, learned)

    def launch(plain: int, rich: int, tol: float) -> list[Member]:
        workshop.expect(plain + rich)
        futures = [workshop.fit(model, rich_data, tol, networks=True) for _ in range(rich)]
        return gather(futures + [workshop.fit(model, plain_data, tol) for _ in range(plain)])

    rich = launch(0, min(count, 2), tol)
    gain = (np.mean([member.elbo for member in rich]) - plain.elbo) / training.weights.sum()
    # On a small table, restarts that only feed the average predict as well if stopped early.
    loose = tol * float(np.clip(15_000 / training.size, 1, 10))
    if gain > _CLEAR_GAIN or not np.isfinite(plain.elbo):
        return designs, rich + launch(0, count - len(rich), loose), [plain]
    has_spare_experts = len(plain.in_use) <= 0.6 * model.num_experts
    if not np.isfinite(gain) or (gain < _CLEAR_GAIN / 5 and has_spare_experts):
        # The plain model holds. It converges quickly, and its coefficients deserve precision.
        members = launch(count, 0, tol / 100)
        return designs, members, members
    extra = max(count - len(rich) - 1, 0)
    wanted = min(max(count // 2 - 1, 0), extra)
    members = [*rich, plain, *launch(wanted, extra - wanted, loose)][:count]
    return designs, members, [plain, *(m for m in members if not m.uses_networks)]
