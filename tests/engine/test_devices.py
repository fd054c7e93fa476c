"""Several devices, and the accelerator's branches. Each script needs a process of its own."""

import re

import jax
import numpy as np
import pytest

import vbdr
from tests.support import assert_trees_close, lines_data, output_of, start_python, two_lines
from tests.zoo import ZOO, example
from vbdr._base import linalg, platform
from vbdr.engine import arguments

SETUP = """
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import vbdr
from jax.sharding import NamedSharding, PartitionSpec
from tests.support import two_lines
model, key, (x, y) = vbdr.MixtureOfExperts(2), jax.random.key(0), two_lines(rows=120)
x, y = x.astype("f4"), y.astype("f4")

def verbs(x, y, key, restarts=1, **options):
    data = vbdr.Data(x, y)
    result = vbdr.fit(model, data, key, restarts=restarts, max_steps=6, tol=0, **options)
    q, state = result.posterior, vbdr.init(model, data, key)
    dist = vbdr.predict(model, q, x)
    return [
        result.elbo,
        vbdr.step(model, data, state).elbo,
        vbdr.minibatch_step(model, data, state).elbo,
        vbdr.elbo(model, data, q),
        vbdr.responsibilities(model, data, q),
        vbdr.bound_parameters(model, data, q)[0],
        dist.log_prob(y),
        dist.mean(),
        dist.quantile(0.3),
    ]

def check(found, expected, tolerance=2e-3):
    for a, b in zip(jax.device_get(found), jax.device_get(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)
    print("same")
"""
SHARDED = """
expected, mesh = verbs(x, y, key), jax.make_mesh((2,), ("rows",))
rows = jax.device_put((x, y), NamedSharding(mesh, PartitionSpec("rows")))
check(verbs(*rows, key), expected)
check(jax.jit(verbs)(*rows, key), expected)
with jax.set_mesh(mesh):
    check([value + 0 for value in verbs(x, y, jax.random.key(0), mesh=mesh)], expected)
    check(jax.jit(lambda x, y: verbs(x, y, key, mesh=mesh)[:1])(*rows), expected[:1])
    regressor = vbdr.DensityRegressor(2, n_init=1, learn_features=False, random_state=0)
    dist = regressor.fit(x[:, 1:], y.clip(0)).predict_dist(x[:, 1:])
    check([dist.cdf(0).mean(), dist.mean().mean()], [(y < 0).mean(), y.clip(0).mean()], 0.1)
upper = np.where(y > 1, np.inf, y)
censored = lambda **o: vbdr.fit(model, vbdr.Data(x, y, y_upper=upper), key, restarts=1, **o).elbo
check([censored(mesh=mesh)], [censored()])
"""
STAYING = """
from vbdr._base import platform
if sys.argv[1] == "accelerator":
    platform.CPU_PLATFORMS.clear()
    device_get, device_put = jax.device_get, jax.device_put
    def small_only(transfer):
        def checked(tree, *rest):
            assert all(np.shape(leaf)[:1] not in [(120,), (128,)] for leaf in jax.tree.leaves(tree))
            return transfer(tree, *rest)
        return checked
device = jax.devices()[1]
rows = jax.device_put((x, y), device)
if sys.argv[1] == "accelerator":
    jax.device_get, jax.device_put = small_only(device_get), small_only(device_put)
with jax.transfer_guard("disallow"):
    found = verbs(*rows, key, restarts=2)
assert all(value.devices() == {device} and np.isfinite(value).all() for value in found)
print("stayed")
"""


@pytest.mark.slow
def test_explicitly_sharded_rows_and_an_ambient_mesh():
    assert output_of(start_python(SETUP + SHARDED))[0].split() == ["same"] * 6


@pytest.mark.slow
@pytest.mark.parametrize("branches", ["cpu", "accelerator"])
def test_rows_and_results_stay_on_their_device(branches):
    assert output_of(start_python(SETUP + STAYING, branches))[0].split() == ["stayed"]


@pytest.fixture
def as_accelerator(monkeypatch):
    """Runs a function with each kind of branch. Compiled code must not pass between the two."""

    def both(function):
        on_cpu = jax.device_get(function())
        monkeypatch.setattr(platform, "CPU_PLATFORMS", set())
        jax.clear_caches()
        return on_cpu, jax.device_get(function())

    yield both
    jax.clear_caches()


