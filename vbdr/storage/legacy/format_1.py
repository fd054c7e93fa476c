"""Migration from format 1, which stored classes and fields under their Python names."""

import itertools
from collections.abc import Iterable

import numpy as np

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
}
# Fields that came later, with the values that keep a record's meaning.
_LINE = {"low": -np.inf, "high": np.inf, "step": 0.0, "whole": False, "positive": False}
_ADDED: dict[str, dict[str, object]] = {
    "Data": {"y_upper": None},
    "BroadComponents": {"correlated": False},
    "Date": {"orders": (), "zone": None, "local": False},
    "Encoder": {"labels": None},
    "Response": {"support": Record("response.support", _LINE | {"declared": False}), "warp": None},
}


def migrate(record: Record) -> Record:
    """A format-1 record, whose fields have been migrated already, in format 2."""
    if record.tag == registry.ESTIMATOR:
        return record
    if "." in record.tag:
        return Record(registry.own_tag(record.tag), record.fields)
    if record.tag == "Fitted":
        return _fitted(**record.fields)
    return Record(_TAGS[record.tag], record.fields | _ADDED.get(record.tag, {}))


def _fitted(
    designs: Record, model: Record, members: tuple[Record, ...], readable: Record, **rest: object
) -> Record:
    """In format 1 all members had one design. Those without networks got zeros in their place."""
    maps = {name: designs.fields[name] for name in ("expert_map", "gate_map")}
    networks = designs.fields["networks"]
    outputs = 0 if networks is None else len(networks.fields["centre"])

    def ensemble(uses_networks: bool, members: Iterable[Record]) -> Record:
        guides = (_networks(maps["expert_map"], **networks.fields),) if uses_networks else ()
        own = {"guides": guides, "padding": 0 if uses_networks else outputs}
        fields = {
            "model": model,
            "designs": Record("table.designs", maps | own),
            "members": tuple(
                Record(m.tag, {n: v for n, v in m.fields.items() if n != "uses_networks"})
                for m in members
            ),
            "extrapolation": None,
        }
        return Record("table.ensemble", fields)

    runs = itertools.groupby(members, lambda member: member.fields["uses_networks"])
    fields = {
        "scaler": designs.fields["scaler"],
        "predictors": tuple(ensemble(*run) for run in runs),
        "summarised": ensemble(False, [readable]),
        "summary_response": rest["response"],
        "left_out": 0,
        "first_weight": float(readable.fields["totals"].fields["weight"]),
        **dict.fromkeys(("score_gap", "wild", "rows_per_weight", "early", "calibration")),
    }
    return Record("table.fit", rest | fields)


def _networks(
    input_map: np.ndarray, layers: list[np.ndarray], centre: np.ndarray, scale: np.ndarray
) -> Record:
    guide, limit = (
        Record("guide.networks", {"layers": layers, "input_map": input_map}),
        np.full(len(centre), np.inf),
    )
    fields = {"guide": guide, "centre": centre, "scale": scale, "low": -limit, "high": limit}
    return Record("guide.standardised", fields)
