"""Opens and walks HDF5 files, and refuses any link that would make us read another file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from envs.data.formats.raw_dataset import UnreadableFile
from envs.data.formats.sizes import declared_bytes, require_memory
from envs.simulators.observations import natural

_EXTERNAL_LINK_MESSAGE = "`{}` lies in another file, and such links are not followed. Copy its data into this one."
_DEEPEST_NESTING = 16  # Groups that are nested deeper than this are taken for a loop of links.


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open an HDF5 file for reading. Raise `UnreadableFile` if it is damaged or links to another file."""
    try:
        with h5py.File(path, "r", locking=False) as file:  # A cluster's file system may have no locks.
            if name := file.visititems_links(_name_if_external):
                raise UnreadableFile(_EXTERNAL_LINK_MESSAGE.format(name))
            yield file
    except (OSError, RuntimeError, KeyError) as error:
        raise UnreadableFile(
            f"the HDF5 file is cut short or damaged ({error}). Delete it and fetch it again."
        ) from None


def _name_if_external(name: str, link: Any) -> str | None:
    """Return the name of a link that leads to another file. h5py stops its visit at the first name returned."""
    return name if isinstance(link, h5py.ExternalLink) else None


def leaves(node: Any, prefix: str = "") -> dict[str, Any]:
    """Return all the arrays below a group, by their paths. If `node` is itself an array, its path is empty."""
    if isinstance(node, h5py.Group):
        if prefix.count("/") > _DEEPEST_NESTING:
            raise UnreadableFile(
                f"`{node.name}` links back to a group above it. Save the file again without that link."
            )
        arrays = {}
        for name, child in node.items():
            if child is not None:  # h5py gives None for a link that leads nowhere.
                arrays.update(leaves(child, f"{prefix}{name}/"))
        return arrays
    if node.is_virtual or node.external:
        raise UnreadableFile(_EXTERNAL_LINK_MESSAGE.format(node.name))
    return {prefix.removesuffix("/"): node}


def member_header(group: Any, name: str) -> Any:
    """Return the group's array called `name`, unread. Raise `UnreadableFile` if it is missing or is a scalar."""
    found = leaves(group[name]) if name in group else {}
    array = found.get("")
    if array is None or not array.shape:
        raise UnreadableFile(
            f"{group.name} has no `{name}` array with a row a step. docs/formats.md gives the formats."
        )
    return array


def member(group: Any, name: str) -> Any:
    """Read the group's array called `name` into memory. Raise `UnreadableFile` if it is missing or is too large."""
    array = member_header(group, name)
    require_memory(declared_bytes([array]))
    return array[()]


def numbered(group: Any, prefix: str) -> list[str]:
    """Return the group's names that are `prefix` and a number, in numeric order. h5py lists demo_10 before demo_2."""
    names = [name for name in group if name.startswith(prefix) and name.removeprefix(prefix).isdigit()]
    return sorted(names, key=natural)


def text(value: Any) -> str:
    """Return an HDF5 value as a string. h5py gives some strings as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
