"""Base classes for your own models, gates, experts, bounds and distributions.

vbdr's own parts are built on these, and use no hook that yours cannot.
"""

from vbdr._base.pytree import Pytree, static
from vbdr.block import Block, Design
from vbdr.bounds import Bound, BoundTerms
from vbdr.engine.model import GradientModel, Model, Search
from vbdr.engine.state import Totals
from vbdr.experts.base import Experts
from vbdr.gates.base import Gate
from vbdr.predictive.base import Distribution, ScalarDistribution
from vbdr.predictive.counts import NegativeBinomialMixture
from vbdr.predictive.glm import GLMMixture
from vbdr.predictive.maps.base import Affine, MonotoneMap
from vbdr.predictive.mixture import StudentMixture
from vbdr.predictive.multivariate import MultivariateStudentMixture
from vbdr.predictive.support import Support
from vbdr.predictive.wrappers.observed import Observed
from vbdr.predictive.wrappers.transformed import Transformed

__all__ = [
    "Affine",
    "Block",
    "Bound",
    "BoundTerms",
    "Design",
    "Distribution",
    "Experts",
    "GLMMixture",
    "Gate",
    "GradientModel",
    "Model",
    "MonotoneMap",
    "MultivariateStudentMixture",
    "NegativeBinomialMixture",
    "Observed",
    "Pytree",
    "ScalarDistribution",
    "Search",
    "StudentMixture",
    "Support",
    "Totals",
    "Transformed",
    "static",
]
