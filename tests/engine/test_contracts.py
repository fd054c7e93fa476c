"""What JAX, Optax and joblib expect of a library, on one device."""

import functools
import os

import jax
import joblib
import numpy as np
import optax
import pytest

import vbdr
from tests.support import approx, output_of, start_python, two_lines
from vbdr._base import platform

MODEL = vbdr.MixtureOfExperts(2)
X, Y = (array.astype(np.float32) for array in two_lines())


def fit(data=None, model=MODEL, key=None, **options):
    key = jax.random.key(0) if key is None else key
    options = {"restarts": 1, "max_steps": 8, "tol": 0} | options
    return vbdr.fit(model, data or vbdr.Data(X, Y), key, **options)


@pytest.mark.quick
def test_nothing_changes_with_the_callers_array():
    arrays = [np.ones(length, kind) for length in range(100, 200) for kind in ("f4", "f8")]
    held = jax.block_until_ready(
        [(vbdr.Data(y=a).y, vbdr.SoftmaxGate(prior_scale=a).prior_scale) for a in arrays]
    )
    for array in arrays:
        array[:] = 2
    assert all((np.asarray(leaf) == 1).all() for leaf in jax.tree.leaves(held))


@pytest.mark.slow
def test_a_stream_may_reuse_its_buffer():
    class Reader:
        def __iter__(self):
            x, y = X[:40].copy(), Y[:40].copy()
            for first in (0, 40, 80):
                x[:], y[:] = X[first : first + 40], Y[first : first + 40]
                yield vbdr.Data(x, y)

    assert fit(Reader()).elbo == approx(fit().elbo, abs=0.01)


@pytest.mark.device
def test_a_checkpoint_refuses_whatever_would_change_the_result_by_name(tmp_path):
    run = functools.partial(fit, checkpoint=tmp_path / "fit")
    assert run().elbo == run(progress=False, checkpoint_interval=5).elbo
    for name, change in {
        "tol": {"tol": 1e-9},
        "accelerate": {"accelerate": False},
        "max_steps": {"max_steps": 9},
        "key": {"key": jax.random.key(1)},
        "data": {"data": vbdr.Data(X, np.r_[Y[:-1], Y[-1] + 1e-3])},
        "model": {"model": vbdr.MixtureOfExperts(2, vbdr.SoftmaxGate("jensen"))},
    }.items():
        with pytest.raises(ValueError, match=f"with another {name}\\."):
            run(**change)


@pytest.mark.slow
def test_a_checkpoint_tells_schedules_and_optimisers_apart(tmp_path):
    noisy = lambda rate: fit(
        batch_size=32, schedule=optax.constant_schedule(rate), checkpoint=tmp_path / "a"
    )
    climb = lambda rate: fit(
        model=vbdr.SparseGP(3, optimizer=optax.adam(rate)), checkpoint=tmp_path / "b"
    )
    for name, run in {"schedule": noisy, "model": climb}.items():
        assert run(0.1).elbo == run(0.1).elbo
        with pytest.raises(ValueError, match=f"another {name}"):
            run(0.2)


@pytest.mark.slow
def test_keys_of_another_kind():
    rbg = fit(key=jax.random.key(0, impl="rbg"), batch_size=32)
    with jax.default_prng_impl("rbg"):
        assert fit(key=jax.random.PRNGKey(0), batch_size=32).elbo == approx(rbg.elbo, abs=1e-3)
    assert fit(key=jax.random.key(1, impl="rbg"), batch_size=32).elbo != rbg.elbo


@pytest.mark.slow
@pytest.mark.parametrize(
    ("optimizer", "restarts"),
    [(optax.lbfgs(), 1), (optax.noisy_sgd(1e-3, key=0), 2)],
    ids=["lbfgs", "noisy"],
)
def test_optimisers_with_extra_arguments_or_a_key(optimizer, restarts):
    model = vbdr.SparseGP(3, optimizer=optimizer)
    history = fit(vbdr.Data(X[:, 1:], Y), model, restarts=restarts, max_steps=20).history
    assert history[-1] > history[0] + 0.05


