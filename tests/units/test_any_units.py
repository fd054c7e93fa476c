"""With default priors, a change of units changes a fit only by that change."""

import functools
import os

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vbdr
from tests.support import slow_except
from tests.zoo import ZOO, example

EXAMPLES = int(os.environ.get("VBDR_TEST_EXAMPLES", "5"))
ROWS = 120
FACTORS = st.floats(-6, 6).map(lambda power: 10.0**power)


def shifts(largest):
    """In spreads of the column."""
    sizes = st.floats(0, largest).map(lambda power: 10.0**power - 1)
    return st.builds(lambda size, sign: size * sign, sizes, st.sampled_from([-1, 1]))


def several(values):
    return st.lists(values, min_size=3, max_size=3).map(np.array)


def fitted(model, data):
    return vbdr.fit(model, data, jax.random.key(0), restarts=1, warn=False)


@functools.cache
def reference(name):
    return fitted(*example(name))


def log_density(model, posterior, x, y, extras):
    return np.asarray(vbdr.predict(model, posterior, x, **extras).log_prob(y), float)


def coefficient_draws(model, posterior):
    draws = vbdr.sample_posterior(model, posterior, jax.random.key(1), 2000, mean_field=True)
    return np.asarray(draws["coefficients"], float)


@pytest.mark.parametrize("name", slow_except(list(ZOO), "tilted"))
@settings(max_examples=EXAMPLES)
# A float32 answer holds a y that is 300 spreads from zero to five digits. x comes in float64.
@given(several(FACTORS), several(shifts(7)), several(FACTORS), several(shifts(2.5)))
def test_a_fit_follows_the_units_of_every_column(name, x_factor, x_shift, y_factor, y_shift):
    (model, data), before = example(name), reference(name)
    y, x = np.asarray(data.y, float), None if data.x is None else np.asarray(data.x, float)
    y_factor, y_shift = (a[: y.shape[1]] if y.ndim > 1 else a[0] for a in (y_factor, y_shift))
    if name in ("poisson", "binomial", "glmm", "logistic"):
        y_factor, y_shift = 1.0, 0.0
    elif name in ("eigen", "latent"):  # their noise is round
        y_factor = np.full(3, y_factor[0])
    y_shift = y_shift * (name != "scale")
    x_factor[0], x_shift[0] = x_factor[0] if name != "gp" else 1, 0
    new_x, new_y = None if x is None else (x + x_shift) * x_factor, (y + y_shift) * y_factor

    after = fitted(model, vbdr.Data(new_x, new_y, **data.extras))
    jacobian = np.log(y_factor).sum()
    assert float(after.elbo) + ROWS * jacobian == pytest.approx(float(before.elbo), abs=0.03)
    np.testing.assert_allclose(
        log_density(model, after.posterior, new_x, new_y, data.extras) + jacobian,
        log_density(model, before.posterior, x, y, data.extras),
        atol=0.03,
    )
    if x is not None and name != "gp":
        old, new = (coefficient_draws(model, fit.posterior) for fit in (before, after))
        if y.ndim > 1:
            old, new = old.swapaxes(-1, -2), (new / y_factor).swapaxes(-1, -2)
        slopes = (new * x_factor / (y_factor if y.ndim == 1 else 1))[..., 1:]
        ends = lambda draws: np.quantile(draws, [0.05, 0.5, 0.95], 0)
        assert (np.abs(ends(slopes) - ends(old[..., 1:])) <= 0.05 * old[..., 1:].std(0)).all()


@pytest.mark.parametrize("constant", [10**2.5, 0.3, 41.0])
def test_a_constant_other_than_one_centres_a_far_column_exactly(constant):
    model, data = example("tilted")
    x = (np.asarray(data.x, float) + np.array([0, 0, 1e7])) * np.array([constant, 1, 1])
    elbo = fitted(model, vbdr.Data(x, np.asarray(data.y, float))).elbo
    assert float(elbo) == pytest.approx(float(reference("tilted").elbo), abs=0.003)


@pytest.mark.slow
def test_a_fit_goes_on_from_a_learned_prior_to_a_given_one_and_back():
    (model, data), learned = example("tilted"), reference("tilted")
    firm = model.replace(experts=model.experts.replace(prior_precision=2.0))
    there = vbdr.fit(firm, data, posterior=learned.posterior)
    assert float(there.elbo) == pytest.approx(float(fitted(firm, data).elbo), abs=0.01)
    np.testing.assert_allclose(there.posterior.experts.prior.precision, 2 * np.eye(3), atol=1e-4)
    back = vbdr.fit(model, data, posterior=there.posterior)
    assert float(back.elbo) == pytest.approx(float(learned.elbo), abs=0.01)


