"""Ways to write files so that a crash leaves the old content or the new, never a half-written file."""

import contextlib
import hashlib
import os
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from filelock import Timeout

from envs.host.errors import UserError
from envs.host.locks import make_lock

UNFINISHED = ".unfinished"  # The suffix of a file or folder that is still being written.


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a temporary file, which replaces `path` in one step if the block ends without an error."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{UNFINISHED}")
    try:
        with temporary.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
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
