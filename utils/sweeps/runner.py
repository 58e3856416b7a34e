"""Runs some of a sweep's commands on this machine, a few at a time: either inside a Slurm job or without Slurm."""

import contextlib
import ctypes
import math
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from filelock import BaseFileLock, Timeout

from envs.host.command_exit import EXIT_CODES
from envs.host.gpu_jobs import MEMORY_FRACTIONS, NEEDS_GPU, RENDERING_GPU
from envs.host.locks import is_lost
from envs.host.machine import memory_limit, usable_cores
from envs.host.progress import say
from envs.host.workers import STOP_SIGNALS
from utils.storage.run_records import FOLDER_REPORT
from utils.sweeps.run_state import DONE, RunState
from utils.sweeps.sweep_folder import Command, SweepFolder

# The fraction of a GPU's memory that the runs on it divide among them. The rest is left for CUDA itself.
GPU_SHARE = 0.85
SECONDS_BETWEEN_LOCK_CHECKS = 10.0  # How often a runner checks that it still holds the locks of its runs.
_PR_SET_PDEATHSIG = 1  # The request to Linux's prctl for a signal when the parent process dies.


class StartedRun(NamedTuple):
    """A run in progress, with its process and the lock that keeps other runners from starting it too."""

    run: Command
    process: subprocess.Popen[bytes]
    lock: BaseFileLock


