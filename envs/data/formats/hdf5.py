"""Opening an HDF5 file so that it can make us read no other."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from envs.data.formats.raw_dataset import UnreadableFile
from envs.simulators.observations import natural

_OUTSIDE = "`{}` lies in another file, and such links are not followed. Copy its data into this one."


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:  # a cluster's file system may have no locks
            if name := file.visititems_links(lambda name, link: name if isinstance(link, h5py.ExternalLink) else None):
                raise UnreadableFile(_OUTSIDE.format(name))
            yield file
    except (OSError, RuntimeError, KeyError) as error:
        raise UnreadableFile(
            f"the HDF5 file is cut short or damaged ({error}). Delete it and fetch it again."
        ) from None


def leaves(node: Any, prefix: str = "") -> dict[str, Any]:
    """The arrays below a group, by their paths. An array itself has the empty path."""
    if isinstance(node, h5py.Group):
        if prefix.count("/") > 16:
            raise UnreadableFile(
                f"`{node.name}` links back to a group above it. Save the file again without that link."
            )
        found = (leaves(child, f"{prefix}{name}/") for name, child in node.items() if child is not None)
        return {path: array for arrays in found for path, array in arrays.items()}
    if node.is_virtual or node.external:
        raise UnreadableFile(_OUTSIDE.format(node.name))
    return {prefix.removesuffix("/"): node}


def member(group: Any, name: str) -> Any:
    found = leaves(group[name]) if name in group else {}
    if "" not in found or not found[""].shape:
        raise UnreadableFile(
            f"{group.name} has no `{name}` array with a row a step. docs/formats.md gives the formats."
        )
    return found[""][()]


def numbered(group: Any, prefix: str) -> list[str]:
    """By number: h5py lists demo_10 before demo_2."""
    return sorted((name for name in group if name.startswith(prefix) and name[len(prefix) :].isdigit()), key=natural)


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