@pytest.mark.slow
def test_the_accelerators_branches_give_the_cpus_results(as_accelerator, key):
    (x, y), model = two_lines(rows=20_000), vbdr.MixtureOfExperts(2)
    x = np.c_[x, np.random.default_rng(0).normal(size=(20_000, 30))]  # factors are then halved

    def results():
        result = vbdr.fit(model, vbdr.Data(x, y), key, restarts=2, max_steps=6, tol=0)
        dist = vbdr.predict(model, result.posterior, x)
        many = vbdr.fit_many(
            vbdr.LinearRegression(), [lines_data(s, 100 + s) for s in range(3)], key
        )
        return result.restarts.elbo / 20_000, dist.log_prob(y), [r.posterior.mean for r in many]

    assert_trees_close(*as_accelerator(results), 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [3000, 70_000], ids=["all rows", "a growing sample"])
def test_the_accelerators_route_merges_and_converges_as_the_cpus(rows, as_accelerator, key):
    model, data = vbdr.MixtureOfExperts(4), lines_data(rows=rows)

    def results():
        result = vbdr.fit(model, data, key, restarts=2)
        in_use = (vbdr.responsibilities(model, data, result.posterior).sum(0) > 5).sum()
        scores = vbdr.predict(model, result.posterior, data.x[:500]).log_prob(data.y[:500])
        return (int(result.status), int(in_use)), result.history / rows, scores

    (ended, history, scores), elsewhere = as_accelerator(results)
    assert ended == elsewhere[0] == (vbdr.Status.CONVERGED, 2)
    np.testing.assert_allclose(elsewhere[1], history, atol=1e-4)
    np.testing.assert_allclose(elsewhere[2], scores, atol=2e-3)


@pytest.mark.parametrize("target", ["cpu", "cuda", "tpu"])
def test_lowering_takes_the_branch_of_its_target(target):
    batch = jax.ShapeDtypeStruct((500, 8, 8), np.float32)
    text = jax.export.export(jax.jit(linalg.cholesky), platforms=[target])(batch).mlir_module()
    assert ("stablehlo.while" in text) == (target == "cpu")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["tilted", *(pytest.param(n, marks=pytest.mark.optimised) for n in ZOO if n != "tilted")],
)
def test_fit_its_gradient_and_the_distribution_lower(name, key):
    model, data = example(name, 20_000)
    data = data.replace(y_upper=data.y + 0.1) if name == "selection" else data

    def score(weights):
        posterior = vbdr.fit(model, data.replace(weights=weights), key, restarts=2).posterior
        extras = {name: array for name, array in data.extras.items() if name != "y_upper"}
        dist = vbdr.predict(model, posterior, data.x, **extras)
        answers = [dist.mean(), dist.variance(), dist.sample(key)]
        if hasattr(dist, "quantile"):
            answers += [dist.cdf(0.0), dist.sf(0.0), *dist.interval(0.9)]
        return dist.log_prob(data.y).mean(), answers

    program = jax.jit(jax.grad(score, has_aux=True))
    weights = jax.ShapeDtypeStruct((20_000,), np.float32)
    solvers = ["cusolver_potrf_ffi", "cusolver_syevd_ffi", "Eigh"]
    checks = [jax.export.DisabledSafetyCheck.custom_call(solver) for solver in solvers]
    text = jax.export.export(program, platforms=["cuda", "tpu"], disabled_checks=checks)(
        weights
    ).mlir_module()
    assert not re.search("lapack|callback", text)
    assert re.search(r"tensor<\d+x20000xf32>", text)  # one wide block, where a CPU has three


@pytest.mark.slow
def test_an_accelerators_gradient_through_fit_is_the_cpus(as_accelerator, key):
    data, model = lines_data(), vbdr.MixtureOfExperts(2)
    fit = lambda y: vbdr.fit(model, data.replace(y=y), key, restarts=1, accelerate=False)
    score = lambda y: vbdr.predict(model, fit(y).posterior, data.x[:5]).mean().sum()
    on_cpu, elsewhere = as_accelerator(lambda: jax.grad(score)(data.y))
    np.testing.assert_allclose(elsewhere, on_cpu, atol=0.01 * np.abs(on_cpu).max())


@pytest.mark.slow
def test_an_accelerator_batches_the_estimators_restarts(as_accelerator, monkeypatch):
    (x, y), calls = two_lines(), []
    noted = lambda *args, **options: calls.append(options["restarts"]) or vbdr.fit(*args, **options)
    monkeypatch.setattr("vbdr.estimator.ensemble.restarts.fit", noted)
    options = {"n_init": 3, "learn_features": False, "target_transform": "identity"}
    regressor = vbdr.DensityRegressor(2, random_state=0, **options)
    on_cpu, elsewhere = as_accelerator(lambda: regressor.fit(x[:, 1:], y).predict(x[:, 1:]))
    assert [len(numbers) for numbers in calls] == [1, 1, 1, 3]
    np.testing.assert_allclose(elsewhere, on_cpu, atol=0.02)


