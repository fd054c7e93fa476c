"""Base classes for your own gates, experts and bounds."""

from vbdr.block import Block, Design
from vbdr.bounds import Bound, BoundTerms
from vbdr.experts.base import Experts
from vbdr.gates.base import Gate
from vbdr.predictive.base import Distribution
from vbdr.predictive.mixture import StudentMixture
from vbdr.pytree import Pytree, static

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
