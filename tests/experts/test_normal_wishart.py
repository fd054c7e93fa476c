import numpy as np
import pytest
from scipy import special, stats

import vbdr
from tests.support import approx, assert_matches_monte_carlo, run, two_lines

X, Y = two_lines()


@pytest.mark.slow
def test_one_column_gives_the_normal_gamma_result(dtype, key):
    pairs = [
        (vbdr.NormalGammaExperts(0.2, 0.5, 2.5, 0.7), vbdr.Data(X, Y)),
        (vbdr.NormalWishartExperts(0.2, 0.5, 5.0, 1.4), vbdr.Data(X, Y[:, None])),
    ]
    found = []
    for experts, data in pairs:
        model = vbdr.MixtureOfExperts(2, experts=experts)
        state, history = run(model, data, vbdr.init(model, data, key), 5, accelerate=False)
        found.append(np.r_[history, vbdr.predict(model, state.posterior, X).log_prob(data.y)])
    np.testing.assert_allclose(*found, rtol=2e-4 if dtype is np.float32 else 1e-10)


def test_one_expert_gives_the_exact_evidence_and_predictive(float64, key):
    y, scatter, df = np.c_[Y, 0.5 * Y + X[:, 1] ** 2], np.array([[1.0, 0.3], [0.3, 2.0]]), 4.5

    def evidence(x, y):
        """The matrix-variate t density."""
        n, rows = len(y), np.eye(len(y)) + x @ x.T / 0.5
        log_det = lambda matrix: np.linalg.slogdet(matrix)[1]
        return (
            special.multigammaln((df + n) / 2, 2) - special.multigammaln(df / 2, 2)
            - n * np.log(np.pi) - log_det(rows) + df / 2 * log_det(scatter)
            - (df + n) / 2 * log_det(scatter + y.T @ np.linalg.solve(rows, y))
        )  # fmt: skip

    model = vbdr.MixtureOfExperts(1, experts=vbdr.NormalWishartExperts(0.0, 0.5, df, scatter))
    data = vbdr.Data(X[1:], y[1:])
    state = run(model, data, vbdr.init(model, data, key), 2, accelerate=False)[0]
    assert state.elbo == approx(evidence(X[1:], y[1:]), rel=1e-11)
    predictive = vbdr.predict(model, state.posterior, X[:1]).log_prob(y[:1])[0]
    assert predictive == approx(evidence(X, y) - evidence(X[1:], y[1:]), rel=1e-8)

    draws, q = (
        vbdr.sample_posterior(model, state.posterior, key, 20_000, mean_field=True),
        state.posterior.experts,
    )
    expected = stats.invwishart(float(q.df[0]), np.asarray(q.scatter[0])).mean()
    assert_matches_monte_carlo(expected, np.asarray(draws["noise_covariance"][:, 0]))
    spread = np.kron(np.linalg.inv(q.precision[0]), expected)
    np.testing.assert_allclose(
        np.cov(draws["coefficients"].reshape(-1, 6).T), spread, atol=0.04 * spread.max()
    )


@pytest.mark.slow
def test_joint_density_marginals_and_covariance_agree(key):
    y = np.c_[Y, 0.5 * Y + 0.4 * np.random.default_rng(1).normal(size=120)]
    model = vbdr.MixtureOfExperts(2, experts=vbdr.NormalWishartExperts())
    dist = vbdr.predict(model, vbdr.fit(model, vbdr.Data(X, y), key, restarts=1).posterior, X)[0]
    axis = np.linspace(-7, 7, 281)
    grid = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1)
    mass = np.asarray(dist.prob(grid), float) * 0.05**2
    assert mass.sum() == approx(1, abs=1e-4)
    np.testing.assert_allclose(mass.sum(0) / 0.05, dist.marginal(1).prob(axis), atol=1e-4)
    covariance = np.cov(grid.reshape(-1, 2).T, aweights=mass.ravel(), ddof=0)
    np.testing.assert_allclose(dist.covariance(), covariance, rtol=1e-3)
    np.testing.assert_allclose(np.cov(dist.sample(key, 40_000).T), covariance, rtol=0.03)
