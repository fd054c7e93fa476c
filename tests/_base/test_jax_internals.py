"""Each of these fails when a new JAX changes something that vbdr relies on."""

import re

import jax
import numpy as np
import pytest

from tests.support import ROOT, output_of, start_python
from vbdr._base import jax_internals, pool, settings

pytestmark = pytest.mark.quick

# They change nothing in vbdr's own tasks, or are about a mesh, which never meets the pool.
LEFT_BEHIND = {
    "allow_f16_reductions",
    "array_garbage_collection_guard",
    "auto_pcast",
    "enable_custom_prng",
    "jax2tf_associative_scan_reductions",
    "jax_to_pallas",
    "legacy_prng_key",
    "no_execution",
    "remove_size_one_mesh_axis_from_type",
    "softmax_custom_jvp",
    "thread_guard",
}


def test_tracers_and_traces_are_told_from_plain_calls():
    seen = []

    def note(value):
        seen.append((jax_internals.is_traced({"a": [value]}), jax_internals.under_trace()))
        return value

    note(jax.numpy.ones(2))
    jax.jit(note)(1.0)
    jax.jit(lambda: note(1.0))()
    jax.lax.map(lambda _: note(1.0), np.ones(2))
    jax.vmap(note)(np.ones(2))
    jax.grad(note)(1.0)
    assert seen[:4] == [(False, False), (True, True), (False, True), (False, True)]
    assert [traced for traced, _ in seen[4:]] == [True, True]


STARTING = """
import jax
from vbdr._base.jax_internals import has_started
print(has_started())
jax.devices()
print(has_started())
"""


def test_jaxs_start_is_seen_without_causing_it():
    assert output_of(start_python(STARTING))[0].split() == ["False", "True"]


def test_xla_still_compiles_without_optimising():
    assert jax_internals.quick_options()["xla_backend_optimization_level"] == 0


def test_every_setting_of_jax_is_carried_to_threads_or_known_not_to_matter():
    offered = {name for name, v in vars(jax).items() if isinstance(v, type(jax.enable_x64))}
    assert offered - LEFT_BEHIND == set(settings.CARRIED) - {"disable_jit"}


@pytest.mark.parametrize("name", settings.CARRIED)
def test_a_thread_keeps_the_callers_setting(name):
    read, others = lambda: settings.value_of(name), {"default_device": jax.devices("cpu")[0]}
    others |= {"default_matmul_precision": "float32", "default_prng_impl": "rbg"}
    others |= {"numpy_dtype_promotion": "strict", "numpy_rank_promotion": "warn"}
    usual = read()
    with getattr(jax, name)("log" if "guard" in name else others.get(name, not usual)):
        assert pool.submit(read).result() == read() != usual
    assert pool.submit(read).result() == usual


def test_a_thread_computes_in_the_callers_float64_and_keeps_numpys_settings():
    with jax.enable_x64(True), np.errstate(divide="raise"):
        found = pool.submit(lambda: (jax.numpy.ones(1).dtype, np.geterr()["divide"])).result()
    assert found == (np.float64, "raise")


def test_no_other_file_reaches_past_jaxs_stable_interface():
    reaching = re.compile(
        r"jax(\.| import )(_src|experimental|core|interpreters|lib|extend)\b|\"xla_"
    )
    files = [p.name for p in ROOT.glob("vbdr/**/*.py") if reaching.search(p.read_text("utf-8"))]
    assert files == ["jax_internals.py"]
