"""The posterior covariance behind the summary, draws and bands."""

import numpy as np

from vbdr.engine.state import Status
from vbdr.estimator.blas import one_blas_thread
from vbdr.estimator.ensemble.average import Ensemble
from vbdr.estimator.features.training import Training
from vbdr.inference import linear_response
from vbdr.models.mixture import MixturePosterior
from vbdr.models.mixture_of_experts import MixtureOfExperts

_MOST_CORRECTED = 700  # parameters; the correction costs rows × parameters²
_MOST_CORRECTION_WORK = 1e10  # about a second; beyond it, a sample of the rows stands in


def posterior_uncertainty(
    summarised: Ensemble, training: Training, generator: np.random.Generator
) -> linear_response.GaussianSummary | None:
    if training.y.shape[1] > 1 or summarised.members[0].status == Status.NOT_FINITE:
        return None
    model, posterior = _without_padding(summarised)
    designs = summarised.designs.replace(padding=0)
    size = len(summarised.members[0].in_use) * (
        posterior.gate.mean.shape[1] + posterior.experts.mean.shape[1] + 1
    )
    if size > _MOST_CORRECTED and training.exposure is None:
        return linear_response.mean_field(model, posterior)
    if training.grouped:
        with one_blas_thread():
            return linear_response.clustered(
                model, designs.data(training), posterior, training.units
            )
    most = int(_MOST_CORRECTION_WORK / size**2)
    if len(training.y) > most:
        rows = generator.choice(len(training.y), most, replace=False)
        weights = training.weights[rows] * training.weights.sum() / training.weights[rows].sum()
        training = training.take(rows, weights)
    return linear_response.corrected(model, designs.data(training), posterior)


def uncorrected_uncertainty(summarised: Ensemble) -> linear_response.GaussianSummary:
    return linear_response.mean_field(*_without_padding(summarised))


def _without_padding(summarised: Ensemble) -> tuple[MixtureOfExperts, MixturePosterior]:
    """Coefficients of the columns of zeros are independent of the rest, and are simply cut off."""
    posterior, kept = summarised.members[0].posterior, slice(-summarised.designs.padding)
    if not summarised.designs.padding:
        return summarised.model, posterior
    gate, experts = posterior.gate, posterior.experts
    cut = lambda q: {"mean": q.mean[:, kept], "precision_factor": q.precision_factor[:, kept, kept]}
    prior = experts.prior.replace(
        mean=experts.prior.mean[kept], precision=experts.prior.precision[kept]
    )
    return summarised.model, MixturePosterior(
        gate.replace(**cut(gate), prior_scale=gate.prior_scale[kept]),
        experts.replace(**cut(experts), prior=prior),
    )
