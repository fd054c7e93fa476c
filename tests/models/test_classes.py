"""One class for each group."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import vbdr
from tests.support import approx
from tests.zoo import ZOO, arrange
from vbdr.extend import Block

KEY, GROUPS = jax.random.key(0), 40
MODEL = vbdr.MixtureOfExperts(2, num_groups=GROUPS + 2)  # two groups have no rows


def subjects(seed=0, rows=320):
    """The arguments of `Data`, and each group's class. One row says little about it."""
    generator = np.random.default_rng(seed)
    groups, age = generator.permutation(np.arange(rows) % GROUPS), generator.normal(size=GROUPS)
    kind, x = generator.random(GROUPS) < special.expit(age), generator.normal(size=(rows, 3))
    x[:, 0] = 1
    y = np.where(kind[groups], 1 + x[:, 1], -0.3 * x[:, 1]) + generator.normal(size=rows)
    return {"x": x, "y": y, "gate_x": np.c_[x[:, 0], age[groups]], "groups": groups}, kind


ROWS, KIND = subjects()
DATA = vbdr.Data(**ROWS)


@pytest.fixture(scope="module")
def result():
    return vbdr.fit(MODEL, DATA, KEY)


def agreement(posterior):
    same = np.mean(np.asarray(posterior.classes)[:GROUPS].argmax(1) == KIND)
    return max(same, 1 - same)


def test_a_group_has_one_class_and_is_predicted_from_it(result):
    q, shares = result.posterior, vbdr.responsibilities(MODEL, DATA, result.posterior)
    assert agreement(q) > 0.9
    np.testing.assert_allclose(shares, q.classes[ROWS["groups"]], atol=2e-3)
    x, g = ROWS["x"][[0] * 3], ROWS["gate_x"][[0] * 3]
    weights = vbdr.predict(MODEL, q, x, g, groups=[ROWS["groups"][0], GROUPS, -1]).weights
    np.testing.assert_allclose(weights[0], shares[0], atol=2e-3)
    np.testing.assert_allclose(weights[1:], vbdr.predict(MODEL, q, x, g).weights[1:], atol=1e-6)
    assert weights[1].min() > 0.05


def test_later_subjects_are_classified_by_their_own_rows(result):
    own = ROWS["groups"] == 3
    later = vbdr.Data(**{n: a[own] for n, a in ROWS.items()} | {"groups": np.full(8, GROUPS)})
    found = vbdr.responsibilities(MODEL, later, result.posterior)
    np.testing.assert_allclose(found, result.posterior.classes[np.full(8, 3)], atol=2e-3)


