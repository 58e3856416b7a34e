"""Locks between processes, which may be on different nodes.

A lock comes free when its holder is killed, even on a file system that has no `flock`.
"""

import contextlib
import errno
import fcntl
import tempfile
import time
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease

LEASE_SECONDS = 90.0  # This is less than the two minutes for which Slurm holds a requeued job back.
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def make_lock(path: Path) -> BaseFileLock:
    """Return an `flock` lock on `path`, or a lease if the file system doesn't support `flock`."""
    return FileLock(path) if _has_flock(path.parent) else make_lease(path)


def make_lease(path: Path) -> BaseFileLock:
    """Return a lease: a lock file that expires unless its holder keeps touching it.

    It needs only exclusive file creation from the file system.
    """
    # Remove an expired lease here. filelock would first watch a dead node's lease for its whole duration, and most
    # callers don't wait that long.
    with contextlib.suppress(OSError):
        if time.time() - path.stat().st_mtime > LEASE_SECONDS:
            path.unlink()
    return SoftFileLease(path, lease_duration=LEASE_SECONDS, heartbeat_interval=LEASE_SECONDS / 9)


def is_lost(lock: BaseFileLock) -> bool:
    """Return whether this process no longer holds a lock that it took.

    A lease is lost when its holder is paused for so long that another process removes it.
    """
    if not isinstance(lock, SoftFileLease):
        return not lock.is_locked
    owner = lock.owner
    return lock.compromise is not None or owner is None or owner.token != lock.token


def _has_flock(folder: Path) -> bool:
    try:
        with tempfile.NamedTemporaryFile(dir=folder, prefix=".flock") as probe:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _NO_FLOCK  # Any other error is reported when the lock is taken.
    return True
