"""Migration from format 3.

Its posteriors are in the units of their rows, with no standard coordinates. They stay so.
"""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from vbdr.storage.records import Record


def migrate(record: Record) -> Record:
    """A format-3 record, whose fields have been migrated already, in format 4."""
    step = _STEPS.get(record.tag)
    return record if step is None else step(**record.fields)


def _scaling(centre: np.ndarray, scale: np.ndarray) -> Record:
    fields = {"origin": centre, "offset": np.zeros_like(centre), "scale": scale}
    return Record("units.scaler", fields)


def _sparse_process(units: dict[str, Any], **rest: object) -> Record:
    origins = {f"{name}_origin": np.zeros_like(units[name]) for name in "xy"}
    return Record("model.sparse_gp.posterior", rest | {"units": units | origins})


def _ascent_memory(**fields: Any) -> Record:
    return Record("fit.ascent_memory", fields | {"remainder": np.zeros_like(fields["streak"])})


def _poisson(**fields: Any) -> Record:
    """It kept no count of rows. Nothing that Poisson experts predict depends on one."""
    return Record("experts.glm.posterior", fields | {"count": np.ones_like(fields["mean"][..., 0])})


def _mixture_sums(**fields: Any) -> Record:
    own = fields["experts"]
    if isinstance(own, Record) and own.tag == "experts.coefficients.sums":  # of Poisson experts
        own = Record("experts.glm.sums", {"count": np.ones_like(own.fields["mass"]), "first": own})
    return Record("model.mixture.sums", fields | {"experts": own})


def _member(counted: np.ndarray | None = None, **fields: Any) -> Record:
    """That of Poisson experts kept their count of rows beside its sums."""
    if counted is not None:
        fields["totals"].fields["sums"].fields["experts"].fields["count"] = counted
    return Record("table.member", fields)


def _number(tag: str, **fields: Any) -> Record:
    return Record(tag, fields | {"few_missing": not fields["has_gaps"]})


def _response(tag: str, log: bool, warp: object, box: Record | None = None, **rest: Any) -> Record:
    """One class served every kind of y."""
    if len(rest["resolution"]) > 1:
        names = ("centre", "width", "low", "high") if box else ()
        bounds = tuple(tuple(box.fields[name].tolist()) for name in names if box)
        return Record("table.vector", rest | {"box": bounds})
    return Record(tag, rest if tag == "table.rates" else rest | {"log": log, "warp": warp})


def _extrapolation(**fields: Any) -> Record:
    """Each feature went on alone, and a growing spread was among its other terms."""
    none = np.zeros_like(fields["growth"])
    for name in ("offset", "jump", "walk", "stretch"):
        fields[name] = none if fields.get(name) is None else none + fields[name]
    return Record("table.extrapolation", fields | {"related": np.zeros((0, len(fields["low"])))})


def _fit(predictors: tuple[Record, ...], response: Record, **fields: Any) -> Record:
    """It kept no quantiles of its features, so a normal distribution's stand in for them."""
    steps = [fields.pop(name, None) for name in ("expert_limit", "tails", "calibration")]
    low, high = (fields["scaler"].fields[end] for end in ("low", "high"))
    scores = np.array([NormalDist().inv_cdf((rank + 0.5) / 24) for rank in range(24)])
    shuffled = np.random.default_rng(0).permuted(np.tile(scores[:, None], len(low)), axis=0)
    predictor = {
        "ensembles": predictors,
        "response": response,
        "imputations": shuffled.clip(low, high),
        "adjustments": tuple(step for step in steps if step is not None),
    }
    return Record("legacy.fit", fields | {"predictor": Record("table.predictor", predictor)})


_NUMBERS = ("column.number", "column.date", "legacy.utc_date")
_RESPONSES = ("table.response", "table.rates", "legacy.jittered_response")
_STEPS: dict[str, Callable[..., Record]] = {
    **{tag: functools.partial(_number, tag) for tag in _NUMBERS},
    **{tag: functools.partial(_response, tag) for tag in _RESPONSES},
    "table.extrapolation": _extrapolation,
    "table.fit": _fit,
    "experts.poisson.posterior": _poisson,
    "model.mixture.sums": _mixture_sums,
    "table.member": _member,
    "fit.ascent_memory": _ascent_memory,
    "model.neural.scaling": _scaling,
    "model.sparse_gp.posterior": _sparse_process,
    # Their prior differed, but a posterior holds the one that it was fitted with.
    "legacy.diagonal_components": lambda **fields: Record("experts.broad", fields),
}
