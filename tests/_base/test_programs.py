import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vbdr._base import pool, programs

pytestmark = pytest.mark.quick


def test_programs_that_have_gone_longest_without_use_are_freed(monkeypatch, compiled):
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(programs, "_MOST_KEPT", 4)
    total, client = programs.jit()(lambda values: values.sum()), jax.devices()[0].client
    counts = []
    for length in range(2, 22):
        assert total(np.ones(length, "f4")) == length + total(np.zeros(1, "f4")).item()
        if length in (10, 21):
            gc.collect()
            counts.append(len(client.live_executables()))
    assert counts[1] <= counts[0]
    assert compiled(lambda: total(np.ones(1, "f4"))) == 0
    assert compiled(lambda: total(np.ones(2, "f4"))) == 1


@pytest.mark.parametrize("quick", [False, True])
def test_a_program_compiles_once_though_it_was_begun_ahead_and_threads_call_it(quick, compiled):
    values = np.arange(5, dtype="f4")
    work = (lambda *_: 0) if quick else None
    scaled = functools.partial(programs.jit(1, work)(lambda factor, x: factor * jnp.cos(x)), 3)

    def use():
        assert scaled(programs.shapes_of(values)).shape == (5,)
        return pool.map(scaled, [values, jax.device_put(values)] * 2)

    assert compiled(use) == 1
    np.testing.assert_allclose(use()[1], 3 * np.cos(values), rtol=1e-6)