@pytest.mark.slow
def test_memory_maps_work_in_every_verb(tmp_path, key):
    joblib.dump(X, tmp_path / "x")
    data, posterior = vbdr.Data(joblib.load(tmp_path / "x", mmap_mode="r"), Y), fit().posterior
    for verb in (vbdr.elbo, vbdr.responsibilities, vbdr.bound_parameters):
        jax.tree.map(
            np.testing.assert_array_equal,
            verb(MODEL, data, posterior),
            verb(MODEL, vbdr.Data(X, Y), posterior),
        )
    assert vbdr.step(MODEL, data, vbdr.init(MODEL, data, posterior=posterior)).elbo > fit().elbo
    assert fit(data, vbdr.SparseGP(3)).elbo == fit(model=vbdr.SparseGP(3)).elbo
    assert vbdr.predict(MODEL, posterior, data.x).batch_shape == (120,)


class Drifter(vbdr.LinearRegression):
    """Any posterior is a fixed point, so no gradient through a fit exists."""

    def update(self, posterior, statistics, step_size):
        return posterior


@pytest.mark.slow
def test_a_gradient_exports_and_an_unsolved_one_is_nan():
    loss = lambda y, model: fit(vbdr.Data(X, y), model, max_steps=20).posterior.mean.sum()
    both = jax.jit(lambda y: jax.value_and_grad(loss)(y, vbdr.LinearRegression()))
    run, change = jax.export.export(both)(Y).call, np.float32(0.05) * X[:, 1]
    assert run(Y)[1] @ change == approx((run(Y + change)[0] - run(Y - change)[0]) / 2, rel=0.01)
    with pytest.warns(RuntimeWarning, match="gradient through fit is unreliable"):
        assert np.isnan(jax.grad(loss)(Y, Drifter())).all()
    assert np.isnan(jax.jit(jax.grad(loss))(Y, Drifter())).all()


START_METHOD = """
import multiprocessing, numpy as np, vbdr
x = np.random.default_rng(0).normal(size=(50, 1))
vbdr.DensityRegressor(1, n_init=1, learn_features=False, verbose=True).fit(x, x[:, 0] + x[::-1, 0])
multiprocessing.set_start_method("spawn")
print(multiprocessing.get_start_method())
"""


@pytest.mark.slow
def test_a_fit_leaves_the_start_method_open():
    assert output_of(start_python(START_METHOD))[0].strip() == "spawn"


@pytest.mark.quick
@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {"job/memory.max": "1000000", "job/step/memory.max": "max", "cpu.max": "50000 100000"},
        ),
        (
            "4:memory:/job\n3:cpu,cpuacct:/job",
            {
                "memory/job/memory.limit_in_bytes": "1000000",
                "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_a_containers_limits_count(membership, files, tmp_path, monkeypatch):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(platform, "_CGROUPS", tmp_path)
    monkeypatch.setattr(platform, "_OWN_CGROUPS", tmp_path / "membership")
    monkeypatch.setattr(platform, "_container_limits", platform._container_limits.__wrapped__)
    assert (platform.num_cores(), platform.host_memory()) == (1, 10**6)
    with pytest.raises(MemoryError):
        fit(model=vbdr.MixtureOfExperts(64))


def test_the_memory_check_counts_the_rows(monkeypatch):
    data = vbdr.Data(np.ones((2_000_000, 2)), np.ones(2_000_000))
    monkeypatch.setattr(platform, "memory_limit", lambda device: 10**7)
    with pytest.raises(MemoryError, match=r"rows alone take 0\.0\d+ GB"):
        vbdr.fit(vbdr.LinearRegression(), data, jax.random.key(0))


@pytest.mark.quick
def test_a_worker_takes_only_its_share_of_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setattr(platform, "_container_limits", lambda: (np.inf, np.inf))
    for share, expected in (("", 6), ("3", 3), ("64", 6)):
        monkeypatch.setenv("OMP_NUM_THREADS", share)
        assert platform.num_cores() == expected