def make_slots(count: int, gpus: list[str]) -> list[dict[str, str]]:
    """Divide these GPUs and this job's cores and memory into `count` slots, each of which holds one run at a time.

    A slot is returned as the environment variables that give a run its share.
    """
    slots = []
    for index in range(count):
        slot = {
            "QAM_CORES": str(max(1, usable_cores() // count)),
            "QAM_MEMORY_MB": str(memory_limit() // 2**20 // count),
        }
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
    if "CUDA_VISIBLE_DEVICES" in slot:
        environment.pop(RENDERING_GPU, None)  # The user's value can't suit every slot. The run will choose its own GPU.
    return environment | slot


def _state_after(exit_code: int) -> str:
    """Return the state of a run whose process ended with this code. A negative code is the signal that killed it."""
    if -exit_code in STOP_SIGNALS:
        return "stopped"  # The signal came before the run had set up its handlers.
    for state in (*DONE, "stopped"):
        if EXIT_CODES[state] == exit_code:
            return state
    return "failed"


def _stopping_with_parent() -> Callable[[], object] | None:
    """Return a function for a new process to call, after which it gets SIGTERM if its parent dies. Only Linux can.

    A run would otherwise go on after its runner was killed, while another job starts it a second time.
    """
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGTERM))


class Runner:
    """A pool that runs a sweep's commands as child processes, one in each slot, and records how each ends.

    Creating one takes over this process's stop signals (SIGTERM, SIGINT and SIGUSR1). `signals` holds those received.
    `SweepWorker` changes which runs are taken, and what is recorded about them.
    """

    def __init__(self, folder: SweepFolder, slots: list[dict[str, str]]) -> None:
        self._folder = folder
        self._slots = slots
        self._started: dict[int, StartedRun] = {}  # The run in each busy slot, by the slot's index.
        self._given_up: set[int] = set()  # The slots whose runs are stopping, because another runner has taken them.
        self._waiting: Iterator[Command] = iter(())
        self.signals: set[int] = set()
        for number in STOP_SIGNALS:
            signal.signal(number, lambda received, _frame: self.signals.add(received))

    def run(self, commands: list[Command]) -> list[str]:
        """Run once each of the commands that is not done yet, and return the state of every command afterwards.

        A run that fails doesn't affect the others. After a stop signal, those in progress save and stop, and no more
        are started.
        """
        self._waiting = (run for run in commands if self._folder.stored_state(run).state not in DONE)
        self._keep_slots_busy()
        return [self._folder.state_of(run).state for run in commands]

    def _keep_slots_busy(self) -> None:
        """Start a run whenever a slot is free, and return once there is none to start and all have ended."""
        signals_passed_on = 0
        last_check = time.monotonic()
        self._fill_slots()
        while self._started:
            time.sleep(0.1)
            ended = [slot for slot, started in self._started.items() if started.process.poll() is not None]
            if ended or time.monotonic() - last_check > SECONDS_BETWEEN_LOCK_CHECKS:
                last_check = time.monotonic()
                for slot in self._started.keys() - self._given_up:
                    self._keep_lock(slot)
            if len(self.signals) > signals_passed_on:
                signals_passed_on = len(self.signals)
                self._stop_runs()
            for slot in ended:
                self._finish(slot)
            if ended:
                self._fill_slots()

    def _keep_lock(self, slot: int) -> None:
        """Take the lock of this slot's run again if it was lost, or stop the run if another runner has taken it."""
        run, process, lock = self._started[slot]
        if not is_lost(lock):
            return
        # If the lock can't be had just now, the next check tries again. A process that only looks at a run lets go at
        # once, so a short wait is enough.
        with contextlib.suppress(Timeout, OSError):
            lock.release()
            lock = self._folder.lock(run)
            self._started[slot] = StartedRun(run, process, lock)
            lock.acquire(timeout=0.5)
        state = self._folder.stored_state(run)
        is_running_elsewhere = not lock.is_locked and state.state == "running" and state.pid != os.getpid()
        if is_running_elsewhere or state.state in DONE:
            say(f"line {run.line}: stopping here, as another runner took it while this one was paused.")
            self._given_up.add(slot)
            process.terminate()
        elif lock.is_locked:
            self._record_resumption(run)

    def _stop_runs(self) -> None:
        """Tell the runs in progress to save and stop."""
        for started in self._started.values():
            started.process.terminate()

    def _fill_slots(self) -> None:
        for slot in range(len(self._slots)):
            if slot not in self._started and not self._fill(slot):
                return

    def _fill(self, slot: int) -> bool:
        """Start the next run that can be had in this slot, and return whether there was one."""
        for run in self._candidates(slot):
            if not self._takes_runs():
                return False
            lock = self._folder.lock(run)
            try:
                lock.acquire(blocking=False)
            except Timeout:
                continue  # Another runner has it.
            # The state is read under the lock, as another runner may have ended the run a moment ago.
            if self._may_take(self._folder.stored_state(run)) and self._start(slot, run, lock):
                return True
            lock.release()
        return False

    def _candidates(self, slot: int) -> Iterator[Command]:
        """Return the runs to try for this slot, in order."""
        return self._waiting

    def _takes_runs(self) -> bool:
        return not self.signals

    def _may_take(self, state: RunState) -> bool:
        return state.state not in DONE

    def _record_start(self, run: Command) -> None:
        self._folder.record(run, "running", job="", node=socket.gethostname())

    def _record_resumption(self, run: Command) -> None:
        """Record that this runner still has the run, which another runner may have tried to start in the meantime."""
        self._record_start(run)

    def _record_end(self, slot: int, run: Command, state: str, error: str) -> None:
        self._folder.record(run, state, error)

    def _start(self, slot: int, run: Command, lock: BaseFileLock) -> bool:
        """Start the run's process in this slot, and return whether that was possible."""
        folder = self._folder
        program = sys.executable if run.words[0] == "python" else run.words[0]
        self._record_start(run)
        with folder.log(run).open("ab") as log:
            try:
                process = subprocess.Popen(
                    [program, *run.words[1:]],
                    cwd=folder.path,
                    env=_environment_for(self._slots[slot]) | {FOLDER_REPORT: str(folder.folder_report(run))},
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    preexec_fn=_stopping_with_parent(),
                )
            except OSError as error:
                self._record_end(slot, run, "failed", f"Can't start {program}: {error.strerror}.")
                return False
        say(f"line {run.line}: started, with its log in {folder.log(run)}")
        self._started[slot] = StartedRun(run, process, lock)
        return True

    def _finish(self, slot: int) -> None:
        """Record how the run in this slot ended, now that its process has exited, and release its lock."""
        run, process, lock = self._started.pop(slot)
        if slot in self._given_up:  # The runner that took the run records how it ends.
            self._given_up.remove(slot)
            lock.release()
            return
        state = _state_after(process.returncode)
        if state not in ("failed", "diverged"):
            error = ""
        elif process.returncode < 0:
            error = f"Killed by signal {-process.returncode} (9 often means that it ran out of memory)."
        else:
            error = self._last_error(run) or f"It ended with status {process.returncode}, and printed nothing."
        say(f"line {run.line}: {state}. {error}".strip())
        self._record_end(slot, run, state, error)
        lock.release()

    def _last_error(self, run: Command) -> str:
        """Return the last message in the run's log: its last line that is not indented, and any lines after that."""
        end_of_log = self._folder.log(run).read_bytes()[-4000:].decode(errors="replace")
        lines = end_of_log.rstrip().splitlines()
        unindented = [index for index, line in enumerate(lines) if not line.startswith(" ")]
        return "\n".join(lines[max(unindented, default=0) :])
