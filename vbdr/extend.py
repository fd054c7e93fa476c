"""Base classes for your own gates, experts and bounds."""

from vbdr._base.pytree import Pytree, static
from vbdr.block import Block, Design
from vbdr.bounds import Bound, BoundTerms
from vbdr.experts.base import Experts
from vbdr.gates.base import Gate
from vbdr.predictive.base import Distribution
from vbdr.predictive.mixture import StudentMixture

__all__ = [
    "Block",
    "Bound",
    "BoundTerms",
    "Design",
    "Distribution",
    "Experts",
    "Gate",
    "Pytree",
    "StudentMixture",
    "static",
]
