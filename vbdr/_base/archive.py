"""The file container of saved models and checkpoints: a zip of a JSON header and `.npy` arrays."""

import contextlib
import functools
import json
import math
import os
import stat
import uuid
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

PathLike = str | os.PathLike[str]
_HEADER = "header.json"


def write(path: PathLike, header: dict[str, Any], arrays: Sequence[np.ndarray]) -> None:
    """Write beside `path` and rename, so that an interruption leaves the earlier file whole."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(draft, "xb", opener=functools.partial(_create_like, target)) as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
                for index, array in enumerate(arrays):
                    with archive.open(
                        zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True
                    ) as out:
                        np.lib.format.write_array(out, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _create_like(target: Path, path: str, flags: int) -> int:
    """A new file that is never open to more people than `target` is."""
    if not target.exists():
        return os.open(path, flags, 0o666)
    earlier, descriptor = target.stat(), os.open(path, flags, 0o600)
    mode = stat.S_IMODE(earlier.st_mode)
    if hasattr(os, "fchown"):
        for owner in (earlier.st_uid, -1):
            with contextlib.suppress(OSError):
                os.fchown(descriptor, owner, earlier.st_gid)
                break
        else:
            mode &= ~stat.S_IRWXG  # the group's rights would go to another group
    os.chmod(path, mode)
    return descriptor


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
