"""Ways to write files so that a crash leaves the old content or the new, never a half-written file."""

import contextlib
import errno
import hashlib
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from filelock import Timeout

from envs.host.errors import UserError
from envs.host.locks import make_lock

UNFINISHED = ".unfinished"  # The suffix of a file or folder that is still being written.
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

_guarded_folders: dict[Path, Callable[[], bool]] = {}


class FolderMoved(FileNotFoundError):
    """The error that a write raises if a guarded folder above it is no longer in its place."""

    def __init__(self, folder: Path) -> None:
        super().__init__(errno.ENOENT, "it was moved or deleted while it was in use", str(folder))


def guard_folder(folder: Path, is_in_place: Callable[[], bool]) -> None:
    """Make every write below `folder` raise `FolderMoved` once `is_in_place()` is false.

    A write would otherwise make the folder again, and leave a part of the work at each of the two places.
    """
    _guarded_folders[folder] = is_in_place


def release_folder(folder: Path) -> None:
    """Undo `guard_folder`."""
    _guarded_folders.pop(folder, None)


def require_in_place(path: Path) -> None:
    """Raise `FolderMoved` if `path` is below a guarded folder that has been moved or deleted."""
    for folder in path.parents:
        is_in_place = _guarded_folders.get(folder)
        if is_in_place and not is_in_place():
            raise FolderMoved(folder)


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file, which replaces `path` in one step if the block ends without an error."""
    require_in_place(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{UNFINISHED}")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.errno in DISK_FULL:
            error.filename = str(path)  # The error of a write names no file, or only the temporary one.
        raise
    finally:
        temporary.unlink(missing_ok=True)
    sync(path.parent)


def write_text(path: Path, text: str) -> None:
    """Write the text to `path` atomically."""
    with atomic_write(path) as file:
        file.write(text.encode(errors="surrogateescape"))


def sync(path: Path) -> None:
    """Flush a file or a folder to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def require_format(version: Any, newest: int, path: Path) -> None:
    """Raise UserError unless the file's format version is one that this release can read."""
    if not isinstance(version, int) or version > newest:
        raise UserError(f"{path} has format {version}, and this version of QAM reads up to {newest}. Upgrade QAM.")


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Wait until no other process, on any node, is making the dataset at `path`, and hold its lock for the block."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = make_lock(path.with_name(f".{path.name}.lock"))
        lock.acquire(blocking=False)
    except Timeout:
        print(f"Waiting for another process that is making {path.name}.", file=sys.stderr, flush=True)
        lock.acquire()
    except OSError as error:
        raise UserError(
            f"{path.name} is missing and can't be written to {path.parent} ({error.strerror}). "
            "Choose a writable folder with --data_dir."
        ) from None
    try:
        yield
    finally:
        lock.release()
