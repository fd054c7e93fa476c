"""Settings for the whole suite, and the names that docstring examples use."""

import gc
import importlib.util
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from jax.experimental.compilation_cache import compilation_cache

if importlib.util.find_spec("beartype"):  # a GPU's machine may lack it
    importlib.import_module("tests.shapes").install()
import vbdr
from benchmarks.device import stand_in
from vbdr._base import tiles
from vbdr.engine import prediction
from vbdr.engine.rows import pieces

collect_ignore = ["vbdr/inference/moves.py"]  # it has no examples, and needs BlackJAX
gc.set_threshold(100_000)  # tracing makes so many objects that collecting took a tenth of the time
os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
# The workers already fill the cores, so splitting a program between threads only adds work.
flags = ["--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):  # the older code generator compiles a third faster
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share one card
if os.environ.get("VBDR_TEST_STAND_IN"):
    stand_in.install()
# Tests compile far more than they compute. On a CPU, only those marked `optimised` are optimised.
if not os.environ.get("VBDR_TEST_OPTIMISED") and jax.default_backend() == "cpu":
    jax.config.update("jax_disable_most_optimizations", True)
    # Most tests have few rows, and unoptimised code is slow over the padding that fills a block.
    pieces._BLOCK, pieces._SHORT_BLOCK, prediction._LEAST_TILE = 256, 128, 128
    tiles._NUMBERS, tiles._ELEMENTS = 2**15, 2**12


@pytest.fixture(autouse=True)
def _example_names(request):
    if isinstance(request.node, pytest.DoctestItem):
        key = jax.random.key(0)
        x, y = vbdr.datasets.bimodal().sample(key, 200)
        request.getfixturevalue("doctest_namespace").update(
            vbdr=vbdr,
            jnp=jnp,
            key=key,
            data=vbdr.Data(vbdr.datasets.add_intercept(x), y),
            model=vbdr.MixtureOfExperts(2),
            folder=request.getfixturevalue("tmp_path"),
        )


@pytest.fixture(autouse=True, scope="session")
def _share_compiled_code(tmp_path_factory):
    """Modules fit many of the same models, so the workers keep their programs on disk for a run."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    # The tests' own programs hold memory maps, of which Linux allows a process 65,530 by default.
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
