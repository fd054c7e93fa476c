import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

collect_ignore = ["shapes.py"]  # it has no examples, and needs beartype

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def compiled():
    """`compiled(function)` calls it, and counts the programs that any thread compiled meanwhile."""
    events = []
    note = lambda event, *_, **__: events.append(event.endswith("backend_compile_duration"))

    def count(function):
        events.clear()
        jax.block_until_ready(function())
        return sum(events)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield count
    jax.monitoring.unregister_event_duration_listener(note)
