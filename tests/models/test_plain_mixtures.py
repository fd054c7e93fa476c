import itertools

import numpy as np
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture

import vbdr
from tests.support import rdatasets, run


def faithful():
    y = rdatasets.data("datasets", "faithful")[["eruptions", "waiting"]].to_numpy(float)
    return (y - y.mean(0)) / y.std(0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_steps_equal_scikit_learn_from_the_same_start(float64, key):
    y, experts = faithful(), vbdr.NormalWishartExperts([0.1, -0.1], 0.7, 3.0, [0.5, 0.8])
    model, data = vbdr.GaussianMixture(3, vbdr.DirichletGate(0.4), experts), vbdr.Data(y=y)
    state = vbdr.init(model, data, key)
    start = np.asarray(vbdr.responsibilities(model, data, state.posterior))

    class SameStart(BayesianGaussianMixture):
        def _initialize_parameters(self, X, *arguments, **options):
            self._initialize(X, start)

    peer = SameStart(
        n_components=3,
        weight_concentration_prior_type="dirichlet_distribution",
        weight_concentration_prior=0.4,
        mean_prior=[0.1, -0.1],
        mean_precision_prior=0.7,
        degrees_of_freedom_prior=3.0,
        covariance_prior=np.diag([0.5, 0.8]),
        reg_covar=0,
        max_iter=9,
        tol=0,
    ).fit(y)
    q = run(model, data, state, 10, accelerate=False)[0].posterior
    np.testing.assert_allclose(q.gate.mean, peer.weights_, rtol=1e-8)
    np.testing.assert_allclose(q.experts.mean[:, 0], peer.means_, rtol=1e-8)
    np.testing.assert_allclose(q.experts.covariance, peer.covariances_, rtol=1e-8)


@pytest.mark.slow
def test_old_faithful_keeps_two_of_six(key):
    result = vbdr.fit(vbdr.GaussianMixture(6), vbdr.Data(y=faithful()), key)
    assert (result.posterior.gate.mean > 0.01).sum() == 2


@pytest.mark.slow
def test_scale_mixture_recovers_known_scales(key):
    generator = np.random.default_rng(0)
    y = generator.normal(size=8000) * generator.choice([0.2, 3.0], 8000, p=[0.7, 0.3])
    q = vbdr.fit(vbdr.ScaleMixture(2), vbdr.Data(y=y), key, restarts=1).posterior
    order = np.argsort(q.experts.scale)
    np.testing.assert_allclose(q.experts.scale[order], [0.2, 3.0], rtol=0.05)
    np.testing.assert_allclose(q.gate.mean[order], [0.7, 0.3], atol=0.02)


@pytest.mark.slow
def test_scale_mixture_elbo_is_just_below_the_enumerated_evidence(float64, key):
    y, terms = np.array([0.05, -0.1, 0.02, 4.0, -6.0, 0.08]), []
    for labels in map(np.array, itertools.product([0, 1], repeat=6)):
        term = special.betaln(1 + labels.sum(), 7 - labels.sum())
        for part in (y[labels == 0], y[labels == 1]):
            term += (
                stats.multivariate_t(shape=np.eye(len(part)) / 15, df=3).logpdf(part)
                if len(part)
                else 0
            )
        terms.append(term)
    model = vbdr.ScaleMixture(2, vbdr.DirichletGate(1.0), vbdr.ZeroMeanExperts(1.5, 0.1))
    # One of two labellings can reach half the evidence at best.
    gap = (
        special.logsumexp(terms) - np.log(2) - vbdr.fit(model, vbdr.Data(y=y), key, restarts=1).elbo
    )
    assert 0 < gap < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_each_of_many_clusters_gets_a_component(seed, key):
    generator = np.random.default_rng(seed)
    label = generator.integers(16, size=3000)
    y = generator.normal(0, 4, (16, 8))[label] + generator.normal(size=(3000, 8))
    model, data = vbdr.GaussianMixture(16), vbdr.Data(y=y)
    shares = vbdr.responsibilities(model, data, vbdr.fit(model, data, key).posterior)
    assert adjusted_rand_score(label, np.argmax(shares, 1)) > 0.98


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit stalled")  # float32 barely resolves such thin clusters
@pytest.mark.parametrize("name", ["gaussian", "ppca", "experts"])
def test_long_thin_clusters_are_found_at_any_angle(name, key):
    generator = np.random.default_rng(0)
    label, along = generator.integers(3, size=900), generator.normal(size=900)
    points = np.c_[30 * along, 2 * label + 0.2 * generator.normal(size=900)]
    for angle in (0.3, np.pi / 4, 2):
        turned = points @ np.array(
            [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]
        )
        model, data = {
            "gaussian": (vbdr.GaussianMixture(3), vbdr.Data(y=turned)),
            "ppca": (vbdr.PPCAMixture(3, 1), vbdr.Data(y=turned)),
            "experts": (
                vbdr.MixtureOfExperts(3),
                vbdr.Data(vbdr.datasets.add_intercept(turned[:, :1] / 30), turned[:, 1] / 30),
            ),
        }[name]
        shares = vbdr.responsibilities(model, data, vbdr.fit(model, data, key).posterior)
        assert adjusted_rand_score(label, np.argmax(shares, 1)) > 0.95


@pytest.mark.slow
def test_the_prior_does_not_blur_clusters_that_lie_far_apart(key):
    generator, label = np.random.default_rng(0), np.arange(1500) % 3
    y = np.array([[0, 0], [100, 0], [0, 100]])[label] + generator.normal(size=(1500, 2))
    result = vbdr.fit(vbdr.GaussianMixture(3), vbdr.Data(y=y), key)
    assert result.converged
    np.testing.assert_allclose(result.posterior.experts.covariance, [np.eye(2)] * 3, atol=0.4)
