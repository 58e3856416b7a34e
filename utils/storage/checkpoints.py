"""Checkpoints: an .npz of named arrays, with a JSON header that carries the format's version and a checksum.

The images that a run collects online are large, so each is written only once, in a file of frames that all later
checkpoints refer to. Such a checkpoint has format version 2, and any other has version 1.
"""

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

FORMAT_VERSION = 2
FRAMES, FRAME_FILES = "online/observations", "frame_files"  # The array of images, and the fact that lists its files.
HEADER = "header"
PRETRAINED = "pretrained.npz"

Tree = TypeVar("Tree")


class DamagedCheckpoint(UserError):
    """A checkpoint file can't be parsed, or its checksum is wrong."""


@dataclass
class Checkpoint:
    """A checkpoint holds named arrays, and facts such as the step, which are stored as JSON."""

    facts: dict[str, Any]
    arrays: dict[str, Any]  # Each name is a path, such as agent/params/critic/MLP_0/kernel_0.

    def restore(self, prefix: str, like: Tree, absent_as_zeros: tuple[str, ...] = ()) -> Tree:
        """Return the arrays whose names start with `prefix`, on the device and in the structure of `like`.

        Names, shapes and types must agree with `like`. The exception is a missing array whose name starts with an
        entry of `absent_as_zeros`, which is filled with zeros.
        """
        wanted = named_arrays(prefix, like)
        stored = {name: array for name, array in self.arrays.items() if name.startswith(f"{prefix}/")}
        for name in sorted(wanted | stored):
            if name not in stored and name.startswith(absent_as_zeros):
                stored[name] = np.zeros(wanted[name].shape, wanted[name].dtype)
            in_checkpoint, in_agent = _describe(stored.get(name)), _describe(wanted.get(name))
            if in_checkpoint != in_agent:
                raise UserError(
                    f"The checkpoint doesn't fit this agent: {name} is {in_checkpoint} in the checkpoint and "
                    f"{in_agent} in the agent. Use the agent, environment and network sizes that it was trained with."
                )
        return jax.tree.unflatten(jax.tree.structure(like), [jnp.array(stored[name]) for name in wanted])


def _describe(array: Any) -> str:
    """Return an array's type and shape, as in `float32[3, 4]`. Checksums include this text, so it must not change."""
    return "absent" if array is None else f"{array.dtype}{list(array.shape)}"


def named_arrays(prefix: str, tree: Any) -> dict[str, Any]:
    """Return the leaves of a pytree, each named by `prefix` and its path in the tree."""
    leaves = jax.tree.leaves_with_path(tree)
    return {f"{prefix}/{jax.tree_util.keystr(path, simple=True, separator='/')}": leaf for path, leaf in leaves}


