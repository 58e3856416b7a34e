"""Runs some of a sweep's commands on this machine, a few at a time: inside a Slurm job, or with no Slurm."""

import os
import signal
import subprocess
import sys
import time
from typing import NamedTuple

from filelock import BaseFileLock, Timeout

from envs.host.command_exit import EXIT_CODES
from envs.host.gpu_jobs import MEMORY_FRACTIONS, NEEDS_GPU
from envs.host.machine import usable_cores
from envs.host.progress import say
from envs.host.workers import STOP_SIGNALS
from utils.sweeps.sweep_folder import DONE, Command, SweepFolder

GPU_SHARE = 0.85  # of a card's memory, for all of its runs; each also needs room for CUDA itself


class StartedRun(NamedTuple):
    run: Command
    process: subprocess.Popen[bytes]
    lock: BaseFileLock


def make_slots(count: int, gpus: list[str]) -> list[dict[str, str]]:
    """The environment of each of `count` runs that share these GPUs and this job's cores."""
    slots = [{"QAM_CORES": str(max(1, usable_cores() // count))} for _ in range(count)]
    for index, slot in enumerate(slots if gpus else []):
        slot["CUDA_VISIBLE_DEVICES"] = gpus[index % len(gpus)]
        slot[NEEDS_GPU] = os.environ.get(NEEDS_GPU) or "1"
        if count > len(gpus):
            slot["XLA_PYTHON_CLIENT_PREALLOCATE"] = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
            slot["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{GPU_SHARE / -(-count // len(gpus)):.3f}"
    return slots


def _environment(slot: dict[str, str]) -> dict[str, str]:
    """A slot's share of the card replaces the user's, under either of its names: JAX takes only one."""
    replaced = MEMORY_FRACTIONS if slot.keys() & MEMORY_FRACTIONS else ()
    return {name: value for name, value in os.environ.items() if name not in replaced} | slot


class Runner:
    def __init__(self, folder: SweepFolder, slots: list[dict[str, str]]) -> None:
        self._folder, self._slots = folder, slots
        self._started: dict[int, StartedRun] = {}
        self.signals: set[int] = set()
        for number in STOP_SIGNALS:
            signal.signal(number, lambda number, _: self.signals.add(number))

    def run(self, commands: list[Command]) -> list[str]:
        """Returns each one's state. One's failure leaves the others alone; a signal makes them all save and stop."""
        waiting, told = [run for run in commands[::-1] if self._folder.outcome(run)[0] not in DONE], False
        while self._started or (waiting and not self.signals):
            for slot in range(len(self._slots)):
                if slot in self._started and self._started[slot].process.poll() is not None:
                    self._finish(self._started.pop(slot))
                if slot not in self._started and waiting and not self.signals:
                    self._start(slot, waiting.pop())
            if self.signals and not told:
                told = True
                for started in self._started.values():
                    started.process.terminate()
            time.sleep(0.1)
        return [self._folder.outcome(run)[0] for run in commands]

    def _start(self, slot: int, run: Command) -> None:
        folder, lock = self._folder, self._folder.lock(run)
        try:
            lock.acquire(timeout=1)
        except Timeout:
            say(f"line {run.line}: already running elsewhere")
            return
        if folder.outcome(run)[0] in DONE:  # another runner got there first
            lock.release()
            return
        program = sys.executable if run.words[0] == "python" else run.words[0]
        with folder.log(run).open("ab") as log:
            try:
                process = subprocess.Popen(
                    [program, *run.words[1:]],
                    cwd=folder.path,
                    env=_environment(self._slots[slot]),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                )
            except OSError as error:
                folder.record(run, "failed", f"Can't start {program}: {error.strerror}.")
                lock.release()
                return
        folder.record(run, "running")
        say(f"line {run.line}: started, with its log in {folder.log(run)}")
        self._started[slot] = StartedRun(run, process, lock)

    def _finish(self, started: StartedRun) -> None:
        code = started.process.returncode
        state = next((state for state in (*DONE, "stopped") if EXIT_CODES[state] == code), "failed")
        state = "stopped" if -code in STOP_SIGNALS else state  # it was too young to listen
        error = ""
        if state in ("failed", "diverged"):
            error = (
                f"Killed by signal {-code} (9 often means no memory)." if code < 0 else self._last_error(started.run)
            )
        self._folder.record(started.run, state, error)
        started.lock.release()
        say(f"line {started.run.line}: {state}. {error}".strip())

    def _last_error(self, run: Command) -> str:
        """The log's last line, with the indented lines that may continue it."""
        lines = self._folder.log(run).read_bytes()[-4000:].decode(errors="replace").rstrip().splitlines()
        first = max((index for index, line in enumerate(lines) if not line.startswith(" ")), default=0)
        return "\n".join(lines[first:])
