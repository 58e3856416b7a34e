"""Notices when a dataset's file changes under a run, whose config.json has the checksum of the data as it began."""

import time
from pathlib import Path

from envs.data.data_source import checksum, files_inside
from envs.host.errors import UserError

SECONDS_BETWEEN_CHECKS = 0.5
_TIME_SHARE = 0.01  # On a slow file system, checks are spaced out so that they take at most this share of the time.

Stamp = list[tuple[int, int, int]]


class FileWatch:
    """A record of the state of a dataset's files. Make it before the files are first opened."""

    def __init__(self, paths: list[Path]) -> None:
        self._paths = paths
        self._stamps = {path: _stamp(path) for path in paths}
        self._checksum = ""
        self._next_check = 0.0

    def checksum(self) -> str:
        """Return the dataset's checksum. Raise `UserError` if a file has changed since this watch was made."""
        if not self._checksum:
            for path in self._paths:
                self.require_unchanged(path)
            self._checksum = checksum(self._paths)
            for path in self._paths:  # A file that was touched during the hashing is hashed again, and compared.
                self.require_unchanged(path)
        return self._checksum

    def require_unchanged(self, path: Path) -> None:
        """Raise `UserError` if the file is gone or has other content. One that was only touched or copied passes."""
        stamp = _stamp(path)
        if stamp is None or stamp == self._stamps[path]:  # If the file system gave no answer, the next check decides.
            return
        stamps = {other: _stamp(other) for other in self._paths}
        if not self._has_same_content():
            what = "was changed" if stamp else "was moved or deleted"
            raise UserError(
                f"{path} {what} during the run. Put the dataset back as it was, and run the same command to go on. "
                "With other data, that command starts a new run."
            )
        self._stamps = stamps

    def check_now_and_then(self, path: Path) -> None:
        """Call `require_unchanged` if it is due. This is cheap enough to call at every step."""
        started = time.monotonic()
        if started >= self._next_check:
            self.require_unchanged(path)
            self._next_check = started + max(SECONDS_BETWEEN_CHECKS, (time.monotonic() - started) / _TIME_SHARE)

    def _has_same_content(self) -> bool:
        try:
            return bool(self._checksum) and checksum(self._paths) == self._checksum
        except (OSError, UserError):
            return False


def _stamp(path: Path) -> Stamp | None:
    """Return numbers that change whenever the file is written. The data of some formats is a folder.

    The list is empty if the file is gone. The result is None if the file system fails to answer, as a network's may.
    """
    try:
        files = files_inside(path) if path.is_dir() else [path]
        # A copy can keep a file's size and modification time, but not the time of its last change of status.
        return [(status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in map(Path.stat, files)]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError:
        return None
