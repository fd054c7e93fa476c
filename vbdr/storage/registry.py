"""The tags under which classes and their fields are stored.

Tags are the file format, so a released one never changes. To move or rename a class, change its
place here. To rename a field, write it as `tag=new_name`. A new field needs only a default, which
older files then get. Places are text, since importing the
estimator's classes would load scikit-learn.
"""

import dataclasses
import importlib
from collections.abc import Iterator

from vbdr._base.pytree import Pytree

_NOISE = "prior_concentration prior_rate resolution"
_COEFFICIENTS = "mean precision_factor prior"
_MIXTURE = "num_experts gate experts num_groups"
_GLM = f"{_COEFFICIENTS} count further names noise_floor"
_WISHART = "prior_mean prior_precision prior_df prior_scatter resolution shared_precision"
_OUTCOME = "posterior elbo history num_steps status"
_PROCESS = "coordinates points coefficients offset"
_NUMBER = "name fill has_gaps=has_missing decimal_mark codes few_missing"
_RESPONSE = "scaler resolution atoms support unit"
_FIT = (
    "encoder scaler predictor summary_response summarised uncertainty wild=outlier_limits "
    "inclusion gate_inclusion left_out seed score_gap rows_per_weight first_weight early rows "
    "hashes"
)

# Module within vbdr -> tag -> (class, fields)
_MODULES: dict[str, dict[str, tuple[str, str]]] = {
    "data": {
        "data": ("Data", "x y gate_x weights extras through_origin remainders columns formula")
    },
    "formula": {"formula": ("Formula", "text gate columns labels state")},
    "schema": {"schema": ("Schema", "columns required form censored coding")},
    "_base.standard": {"prior.standard": ("Standard", "value"), "prior.zero": ("Zero", "value")},
    "units.scaler": {"units.scaler": ("Scaler", "origin offset scale")},
    "units.maps": {
        "units": ("Units", "x y y_covariance of_gate shares_x"),
        "units.basis": ("Basis", "constant scaler mixing"),
        "units.mixing": ("Mixing", "matrix inverse log_det"),
    },
    "units.scaled": {"units.posterior": ("Scaled", "schema standard units")},
    "estimator.ensemble.defaults": {"table.mixture": ("TableMixture", _MIXTURE)},
    "bounds": {
        "bound.tilted": ("Tilted", ""),
        "bound.jensen": ("Jensen", ""),
        "bound.bouchard": ("Bouchard", ""),
    },
    "datasets": {
        "simulator.random_mixture": ("RandomMixture", "gate_coefficients coefficients noise_scale"),
        "simulator.dunson_park": ("_DunsonPark", ""),
        "simulator.bimodal": ("_Bimodal", ""),
    },
    "predictive.bernoulli": {"distribution.bernoulli": ("Bernoulli", "logits")},
    "predictive.factor_mixture": {
        "distribution.factor_mixture": ("FactorMixture", "weights means loadings noise_variance")
    },
    "predictive.mixture": {
        "distribution.student": ("StudentMixture", "log_weights loc scale df noise_share members")
    },
    "predictive.counts": {
        "distribution.negative_binomial": ("NegativeBinomialMixture", "log_weights loc dispersion")
    },
    "predictive.glm": {"distribution.glm": ("GLMMixture", "log_weights loc scale family extras")},
    "predictive.multivariate": {
        "distribution.student_vector": (
            "MultivariateStudentMixture",
            "log_weights loc inflation df scale_factor",
        )
    },
    "predictive.bounded": {
        "distribution.bounded": (
            "BoundedMixture",
            "log_weights loc scale df noise_share members centre width low high margins",
        )
    },
    "predictive.framed": {
        "distribution.framed": (
            "FramedMixture",
            "centre width whitener log_weights loc inflation df scale_factor low high margins",
        )
    },
    "predictive.support": {
        "response.support": ("Support", "low high step whole positive declared inclusive origin")
    },
    "predictive.maps.base": {
        "map.affine": ("Affine", "shift scale"),
        "map.exponential": ("Exponential", ""),
    },
    "predictive.maps.shifted_log": {
        "response.warp": ("ShiftedLog", "first width rise fall positive")
    },
    "predictive.maps.spline": {"map.spline": ("Spline", "knots slopes values")},
    "predictive.wrappers.transformed": {
        "distribution.transformed": ("Transformed", "base map"),
        "distribution.transformed_vector": ("TransformedVector", "base map"),
    },
    "predictive.wrappers.observed": {"distribution.observed": ("Observed", "base support=values")},
    "predictive.wrappers.calibrated": {"distribution.calibrated": ("Calibrated", "base map")},
    "predictive.wrappers.host": {"distribution.numpy": ("NumpyDistribution", "base")},
    "predictive.calibration": {
        "table.calibration": ("Calibration", "spline count move"),
        "table.calibration.move": ("Move", "shift spread stretch df"),
    },
    "engine.state": {
        "fit.result": ("Result", f"{_OUTCOME} restarts"),
        "fit.outcome": ("Outcome", _OUTCOME),
        "fit.state": ("State", "posterior elbo num_steps num_refused totals memory"),
        "fit.totals": ("Totals", "weight sums"),
    },
    "engine.rules.ascent": {
        "fit.ascent_memory": ("AscentMemory", "last_update step_size streak gains idle remainder")
    },
    "models.neural.calibration": {},
    "models.neural.mixture": {
        "model.neural": (
            "NeuralMixture",
            "num_experts support num_members network optimizer width depth scale_x training_steps",
        ),
    },
    "models.neural.posterior": {
        "model.neural.posterior": (
            "NeuralPosterior",
            "schema x_scaling y_scaling parameters mixture calibration logarithms margins line "
            "num_held",
        ),
    },
    "models.neural.inputs": {
        "model.neural.logarithms": ("Logarithms", "origin knee centre scale for_network for_line")
    },
    "models.neural.line": {
        "model.neural.line": ("Line", "expert share"),
    },
    "gates.dirichlet": {
        "gate.dirichlet": ("DirichletGate", "prior_concentration"),
        "gate.dirichlet.posterior": ("DirichletPosterior", "concentration"),
    },
    "gates.softmax": {
        "gate.softmax": ("SoftmaxGate", "bound prior_scale"),
        "gate.softmax.posterior": ("SoftmaxPosterior", "mean precision_factor prior_scale"),
        "gate.softmax.sums": ("GateSums", "gradient curvature mass stiffness"),
    },
    "gates.spike_slab": {
        "gate.spike_slab": ("SpikeSlabGate", "bound prior_scale prior_inclusion"),
        "gate.spike_slab.posterior": (
            "SpikeSlabGatePosterior",
            "mean precision_factor prior_scale selected relevance",
        ),
    },
    "experts.residuals": {
        "experts.sums": ("ResidualSums", "count gram cross square"),
        "experts.vector_sums": ("VectorResidualSums", "count gram cross square"),
    },
    "experts.normal_gamma": {
        "experts.normal_gamma": (
            "NormalGammaExperts",
            f"prior_mean prior_precision {_NOISE} shared_precision",
        ),
        "experts.normal_gamma.prior": (
            "NormalGammaPrior",
            "mean precision rate noise_floor mean_precision",
        ),
        "experts.normal_gamma.posterior": (
            "NormalGammaPosterior",
            "mean precision_factor concentration rate prior",
        ),
    },
    "experts.student": {
        "experts.student": (
            "StudentExperts",
            f"df prior_mean prior_precision {_NOISE} shared_precision",
        ),
        "experts.student.posterior": (
            "StudentPosterior",
            "mean precision_factor concentration rate prior df",
        ),
        "experts.student.sums": ("StudentSums", "count residuals slope curvature"),
    },
    "experts.coefficients": {
        "experts.coefficients": ("Coefficients", _COEFFICIENTS),
        "experts.coefficients.prior": (
            "LearnedPrior",
            "precisions usual_squares",
        ),
        "experts.coefficients.sums": ("NewtonSums", "gradient curvature mass"),
    },
    "experts.heteroscedastic": {
        "experts.heteroscedastic": (
            "HeteroscedasticExperts",
            "prior_mean prior_precision log_variance_prior_mean log_variance_prior_precision "
            "resolution",
        ),
        "experts.heteroscedastic.posterior": (
            "HeteroscedasticPosterior",
            f"{_COEFFICIENTS} log_variance noise_floor",
        ),
        "experts.heteroscedastic.sums": ("HeteroscedasticSums", "mean log_variance"),
    },
    "experts.poisson": {
        "experts.poisson": ("PoissonExperts", "prior_mean prior_precision dispersion"),
    },
    "experts.glm": {
        "experts.glm": (
            "GLMExperts",
            "family follows_x num_groups random_columns prior_mean prior_precision",
        )
    },
    "experts.linked_posterior": {
        "experts.glm.posterior": ("GLMPosterior", _GLM),
        "experts.glm.mixed_posterior": ("GLMMPosterior", f"{_GLM} effects random_columns"),
        "experts.glm.sums": ("GLMSums", "count first further"),
    },
    "experts.linked_groups": {
        "experts.glm.group_sums": ("GroupedSums", "gram cross groups lone mass")
    },
    "experts.random_effects": {
        "experts.effects": ("RandomEffects", "scale mean coupling root unit"),
        "experts.effects.sums": ("GroupSums", "gram mixed cross"),
        "experts.effects.scale_sums": ("ScaleSums", "gradient information"),
    },
    "experts.mixed_effects": {
        "experts.mixed": (
            "MixedEffectsExperts",
            f"num_groups random_columns prior_mean prior_precision {_NOISE}",
        ),
        "experts.mixed.prior": ("MixedEffectsPrior", "coefficients rate noise_floor"),
        "experts.mixed.posterior": (
            "MixedEffectsPosterior",
            "mean precision_factor concentration rate effects prior random_columns",
        ),
        "experts.mixed.sums": ("MixedEffectsSums", "count square gram cross groups lone"),
    },
    "experts.normal_wishart": {
        "experts.normal_wishart": ("NormalWishartExperts", _WISHART),
        "experts.normal_wishart.prior": (
            "NormalWishartPrior",
            "mean precision df scatter noise_floor mean_precision",
        ),
        "experts.normal_wishart.posterior": (
            "NormalWishartPosterior",
            "mean precision_factor df scatter_factor prior",
        ),
    },
    "experts.spike_slab": {
        "experts.spike_slab": ("SpikeSlabExperts", f"prior_inclusion prior_precision {_NOISE}"),
        "experts.spike_slab.prior": ("SpikeSlabPrior", "inclusion precision rate noise_floor"),
        "experts.spike_slab.posterior": (
            "SpikeSlabPosterior",
            "slab_mean slab_variance inclusion concentration rate prior",
        ),
    },
    "experts.zero_mean": {
        "experts.zero_mean": ("ZeroMeanExperts", _NOISE),
        "experts.zero_mean.prior": ("ZeroMeanPrior", "rate noise_floor"),
        "experts.zero_mean.posterior": ("ZeroMeanPosterior", "concentration rate prior"),
    },
    "models.mixture": {
        "model.mixture.posterior": ("MixturePosterior", "schema gate experts classes"),
        "model.mixture.sums": ("MixtureSums", "data_term gate experts log_jacobian classes"),
    },
    "models.mixture_of_experts": {"model.mixture": ("MixtureOfExperts", _MIXTURE)},
    "models.plain_mixtures": {
        "model.gaussian_mixture": ("GaussianMixture", "num_components gate experts"),
        "model.scale_mixture": ("ScaleMixture", "num_components gate experts"),
        "experts.broad": ("BroadComponents", _WISHART),
    },
    "models.linear_regression": {
        "model.linear": (
            "LinearRegression",
            "prior noise_precision prior_precision prior_concentration prior_rate "
            "hyperprior_concentration hyperprior_rate",
        ),
        "model.linear.posterior": (
            "LinearPosterior",
            "mean precision_factor coefficient_precision noise_precision concentration "
            "reference noise_floor",
        ),
    },
    "models.logistic_regression": {
        "model.logistic": ("LogisticRegression", "gradient prior_precision num_draws optimizer"),
        "model.logistic.posterior": ("LogisticPosterior", "parameters origin basis"),
    },
    "models.ppca": {
        "model.ppca": ("PPCAMixture", "num_components num_factors m_step"),
        "model.ppca.posterior": (
            "PPCAPosterior",
            "schema weights means loadings noise_variance noise_floor",
        ),
        "model.ppca.eigen_sums": ("_EigenSums", "count first second"),
        "model.ppca.latent_sums": ("_LatentSums", "count gram cross square"),
    },
    "models.sparse_gp": {
        "model.sparse_gp": (
            "SparseGP",
            "num_inducing kernel optimizer inducing_points lengthscale signal_variance "
            "noise_variance",
        ),
        "model.sparse_gp.posterior": (
            "GPPosterior",
            "schema parameters units mean precision_factor",
        ),
    },
    "inference.gaussian_summary": {
        "table.uncertainty": (
            "GaussianSummary",
            "experts shares mean root gate_width identified df",
        )
    },
    "estimator.features.columns": {
        "column.ignored": ("Ignored", "name"),
        "column.number": ("Number", _NUMBER),
        "column.date": ("Date", f"{_NUMBER} cycles orders zone"),
        "column.category": ("Category", "name levels names table exact"),
    },
    "estimator.features.encoding": {"table.encoder": ("Encoder", "coders named labels")},
    "estimator.features.scaling": {
        "table.scaler": ("Scaler", "origin offset scale low high"),
        "table.wild": ("OutlierLimits", "below above"),
    },
    "estimator.features.reading.cells": {
        "table.column": ("Column", "name kind values zone offsets integers rows")
    },
    "estimator.features.reading.tables": {"table.rows": ("Table", "columns named labels")},
    "estimator.features.training": {
        "table.training": (
            "Training",
            "z levels y target outcome weights information units folds ends grouped copied",
        )
    },
    "estimator.features.traits": {"table.known_groups": ("KnownGroups", "direction keys")},
    "estimator.features.clusters": {"table.clusters": ("Clusters", "features centres radius")},
    "estimator.response.scalar": {"table.response": ("Scalar", f"{_RESPONSE} log warp=transform")},
    "estimator.response.vector": {"table.vector": ("Vector", f"{_RESPONSE} box")},
    "estimator.learners.trees.arrays": {"guide.trees": ("Trees", "roots feature number children")},
    "estimator.learners.trees.boosting": {"guide.boosted": ("Boosted", "trees offset gains")},
    "estimator.learners.trees.spread": {"guide.spread": ("Spread", "trees columns levels")},
    "estimator.learners.ridge": {
        "guide.ridge": ("Ridge", "basis coefficients lines"),
        "guide.ridge.basis": ("Basis", "linear ramp_features ramp_ends cycles waves indicators"),
    },
    "estimator.learners.coordinates": {
        "guide.coordinates": ("Coordinates", "features columns level_points scale")
    },
    "estimator.learners.gaussian_process": {
        "guide.gaussian_process": ("GaussianProcess", _PROCESS)
    },
    "estimator.learners.neighbours": {
        "guide.neighbours": (
            "Neighbours",
            "coordinates points residuals weights slope power distinct",
        )
    },
    "estimator.learners.networks": {"guide.networks": ("Networks", "layers input_map")},
    "estimator.learners.tuning": {"guide.averaged": ("Averaged", "guides=learners")},
    "estimator.learners.trend": {"guide.trend": ("Trend", "low high slopes overall own")},
    "estimator.learners.level_effects": {
        "guide.level_effects": ("LevelEffects", "column features effects covariance"),
        "guide.new_level": ("NewLevel", "column features covariance df encoded fill"),
    },
    "estimator.learners.panel": {
        "guide.stack": ("Stack", "intercept weights"),
        "guide.panel": (
            "Panel",
            "guides=learners stack forecast spread trend dates least_spread brief=reduced",
        ),
        "guide.standardised": ("Standardised", "guide=learner centre scale low high"),
    },
    "estimator.prediction.designs": {
        "table.designs": ("Designs", "expert_map gate_map guides=learners padding")
    },
    "estimator.prediction.members": {
        "table.member": ("Member", "posterior totals elbo history status columns"),
    },
    "estimator.prediction.extrapolation": {
        "table.extrapolation": (
            "Extrapolation",
            "low high related onset slopes offset jump walk growth stretch free own new unit",
        )
    },
    "estimator.prediction.expert_limit": {"table.expert_limit": ("ExpertLimit", "side end widest")},
    "estimator.prediction.few_rows": {"table.few_rows": ("FewRows", "num_rows num_learned")},
    "estimator.prediction.tails": {"table.tails": ("Tails", "weight loc scale df")},
    "estimator.response.rates": {"table.rates": ("Rates", f"{_RESPONSE} log_rate")},
    "estimator.prediction.average": {
        "table.ensemble": ("Ensemble", "model designs members extrapolation groups for_new")
    },
    "estimator.prediction.predictor": {
        "table.predictor": ("Predictor", "ensembles response imputations adjustments marks")
    },
    "estimator.prediction.marks": {"table.marks": ("Marks", "features off shift variance")},
    "estimator.fitted": {
        "table.fit": ("Fitted", _FIT),
        "table.early_rows": ("EarlyRows", "table lower upper weights num_fitted"),
    },
    "storage.legacy.tables": {
        "legacy.log_process": ("LogProcess", f"{_PROCESS} low high bend"),
        "legacy.utc_date": ("UtcDate", f"{_NUMBER} cycles orders zone"),
        "legacy.float_category": ("FloatCategory", "name levels names table exact"),
        "legacy.jittered_response": ("JitteredResponse", f"{_RESPONSE} log warp=transform"),
        "legacy.fit": ("SummarisedFit", _FIT),
    },
}
_PLACES = {
    tag: (f"vbdr.{module}", name)
    for module, entries in _MODULES.items()
    for tag, (name, _) in entries.items()
}
_TAGS = {place: tag for tag, place in _PLACES.items()}
#: For each class's tag, its fields' tags and the attributes that they stand for.
FIELDS = {
    tag: {field.split("=")[0]: field.split("=")[-1] for field in fields.split()}
    for entries in _MODULES.values()
    for tag, (_, fields) in entries.items()
}
ESTIMATOR = "density_regressor"
_ESTIMATOR_PLACE = ("vbdr.estimator.regressor", "DensityRegressor")
_OWN = "user:"


