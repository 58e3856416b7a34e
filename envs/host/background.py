"""Work that goes on beside training, and the signals that stop a run."""

import concurrent.futures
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
    """On a daemon thread, so that a stopped run doesn't wait for it."""
    future: Future[T] = Future()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name=BACKGROUND, daemon=True).start()
    return future


def wait_awake(future: Future[T], check: Callable[[], None] = lambda: None) -> T:
    """Any thread may be given a signal, and Python acts on it only when the main thread next wakes."""
    while not concurrent.futures.wait([future], timeout=0.05).done:
        check()
    return future.result()


class StopRequest:
    """SIGTERM, SIGUSR1 and Ctrl-C. They act at once until `defer`; after it, only where the run can be saved."""

    def __init__(self) -> None:
        self._deferred, self._requested = False, False
        self.expects_requeue = False

    def listen(self) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, self._receive)

    def _receive(self, number: int, _: object) -> None:
        repeated, self._requested = self._requested, True
        # SIGUSR1 warns of the time limit. In a job SIGTERM is pre-emption, or scancel, which looks the same from here.
        self.expects_requeue |= number == signal.SIGUSR1 or (number == signal.SIGTERM and "SLURM_JOB_ID" in os.environ)
        if number == signal.SIGINT:
            signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C doesn't wait for the save
        if not self._deferred and not repeated:
            raise Stopped

    def request(self) -> None:
        """As a signal does, from any thread. It acts only where the run can be saved."""
        self._requested = True

    def defer(self) -> None:
        self._deferred = True

    def check(self) -> None:
        if self._requested:
            raise Stopped

    def wait(self, future: Future[T]) -> T:
        return wait_awake(future, self.check)
