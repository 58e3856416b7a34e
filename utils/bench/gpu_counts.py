"""Counts the work in a program compiled for a GPU, from XLA's dump of its kernels, copies, loops and CUDA graphs."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

Counts = dict[str, float]
COUNTED = ("kernels", "cuda_graphs", "host_waits", "bytes_copied")
_GROUPS = ("kSequential", "kDynamicSlice", "kDynamicSliceFusion")


class Operation(NamedTuple):
    """One entry in the sequence that the GPU runs. XLA calls it a thunk."""

    kind: str  # the kind of thunk, such as `kCopy`, or the name of a thunk's part, such as `body`
    instruction: str  # the line of the optimised program that the thunk comes from
    inside: list["Operation"]


def _read_dump(folder: Path, *endings: str) -> str:
    """Return the text of the largest file with the first of these endings for which XLA wrote any file."""
    matches = (list(folder.glob(f"*{ending}")) for ending in endings)
    paths = next(filter(None, matches))
    return max(paths, key=lambda path: path.stat().st_size).read_text()


def _instructions_by_thunk(folder: Path) -> dict[int, str]:
    """Return the line of the optimised program for each thunk's number."""
    program = _read_dump(folder, "gpu_after_optimizations.txt")
    lines = dict(re.findall(r"^\s*(?:ROOT )?%(\S+) = (.*)$", program, re.M))
    metadata = _read_dump(folder, "thunk_metadata.txt")
    thunks = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', metadata)
    return {int(number): lines.get(name, "") for name, number in thunks}


def read_operations(folder: Path) -> list[Operation]:
    """Return the operations in XLA's dump, nested as their indentation shows."""
    instructions = _instructions_by_thunk(folder)
    root = Operation("", "", [])
    enclosing = [(-math.inf, root)]  # the operations that the next line may be inside, each with its indent
    for line in _read_dump(folder, "thunk_sequence_after_thunk_passes.txt", "thunk_sequence.txt").splitlines():
        found = re.match(r"( *)(?:(\d+): (k\w+)|(\w+):\s*$)", line)
        if not found:
            continue
        spaces, number, kind, part = found.groups()
        indent: float = len(spaces)
        if part == "condition":  # XLA prints a loop's condition straight after the loop, with no indent.
            indent = enclosing[-1][0] + 2
        while enclosing[-1][0] >= indent:
            enclosing.pop()
        operation = Operation(kind or part, instructions.get(int(number or 0), ""), [])
        _, parent = enclosing[-1]
        parent.inside.append(operation)
        enclosing.append((indent, operation))
    return root.inside


def _result_bytes(instruction: str) -> int:
    """Return the size of an instruction's result, from its type, such as `f32[256,512]`."""
    bits, shape = re.findall(r"[a-z]+(\d*)\[([\d,]*)]", instruction)[0]
    bytes_per_element = int(bits or 8) // 8
    return bytes_per_element * math.prod(int(size) for size in shape.split(",") if size)


def work(steps: list[Operation], times: float = 1) -> Iterator[tuple[str, float, Operation]]:
    """Yield what the operations add to the counts: the name of a count, the amount, and the operation.

    A loop of unknown length counts as one iteration, and a branch as the mean of its cases.
    """
    for step in steps:
        known_length = re.search(r'"known_trip_count":\{"n":"(\d+)"', step.instruction)
        if step.kind == "kWhile" and known_length:
            body = step.inside[-1]
            yield from work(body.inside, times * int(known_length[1]))
        elif step.kind in ("kWhile", "kConditional"):
            yield "host_waits", times, step
            yield from work(step.inside, times if step.kind == "kWhile" else times / len(step.inside))
        elif step.kind == "kCopy":
            yield "bytes_copied", times * _result_bytes(step.instruction), step
            yield "kernels", times, step
        elif step.inside or not step.kind.startswith("k") or step.kind in _GROUPS:
            graphs = 1 if step.kind == "kCommandBuffer" else 0
            yield "cuda_graphs", times * graphs, step
            yield from work(step.inside, times)
        else:
            yield "kernels", times, step


def count_work(folder: Path) -> Counts:
    """Return the total of each count for the program dumped in `folder`. A copy on the device is also a kernel."""
    totals: Any = Counter()
    for name, amount, _ in work(read_operations(folder)):
        totals[name] += amount
    return {name: totals[name] for name in COUNTED}
