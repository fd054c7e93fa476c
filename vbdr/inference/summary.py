"""A fit's parameters by name, with their credible intervals."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jax import Array

from vbdr._base import checks
from vbdr.data import Data
from vbdr.engine.model import Model
from vbdr.engine.state import Posterior
from vbdr.inference.draws import Draws, sample_posterior
from vbdr.inference.table import Row, Summary
from vbdr.inference.terms import Terms, numbered
from vbdr.models.mixture import Mixture
from vbdr.schema import schema_in

Entry = tuple[str, str, np.ndarray]  # the part, the term, and its draws

_SCALARS = {"weights": ("share", "share"), "noise_scale": ("noise", "noise sd")}
_LEFT_OUT = ("gate_coefficients", "group_effects", "group_covariance", "df")


def summary(
    model: Model[Posterior],
    posterior: Posterior,
    key: Array,
    *,
    data: Data | None = None,
    level: float = 0.9,
    num_draws: int = 2000,
    mean_field: bool = False,
) -> Summary:
    """A table of posterior means, standard deviations and central intervals, in the data's units.

    It has each expert's share, coefficients and noise, the gate's log odds against the largest
    expert, and the spread of any random effects. Terms take their names from a formula or a frame.
    `level` is each interval's probability. The other arguments go to `sample_posterior`.

    >>> table = vbdr.summary(model, vbdr.fit(model, data, key).posterior, key, data=data)
    >>> table.to_frame()["term"].tolist()
    ['x0', 'x1', 'noise sd', 'x0', 'x1', 'noise sd', 'x0', 'x1']
    """
    checks.probability("level", level)
    num_draws = checks.count("num_draws", num_draws, 2)
    draws = sample_posterior(model, posterior, key, num_draws, data=data, mean_field=mean_field)
    terms = Terms.of(model, schema_in(posterior), data)
    values = {name: np.asarray(array, float) for name, array in draws.items()}
    if not terms.has_experts:
        values = {name: array[:, None] for name, array in values.items()}
    count = model.count_components() if isinstance(model, Mixture) else 1
    shares = [None] * count if draws.shares is None else draws.shares.tolist()

    def row(expert: int | None, entry: Entry) -> Row:
        part, term, own = entry
        ends = np.quantile(own, [(1 - level) / 2, (1 + level) / 2])
        share = None if expert is None else shares[expert]
        return Row(expert, share, part, term, *map(float, (own.mean(), *ends, own.std(ddof=1))))

    rows = [row(k, entry) for k in range(len(shares)) for entry in _of_expert(values, k, terms)]
    rows += [row(k, entry) for k in range(1, len(shares)) for entry in _of_gate(values, k, terms)]
    rows += [row(None, entry) for entry in _shared(values, terms)]
    return Summary(tuple(rows), level, tuple(_notes(draws, count, num_draws)))


def _names(given: Sequence[str], stem: str, count: int) -> Sequence[str]:
    return given if len(given) == count else numbered(stem, count)


def _of_expert(draws: Mapping[str, np.ndarray], k: int, terms: Terms) -> Iterator[Entry]:
    for name in sorted(draws, key=lambda name: (name != "coefficients", name)):
        alone = name == "weights" and draws[name].shape[1] == 1
        if name in _LEFT_OUT or name.endswith("ratios") or alone:
            continue
        own = draws[name][:, k]
        if name == "noise_covariance":
            yield from _spread("noise", "noise ", own, _names(terms.y, "y", own.shape[1]))
        elif name.endswith("coefficients"):
            part = name.removesuffix("_coefficients").replace("coefficients", "coefficient")
            prefixes = [f"{part.replace('_', ' ')}: " * (name != "coefficients")]
            if own.ndim == 3:
                prefixes = [f"{y}: " for y in _names(terms.y, "y", own.shape[2])]
            names = itertools.product(prefixes, _names(terms.x, "x", own.shape[1]))
            columns = own.T.reshape(-1, len(own))
            yield from ((part, "".join(n), v) for n, v in zip(names, columns, strict=True))
        else:
            part, term = _SCALARS.get(name, ("noise", name.replace("_", " ")))
            for index in np.ndindex(own.shape[1:]):
                yield part, term + str(list(index)) * bool(index), own[:, *index]


def _of_gate(draws: Mapping[str, np.ndarray], k: int, terms: Terms) -> Iterator[Entry]:
    if (gate := draws.get("gate_coefficients")) is not None:
        names, odds = _names(terms.gate, "x", gate.shape[2]), gate[:, k] - gate[:, 0]
        yield from (("gate", name, own) for name, own in zip(names, odds.T, strict=True))


def _shared(draws: Mapping[str, np.ndarray], terms: Terms) -> Iterator[Entry]:
    if "df" in draws:
        yield "noise", "df", draws["df"][:, 0]
    if "group_covariance" in draws:
        names = [terms.x[c] if terms.x else f"x{c}" for c in terms.random_columns]
        yield from _spread("group", "", draws["group_covariance"], names)


def _spread(
    part: str, prefix: str, covariance: np.ndarray, names: Sequence[str]
) -> Iterator[Entry]:
    sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).T
    yield from ((part, f"{prefix}sd({name})", own) for name, own in zip(names, sd, strict=True))
    for i, j in itertools.combinations(range(len(names)), 2):
        yield part, f"{prefix}cor({names[i]}, {names[j]})", covariance[:, i, j] / (sd[i] * sd[j])


def _notes(draws: Draws, count: int, num_draws: int) -> Iterator[str]:
    if draws.quality is None or draws.shares is None:
        yield f"From {num_draws} unchecked draws of the variational posterior."
        return
    if len(draws.shares) < count:
        yield f"The fit uses {len(draws.shares)} of its {count} experts."
    yield (
        f"From {num_draws} {draws.quality.method} draws of the exact posterior, with an effective "
        f"size of at least {draws.quality.effective_size:.0f}."
    )
