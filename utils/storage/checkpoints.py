"""Checkpoints: an .npz of named arrays, with a JSON header that carries the format's version and a checksum."""

import hashlib
import json
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from envs.host.errors import UserError
from envs.host.files import atomic_write, require_format
from envs.host.npz import DAMAGE
from envs.host.progress import say

FORMAT_VERSION = 1
HEADER = "header"
PRETRAINED = "pretrained.npz"

Tree = TypeVar("Tree")


class DamagedCheckpoint(UserError):
    pass


@dataclass
class Checkpoint:
    facts: dict[str, Any]
    arrays: dict[str, Any]  # by path, as in agent/params/critic/MLP_0/kernel_0

    def restore(self, prefix: str, like: Tree, absent_as_zeros: tuple[str, ...] = ()) -> Tree:
        """The arrays below `prefix`, on the device, in the structure of `like`. Names, shapes and types must agree."""
        wanted = named_arrays(prefix, like)
        stored = {name: array for name, array in self.arrays.items() if name.startswith(f"{prefix}/")}
        for name in sorted(wanted | stored):
            if name not in stored and name.startswith(absent_as_zeros):
                stored[name] = np.zeros(wanted[name].shape, wanted[name].dtype)
            if (theirs := _describe(stored.get(name))) != (ours := _describe(wanted.get(name))):
                raise UserError(
                    f"The checkpoint doesn't fit this agent: {name} is {theirs} there and {ours} here. "
                    "Use the agent, environment and network sizes that it was trained with."
                )
        return jax.tree.unflatten(jax.tree.structure(like), [jnp.array(stored[name]) for name in wanted])


def _describe(array: Any) -> str:
    return "absent" if array is None else f"{array.dtype}{list(array.shape)}"


def named_arrays(prefix: str, tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}": leaf for path, leaf in leaves}


def _checksum(facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {_describe(array)}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    arrays = {name: np.asarray(array) for name, array in checkpoint.arrays.items()}
    header: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "sha256": _checksum(checkpoint.facts, arrays),
        "facts": checkpoint.facts,
        # NumPy doesn't know JAX's extra types, such as bfloat16, so such an array is stored as raw bytes.
        "dtypes": {name: array.dtype.name for name, array in arrays.items() if array.dtype.isbuiltin == 2},
    }
    arrays |= {name: arrays[name].view(f"V{arrays[name].itemsize}") for name in header["dtypes"]}
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **{HEADER: np.frombuffer(json.dumps(header).encode(), np.uint8)}, **arrays)


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {name[:-4]: np.lib.format.read_array(archive.open(name)) for name in archive.namelist()}
        header = json.loads(arrays.pop(HEADER).tobytes())
        require_format(header["format_version"], FORMAT_VERSION, path)
        for name, array in arrays.items():
            if array.dtype.kind == "V":  # A header with no types is from a release that wrote bfloat16 without saying.
                arrays[name] = array.view(jnp.dtype(header.get("dtypes", {}).get(name, "bfloat16")))
        if header["sha256"] != _checksum(header["facts"], arrays):
            raise ValueError("its checksum is wrong")
    except PermissionError:
        raise UserError(f"Can't read {path}. Check its permissions.") from None
    except (*DAMAGE, KeyError, TypeError, OSError, MemoryError, RuntimeError) as error:
        raise DamagedCheckpoint(f"{path} is damaged ({error}).") from None
    return Checkpoint(header["facts"], arrays)


class CheckpointFolder:
    """A run's `checkpoints/`."""

    def __init__(self, run: Path) -> None:
        self.folder = run / "checkpoints"

    def path(self, step: int) -> Path:
        return self.folder / f"step_{step}.npz"

    def steps(self) -> list[int]:
        matches = (re.fullmatch(r"step_(-?\d+)\.npz", file.name) for file in self.folder.glob("*"))
        return sorted(int(match[1]) for match in matches if match)

    def newest(self) -> Checkpoint | None:
        """The newest that is whole, or None if there is none at all. Damaged ones are set aside, never deleted."""
        damaged: dict[Path, DamagedCheckpoint] = {}
        for step in reversed(self.steps()):
            try:
                checkpoint = read_checkpoint(self.path(step))
            except DamagedCheckpoint as error:
                damaged[self.path(step)] = error
                continue
            for path, problem in damaged.items():
                say(f"{problem} Falling back to the checkpoint of step {step:,}.")
                path.replace(path.with_suffix(".damaged"))
            return checkpoint
        if damaged:
            raise UserError(
                f"No checkpoint loads: {next(iter(damaged.values()))} Restore one from a backup, or move "
                f"{self.folder.parent} away to start over."
            )
        return None

    def prune(self, newest: int, spared: int) -> None:
        """Keeps the newest few and that of step `spared`."""
        for step in self.steps()[:-newest]:
            if step != spared:
                self.path(step).unlink()
