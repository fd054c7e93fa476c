"""What a save does to the folder, and what a load does with a file that it cannot read."""

import io
import json
import os
import zipfile

import numpy as np
import pytest

import vbdr
from tests.support import start_python
from vbdr._base.atomic import replacing

pytestmark = pytest.mark.quick


def write_file(path, version, content, array, compression=zipfile.ZIP_STORED):
    header = {"format": "vbdr model", "version": version, "content": content}
    np.save(buffer := io.BytesIO(), array)
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr("header.json", json.dumps(header))
        archive.writestr("0.npy", buffer.getvalue())


@pytest.mark.parametrize("key", ["labels", "kernel", "optimizer", "network", "array", "class"])
def test_a_dict_is_saved_whatever_its_keys(tmp_path, key):
    saved = {key: {"name": "first", "sizes": [1, 2]}}
    vbdr.save(saved, tmp_path / "fit.vbdr")
    assert vbdr.load(tmp_path / "fit.vbdr") == saved


def test_a_key_that_is_not_text_is_named(tmp_path):
    with pytest.raises(TypeError, match="the key 3"):
        vbdr.save({3: 1}, tmp_path / "fit.vbdr")


def test_a_long_empty_array_is_damage(tmp_path):
    content = {"class": "Networks", "fields": {"centre": {"array": 0}}}
    write_file(tmp_path / "fit.vbdr", 1, content, np.empty((10**7, 0)))
    with pytest.raises(ValueError, match=r"damaged.*empty array"):
        vbdr.load(tmp_path / "fit.vbdr")


@pytest.mark.parametrize(
    ("array", "compression"), [([1.0], zipfile.ZIP_DEFLATED), (["a"], zipfile.ZIP_STORED)]
)
def test_a_newer_file_is_called_newer(tmp_path, array, compression):
    write_file(tmp_path / "fit.vbdr", 99, {"array": 0}, array, compression)
    with pytest.raises(ValueError, match="upgrade vbdr"):
        vbdr.load(tmp_path / "fit.vbdr")


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="pipe"):
        vbdr.save(np.ones(3), tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_the_draft_of_a_killed_save_is_removed_but_not_that_of_a_live_one(tmp_path):
    path = tmp_path / "fit.vbdr"
    code = "import os, sys, vbdr; os.fsync = lambda _: os._exit(9); vbdr.save([1], sys.argv[1])"
    start_python(code, path).communicate(timeout=300)
    assert [file.suffix for file in tmp_path.iterdir()] == [".partial"]
    with replacing(path) as live:
        vbdr.save([2], path)
        live.write(b"last")
    assert os.listdir(tmp_path) == ["fit.vbdr"]
    assert path.read_bytes() == b"last"


def test_swapped_arguments_are_named(tmp_path):
    with pytest.raises(TypeError, match="the object and then a path, got a MixtureOfExperts"):
        vbdr.save(str(tmp_path / "fit.vbdr"), vbdr.MixtureOfExperts(2))
