"""Hamiltonian moves of many short chains side by side, where weights alone cannot mend the draws.

BlackJAX opens JAX's devices when it is imported, so this module is loaded only on first use.

The chains go in rounds of growing length. Each round is the warm-up of the next, and gives it its
metric. The rounds end when the effective size is half the number of draws, or 1,000.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc
from jax import Array
from jaxtyping import Float
from scipy import stats

from vbdr._base.numerics import as_key, einsum
from vbdr._base.programs import jit
from vbdr.inference.importance import Weighed
from vbdr.inference.laplace import Normal
from vbdr.inference.target import IMPOSSIBLE, Target

CHAINS = 64
#: With fewer effective draws, the chains still differ about as much as each one moves.
LEAST_SIZE = 3 * CHAINS
_ROUNDS = (6, 16, 32, 64, 128, 256)  # moves; the first only warms up
_ACCEPTANCE = 0.8
_MOST_LEAPFROGS = 32
_SPARED_GROUPS = 0.1
_MOST_JUDGED = 512  # columns of each parameter


class Moved(NamedTuple):
    points: Float[np.ndarray, "S Z"]
    effective_size: float
    worst: str  # the parameter that has that size


def moved(
    target: Target,
    start: Weighed,
    num_draws: int,
    describe: Callable[[np.ndarray], dict[str, np.ndarray]],
    generator: np.random.Generator,
) -> Moved:
    """In rounds of growing length. Each is the next one's warm-up, and gives it its metric."""
    normal, size = start.normal, start.white.shape[1]
    white, step = start.white[start.resampled(CHAINS, generator)], 0.8 * size**-0.25
    needed, wanted = -(-num_draws // CHAINS), max(min(num_draws, 2000) / 2, 1.5 * LEAST_SIZE)
    for index, length in enumerate(_ROUNDS):
        span = 2 * 1.3**index
        path, step = _run(target, normal, white, step, span, length, generator)
        points = normal.points(path.reshape(-1, size))
        worth = float(CHAINS)
        if index:
            worth, worst = _least_effective(describe(points), length)
            hopeless = length >= 64 and (worth - CHAINS) * 4 * _ROUNDS[-1] / length < CHAINS
            if worth >= wanted or hopeless or length == _ROUNDS[-1]:
                break
        recent = path[length // 2 :].reshape(-1, size)
        new = normal.matched(recent, np.full(len(recent), 1 / len(recent)), max(worth, 2 * CHAINS))
        white = path[-1].copy()
        own = points[-CHAINS:, : len(new.mean)] - new.mean
        normal, white[:, : len(new.mean)] = new, np.linalg.solve(new.root, own.T).T
    if worth >= LEAST_SIZE and needed > length:
        path, _ = _run(target, normal, path[-1], step, span, needed, generator)
        points = normal.points(path.reshape(-1, size))
        worth, worst = _least_effective(describe(points), needed)
    by_chain = points.reshape(-1, CHAINS, size).swapaxes(0, 1).reshape(-1, size)
    kept = np.linspace(0, len(by_chain), num_draws, endpoint=False).astype(int)
    return Moved(by_chain[generator.permutation(kept)], worth, worst)


def _run(
    target: Target,
    normal: Normal,
    white: np.ndarray,
    step: float,
    span: float,
    length: int,
    generator: np.random.Generator,
) -> tuple[Float[np.ndarray, "moves chains Z"], float]:
    """The step's size follows the acceptance of all chains, of which each is a negligible part."""
    placed = lambda *arrays: jax.device_put([np.asarray(a, target.dtype) for a in arrays])
    (mean, root), path = placed(*normal), []

    def move(state: hmc.HMCState, steps: np.ndarray, count: int) -> tuple[hmc.HMCState, Array]:
        keys = generator.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
        return _move(target, mean, root, state, steps.astype(target.dtype), np.int32(count), keys)

    # A move of no length, from a density of nothing, fills in the state with no further program.
    unknown = placed(white, np.full(CHAINS, IMPOSSIBLE), np.zeros_like(white))
    state, _ = move(hmc.HMCState(*unknown), np.zeros(CHAINS), 1)
    for index in range(length):
        count = min(int(np.ceil(generator.uniform(0.5, 1) * span / step)), _MOST_LEAPFROGS)
        # Some short steps let a chain leave a narrow place.
        shares = generator.choice([1.0, 0.3], CHAINS, p=[0.85, 0.15])
        state, accepted = move(state, step * shares * generator.uniform(0.7, 1.2, CHAINS), count)
        step *= np.exp((np.mean(np.asarray(accepted)) - _ACCEPTANCE) * (1.5 if index < 4 else 0.4))
        path.append(np.asarray(state.position, float))
    return np.stack(path), step


@jit()
def _move(
    target: Target,
    mean: Float[Array, " P"],
    root: Float[Array, "P P"],
    states: hmc.HMCState,
    steps: Float[Array, " C"],
    count: Array,
    keys: Array,
) -> tuple[hmc.HMCState, Float[Array, " C"]]:
    space, kernel = target.space(), hmc.build_kernel()

    def log_density(white: Array) -> Array:
        own, latent = jnp.split(white, [len(mean)])
        point = jnp.concatenate([mean + einsum("pq,q->p", root, own), latent])
        return target.log_density(space, point)

    def one(key: Array, state: hmc.HMCState, step: Array) -> tuple[hmc.HMCState, Array]:
        state, info = kernel(as_key(key), state, log_density, step, jnp.ones_like(state[0]), count)
        return state, info.acceptance_rate

    return jax.vmap(one)(keys, states, steps)


def _least_effective(draws: dict[str, np.ndarray], length: int) -> tuple[float, str]:
    """Of ranks: the number of chains, times all draws' variance over that of the chains' means.

    One group that is torn between two experts has two modes, and should not hold back all the rest.
    """

    def least(values: np.ndarray, spared: float) -> float:
        values = values.reshape(len(values), -1)
        values = values[:, :: -(-values.shape[1] // _MOST_JUDGED)]
        ranks = stats.rankdata(values[:, (values != values[:1]).any(0)], axis=0)
        between = ranks.reshape(length, CHAINS, -1).mean(0).var(0, ddof=1)
        sizes = np.append(CHAINS * ranks.var(0) / between, len(values))
        return float(np.quantile(sizes, spared, method="lower"))

    return min(
        (least(v, _SPARED_GROUPS * (name == "group_effects")), name) for name, v in draws.items()
    )
