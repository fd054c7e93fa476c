import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import vbdr
from tests.support import approx

DIGITS, LABELS = load_digits(return_X_y=True)


@pytest.mark.parametrize("m_step", ["eigen", "latent"])
def test_one_component_gives_the_score_of_pca(m_step, key):
    model, peer = vbdr.PPCAMixture(1, 5, m_step), PCA(5).fit(DIGITS)
    posterior = vbdr.fit(model, vbdr.Data(y=DIGITS), key, restarts=1).posterior
    dist = vbdr.predict(model, posterior)
    assert dist.log_prob(DIGITS).mean() == approx(peer.score(DIGITS), abs=2e-3)
    np.testing.assert_allclose(dist.covariance(), peer.get_covariance(), atol=0.3)
    shrunk = peer.transform(DIGITS) * (1 - peer.noise_variance_ / peer.explained_variance_)
    np.testing.assert_allclose(
        model.reconstruct(posterior, DIGITS), peer.inverse_transform(shrunk), atol=0.1
    )
    factors = np.asarray(model.transform(posterior, DIGITS)[:, 0])
    rebuilt = factors @ np.asarray(posterior.loadings[0]).T + np.asarray(posterior.means)
    np.testing.assert_allclose(rebuilt, model.reconstruct(posterior, DIGITS), atol=1e-3)


@pytest.mark.slow
def test_four_variants_reach_the_same_likelihood_on_digits(key):
    kept = np.isin(LABELS, (0, 4, 7))
    data, scores = vbdr.Data(y=DIGITS[kept]), []
    for m_step in ("eigen", "latent"):
        model = vbdr.PPCAMixture(3, 2, m_step)
        for options in ({}, {"batch_size": 256, "max_steps": 800}):
            result = vbdr.fit(model, data, key, restarts=2, **options)
            scores.append(result.elbo / kept.sum())
    assert np.ptp(scores) < 0.05
    clusters = np.asarray(vbdr.responsibilities(model, data, result.posterior).argmax(1))
    assert sum(np.bincount(LABELS[kept][clusters == k]).max() for k in range(3)) > 0.97 * kept.sum()
