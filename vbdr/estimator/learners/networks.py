"""Small networks that predict the mean and the log spread, for smooth functions of many inputs."""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float

from vbdr._base.placement import accelerator
from vbdr._base.programs import jit
from vbdr.estimator.features.cross_fitting import CrossFit, cross_fit
from vbdr.estimator.features.scaling import whitener
from vbdr.estimator.features.training import Inputs
from vbdr.estimator.learners.base import Kind, Learned, Learner, Task
from vbdr.extend import einsum

_LIMIT = 8.0  # inputs are clipped here, so the features stay bounded far from the data
_MOST_FEATURES = 32  # a limit on time
_STEPS_PER_CALL = 100  # Ctrl-C is noticed between calls
_PEAK_RATE = 0.01  # high, since the schedule is short
_ADAM = optax.chain(optax.scale_by_adam(b2=0.99), optax.add_decayed_weights(0.03))

Layers = list[np.ndarray]
Carry = tuple[Layers, optax.OptState]
Values = TypeVar("Values", Array, np.ndarray)


class Networks(Learner):
    """`layers` are stacked weights, with the bias in the last row. They read z @ `input_map`."""

    layers: Layers
    input_map: Float[np.ndarray, "F D"]

    @property
    def kind(self) -> Kind:
        return Kind("networks")

    def predict(self, inputs: Inputs) -> Float[np.ndarray, "N outputs"]:
        """On the host, which saves compiling for each number of rows."""
        x = np.clip(inputs.z @ self.input_map, -_LIMIT, _LIMIT).astype(self.layers[0].dtype)
        chunks = np.array_split(x[None], 1 + len(x) // 2048, 1)
        outputs = (np.concatenate(_forward(self.layers, c, np, np.matmul), -1) for c in chunks)
        return np.concatenate([output.mean(0) for output in outputs]).astype(float)


def _forward(
    layers: Layers, inputs: Values, xp: ModuleType, product: Callable[..., Values]
) -> tuple[Values, Values]:
    for layer in layers:
        outputs = product(inputs, layer[:, :-1]) + layer[:, -1:]
        inputs = outputs * (0.5 + 0.5 * xp.tanh(outputs / 2))  # SiLU
    mean, raw = xp.split(outputs, 2, axis=-1)
    return mean, xp.log(1e-3 + xp.logaddexp(raw, 0))


def _loss(layers: Layers, inputs: Array, y: Array) -> Array:
    mean, log_spread = _forward(layers, inputs, jnp, lambda a, b: einsum("mbi,mio->mbo", a, b))
    # Weighting by the spread keeps the mean from giving up on noisy regions (β-NLL, β = ½).
    weights = jax.lax.stop_gradient(jnp.exp(log_spread))
    losses = 0.5 * ((y - mean) * jnp.exp(-log_spread)) ** 2 + log_spread
    return ((weights * losses).sum(1) / weights.sum(1)).sum()


@jit()
def _train(carry: Carry, inputs: Array, y: Array, rates: Array) -> Carry:
    def step(carry: Carry, batch: tuple[Array, ...]) -> tuple[Carry, None]:
        layers, state = carry
        change, state = _ADAM.update(jax.grad(_loss)(layers, *batch[:2]), state, layers)
        return (jax.tree.map(lambda w, d: w - batch[2] * d, layers, change), state), None

    return jax.lax.scan(step, carry, (inputs, y, rates))[0]


def learn(task: Task) -> Learned:
    generator, weights = task.generator("networks"), task.weights
    mask = np.isin(np.arange(len(task.importance)), task.leading(_MOST_FEATURES))
    input_map = whitener(task.inputs.z, weights, mask)
    small = len(task.y) < 2000
    offset = generator.uniform()
    pools = cross_fit(task.rows.folds % (10 if small else 5), lambda k: _pool(weights * k, offset))
    width, batch = (32, 64) if small else (64, 128)
    calls = int(np.clip(len(task.y) ** 0.5 / 2.5, 20, 80))
    inputs, y = (
        np.clip(a, -_LIMIT, _LIMIT).astype(np.float32)
        for a in (task.inputs.z @ input_map, task.y[:, None])
    )

    sizes = [inputs.shape[1], width, width, 2]
    layers = []
    for fan_in, fan_out, gain in zip(sizes, sizes[1:], (1, 1, 0.1), strict=False):
        layer = generator.normal(0, gain / fan_in**0.5, (len(pools.fits), fan_in + 1, fan_out))
        layer[:, -1] = 0
        layers.append(layer.astype(np.float32))
    moments = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), jax.eval_shape(_ADAM.init, layers))
    carry = jax.device_put((layers, moments), accelerator())

    progress = np.linspace(0, 1, calls * _STEPS_PER_CALL, dtype=np.float32)
    for rates in (_PEAK_RATE * np.minimum(progress / 0.05, (1 - progress) / 0.95)).reshape(
        calls, -1
    ):
        rows = np.stack([generator.choice(own, (_STEPS_PER_CALL, batch)) for own in pools.fits], 1)
        batches = inputs[rows], y[rows]
        carry = _train(jax.block_until_ready(carry), *batches, rates)

    stack = lambda own: Networks([np.asarray(layer)[own] for layer in carry[0]], input_map)
    each = CrossFit(pools.folds, [stack([fold]) for fold in range(len(pools.fits))])
    return Learned(stack(slice(None)), task.out_of_fold(each))


def _pool(weights: np.ndarray, offset: float) -> np.ndarray:
    """Row indices, repeated in proportion to their weights."""
    running = np.cumsum(weights)
    size = 8 * np.count_nonzero(weights)
    targets = (np.arange(size) + offset) / size * running[-1]
    return np.searchsorted(running, targets).astype(np.int32)
