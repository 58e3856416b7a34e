"""Background threads that work beside training, and the signals that stop a run."""

import concurrent.futures
import contextlib
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from envs.host.command_exit import BACKGROUND, Stopped
from envs.host.workers import STOP_SIGNALS

T = TypeVar("T")


def in_background(function: Callable[..., T], *args: Any) -> Future[T]:
    """Start `function(*args)` on a thread, and return a future for its result.

    The thread is a daemon, so a stopped run doesn't wait for it.
    """
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name=BACKGROUND, daemon=True).start()
    return future


def wait_awake(future: Future[T], check: Callable[[], None] = lambda: None) -> T:
    """Wait for the future's result, waking often to call `check` and to let signal handlers run.

    The system may deliver a signal to any thread, but Python acts on it only when the main thread next wakes.
    """
    while not concurrent.futures.wait([future], timeout=0.05).done:
        check()
    return future.result()


class StopRequest:
    """A handler that turns SIGTERM, SIGUSR1 and Ctrl-C into a `Stopped` exception.

    At first a signal raises at once. After `defer`, only `check` raises, and the run calls that where it can be saved.
    """

    def __init__(self) -> None:
        self._deferred = False
        self._requested = False
        self._signal_pipe: int | None = None
        self.expects_requeue = False  # Whether the signal suggests that Slurm will start this job again.

    def listen(self) -> None:
        """Install this object as the handler of the stop signals."""
        for number in STOP_SIGNALS:
            signal.signal(number, self._receive)
        # Python can't run a handler while the main thread hangs in compiled code, but it still writes each signal's
        # number to this pipe.
        self._signal_pipe, write_end = os.pipe()
        os.set_blocking(self._signal_pipe, False)
        os.set_blocking(write_end, False)
        signal.set_wakeup_fd(write_end, warn_on_full_buffer=False)
        # A signal to a helper that an environment has forked is not meant for the run.
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))

    @property
    def is_listening(self) -> bool:
        """Return whether this object handles the signals, as it does when the process exists only for its run."""
        return self._signal_pipe is not None

    def is_requested(self) -> bool:
        """Return whether a stop has been requested. Any thread may ask, even while the main thread hangs."""
        if self._signal_pipe is not None and self._deferred:
            with contextlib.suppress(BlockingIOError):
                for number in set(os.read(self._signal_pipe, 65_536)).intersection(STOP_SIGNALS):
                    self._note(number)
        return self._requested

    def _note(self, number: int) -> None:
        self._requested = True
        # SIGUSR1 warns of the time limit. In a Slurm job, SIGTERM means pre-emption or scancel, and the process can't
        # tell those two apart.
        if number == signal.SIGUSR1 or (number == signal.SIGTERM and "SLURM_JOB_ID" in os.environ):
            self.expects_requeue = True

    def _receive(self, number: int, _: object) -> None:
        repeated = self._requested
        self._note(number)
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # A second Ctrl-C ends the process without waiting for the save.
        if not self._deferred and not repeated:
            raise Stopped

    def request(self) -> None:
        """Ask the run to stop at its next `check`, where it can be saved. Any thread may call this."""
        self._requested = True

    def defer(self) -> None:
        """Make later signals wait for `check` instead of raising at once."""
        self._deferred = True

    def check(self) -> None:
        """Raise `Stopped` if a stop has been requested."""
        if self._requested:
            raise Stopped

    def wait(self, future: Future[T]) -> T:
        """Return the future's result, or raise `Stopped` if a stop is requested while waiting."""
        return wait_awake(future, self.check)
