"""The estimator's arguments, checked."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from vbdr.estimator.features.encoding import ColumnChoice
from vbdr.extend import Bound, Support
from vbdr.predictive.maps.box import End


@dataclass(frozen=True)
class Settings:
    """The estimator's arguments, checked. None stands for "auto"."""

    num_experts: int | None
    num_members: int | None
    max_steps: int
    tol: float
    bound: Bound
    selection: bool
    learn_features: bool
    gate_features: ColumnChoice
    expert_features: ColumnChoice
    log: bool
    may_transform: bool
    resolution: ArrayLike | None
    support: Support | tuple[End, End] | None
    weight_type: str
    keep_rows: bool
    seed: int
    verbose: bool
