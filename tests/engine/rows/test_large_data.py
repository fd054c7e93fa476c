import json
import time

import jax
import numpy as np
import optax
import pytest

import vbdr
from tests.support import free_port, lines_data, output_of, slow_except, start_python, two_lines
from tests.zoo import CONJUGATE, GROUPED, ZOO, example

MODEL = vbdr.MixtureOfExperts(2)
X, Y = two_lines(rows=3000)


@pytest.fixture(scope="module")
def full():
    return vbdr.fit(MODEL, vbdr.Data(X, Y), jax.random.key(0), restarts=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", slow_except([name for name in CONJUGATE if name not in GROUPED], "tilted")
)
def test_minibatches_come_within_a_hundredth_of_a_nat(name, key):
    model, data = example(name, 3000)
    noisy = vbdr.fit(model, data, key, restarts=1, batch_size=256)
    polished = vbdr.fit(model, data, posterior=noisy.posterior)
    assert noisy.num_steps == 500
    assert -1e-4 < (polished.elbo - noisy.elbo) / 3000 < 0.01


def test_own_loop_with_a_schedule(full, key):
    batches = [vbdr.Data(X[i : i + 120], Y[i : i + 120]) for i in range(0, 3000, 120)]
    state, rate = vbdr.init(MODEL, batches[0], key), optax.linear_schedule(0.8, 0.02, 100)
    for batch in batches * 4:
        state = vbdr.minibatch_step(MODEL, batch, state, total_weight=3000, rate=rate)
    assert (full.elbo - vbdr.elbo(MODEL, vbdr.Data(X, Y), state.posterior)) / 3000 < 0.01


def test_an_unfinished_noisy_fit_says_so(full, key):
    gate = full.posterior.gate
    astray = full.posterior.replace(gate=gate.replace(mean=-3 * gate.mean))
    with pytest.warns(RuntimeWarning, match="max_steps"):
        vbdr.fit(
            MODEL,
            vbdr.Data(X, Y),
            key,
            posterior=astray,
            batch_size=3000,
            max_steps=160,
            schedule=optax.constant_schedule(1e-4),
        )


@pytest.mark.device
def test_streams_equal_the_fit_in_memory(full, key, tmp_path, monkeypatch):
    monkeypatch.setattr("vbdr.engine.rows.stream._MAPPED_BATCH_BYTES", 32 * 1000)
    for name, array in {"x": X, "y": Y}.items():
        np.save(tmp_path / name, array)
    mapped = vbdr.Data(*(np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in "xy"))
    assert isinstance(mapped.x, np.memmap)
    batches = [vbdr.Data(X[a:b], Y[a:b]) for a, b in ((0, 1000), (1000, 1990), (1990, 3000))]
    for source in (mapped, batches):
        streamed = vbdr.fit(MODEL, source, key, restarts=2)
        np.testing.assert_allclose(streamed.restarts.elbo, full.restarts.elbo, rtol=1e-5)
        noisy = vbdr.fit(MODEL, source, key, restarts=2, batch_size=1024, max_steps=100)
        assert abs(noisy.elbo - full.elbo) / 3000 < 0.01


def test_bad_streams(key):
    class Shrinking:
        def __init__(self):
            self.batches = [lines_data()] * 3

        def __iter__(self):
            self.batches = self.batches[1:]
            return iter(self.batches)

    for source, message in (
        (iter([lines_data()]), "read only once"),
        ([], "no rows"),
        ([lines_data(), vbdr.Data(X[:9, :2], Y[:9])], "differ in their columns"),
        (Shrinking(), "same rows"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            vbdr.fit(MODEL, source, key)
    with pytest.raises(ValueError, match="cannot use minibatches"):
        vbdr.fit(ZOO["gp"], lines_data(), key, batch_size=8)


SHARDED = """
import json, sys, jax
jax.config.update("jax_num_cpu_devices", 4)
import vbdr
from tests.zoo import example
mesh, key, found = jax.make_mesh((2, 2), ("a", "b")), jax.random.key(0), {}
for name in sys.argv[1:]:
    model, data = example(name, 121)
    fit = lambda **options: vbdr.fit(model, data, key, restarts=2, max_steps=15, tol=0, **options)
    found[name] = [fit(mesh=m).restarts.elbo.tolist() for m in (None, mesh)]
model, data = example("tilted", 121)
noisy = vbdr.fit(model, data, key, restarts=1, batch_size=64, mesh=mesh)
exact = vbdr.fit(model, data, posterior=noisy.posterior)
print(json.dumps([found, float(exact.elbo - noisy.elbo) / 121]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        ["tilted", "gaussian", "linear"],
        pytest.param(
            [name for name in ZOO if name not in ("tilted", "gaussian", "linear")],
            marks=pytest.mark.optimised,
        ),
    ],
)
def test_four_devices_equal_one(names):
    found, minibatch_gap = json.loads(output_of(start_python(SHARDED, *names))[0])
    assert list(found) == names
    for one, four in found.values():
        np.testing.assert_allclose(four, one, rtol=1e-4)
    assert abs(minibatch_gap) < 0.01


PROCESS = """
import sys, jax, vbdr
rank = int(sys.argv[2])
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
from tests.support import two_lines
x, y = (array[[slice(1103), slice(1103, None)][rank]] for array in two_lines(rows=3000))
model, mesh = vbdr.MixtureOfExperts(2), jax.make_mesh((jax.device_count(),), ("rows",))
result = vbdr.fit(model, vbdr.Data(x, y), jax.random.key(0), restarts=2, mesh=mesh)
assert vbdr.predict(model, result.posterior, x).log_prob(y).mean() > -1.5
print(result.restarts.elbo.tolist())
"""


@pytest.mark.slow
def test_two_processes_with_uneven_shards_equal_one(full):
    port = free_port()
    for output in output_of(*(start_python(PROCESS, port, rank) for rank in (0, 1))):
        np.testing.assert_allclose(
            json.loads(output.splitlines()[-1]), full.restarts.elbo, rtol=1e-5
        )


LONG_FIT = """
import sys, jax, vbdr
from tests.support import lines_data
def fit(**options):
    model, key = vbdr.MixtureOfExperts(2), jax.random.key(0)
    return vbdr.fit(model, lines_data(0, 3000), key, restarts=1, max_steps=3000, tol=0, **options)
result = fit(checkpoint=sys.argv[1], checkpoint_interval=0, progress=True)
same = jax.tree.map(lambda a, b: bool((a == b).all()), result, fit())
print(all(jax.tree.leaves(same)))
"""


@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_result(tmp_path, key):
    from vbdr._base import archive

    path, deadline = tmp_path / "fit.checkpoint", time.monotonic() + 200
    victim = start_python(LONG_FIT, path)
    try:
        while not path.exists() and victim.poll() is None and time.monotonic() < deadline:
            time.sleep(0.01)
    finally:
        victim.kill()
        victim.communicate()
    clock = int(archive.read(path, "vbdr checkpoint")[1][-2])  # before the history
    assert 0 < clock < 3000

    resumed = start_python(LONG_FIT, path)
    output, progress = resumed.communicate(timeout=200)
    assert output.strip() == "True"
    assert f" {clock}/3000" in progress.strip().splitlines()[0]
    with pytest.raises(ValueError, match="belongs to a fit with another"):
        vbdr.fit(MODEL, lines_data(), key, checkpoint=path)
