"""Checkpoints of two processes, which fit their own rows or share one fit."""

import json

import jax
import pytest

import vbdr
from tests.support import free_port, lines_data, output_of, start_python
from vbdr.engine import checkpoint

PROCESS = """
import json, os, sys, jax, numpy as np
rank, address, folder = int(sys.argv[2]), f"127.0.0.1:{sys.argv[1]}", sys.argv[3]
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_compilation_cache", False)
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import vbdr
from tests.support import lines_data
from vbdr._base import archive
model, written, write = vbdr.LinearRegression(), [], archive.write
archive.write = lambda path, *rest: (written.append(os.path.basename(path)), write(path, *rest))

def fit(name, devices=None):
    mesh = devices and jax.sharding.Mesh(np.array(devices), ("rows",))
    data, path = lines_data(rank, 100 + 11 * rank), f"{folder}/{name}"
    try:
        result = vbdr.fit(model, data, jax.random.key(0), mesh=mesh, checkpoint=path)
    except ValueError as error:
        return str(error)
    return float(result.elbo)

found = {
    "own": fit(f"own{rank}"),
    "own mesh": fit(f"mesh{rank}", jax.local_devices()),
    "shared": fit("shared", jax.devices()),
    "unshared": fit(f"disk{rank}", jax.devices()),
    "resumed": fit("shared", jax.devices()),
    "resumed unshared": fit(f"disk{rank}", jax.devices()),
    "resumed another's": fit(["shared", "own1"][rank], jax.devices()),
}
print(json.dumps([found, sorted(set(written))]))
"""


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    port, folder = free_port(), tmp_path_factory.mktemp("checkpoints")
    outputs = output_of(*(start_python(PROCESS, port, rank, folder) for rank in (0, 1)))
    return [json.loads(output.splitlines()[-1]) for output in outputs]


@pytest.mark.slow
def test_each_process_writes_its_own_fit_and_the_first_writes_a_shared_one(ranks):
    (first, by_first), (second, by_second) = ranks
    assert (by_first, by_second) == (["disk0", "mesh0", "own0", "shared"], ["mesh1", "own1"])
    assert first["own"] != second["own"] == pytest.approx(second["own mesh"], rel=1e-5)
    assert first["shared"] == second["shared"] == first["resumed"] == second["resumed"]


@pytest.mark.slow
def test_processes_that_would_resume_from_different_files_all_say_so(ranks):
    (first, _), (second, _) = ranks
    assert all("see different files" in found["resumed unshared"] for found in (first, second))
    assert "see different files" in first["resumed another's"]
    assert "belongs to a fit with another" in second["resumed another's"]


@pytest.mark.slow
def test_a_fit_does_not_overwrite_another_that_began_beside_it(tmp_path, monkeypatch):
    def fit(seed):
        return vbdr.fit(
            vbdr.LinearRegression(), lines_data(seed), jax.random.key(0), checkpoint=path
        )

    path = tmp_path / "fit"
    fit(0)
    before = path.read_bytes()
    resume = checkpoint.Checkpoint.resume

    def before_the_other_wrote(self, fresh):
        path.unlink()
        stage = resume(self, fresh)
        path.write_bytes(before)
        return stage

    monkeypatch.setattr(checkpoint.Checkpoint, "resume", before_the_other_wrote)
    with pytest.raises(ValueError, match="Another fit is writing"):
        fit(1)
    assert path.read_bytes() == before
