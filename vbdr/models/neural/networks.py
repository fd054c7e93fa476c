"""The built-in network, and a user's own in front of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from vbdr._base.numerics import as_key, einsum

Layers = dict[str, Array]
#: From a random key to a callable pytree, which maps one x to an array of features.
Builder = Callable[[Array], Callable[[Array], Array]]

_ADVICE = (
    "network must be a function that builds your network from a random key, such as "
    "`lambda key: eqx.nn.MLP(4, 8, 32, 2, key=key)`. For a plain function with parameters, return "
    "`jax.tree_util.Partial(function, parameters)`."
)


def normals(key: Array, shapes: dict[str, tuple[int, ...]], dtype: np.dtype) -> Layers:
    """From one draw, since each is slow to compile."""
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    parts = jnp.split(jax.random.normal(key, (sum(sizes),), dtype), np.cumsum(sizes)[:-1])
    return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def first_layers(key: Array, sizes: tuple[int, int, int], depth: int, dtype: np.dtype) -> Layers:
    """For these numbers of inputs, hidden units and outputs."""
    inputs, width, outputs = sizes
    shapes = {
        "first": (inputs, width),
        "inner": (depth, width, 2 * width),
        "outer": (depth, width, width),
        "last": (width, outputs),
    }
    gains = {"first": 1.0, "inner": 1.0, "outer": 0.5, "last": 0.5}
    drawn = normals(key, shapes, dtype)
    layers = {name: drawn[name] * gains[name] / shapes[name][-2] ** 0.5 for name in shapes}
    for name in ("first", "inner", "last"):
        layers[f"{name}_bias"] = jnp.zeros_like(layers[name][..., 0, :])
    return layers


def apply_layers(layers: Layers, inputs: Float[Array, "N D"]) -> Float[Array, "N outputs"]:
    """Residual blocks of gated linear units (Shazeer, 2020)."""
    product = lambda values, matrix: einsum("ni,io->no", values, matrix)

    def block(hidden: Array, own: tuple[Array, ...]) -> tuple[Array, None]:
        inner, bias, outer = own
        # Large activations are scaled down, or each block would square them.
        calm = hidden * lax.rsqrt(0.5 + 0.5 * (hidden**2).mean(1, keepdims=True))
        gate, value = jnp.split(product(calm, inner) + bias[None], 2, 1)
        return hidden + product(jax.nn.silu(gate) * value, outer), None

    hidden = product(inputs, layers["first"]) + layers["first_bias"][None]
    blocks = layers["inner"], layers["inner_bias"], layers["outer"]
    hidden = lax.scan(block, hidden, blocks, unroll=True)[0]
    return product(hidden, layers["last"]) + layers["last_bias"][None]


def check_builder(builder: object) -> None:
    if not callable(builder) or any(map(_is_trained, jax.tree.leaves(builder))):
        raise TypeError(f"{_ADVICE} Got {type(builder).__name__}.")


def _is_trained(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _built(builder: Builder, key: Array) -> Any:
    try:
        network = builder(key)
    except Exception as error:
        error.add_note(_ADVICE)
        raise
    if not callable(network):
        raise TypeError(f"{_ADVICE} It returned {type(network).__name__}.")
    return network


def own_parameters(builder: Builder, key: Array, row: Array) -> list[Array]:
    """The floating arrays of the user's network, which are what is trained."""
    leaves = jax.tree.leaves(network := _built(builder, key))
    trained = [jnp.asarray(leaf, row.dtype) for leaf in leaves if _is_trained(leaf)]
    opaque = len(leaves) == 1 and leaves[0] is network
    if opaque or (not trained and _is_random(builder, key, row)):
        raise TypeError(
            f"What network builds, a {type(network).__name__}, shows JAX no arrays to train, since "
            f"it is no pytree or hides them in a closure. {_ADVICE} For Flax Linen, return "
            "`Partial(module.apply, module.init(key, row))`. For a fixed map, `Partial(function)`."
        )
    return trained


def _is_random(builder: Builder, key: Array, row: Array) -> bool:
    """`vmap` knows whether the output depends on the key, with nothing computed."""
    output = lambda key, row: builder(key)(row)
    jax.eval_shape(output, key, row)  # so that the network's own errors are not taken for that
    try:
        jax.eval_shape(jax.vmap(output, (0, None), None), key[None], row)
    except ValueError:
        return True
    return False


def apply_own(builder: Builder, parameters: list[Array], x: Array) -> Float[Array, "N D"]:
    """The network is built afresh for its structure. XLA drops the arrays that this draws."""
    leaves, structure = jax.tree.flatten(_built(builder, as_key(np.zeros(2, np.uint32))))
    wanted = [leaf.shape for leaf in leaves if _is_trained(leaf)]
    if wanted != [array.shape for array in parameters]:
        raise ValueError("The posterior was fitted with another network: their shapes differ.")

    def of_row(row: Array) -> Array:
        trained = iter(parameters)
        own = [next(trained) if _is_trained(leaf) else leaf for leaf in leaves]
        network = jax.tree.unflatten(structure, own)
        return jnp.ravel(network(row)).astype(x.dtype)

    return jax.vmap(of_row)(x)
