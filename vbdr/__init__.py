"""Variational Bayesian density regression in JAX.

`DensityRegressor` fits a table. The functional core (`Data`, a model, `fit` and `predict`) takes
arrays in any units, and works under `jit`, `vmap`, `scan` and `grad`.
"""

import importlib
from typing import TYPE_CHECKING

from vbdr import bounds, datasets, extend, metrics
from vbdr._base.standard import Standard
from vbdr.data import Data
from vbdr.engine.fit import fit
from vbdr.engine.many import fit_many
from vbdr.engine.prediction import predict
from vbdr.engine.state import Result, State, Status
from vbdr.engine.verbs import elbo, init, minibatch_step, responsibilities, status, step
from vbdr.experts.glm import GLMExperts
from vbdr.experts.heteroscedastic import HeteroscedasticExperts
from vbdr.experts.mixed_effects import MixedEffectsExperts
from vbdr.experts.normal_gamma import NormalGammaExperts
from vbdr.experts.normal_wishart import NormalWishartExperts
from vbdr.experts.poisson import PoissonExperts
from vbdr.experts.spike_slab import SpikeSlabExperts
from vbdr.experts.student import StudentExperts
from vbdr.experts.zero_mean import ZeroMeanExperts
from vbdr.gates.dirichlet import DirichletGate
from vbdr.gates.softmax import SoftmaxGate
from vbdr.gates.spike_slab import SpikeSlabGate
from vbdr.inference.bands import credible_band
from vbdr.inference.bound_parameters import bound_parameters
from vbdr.inference.comparison import compare_num_experts
from vbdr.inference.draws import sample_posterior
from vbdr.inference.export import to_arviz
from vbdr.inference.pointwise import log_likelihood
from vbdr.inference.rounds import sample_truncated_prior
from vbdr.inference.summary import summary
from vbdr.models.linear_regression import LinearRegression
from vbdr.models.logistic_regression import LogisticRegression
from vbdr.models.mixture_of_experts import MixtureOfExperts
from vbdr.models.neural.mixture import NeuralMixture
from vbdr.models.plain_mixtures import GaussianMixture, ScaleMixture
from vbdr.models.ppca import PPCAMixture
from vbdr.models.sparse_gp import SparseGP
from vbdr.predictive.censoring import censored
from vbdr.predictive.estimators import predict_dist
from vbdr.storage import load, save

if TYPE_CHECKING:
    from vbdr import plot as plot
    from vbdr.estimator.regressor import DensityRegressor

__version__ = "2.0.0"

# `plot` is public too, but is left out so that a star import does not need matplotlib.
__all__ = [
    "Data",
    "DensityRegressor",
    "DirichletGate",
    "GLMExperts",
    "GaussianMixture",
    "HeteroscedasticExperts",
    "LinearRegression",
    "LogisticRegression",
    "MixedEffectsExperts",
    "MixtureOfExperts",
    "NeuralMixture",
    "NormalGammaExperts",
    "NormalWishartExperts",
    "PPCAMixture",
    "PoissonExperts",
    "Result",
    "ScaleMixture",
    "SoftmaxGate",
    "SparseGP",
    "SpikeSlabExperts",
    "SpikeSlabGate",
    "Standard",
    "State",
    "Status",
    "StudentExperts",
    "ZeroMeanExperts",
    "bound_parameters",
    "bounds",
    "censored",
    "compare_num_experts",
    "credible_band",
    "datasets",
    "elbo",
    "extend",
    "fit",
    "fit_many",
    "init",
    "load",
    "log_likelihood",
    "metrics",
    "minibatch_step",
    "predict",
    "predict_dist",
    "responsibilities",
    "sample_posterior",
    "sample_truncated_prior",
    "save",
    "status",
    "step",
    "summary",
    "to_arviz",
]


def __getattr__(name: str) -> object:
    """scikit-learn and matplotlib are slow to import, so they load on first use."""
    if name == "DensityRegressor":
        return importlib.import_module("vbdr.estimator.regressor").DensityRegressor
    if name == "plot":
        return importlib.import_module("vbdr.plot")
    raise AttributeError(f"module 'vbdr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plot"]
