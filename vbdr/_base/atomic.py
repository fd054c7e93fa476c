"""Replacing a file, so that an interruption leaves the earlier one whole."""

import contextlib
import functools
import os
import re
import stat
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A draft beside `path`, which takes its place once it is written."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"Cannot write {path}: it is a pipe or a device, and not a regular file.")
    _remove_abandoned_drafts(target)
    while True:
        draft = target.with_name(f"{target.name}.{uuid.uuid4().hex}.partial")
        try:
            with open(draft, "xb", opener=functools.partial(_create_like, target)) as file:
                with contextlib.suppress(OSError):  # some file systems have no locks
                    _lock(file, wait=True)
                if not draft.exists():  # another save removed it before it was locked
                    continue
                yield file
                file.flush()
                os.fsync(file.fileno())
                if sys.platform == "win32":  # which cannot rename an open file
                    file.close()
                draft.replace(target)
                return
        finally:
            draft.unlink(missing_ok=True)


def _lock(file: BinaryIO, wait: bool) -> None:
    """It ends with the process. Windows needs none, since it cannot remove an open file."""
    if sys.platform != "win32":
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))


def _remove_abandoned_drafts(target: Path) -> None:
    """Those of saves that were killed."""
    pattern = re.compile(rf"{re.escape(target.name)}\.[0-9a-f]{{32}}\.partial")
    with contextlib.suppress(OSError):
        for draft in map(target.with_name, filter(pattern.fullmatch, os.listdir(target.parent))):
            with contextlib.suppress(OSError), open(draft, "rb") as file:
                _lock(file, wait=False)
                if sys.platform == "win32":
                    file.close()
                draft.unlink()


def _create_like(target: Path, path: str, flags: int) -> int:
    """A new file that is never open to more people than `target` is."""
    if not target.exists():
        return os.open(path, flags, 0o666)
    earlier, descriptor = target.stat(), os.open(path, flags, 0o600)
    mode = stat.S_IMODE(earlier.st_mode)
    if sys.platform == "win32":
        os.chmod(path, mode)
        return descriptor
    for owner in (earlier.st_uid, -1):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, earlier.st_gid)
            break
    else:
        mode &= ~stat.S_IRWXG  # the group's rights would go to another group
    os.fchmod(descriptor, mode)
    return descriptor
