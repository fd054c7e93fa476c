"""What vbdr's own models, gates, experts, bounds and distributions are built from."""

from vbdr._base.numerics import einsum
from vbdr._base.pytree import Pytree, static
from vbdr._base.row_checks import check_each_row
from vbdr.block import Block, Design
from vbdr.bounds import Bound, BoundTerms
from vbdr.engine.model import GradientModel, Model, Search
from vbdr.engine.state import Totals
from vbdr.engine.unconstrained import Unconstrained
from vbdr.experts.base import Experts, own_counts, spoiled
from vbdr.experts.coefficients import (
    CoefficientPrior,
    Coefficients,
    LearnedPrior,
    Moments,
    NewtonSums,
)
from vbdr.experts.standardised import RegressionExperts
from vbdr.families import gamma, gaussian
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
from vbdr.units.maps import Units

__all__ = [
    "Affine",
    "Block",
    "Bound",
    "BoundTerms",
    "CoefficientPrior",
    "Coefficients",
    "Design",
    "Distribution",
    "Experts",
    "GLMMixture",
    "Gate",
    "GradientModel",
    "LearnedPrior",
    "Model",
    "Moments",
    "MonotoneMap",
    "MultivariateStudentMixture",
    "NegativeBinomialMixture",
    "NewtonSums",
    "Observed",
    "Pytree",
    "RegressionExperts",
    "ScalarDistribution",
    "Search",
    "StudentMixture",
    "Support",
    "Totals",
    "Transformed",
    "Unconstrained",
    "Units",
    "check_each_row",
    "einsum",
    "gamma",
    "gaussian",
    "own_counts",
    "spoiled",
    "static",
]