class MissingCode(ValueError):
    """The file is sound, but needs a class or a function that only its user can supply."""


def is_estimator(cls: type) -> bool:
    return (cls.__module__, cls.__name__) == _ESTIMATOR_PLACE


def is_estimator_subclass(cls: type) -> bool:
    return any(map(is_estimator, cls.__mro__[1:]))


def own_tag(name: str) -> str:
    """The tag of a user's class, whose `name` is its module and its qualified name."""
    return _OWN + name


def tag_of(cls: type) -> str:
    if not cls.__module__.startswith("vbdr."):
        return own_tag(_full_name(cls))
    if (cls.__module__, cls.__name__) not in _TAGS:
        raise TypeError(f"Cannot save a {cls.__name__}, which is internal to a running fit.")
    return _TAGS[cls.__module__, cls.__name__]


def class_of(tag: str) -> type:
    """Only the places in this file are ever imported. A user's class must be defined already."""
    if not tag.startswith(_OWN):
        module, name = _ESTIMATOR_PLACE if tag == ESTIMATOR else _PLACES[tag]
        return getattr(importlib.import_module(module), name)
    # A notebook may have defined the class several times. The last definition counts.
    found = [cls for cls in _subclasses(Pytree) if tag == own_tag(_full_name(cls))]
    if not found:
        raise MissingCode(
            f"The file needs the class {tag.removeprefix(_OWN)}. Import it first, if it is yours."
        )
    return found[-1]


def fields_of(cls: type) -> dict[str, str]:
    """Attributes by tag. What a user's class inherits keeps its tags, and the rest goes by name."""
    tags = {field.name: field.name for field in dataclasses.fields(cls)}
    for parent in reversed(cls.__mro__):
        tag = _TAGS.get((parent.__module__, parent.__name__))
        if tag is not None:
            tags |= {attribute: field for field, attribute in FIELDS[tag].items()}
    return {field: attribute for attribute, field in tags.items()}


def _full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _subclasses(cls: type) -> Iterator[type]:
    children: list[type] = cls.__subclasses__()
    for subclass in children:
        yield subclass
        yield from _subclasses(subclass)