@pytest.mark.slow
def test_on_an_accelerator_fit_many_compiles_nothing_for_a_length(monkeypatch, key, compiled):
    monkeypatch.setattr(platform, "CPU_PLATFORMS", set())
    sets = lambda lengths: [lines_data(n, n).replace(weights=np.ones(n)) for n in lengths]
    first, others = sets(range(60, 68)), sets(range(90, 98))
    fit = lambda datasets: vbdr.fit_many(vbdr.LinearRegression(), datasets, key)
    try:
        assert compiled(lambda: fit(first)) > 0
        assert compiled(lambda: fit(others)) == 0
    finally:
        jax.clear_caches()


STAND_IN = """
from benchmarks.device import stand_in
host, card = stand_in.install()
"""
CROSSINGS = """
put, arrivals = jax.device_put, []
def noted(tree, *rest):
    placed = put(tree, *rest)
    long = [a for a in jax.tree.leaves(placed) if a.ndim == 2 and len(a) >= 120]
    arrivals.extend(a.sharding for a in long if a.devices() != {host})
    return placed
jax.device_put = noted

class Batches:
    passes = 0
    def __iter__(self):
        self.passes += 1
        yield vbdr.Data(x, y)

stream = Batches()
vbdr.fit(model, stream, key, restarts=1, max_steps=3, tol=0)
print(stream.passes - len(arrivals))  # the first two passes stay on the host

np.save(sys.argv[1], x[:119].repeat(2, 0)[1:])
mapped = vbdr.Data(np.load(sys.argv[1], mmap_mode="r"), y[:119].repeat(2)[1:])
arrivals.clear()
vbdr.fit(model, mapped, key, restarts=1, max_steps=3, tol=0, mesh=jax.make_mesh((2,), ("rows",)))
print(*(sharding.num_devices for sharding in arrivals))
"""


@pytest.mark.slow
def test_rows_from_the_host_cross_to_their_devices_once(tmp_path):
    assert output_of(start_python(STAND_IN + SETUP + CROSSINGS, tmp_path / "x.npy"))[0].split() == [
        "2",
        "2",
    ]


ESTIMATOR = """
import jax, numpy as np, vbdr
generator = np.random.default_rng(0)
x = generator.uniform(-2, 2, (600, 3))
y = np.exp(np.sin(x[:, 0] * x[:, 1]) + x[:, 2] / 2 + 0.2 * generator.normal(size=600))

def on_card():
    programs = [p for p in card.client.live_executables() if card in p.local_devices()]
    return {program.hlo_modules()[0].name.removeprefix("jit_") for program in programs}

key = jax.random.key(0)
before = on_card()
with jax.transfer_guard("disallow"):
    regressor = vbdr.DensityRegressor(2, n_init=1, random_state=0).fit(x[:500], y[:500])
fitting = on_card() - before
dist = regressor.calibrate(x[500:], y[500:]).predict_dist(x[:9])
dist.log_prob(jax.device_put(y[:9])), dist.interval(0.9), dist.sample(key), dist.modes()
regressor.predict(x), regressor.credible_band(x[:9]), regressor.summary()
print(*sorted(fitting), "|", *sorted(on_card() - before - fitting))
"""


@pytest.mark.slow
def test_only_the_estimators_fits_go_to_an_accelerator():
    fitting, later = output_of(start_python(STAND_IN + ESTIMATOR))[0].split("|")
    engine = {"_sample", "_set_up_search", "_search", "_blank", "steps", "review", "_measured"}
    engine |= {"_pad_on_device", "_count_on_device"}
    assert {"steps", "_train"} <= set(fitting.split()) <= {"_train", *engine}
    assert later.split() == []


@pytest.mark.quick
def test_blocks_grow_with_the_card_and_leave_room_for_the_rows(monkeypatch):
    model, data = vbdr.MixtureOfExperts(16), vbdr.Data(np.ones((50, 96)), np.ones(50))
    monkeypatch.setattr(platform, "CPU_PLATFORMS", set())
    monkeypatch.setattr(platform, "on_cpu", lambda tree: False)

    def block(gigabytes, resident=0, **options):
        monkeypatch.setattr(platform, "memory_limit", lambda device: gigabytes * 1e9)
        monkeypatch.setattr(arguments, "_bytes_per_device", lambda *_: resident * 1e9)
        return arguments.checked_rows(model, data, **options).block_size

    assert block(60) == 4 * block(15) == 2**17
    assert block(60, resident=45) == block(15) == block(60, traced=True)
    assert block(60, restarts=7) == block(15)
    assert block(60, block_size=77) == 77