@pytest.mark.slow
def test_the_elbo_sums_over_every_labelling_of_the_groups(float64):
    """With rows that are groups of their own, and with weights."""
    rows = {name: array[:12] for name, array in ROWS.items() if name != "gate_x"}
    groups, weights = np.array([0, 1, 2, -1] * 3), np.arange(12) % 3 + 0.5
    weights[groups < 0] = 1
    data = vbdr.Data(**rows | {"groups": groups}, weights=weights)
    model = vbdr.MixtureOfExperts(2, vbdr.DirichletGate(), num_groups=3)
    q = vbdr.init(model, data, KEY).posterior
    each = np.asarray(
        model.experts.log_likelihood(model.experts.prepare(q.experts), Block.of(data))
    )
    logits = special.digamma(q.gate.concentration) - special.digamma(q.gate.concentration.sum())
    units = np.where(groups < 0, 3 + np.arange(12) // 4, groups)
    scores = [
        logits[z].sum() + weights @ each[z[units], np.arange(12)]
        for z in map(np.array, itertools.product(range(2), repeat=6))
    ]
    divergence = model.gate.divergence(q.gate) + model.experts.divergence(q.experts)
    assert vbdr.elbo(model, data, q) == approx(special.logsumexp(scores) - divergence, rel=1e-9)


@pytest.mark.slow
def test_the_gate_counts_each_group_once():
    """Where the classes are plain to see, it is the gate of a fit to one row for each group."""
    data = DATA.replace(y=ROWS["y"] + 50 * KIND[ROWS["groups"]])
    first = np.unique(ROWS["groups"], return_index=True)[1]
    labels = vbdr.Data(y=data.y[first], gate_x=data.gate_x[first])
    ours, expected = (
        vbdr.fit(*pair, KEY, tol=0, max_steps=80).posterior.gate
        for pair in ((MODEL, data), (vbdr.MixtureOfExperts(2), labels))
    )
    np.testing.assert_allclose(np.abs(ours.mean), np.abs(expected.mean), atol=5e-3)
    np.testing.assert_allclose(ours.covariance[0], expected.covariance[0], atol=2e-3)


@pytest.mark.slow
@pytest.mark.device
def test_order_blocks_and_streams_change_nothing(result):
    order = np.argsort(ROWS["groups"])
    part = lambda rows: vbdr.Data(**{name: array[rows] for name, array in ROWS.items()})
    assert vbdr.elbo(MODEL, part(order), result.posterior, block_size=64) == approx(
        result.elbo, rel=1e-5
    )
    streamed = vbdr.fit(MODEL, [part(slice(100)), part(slice(100, None))], KEY)
    assert streamed.elbo == approx(result.elbo, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["selection", "student", "spread", "poisson", "binomial", "vector"]
)
def test_every_kind_of_expert_finds_the_classes(name):
    x, y = ROWS["x"], ROWS["y"] + 2 * KIND[ROWS["groups"]]
    data = arrange(name, x, y).replace(groups=ROWS["groups"], gate_x=ROWS["gate_x"])
    model = ZOO[name].replace(num_experts=2, num_groups=GROUPS)
    assert agreement(vbdr.fit(model, data, KEY).posterior) == 1


@pytest.mark.slow
def test_spare_classes_empty():
    classes = vbdr.fit(MODEL.replace(num_experts=5), DATA, KEY).posterior.classes
    assert (classes.sum(0) > 0.5).sum() == 2


@pytest.mark.slow
def test_the_gradient_through_a_fit_equals_differences(result, float64):
    @jax.jit
    @jax.value_and_grad
    def score(t):
        data = vbdr.Data(**ROWS, weights=jnp.exp(t * ROWS["x"][:, 2]))
        q = vbdr.fit(MODEL, data, posterior=result.posterior, tol=0, max_steps=200).posterior
        return (
            vbdr.predict(MODEL, q, data.x, data.gate_x, **data.extras).log_prob(data.y + 1).mean()
        )

    assert score(0.0)[1] == approx((score(1e-4)[0] - score(-1e-4)[0]) / 2e-4, rel=1e-3)


def test_a_gate_column_that_varies_within_a_group_is_refused(result):
    with pytest.raises(ValueError, match=r"Column 1 of x varies within 40 groups.*gate_x="):
        vbdr.fit(MODEL, DATA.replace(gate_x=None), KEY)
    g = ROWS["gate_x"].copy()
    g[7, 1] += 5
    with pytest.raises(
        ValueError, match=f"of gate_x varies within 1 groups, such as group {ROWS['groups'][7]},"
    ):
        vbdr.fit(MODEL, DATA.replace(gate_x=g), KEY)
    halves = [vbdr.Data(**ROWS), vbdr.Data(**ROWS | {"gate_x": ROWS["gate_x"] * [1, 2]})]
    with pytest.raises(ValueError, match="of gate_x varies within"):
        vbdr.fit(MODEL, halves, KEY)
    assert np.isnan(jax.jit(vbdr.elbo)(MODEL, DATA.replace(gate_x=g), result.posterior))
    unused = DATA.replace(gate_x=g, weights=np.arange(320) != 7)
    assert np.isfinite(vbdr.elbo(MODEL, unused, result.posterior))


def test_other_mistakes(result):
    mixed = MODEL.replace(experts=vbdr.MixedEffectsExperts(GROUPS))
    for message, call in {
        "give each row's group": lambda: vbdr.fit(MODEL, DATA.replace(groups=None), KEY),
        "from 0 to 41": lambda: vbdr.fit(MODEL, DATA.replace(groups=ROWS["groups"] + 9), KEY),
        "no minibatches": lambda: vbdr.fit(MODEL, DATA, KEY, batch_size=32),
        "one num_groups": lambda: vbdr.fit(mixed, DATA, KEY),
        "another model's": lambda: vbdr.predict(
            vbdr.MixtureOfExperts(2), result.posterior, DATA.x, DATA.gate_x
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