def _checksum(facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {_describe(array)}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Write a checkpoint. The file appears at `path` only once it is complete."""
    arrays = {name: np.asarray(array) for name, array in checkpoint.arrays.items()}
    header: dict[str, Any] = {
        "format_version": 2 if FRAME_FILES in checkpoint.facts else 1,
        "sha256": _checksum(checkpoint.facts, arrays),
        "facts": checkpoint.facts,
        # NumPy doesn't know JAX's extra types, such as bfloat16, so such an array is stored as raw bytes.
        "dtypes": {name: array.dtype.name for name, array in arrays.items() if array.dtype.isbuiltin == 2},
    }
    for name in header["dtypes"]:
        arrays[name] = arrays[name].view(f"V{arrays[name].itemsize}")
    header_bytes = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as file:
        np.savez(file, allow_pickle=False, **{HEADER: header_bytes}, **arrays)


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint and verify its checksum. Raise `DamagedCheckpoint` if the file is damaged."""
    try:
        arrays = {}
        with zipfile.ZipFile(path) as archive:
            for member in archive.namelist():
                arrays[member[: -len(".npy")]] = np.lib.format.read_array(archive.open(member))
        header = json.loads(arrays.pop(HEADER).tobytes())
        require_format(header["format_version"], FORMAT_VERSION, path)
        for name, array in arrays.items():
            if array.dtype.kind == "V":
                # This array was stored as raw bytes. An earlier release did that for bfloat16, and recorded no type.
                dtype = header.get("dtypes", {}).get(name, "bfloat16")
                arrays[name] = array.view(jnp.dtype(dtype))
        if header["sha256"] != _checksum(header["facts"], arrays):
            raise ValueError("its checksum is wrong")
    except PermissionError:
        raise UserError(f"Can't read {path}. Check its permissions.") from None
    except (*DAMAGE, KeyError, TypeError, OSError, MemoryError, RuntimeError) as error:
        raise DamagedCheckpoint(f"{path} is damaged ({error}).") from None
    return Checkpoint(header["facts"], arrays)


class CheckpointFolder:
    """A run's `checkpoints/` folder holds one file for each saved step."""

    def __init__(self, run: Path) -> None:
        self.folder = run / "checkpoints"
        self._frame_files: list[tuple[int, int]] = []  # The first row and the end of each file of frames so far.

    def path(self, step: int) -> Path:
        return self.folder / f"step_{step}.npz"

    def steps(self) -> list[int]:
        """Return the steps that have a checkpoint, in increasing order."""
        matches = (re.fullmatch(r"step_(-?\d+)\.npz", file.name) for file in self.folder.glob("*"))
        return sorted(int(match[1]) for match in matches if match)

    def write(self, checkpoint: Checkpoint) -> None:
        """Write the run's next checkpoint. Of any online images, only those that are new since the last are written."""
        facts, arrays = checkpoint.facts, dict(checkpoint.arrays)
        if FRAMES in arrays and arrays[FRAMES].dtype == np.uint8:
            frames, written = arrays[FRAMES], self._frame_files[-1][1] if self._frame_files else 0
            if len(frames) > written:
                write_checkpoint(self._frames_path(written, len(frames)), Checkpoint({}, {FRAMES: frames[written:]}))
                self._frame_files.append((written, len(frames)))
            facts, arrays[FRAMES] = facts | {FRAME_FILES: self._frame_files}, frames[:0]
        write_checkpoint(self.path(facts["step"]), Checkpoint(facts, arrays))

    def _frames_path(self, first: int, end: int) -> Path:
        return self.folder / f"frames_{first}-{end}.npz"

    def _read_with_frames(self, step: int) -> Checkpoint:
        """Return a checkpoint with its online images in place, and go on writing after those."""
        checkpoint = read_checkpoint(self.path(step))
        files = [(first, end) for first, end in checkpoint.facts.get(FRAME_FILES, ())]
        if files:
            frames = np.empty((files[-1][1], checkpoint.arrays[FRAMES].shape[1]), np.uint8)
            for first, end in files:
                frames[first:end] = self._read_frames(first, end, is_newest=end == len(frames), step=step)
            checkpoint.arrays[FRAMES] = frames
        self._frame_files = files
        return checkpoint

    def _read_frames(self, first: int, end: int, is_newest: bool, step: int) -> np.ndarray:
        """Return one file of a checkpoint's online images.

        If the newest file is damaged, the checkpoint before can take over. But all online checkpoints share the other
        files, and falling back would drop the whole online phase. So that is left for the user to decide.
        """
        path = self._frames_path(first, end)
        try:
            return read_checkpoint(path).arrays[FRAMES]
        except DamagedCheckpoint as error:
            if is_newest and path.exists() and step == self.steps()[-1]:
                raise
            raise UserError(
                f"{error} It holds online images that {self.path(step).name} needs. Restore it from a backup. Or, to "
                f"do the online phase again, move its checkpoints out of {self.folder}."
            ) from None

    def delete_frames(self) -> None:
        """Delete the files of online images, which only resuming needs."""
        for path in self.folder.glob("frames_*.npz"):
            path.unlink()

    def newest(self) -> Checkpoint | None:
        """Return the newest undamaged checkpoint, or None if the folder has no checkpoints at all.

        Damaged ones that are newer are renamed and never deleted. If every one is damaged, this raises `UserError`.
        """
        damaged: dict[Path, DamagedCheckpoint] = {}
        for step in reversed(self.steps()):
            try:
                checkpoint = self._read_with_frames(step)
            except DamagedCheckpoint as error:
                damaged[self.path(step)] = error
                continue
            for path, problem in damaged.items():
                say(f"{problem} Falling back to the checkpoint of step {step:,}.")
                path.replace(path.with_suffix(".damaged"))
            return checkpoint
        if damaged:
            newest_problem = next(iter(damaged.values()))
            raise UserError(
                f"No checkpoint loads: {newest_problem} Restore one from a backup, or move "
                f"{self.folder.parent} away to start over."
            )
        return None

    def prune(self, newest: int, spared: int) -> None:
        """Delete old checkpoints. `newest` is how many of the latest to keep, and step `spared` is kept as well."""
        for step in self.steps()[:-newest]:
            if step != spared:
                self.path(step).unlink()