def test_reported_fields_are_in_the_units_of_the_data(key):
    model, data = example("tilted")
    matrix = np.array([[1, 0, 0], [2000, 10, 0], [-3, 0, 1e-3]])  # new x = matrix @ old x
    # At the default tolerance, rounding decides on which of two nearby steps a fit ends.
    to_the_end = lambda data: vbdr.fit(model, data, key, restarts=1, tol=0, warn=False).posterior
    old, new = map(to_the_end, (data, vbdr.Data(data.x @ matrix.T, 50 * np.float64(data.y) + 700)))
    close = lambda a, b: np.testing.assert_allclose(a, b, atol=5e-3 * np.abs(b).max())
    close(np.float64(new.gate.mean) @ matrix, old.gate.mean)
    close(np.float64(new.experts.mean) @ matrix, 50 * np.float64(old.experts.mean) + [700, 0, 0])
    close(new.experts.rate, 2500 * old.experts.rate)
    close(new.experts.prior.rate, 2500 * old.experts.prior.rate)
    inverse = np.linalg.inv(matrix)
    relative = functools.partial(np.testing.assert_allclose, rtol=0.02)
    relative(new.experts.precision, matrix @ np.float64(old.experts.precision) @ matrix.T)
    relative(new.gate.covariance, inverse.T @ np.float64(old.gate.covariance) @ inverse)
    changed = new.experts.replace(mean=2 * new.experts.mean, rate=old.experts.rate)
    np.testing.assert_allclose(changed.mean, 2 * new.experts.mean, rtol=1e-4)
    relative(changed.rate, old.experts.rate)
    with pytest.raises(TypeError, match="standard"):
        new.experts.replace(precision=old.experts.precision)


def test_the_order_of_the_rows_does_not_change_the_coordinates():
    generator = np.random.default_rng(0)
    x = np.c_[np.ones(3000), generator.uniform(1990, 2020, (3000, 2))]
    y = x[:, 1] + generator.normal(size=3000)
    first, second = (
        fitted(ZOO["linear"], vbdr.Data(x[order], y[order])).posterior.units
        for order in (np.arange(3000), np.argsort(y))
    )
    np.testing.assert_allclose(first.x.matrix, second.x.matrix, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(first.y.scale, y.std(), rtol=1e-4)
    np.testing.assert_allclose(second.y.centre, y.mean(), rtol=1e-6)


def unix_times(rows=120):
    """Ten minutes, in which float32 has five values."""
    generator = np.random.default_rng(0)
    seconds, other = generator.uniform(0, 600, rows), generator.normal(size=rows)
    y = 3 + 0.01 * seconds + other + 0.1 * generator.normal(size=rows)
    return np.c_[np.ones(rows), seconds, other], np.array([0, 1.7e9, 0]), y


@pytest.mark.parametrize(
    "route", slow_except(["fit", "jit", "stream", "disk", "many"], "fit", "stream", "disk")
)
def test_unix_times_keep_their_digits(route, key, tmp_path):
    (x, epoch, y), model = unix_times(), ZOO["linear"]
    data = vbdr.Data(x + epoch, y)
    if route == "stream":
        data = [vbdr.Data(x[part] + epoch, y[part]) for part in np.split(np.arange(120), 3)]
    elif route == "disk":
        np.save(tmp_path / "x.npy", x + epoch)
        data = vbdr.Data(np.load(tmp_path / "x.npy", mmap_mode="r"), y)
    many = lambda model, data, key: vbdr.fit_many(model, [data, vbdr.Data(x, y)], key)[0]
    posterior = {"jit": jax.jit(vbdr.fit), "many": many}.get(route, vbdr.fit)(
        model, data, key
    ).posterior
    exact = np.linalg.lstsq(x, y)[0]
    np.testing.assert_allclose(posterior.mean[1:], exact[1:], rtol=1e-3)
    np.testing.assert_allclose(
        vbdr.predict(model, posterior, x + epoch).mean(), x @ exact, atol=2e-3
    )


@pytest.mark.slow
def test_a_censored_y_keeps_its_digits(key):
    x, _, y = unix_times()
    model, upper = vbdr.MixtureOfExperts(1), np.where(y > 7, np.inf, y)
    slopes = [
        fitted(
            model, vbdr.Data(x, np.minimum(y, 7) + epoch, y_upper=upper + epoch)
        ).posterior.experts.mean[0, 1:]
        for epoch in (0, 1.7e9)
    ]
    np.testing.assert_allclose(slopes[1], slopes[0], rtol=1e-3)
    np.testing.assert_allclose(slopes[0], [0.01, 1], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_except(["vector", "mixed", "poisson", "spread"], "vector"))
def test_other_experts_go_on_under_a_given_prior(name):
    (model, data), learned = example(name), reference(name)
    firm = model.replace(experts=model.experts.replace(prior_precision=2.0))
    there = vbdr.fit(firm, data, posterior=learned.posterior)
    assert float(there.elbo) == pytest.approx(float(fitted(firm, data).elbo), abs=0.05)
