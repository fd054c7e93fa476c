"""The variational parameters of Bouchard's bound, for each row of a fit."""

from jax import Array
from jaxtyping import Float

from vbdr import bounds
from vbdr._base import checks
from vbdr._base.placement import any_sharding, on_device_of
from vbdr._base.programs import jit
from vbdr._base.pytree import cast_floats
from vbdr._base.rowwise import map_rows
from vbdr.block import Block
from vbdr.data import Data
from vbdr.engine import arguments
from vbdr.gates.softmax import SoftmaxGate
from vbdr.models.mixture import MixturePosterior
from vbdr.models.mixture_of_experts import MixtureOfExperts
from vbdr.units.scaled import split


@any_sharding
def bound_parameters(
    model: MixtureOfExperts, data: Data, posterior: MixturePosterior
) -> tuple[Float[Array, " N"], Float[Array, "N K"]]:
    """The α `[N]` and ξ `[N, K]` that make Bouchard's bound tightest at each row.

    The gate may be any softmax gate, whichever bound it was fitted with. This is a pure function,
    and works under `jit`, `vmap` and `grad`.

    >>> alpha, xi = vbdr.bound_parameters(model, data, vbdr.fit(model, data, key).posterior)
    >>> alpha.shape, xi.shape
    ((200,), (200, 2))
    """
    checks.instance("model", model, MixtureOfExperts)
    checks.instance("model.gate", model.gate, SoftmaxGate)
    checks.instance("posterior", posterior, MixturePosterior)
    data = arguments.checked_data(model, data, posterior)
    return _parameters(model.row_cost(data), data, on_device_of(data, posterior.gate))


@jit(1)
def _parameters(cost: int, data: Data, gate: object) -> tuple[Array, Array]:
    q, units = split(cast_floats(gate, data.y.dtype))
    covariance = q.covariance

    def of_rows(rows: Data) -> tuple[Array, Array]:
        design = (Block.of(rows) if units is None else units.block(Block.of(rows))).gate_x
        return bounds.bouchard_parameters(design.linear(q.mean).T, design.quadratic(covariance).T)

    return map_rows(of_rows, data, cost)
