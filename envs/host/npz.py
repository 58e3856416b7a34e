"""Reading and writing `.npz` files a block of rows at a time, so that no array is in memory twice.

Nothing is ever unpickled.
"""

import contextlib
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy

from envs.host.errors import UserError

BLOCK_ROWS = 32_768
# The exceptions that reading a damaged archive can raise.
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, tokenize.TokenError, NotImplementedError)


def block_rows(width: int, dtype: np.dtype) -> int:
    """Return how many rows to handle at a time. Rows of bytes may be images, of which only 4 MB are taken."""
    return min(BLOCK_ROWS, max(2**22 // max(width, 1), 1)) if dtype == np.uint8 else BLOCK_ROWS


class Header(NamedTuple):
    """The shape, memory order and type of one array in an archive."""

    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @property
    def width(self) -> int:
        """The number of values in each row."""
        return math.prod(self.shape[1:])


def diagnose(path: Path) -> str:
    """Return what is wrong with a file that doesn't open as an archive, and the remedy, as words to follow its path."""
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        return "is empty. Delete it and fetch it again"
    if start.startswith(b"PK"):
        return "is cut short or damaged. Delete it and fetch it again"
    if start.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the data. Run `git lfs pull` where it came from"
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"<", b"{")):
        return "is a web page (HTML or JSON), probably a server's error. Delete it and fetch it again"
    kinds = {
        b"\x93NUMPY": "a single .npy array",
        b"\x80": "a pickle",
        b"\x1f\x8b": "a gzip file",
    }
    kind = next((kind for magic, kind in kinds.items() if start.startswith(magic)), "some other kind of file")
    return f"is {kind}, not an .npz archive or HDF5. Save its arrays with numpy.savez"


class NpzReader:
    """An open `.npz` file. Its methods raise UserError if they find it damaged."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._archive = zipfile.ZipFile(path)
        except DAMAGE:
            raise UserError(f"{path} {diagnose(path)}.") from None
        except OSError as error:
            raise UserError(f"Can't read {path}: {error.strerror}. Check the path and its permissions.") from None
        self.names = [name.removesuffix(".npy") for name in self._archive.namelist() if name.endswith(".npy")]

    def __enter__(self) -> "NpzReader":
        return self

    def __exit__(self, *_: object) -> None:
        self._archive.close()

    @contextlib.contextmanager
    def _open(self, name: str) -> Iterator[tuple[IO[bytes], Header]]:
        try:
            with self._archive.open(f"{name}.npy") as member:
                if npy.read_magic(member) == (1, 0):
                    header = Header(*npy.read_array_header_1_0(member))
                else:
                    header = Header(*npy.read_array_header_2_0(member))
                yield member, header
        except DAMAGE as error:
            raise UserError(f"{self.path} is damaged in `{name}` ({error}). Delete it and fetch it again.") from None

    def header(self, name: str) -> Header:
        with self._open(name) as (_, header):
            return header

    def blocks(self, name: str, rows: int) -> Iterator[np.ndarray]:
        """Yield the first `rows` rows of a numeric array, as two-dimensional blocks."""
        with self._open(name) as (member, header):
            whole = None
            if header.fortran_order:
                # Fortran order stores one column after another, so no row is complete until the whole array is read.
                size = math.prod(header.shape) * header.dtype.itemsize
                whole = np.frombuffer(member.read(size), header.dtype).reshape(header.shape, order="F")
            size = block_rows(header.width, header.dtype)
            for start in range(0, rows, size):
                count = min(size, rows - start)
                if whole is None:
                    block = np.frombuffer(member.read(count * header.width * header.dtype.itemsize), header.dtype)
                else:
                    block = whole[start : start + count]
                yield block.reshape(count, header.width)

    def text(self, name: str) -> str:
        """Return the string that the array `name` holds."""
        with self._open(name) as (member, header):
            return str(np.frombuffer(member.read(header.dtype.itemsize), header.dtype)[0])

    def fingerprint(self) -> list[tuple[str, int, int]]:
        """Return each array's name, size and CRC-32. They come from the archive's index, so nothing is decompressed."""
        return sorted((entry.filename, entry.file_size, entry.CRC) for entry in self._archive.infolist())


def write_array(
    archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], dtype: np.dtype, blocks: Iterable[np.ndarray]
) -> None:
    """Add an array to the archive, from consecutive blocks of its rows."""
    entry = zipfile.ZipInfo(f"{name}.npy")  # The entry has no date, so the same data gives the same bytes.
    entry.compress_type = archive.compression
    with archive.open(entry, "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": shape})
        for block in blocks:
            member.write(block.tobytes())
