"""Workers: objects that live in their own processes, and whose methods are called through a pipe.

Each worker is a fresh interpreter. A fork is unsafe once JAX has started, and multiprocessing's spawn would import the
parent's main module and JAX with it.
"""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

from envs.host import hang_watch
from envs.host.errors import UserError
from envs.host.files import DISK_FULL

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
# A worker imports this module, because `python -m` would skip the loader that the installed package gives its modules.
_START = "import importlib, sys; importlib.import_module(sys.argv[1])._main(*map(int, sys.argv[2:]))"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class WorkerDied(RuntimeError):
    """The error raised when a worker's process has ended unexpectedly."""


@contextlib.contextmanager
def stop_signals_blocked() -> Iterator[None]:
    """Hold back the stop signals from this thread until the block ends.

    A process that starts inside the block inherits the signal mask, so it never receives them.
    """
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


class Worker:
    """An object that `factory(*args)` builds in a new process.

    Each `send` calls one of the object's methods, and `receive` returns the result. `quiet` discards the process's
    stderr. A worker that has a `name` is killed, and reported by that name, if it hangs.
    """

    def __init__(self, factory: Callable[..., Any], *args: Any, quiet: bool = False, name: str = "") -> None:
        self._name = name
        self._connection, child_end = Pipe()
        # A signal to the whole job is meant for the parent, which saves the run and then ends the child.
        with child_end, stop_signals_blocked():
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START, __name__, str(child_end.fileno()), str(os.getpid())],
                pass_fds=[child_end.fileno()],
                stdin=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL if quiet else None,
                env=_environment() | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            )
        self._post((factory, args))

    def send(self, method: str, *args: Any) -> None:
        """Start a call of the object's method, without waiting for its result."""
        self._post((method, args))

    def _post(self, message: tuple[Any, Any]) -> None:
        try:
            self._connection.send(message)
        except OSError:
            raise self._death() from None

    def receive(self) -> Any:
        """Wait for the oldest unanswered call and return its result, or raise its error."""
        try:
            if self._name:
                self._wait_unless_hung()
            failed, result = self._connection.recv()
        except (EOFError, OSError):
            raise self._death() from None
        if failed:
            raise result
        return result

    def _wait_unless_hung(self) -> None:
        # Many short waits, unlike one long one, don't count the time for which the job was suspended.
        for _ in range(hang_watch.SECONDS_TO_GIVE_UP):
            if self._connection.poll(1):
                return
        self.kill()
        raise WorkerDied(f"{self._name} gave no answer for {hang_watch.SECONDS_TO_GIVE_UP:,} s, and was ended.")

    def call(self, method: str, *args: Any) -> Any:
        """Call the object's method and wait for its result."""
        self.send(method, *args)
        return self.receive()

    def kill(self) -> None:
        self._process.kill()
        # A process that hangs in a driver or on a file system can outlast SIGKILL, and must not hold this one up.
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(timeout=2)

    def _death(self) -> WorkerDied:
        """Make sure that the process has ended, and return the error that reports it."""
        self.kill()
        return WorkerDied(
            f"A worker process ended with status {self._process.returncode} (-9 often means that memory ran out)."
        )


def _environment() -> dict[str, str]:
    """Return a copy of the environment variables.

    `os.environ.copy()` would fail if another thread, such as W&B's, deleted a variable during the copy.
    """
    variables = {}
    for name in list(os.environ):
        value = os.environ.get(name)
        if value is not None:
            variables[name] = value
    return variables


def first_to_answer(workers: list[Worker]) -> Worker:
    """Wait until one of the workers has a result to receive, and return that worker."""
    by_connection: dict[Any, Worker] = {worker._connection: worker for worker in workers}
    return by_connection[wait(list(by_connection))[0]]


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def _serve(connection: Connection) -> None:
    """Answer the parent's calls for ever, each with a pair (failed, result or error)."""
    factory, factory_args = connection.recv()
    served = None
    while True:
        method, args = connection.recv()
        answer: tuple[bool, Any]
        try:
            served = served or factory(*factory_args)
            answer = False, getattr(served, method)(*args)
        except UserError as error:
            answer = True, error
        except Exception as error:
            is_disk_full = isinstance(error, OSError) and error.errno in DISK_FULL  # The parent explains this one.
            answer = True, error if is_disk_full else RuntimeError(f"A worker failed:\n{traceback.format_exc()}")
        connection.send(answer)


def _main(descriptor: int, parent: int) -> None:
    """Run a worker's process, given its end of the pipe and its parent's process id."""
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()
    try:
        _serve(Connection(descriptor))
    except (EOFError, OSError):
        os._exit(0)
