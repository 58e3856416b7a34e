"""The work in a program compiled for a GPU, from XLA's dump of its sequence of kernels, copies, loops and graphs."""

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
    kind: str  # a thunk's, or a part of one such as `body`
    instruction: str  # its line of the optimised program
    inside: list["Operation"]


def _dumped(folder: Path, *endings: str) -> str:
    """By the first of these endings that XLA wrote."""
    found = next(paths for ending in endings if (paths := list(folder.glob(f"*{ending}"))))
    return max(found, key=lambda path: path.stat().st_size).read_text()


def read_operations(folder: Path) -> list[Operation]:
    lines = dict(re.findall(r"^\s*(?:ROOT )?%(\S+) = (.*)$", _dumped(folder, "gpu_after_optimizations.txt"), re.M))
    named = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', _dumped(folder, "thunk_metadata.txt"))
    instructions = {int(number): lines.get(name, "") for name, number in named}
    root = Operation("", "", [])
    open_steps = [(-math.inf, root)]
    for line in _dumped(folder, "thunk_sequence_after_thunk_passes.txt", "thunk_sequence.txt").splitlines():
        if found := re.match(r"( *)(?:(\d+): (k\w+)|(\w+):\s*$)", line):
            depth: float = len(found[1])
            if found[4] == "condition":  # which is printed with no indent, straight after its loop
                depth = open_steps[-1][0] + 2
            while open_steps[-1][0] >= depth:
                open_steps.pop()
            step = Operation(found[3] or found[4], instructions.get(int(found[2] or 0), ""), [])
            open_steps[-1][1].inside.append(step)
            open_steps.append((depth, step))
    return root.inside


def _bytes(instruction: str) -> int:
    bits, shape = re.findall(r"[a-z]+(\d*)\[([\d,]*)]", instruction)[0]
    return int(bits or 8) // 8 * math.prod(map(int, filter(None, shape.split(","))))


def work(steps: list[Operation], times: float = 1) -> Iterator[tuple[str, float, Operation]]:
    """A loop of unknown length counts as one turn, and a branch as the mean of its cases."""
    for step in steps:
        trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', step.instruction)
        if step.kind == "kWhile" and trips:
            yield from work(step.inside[-1].inside, times * int(trips[1]))
        elif step.kind in ("kWhile", "kConditional"):
            yield "host_waits", times, step
            yield from work(step.inside, times if step.kind == "kWhile" else times / len(step.inside))
        elif step.kind == "kCopy":
            yield "bytes_copied", times * _bytes(step.instruction), step
            yield "kernels", times, step
        elif step.inside or not step.kind.startswith("k") or step.kind in _GROUPS:
            yield "cuda_graphs", times * (step.kind == "kCommandBuffer"), step
            yield from work(step.inside, times)
        else:
            yield "kernels", times, step


def count_work(folder: Path) -> Counts:
    """A copy on the device counts as a kernel too."""
    totals: Any = Counter()
    for name, amount, _ in work(read_operations(folder)):
        totals[name] += amount
    return {name: totals[name] for name in COUNTED}
