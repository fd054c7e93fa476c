"""The posterior covariance behind the summary, draws and bands."""

import numpy as np

from vbdr.engine.state import Status
from vbdr.estimator.ensemble.designs import Designs
from vbdr.estimator.ensemble.members import Member
from vbdr.estimator.ensemble.training import Training
from vbdr.inference import linear_response
from vbdr.models.mixture import MixtureOfExperts

_MOST_CORRECTED = 700  # parameters; the correction costs rows × parameters²
_MOST_CORRECTION_WORK = 1e10


def posterior_uncertainty(
    model: MixtureOfExperts,
    member: Member,
    training: Training,
    designs: Designs,
    generator: np.random.Generator,
) -> linear_response.GaussianSummary | None:
    if training.y.shape[1] > 1 or member.status == Status.NOT_FINITE:
        return None
    size = linear_response.num_parameters(model, member.posterior)
    if size > _MOST_CORRECTED:
        return linear_response.mean_field(model, member.posterior)
    most = int(_MOST_CORRECTION_WORK / size**2)
    if len(training.y) > most:
        rows = generator.choice(len(training.y), most, replace=False)
        weights = training.weights[rows] * training.weights.sum() / training.weights[rows].sum()
        training = Training(training.z[rows], training.y[rows], weights, training.groups[rows])
    return linear_response.corrected(model, training.data(designs), member.posterior)
