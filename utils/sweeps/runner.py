"""Runs some of a sweep's commands on this machine, a few at a time: either inside a Slurm job or without Slurm."""

import math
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
from utils.storage.run_records import FOLDER_REPORT
from utils.sweeps.sweep_folder import DONE, Command, SweepFolder

# The fraction of a GPU's memory that the runs on it divide among them. The rest is left for CUDA itself.
GPU_SHARE = 0.85


class StartedRun(NamedTuple):
    """A run in progress, with its process and the lock that keeps other runners from starting it too."""

    run: Command
    process: subprocess.Popen[bytes]
    lock: BaseFileLock


def make_slots(count: int, gpus: list[str]) -> list[dict[str, str]]:
    """Divide these GPUs and this job's cores into `count` slots, each of which holds one run at a time.

    A slot is returned as the environment variables that give a run its share.
    """
    slots = []
    for index in range(count):
        slot = {"QAM_CORES": str(max(1, usable_cores() // count))}
        if gpus:
            slot["CUDA_VISIBLE_DEVICES"] = gpus[index % len(gpus)]
            slot[NEEDS_GPU] = os.environ.get(NEEDS_GPU) or "1"
            runs_per_gpu = math.ceil(count / len(gpus))
            if runs_per_gpu > 1:
                slot["XLA_PYTHON_CLIENT_PREALLOCATE"] = os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
                slot["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{GPU_SHARE / runs_per_gpu:.3f}"
        slots.append(slot)
    return slots


def _environment_for(slot: dict[str, str]) -> dict[str, str]:
    """Return all the environment variables of a run in this slot."""
    environment = dict(os.environ)
    if any(name in slot for name in MEMORY_FRACTIONS):
        # JAX has two names for the fraction of GPU memory, and takes only one. The slot's replaces the user's.
        for name in MEMORY_FRACTIONS:
            environment.pop(name, None)
    return environment | slot


def _state_after(exit_code: int) -> str:
    """Return the state of a run whose process ended with this code. A negative code is the signal that killed it."""
    if -exit_code in STOP_SIGNALS:
        return "stopped"  # The signal came before the run had set up its handlers.
    for state in (*DONE, "stopped"):
        if EXIT_CODES[state] == exit_code:
            return state
    return "failed"


class Runner:
    """A pool that runs a sweep's commands as child processes, one in each slot, and records how each ends.

    Creating one takes over this process's stop signals (SIGTERM, SIGINT and SIGUSR1). `signals` holds those received.
    """

    def __init__(self, folder: SweepFolder, slots: list[dict[str, str]]) -> None:
        self._folder = folder
        self._slots = slots
        self._started: dict[int, StartedRun] = {}  # The run in each busy slot, by the slot's index.
        self.signals: set[int] = set()
        for number in STOP_SIGNALS:
            signal.signal(number, lambda received, _frame: self.signals.add(received))

    def run(self, commands: list[Command]) -> list[str]:
        """Run those of the commands that are not done yet, and return the state of every command afterwards.

        A run that fails doesn't affect the others. After a stop signal, those in progress save and stop, and no more
        are started.
        """
        # The list is reversed so that pop() gives the runs in order.
        waiting = [run for run in reversed(commands) if self._state_of(run) not in DONE]
        asked_to_stop = False
        while self._started or (waiting and not self.signals):
            for slot in range(len(self._slots)):
                if slot in self._started and self._started[slot].process.poll() is not None:
                    self._finish(self._started.pop(slot))
                if slot not in self._started and waiting and not self.signals:
                    self._start(slot, waiting.pop())
            if self.signals and not asked_to_stop:
                asked_to_stop = True
                for started in self._started.values():
                    started.process.terminate()
            time.sleep(0.1)
        return [self._state_of(run) for run in commands]

    def _state_of(self, run: Command) -> str:
        state, _ = self._folder.outcome(run)
        return state

    def _start(self, slot: int, run: Command) -> None:
        """Start the run in this slot, unless another runner is running it or has already done it."""
        folder = self._folder
        lock = folder.lock(run)
        try:
            lock.acquire(timeout=1)
        except Timeout:
            say(f"line {run.line}: already running elsewhere")
            return
        if self._state_of(run) in DONE:  # Another runner did it while it waited here for a slot.
            lock.release()
            return
        program = sys.executable if run.words[0] == "python" else run.words[0]
        with folder.log(run).open("ab") as log:
            try:
                process = subprocess.Popen(
                    [program, *run.words[1:]],
                    cwd=folder.path,
                    env=_environment_for(self._slots[slot]) | {FOLDER_REPORT: str(folder.folder_report(run))},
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
        """Record how a run ended, now that its process has exited, and release its lock."""
        exit_code = started.process.returncode
        state = _state_after(exit_code)
        if state not in ("failed", "diverged"):
            error = ""
        elif exit_code < 0:
            error = f"Killed by signal {-exit_code} (9 often means that it ran out of memory)."
        else:
            error = self._last_error(started.run)
        self._folder.record(started.run, state, error)
        started.lock.release()
        say(f"line {started.run.line}: {state}. {error}".strip())

    def _last_error(self, run: Command) -> str:
        """Return the last message in the run's log: its last line that is not indented, and any lines after that."""
        end_of_log = self._folder.log(run).read_bytes()[-4000:].decode(errors="replace")
        lines = end_of_log.rstrip().splitlines()
        unindented = [index for index, line in enumerate(lines) if not line.startswith(" ")]
        return "\n".join(lines[max(unindented, default=0) :])
