"""Splits put a component back to work, and merges free the ones that only overfit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import vbdr
from benchmarks.core.hard_mixtures_more import Problem
from tests.support import approx, assert_never_falls, slow_except

ROWS = 600


class Unsplit(vbdr.MixtureOfExperts):
    def can_split(self):
        return False


class Unmerged(vbdr.DirichletGate):
    def can_merge(self):
        return False


def three_regimes(kind):
    """A model, its rows and their labels. The first two regimes lie nearer to each other."""
    generator, labels = np.random.default_rng(0), np.arange(ROWS) % 3
    t, noise = generator.normal(size=(2, ROWS))
    x, level = np.c_[np.ones(ROWS), t], np.array([0, 0, 30])[labels]
    y = {
        "crossing": level + np.array([1, -1, 0])[labels] * t + 0.2 * noise,
        "nested": level + t + np.array([0.1, 1, 0.3])[labels] * noise,
        "counts": generator.poisson(np.array([10, 60, 900])[labels] * np.exp(0.2 * t)),
    }.get(kind, level + 2 * labels + t + 0.2 * noise)
    gate = {"softmax": vbdr.SoftmaxGate(), "own gate": Unmerged()}.get(kind, vbdr.DirichletGate())
    experts = vbdr.PoissonExperts() if kind == "counts" else vbdr.NormalGammaExperts()
    return vbdr.MixtureOfExperts(3, gate, experts), vbdr.Data(x, y), labels


def from_labels(model, data, labels):
    return vbdr.fit(model, data, responsibilities=jnp.eye(model.count_components())[labels])


KINDS = ["parallel", "crossing", "nested", "softmax", "own gate", "counts"]


@pytest.mark.parametrize("kind", slow_except(KINDS))
def test_an_expert_that_holds_two_regimes_is_split(kind):
    model, data, labels = three_regimes(kind)
    best, result = from_labels(model, data, labels), from_labels(model, data, labels // 2)
    assert result.converged
    assert result.elbo == approx(best.elbo, abs=0.5)
    assert_never_falls(np.asarray(result.history), ROWS)


def test_without_splits_the_same_start_stays_poor():
    model, data, labels = three_regimes("parallel")
    stuck = from_labels(Unsplit(**vars(model)), data, labels // 2)
    assert stuck.elbo < from_labels(model, data, labels).elbo - 100


@pytest.mark.slow
@pytest.mark.device
def test_a_split_is_made_under_jit():
    model, data, labels = three_regimes("parallel")
    traced = jax.jit(from_labels)(model, data, labels // 2)
    assert traced.elbo == approx(from_labels(model, data, labels).elbo, abs=0.5)


class Lumping(vbdr.MixtureOfExperts):
    """Its search leaves an expert empty, and another with two regimes."""

    def search(self, sample, key, restart):
        search = super().search(sample, key, jnp.ones_like(restart))
        lumped = jax.nn.one_hot((sample.y > 15).astype(int), 3, axis=0)
        return search.replace(starts=jnp.broadcast_to(lumped, search.starts.shape))


@pytest.mark.slow
def test_fit_many_splits_as_fit_does(key):
    model, data, labels = three_regimes("parallel")
    lumping, lengths = Lumping(**vars(model)), (90, 105, 120)
    tables = [vbdr.Data(data.x[:n], data.y[:n]) for n in lengths]
    for result, table in zip(vbdr.fit_many(lumping, tables, key, restarts=2), tables, strict=True):
        best = from_labels(model, table, labels[: table.num_rows])
        np.testing.assert_allclose(result.restarts.elbo, best.elbo, atol=0.5)


class Scrambling(vbdr.MixtureOfExperts):
    def propose_split(self, posterior, sample):
        return jnp.full((3, len(sample.weights)), 1 / 3), jnp.asarray(True)


def test_a_split_that_lowers_the_elbo_is_undone():
    model, data, labels = three_regimes("parallel")
    result, best = (from_labels(m, data, labels) for m in (Scrambling(**vars(model)), model))
    assert result.converged
    assert result.num_steps > best.num_steps
    assert result.elbo == approx(best.elbo, abs=0.01)
    assert result.elbo == approx(vbdr.elbo(model, data, result.posterior), abs=0.01)


def clusters(count, width, rows):
    """The largest has eight times the rows of the smallest, and each has a shape of its own."""
    generator, shares = np.random.default_rng(1), np.geomspace(8, 1, count)
    labels = generator.choice(count, rows, p=shares / shares.sum())
    shapes = generator.normal(size=(count, width, width)) / width**0.5 + 0.7 * np.eye(width)
    noise = np.einsum("nij,nj->ni", shapes[labels], generator.normal(size=(rows, width)))
    return vbdr.Data(y=2 * generator.normal(size=(count, width))[labels] + noise), labels


def found_labels(model, data, result):
    return np.argmax(vbdr.responsibilities(model, data, result.posterior), 1)


@pytest.mark.slow
def test_clusters_of_unequal_sizes_and_shapes_are_all_found(key):
    (data, labels), model = clusters(16, 8, 6000), vbdr.GaussianMixture(16)
    best = from_labels(model, data, labels).elbo
    assert vbdr.fit(model, data, key).elbo == approx(best, abs=10)
    assert from_labels(model, data, np.where(labels > 9, labels // 2 * 2, labels)).elbo == approx(
        best, abs=10
    )


@pytest.mark.slow
def test_a_component_that_adds_little_gives_way_to_a_split():
    """None is empty: one holds a slight regime, which is worth less than two clear ones."""
    generator, labels = np.random.default_rng(0), np.repeat([0, 1, 2, 3], [300, 300, 300, 12])
    centres = np.array([[0, 0], [0, 12], [40, 0], [46, 0]])
    data = vbdr.Data(y=centres[labels] + generator.normal(size=(912, 2)))
    result = from_labels(model := vbdr.GaussianMixture(3), data, np.array([0, 0, 1, 2])[labels])
    assert adjusted_rand_score(labels.clip(0, 2), found_labels(model, data, result)) == 1


@pytest.mark.slow
def test_spare_components_do_not_live_on_by_overfitting_a_few_wide_rows(key):
    (data, labels), model = clusters(2, 40, 4000), vbdr.GaussianMixture(4)
    assert adjusted_rand_score(labels, found_labels(model, data, vbdr.fit(model, data, key))) == 1


HARD = {
    "two thin clusters cross": (Problem("clusters", 4, 2, 0), 3),
    "a few wide rows keep a component": (Problem("clusters", 4, 64, 3), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", slow_except(list(HARD), "two thin clusters cross"))
def test_a_split_is_found_although_no_component_is_empty(case):
    problem, seed = HARD[case]
    (data, labels), model = problem.simulate(seed), problem.model(4)
    result = vbdr.fit(model, data, jax.random.key(seed))
    assert result.elbo == approx(from_labels(model, data, labels).elbo, abs=10)
