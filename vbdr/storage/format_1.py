"""Migration from format 1, which stored classes and fields under their Python names."""

from vbdr.storage import registry
from vbdr.storage.records import Record

_TAGS = {
    "Data": "data",
    "Tilted": "bound.tilted",
    "Jensen": "bound.jensen",
    "Bouchard": "bound.bouchard",
    "RandomMixture": "simulator.random_mixture",
    "DunsonPark": "simulator.dunson_park",
    "Bimodal": "simulator.bimodal",
    "Bernoulli": "distribution.bernoulli",
    "FactorMixture": "distribution.factor_mixture",
    "StudentMixture": "distribution.student",
    "MultivariateStudentMixture": "distribution.student_vector",
    "Rescaled": "distribution.rescaled",
    "RescaledVector": "distribution.rescaled_vector",
    "Result": "fit.result",
    "Outcome": "fit.outcome",
    "State": "fit.state",
    "Totals": "fit.totals",
    "AscentMemory": "fit.ascent_memory",
    "NoisyMemory": "fit.noisy_memory",
    "Trend": "fit.trend",
    "DirichletGate": "gate.dirichlet",
    "DirichletPosterior": "gate.dirichlet.posterior",
    "SoftmaxGate": "gate.softmax",
    "SoftmaxPosterior": "gate.softmax.posterior",
    "GateSums": "gate.softmax.sums",
    "SpikeSlabGate": "gate.spike_slab",
    "SpikeSlabGatePosterior": "gate.spike_slab.posterior",
    "ResidualSums": "experts.sums",
    "VectorResidualSums": "experts.vector_sums",
    "NormalGammaExperts": "experts.normal_gamma",
    "NormalGammaPrior": "experts.normal_gamma.prior",
    "NormalGammaPosterior": "experts.normal_gamma.posterior",
    "NormalWishartExperts": "experts.normal_wishart",
    "NormalWishartPrior": "experts.normal_wishart.prior",
    "NormalWishartPosterior": "experts.normal_wishart.posterior",
    "SpikeSlabExperts": "experts.spike_slab",
    "SpikeSlabPrior": "experts.spike_slab.prior",
    "SpikeSlabPosterior": "experts.spike_slab.posterior",
    "ZeroMeanExperts": "experts.zero_mean",
    "ZeroMeanPrior": "experts.zero_mean.prior",
    "ZeroMeanPosterior": "experts.zero_mean.posterior",
    "MixtureOfExperts": "model.mixture",
    "MixturePosterior": "model.mixture.posterior",
    "MixtureSums": "model.mixture.sums",
    "GaussianMixture": "model.gaussian_mixture",
    "ScaleMixture": "model.scale_mixture",
    "BroadComponents": "experts.broad",
    "LinearRegression": "model.linear",
    "LinearPosterior": "model.linear.posterior",
    "LogisticRegression": "model.logistic",
    "LogisticPosterior": "model.logistic.posterior",
    "PPCAMixture": "model.ppca",
    "PPCAPosterior": "model.ppca.posterior",
    "EigenSums": "model.ppca.eigen_sums",
    "LatentSums": "model.ppca.latent_sums",
    "SparseGP": "model.sparse_gp",
    "GPPosterior": "model.sparse_gp.posterior",
    "GaussianSummary": "table.uncertainty",
    "Ignored": "column.ignored",
    "Number": "column.number",
    "Date": "column.date",
    "Category": "column.category",
    "Encoder": "table.encoder",
    "Scaler": "table.scaler",
    "Response": "table.response",
    "Networks": "guide.networks",
    "Designs": "table.designs",
    "Member": "table.member",
    "Fitted": "table.fit",
}


def migrate(record: Record) -> Record:
    """A format-1 record, whose fields have been migrated already, in the current format."""
    if record.tag == registry.ESTIMATOR:
        return record
    if "." in record.tag:
        return Record(registry.own_tag(record.tag), record.fields)
    fields = dict(record.fields)
    if record.tag == "Fitted":
        fields["summarised"] = fields.pop("readable")
    return Record(_TAGS[record.tag], fields)
