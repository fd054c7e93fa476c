import io
import json
import pickle
import tracemalloc
import zipfile

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import vbdr
from tests.support import ROOT, two_lines

pytestmark = pytest.mark.quick

FIXTURES = ROOT / "tests" / "fixtures"


def query():
    """The first rows of the table on which the estimators in `format-1.vbdr` were fitted."""
    x = two_lines()[0][:4]
    columns = {
        "size": np.r_[np.nan, x[1:, 1]],
        "kind": np.where(x[:, 2] > 0, "oak", "ash"),
        "day": np.datetime64("2020-01-01") + 7 * np.arange(4),
        "empty": np.nan,
    }
    return pd.DataFrame(columns)


def test_format_1_still_opens_and_predicts_the_same():
    saved = vbdr.load(FIXTURES / "format-1.vbdr")
    for estimator, y, expected in saved["estimators"]:
        np.testing.assert_allclose(estimator.predict_dist(query()).log_prob(y), expected, atol=2e-3)
    for model, posterior, data, expected in saved["models"].values():
        np.testing.assert_allclose(
            vbdr.predict(model, posterior, data.x).log_prob(data.y), expected, atol=2e-3
        )


def test_a_saved_estimator_comes_back_whole(tmp_path):
    original, y, _ = vbdr.load(FIXTURES / "format-1.vbdr")["estimators"][0]
    original.set_params(gate_features=pd.Index(["kind"]), random_state=np.random.RandomState(0))
    vbdr.save(original, tmp_path / "again")
    loaded = vbdr.load(tmp_path / "again")
    assert (loaded.gate_features, list(loaded.feature_names_in_)) == (
        ["kind"],
        list(query().columns),
    )
    assert str(loaded.summary()) == str(original.summary())
    extended = [e.partial_fit(query(), y).predict(query()) for e in (original, loaded)]
    np.testing.assert_array_equal(*extended)


@pytest.fixture
def saved(tmp_path):
    content = (vbdr.MixtureOfExperts(2), {"weights": np.arange(6.0).reshape(2, 3)})
    vbdr.save(content, tmp_path / "file")
    return tmp_path / "file", content


def rewritten(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    return path


def test_damage_never_passes_silently(saved):
    (path, content), generator = saved, np.random.default_rng(0)
    whole, refused = path.read_bytes(), 0
    for trial in range(1500):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[generator.integers(len(whole), size=2)] = generator.integers(256, size=2)
        path.write_bytes(
            damaged.tobytes() if trial % 3 else whole[: generator.integers(len(whole))]
        )
        try:
            loaded = vbdr.load(path)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            chex.assert_trees_all_equal(loaded, content)
    assert refused > 1200


def test_a_newer_or_foreign_file_is_explained(saved, tmp_path):
    newer = rewritten(saved[0], "header.json", lambda h: json.dumps(json.loads(h) | {"version": 5}))
    with pytest.raises(ValueError, match="upgrade vbdr"):
        vbdr.load(newer)
    np.savez(tmp_path / "other.npz", a=np.ones(2))
    with pytest.raises(ValueError, match="not a vbdr model file"):
        vbdr.load(tmp_path / "other.npz")


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("load ran code from the file",)


def test_load_runs_no_code(saved):
    payload = io.BytesIO()
    np.save(payload, np.array([Tripwire()]), allow_pickle=True)
    path, whole = saved[0], saved[0].read_bytes()
    with pytest.raises(ValueError, match="numeric array"):
        vbdr.load(rewritten(path, "0.npy", lambda _: payload.getvalue()))
    path.write_bytes(pickle.dumps(Tripwire()))
    with pytest.raises(ValueError, match="not a vbdr model file"):
        vbdr.load(path)
    path.write_bytes(whole)
    with pytest.raises(ValueError, match=r"needs the class pytest\.fail"):
        vbdr.load(
            rewritten(
                path, "header.json", lambda h: h.replace(b"model.mixture", b"user:pytest.fail")
            )
        )


def test_load_does_not_allocate_what_a_header_claims(saved):
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
    )
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        vbdr.load(rewritten(saved[0], "0.npy", lambda _: claim.getvalue()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_an_interrupted_save_leaves_the_earlier_file_whole(saved, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    path, content = saved
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        vbdr.save(jax.numpy.ones(3), path)
    chex.assert_trees_all_equal(vbdr.load(path), content)
    assert list(path.parent.iterdir()) == [path]


def test_arrays_of_every_type_and_keys_come_back_as_they_were(tmp_path):
    arrays = [
        jax.numpy.array([[1.5, -3e20]], jax.numpy.bfloat16),
        jax.numpy.array(0.5, jax.numpy.float8_e4m3fn),
        np.array([1 + 2j]),
        np.array([["oak"], ["élan"]]),
        np.array(["a", None, 2**70], object),
        np.array(["2020-01-01", "NaT"], "datetime64[D]"),
        vbdr.censored([1.0], [np.inf]),
    ]
    keys = [jax.random.split(jax.random.key(3)), jax.random.key(3, impl="rbg")]
    vbdr.save((arrays, keys), tmp_path / "file")
    loaded, loaded_keys = vbdr.load(tmp_path / "file")
    for found, expected in zip(loaded, map(np.asarray, arrays), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
    assert all((a == b).all() for a, b in zip(loaded_keys, keys, strict=True))


def test_saving_again_keeps_a_files_permissions(saved):
    for mode in (0o600, 0o640):
        saved[0].chmod(mode)
        vbdr.save(saved[1], saved[0])
        assert saved[0].stat().st_mode & 0o777 == mode


def test_a_subclass_of_the_estimator_is_refused_with_advice(tmp_path):
    with pytest.raises(TypeError, match=r"subclass of DensityRegressor.*pickle"):
        vbdr.save(type("Mine", (vbdr.DensityRegressor,), {})(), tmp_path / "file")
