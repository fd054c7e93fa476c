"""The mixtures of the default fit, in a few usual shapes."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from vbdr.estimator.ensemble import defaults
from vbdr.estimator.ensemble.designs import Designs
from vbdr.estimator.ensemble.restarts import Candidate
from vbdr.estimator.features.scaling import whitener
from vbdr.estimator.features.training import Training
from vbdr.estimator.guides.choosing import Chosen
from vbdr.estimator.guides.tuning import CROSS_TUNED_ROWS
from vbdr.estimator.response.scale import Response
from vbdr.estimator.settings import Settings

# Designs are padded to one of two widths, intercept included, and so share compiled programs.
NARROW, WIDE = 12, 32
_USUAL_EXPERTS = (8, 4)  # a wide plain fit costs seven times as much per expert
_FEW_FEATURES = 3  # experts can tile so few, and then more of them help
_GATE_SCALE = 0.7  # guesses change smoothly, and a gate that may draw sharp borders overfits them


def make_candidate(
    settings: Settings,
    response: Response,
    rows: Training,
    features: np.ndarray,
    total: int,
    chosen: Sequence[Chosen],
    shared: bool,
) -> Candidate:
    """On some of `total` features, and the chosen guides. A `shared` one has a usual shape."""
    mapping = whitener(rows.z, rows.weights, np.isin(np.arange(rows.z.shape[1]), features))
    guesses = [found.columns for found in chosen]
    width = 1 + mapping.shape[1] + sum(columns.shape[1] for columns in guesses)
    padded = next((size for size in (NARROW, WIDE) if size >= width and shared), width)
    designs = Designs(mapping, None, tuple(found.guide for found in chosen), padded - width)
    usual = _USUAL_EXPERTS[padded > NARROW and not chosen]
    most = usual if shared and total > _FEW_FEATURES else None
    sized = padded if padded == NARROW and total > _FEW_FEATURES else width
    model = defaults.make_model(settings, response, rows, sized, most)
    if chosen and total > _FEW_FEATURES:
        model = model.replace(gate=model.gate.replace(prior_scale=_GATE_SCALE))
    # The ELBO pays nothing for a prior mean taken from y, nor for the choice of features.
    free, data = 0, designs.data(rows, guesses)
    if chosen:
        centre = _stacked(chosen, 1 + mapping.shape[1], padded)
    elif getattr(model.experts, "prior_mean", 0) is None:
        free, centre = width * rows.y.shape[1], _pooled(np.asarray(data.x, float), rows)
    else:
        centre = np.zeros((padded, *data.y.shape[1:]))
    model = model.replace(experts=model.experts.replace(prior_mean=centre))
    choice = -np.log(total + 1) - special.betaln(len(features) + 1, total - len(features) + 1)
    correction = response.log_jacobian(rows) - free - choice
    brief = None
    if len(chosen) == 1 and len(rows.y) <= CROSS_TUNED_ROWS:
        brief = _brief(chosen[0], 1 + mapping.shape[1], padded)
    return Candidate(model, designs, data, response, correction, brief=brief)


def _brief(found: Chosen, first: int, width: int) -> np.ndarray | None:
    """The intercept, the centre and the spread, if there is more. Few rows can overfit the rest."""
    end = first + found.columns.shape[1]
    kept = np.isin(np.arange(width), [0, first, first if found.panel.spread is None else end - 1])
    return None if kept.sum() == end else kept


def _stacked(chosen: Sequence[Chosen], first: int, width: int) -> np.ndarray:
    """The coefficients that give back the stacked centres. The guesses start at `first`."""
    coefficients = np.zeros((width, len(chosen)))
    for response, found in enumerate(chosen):
        coefficients[[0, first], response] = found.guide.centre[0], found.guide.scale[0]
        first += found.columns.shape[1]
    return coefficients if len(chosen) > 1 else coefficients[:, 0]


def _pooled(x: np.ndarray, rows: Training) -> np.ndarray:
    """Least squares. As a given prior mean, it lets a plain fit use a guided one's program."""
    weighted = x.T * rows.weights / rows.weights.mean()
    coefficients = np.linalg.solve(weighted @ x + np.eye(x.shape[1]), weighted @ rows.y)
    return coefficients if rows.y.shape[1] > 1 else coefficients[:, 0]
