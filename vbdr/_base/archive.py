"""The file container of saved models and checkpoints: a zip of a JSON header and `.npy` arrays."""

import contextlib
import json
import math
import os
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from vbdr._base.atomic import PathLike, replacing

_HEADER = "header.json"
_OPENING = 2**16  # bytes of a header in which to look for its version


def write(path: PathLike, header: dict[str, Any], arrays: Sequence[np.ndarray]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for index, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as out:
                np.lib.format.write_array(out, array, version=(1, 0), allow_pickle=False)


def stated_version(path: PathLike, kind: str) -> int | None:
    """From the opening of the header alone, since a later version may store the rest otherwise."""
    # Damage can surface from zipfile as any type.
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as archive:
        # Other methods of compression cannot be read a bounded piece at a time.
        if archive.getinfo(_HEADER).compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            with archive.open(_HEADER) as member:
                opening = member.read(_OPENING).decode(errors="replace")
            found = re.search(r'"version":\s*(\d+)', opening)
            return int(found[1]) if found and json.dumps(kind) in opening else None
    return None


def read(path: PathLike, kind: str) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The header and arrays of a file whose header's "format" is `kind`."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                # Members are stored uncompressed, so together they cannot outgrow the file.
                claimed = sum(max(m.file_size, m.compress_size) for m in members)
                if claimed > os.fstat(file.fileno()).st_size or any(
                    m.compress_type for m in members
                ):
                    raise ValueError("it is compressed, or claims more bytes than it has")
                header = json.loads(archive.read(_HEADER))
                if header["format"] != kind:
                    raise ValueError(f"its format is {header['format']!r}")
                return header, [_array(archive, f"{i}.npy") for i in range(len(members) - 1)]
        except Exception as error:  # damage can surface from zipfile, json or NumPy as any type
            raise ValueError(f"{path} is damaged, or is not a {kind} file ({error}).") from error


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        content = member.read()
    if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize != len(content):
        raise ValueError(f"{name} does not hold the numeric array that it declares")
    array = np.frombuffer(content, dtype).reshape(shape, order="F" if fortran else "C")
    return array.astype(dtype.newbyteorder("="))
