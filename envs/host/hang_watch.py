"""Watches calls into a simulator from another thread, so that one which hangs is named and can't hold up a save.

The hung thread is never interrupted, as it may be inside compiled code. Time is counted in the watcher's own ticks, so
a process that was suspended for a while is not taken to have hung.
"""

import contextlib
import functools
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from envs.host.command_exit import CommandExit, Failed, Stopped
from envs.host.progress import say

SECONDS_TO_NAME = 60  # A call that has taken this long is reported.
SECONDS_TO_GIVE_UP = 30 * 60  # After this long, the run saves and fails.
SECONDS_AFTER_STOP = 10  # After a stop signal, a call gets this long. The rest of Slurm's 30 seconds is for the save.
_TICK = 0.25


class Rescue(NamedTuple):
    """How to end a run whose thread hangs."""

    is_stop_requested: Callable[[], bool]
    end_run: Callable[[CommandExit], None]  # It saves the run. It is called on the watcher's thread.


@dataclass
class _Call:
    what: str
    may_wait: bool
    seconds: float = 0.0
    seconds_since_stop: float = 0.0
    is_named: bool = False
    error: CommandExit | None = None  # Why the run was ended during this call, if it was.
    lock: threading.Lock = field(default_factory=threading.Lock)  # Whoever holds it may touch the run's state.


_calls: dict[int, _Call] = {}  # The call that each thread is in, by the thread's id.
_rescues: dict[int, Rescue] = {}


def set_rescue(rescue: Rescue | None) -> None:
    """Say how to end the run if a watched call on this thread hangs. With None, such a call is only named."""
    if rescue:
        _rescues[threading.get_ident()] = rescue
    else:
        _rescues.pop(threading.get_ident(), None)


@contextlib.contextmanager
def watched(what: str, may_wait: bool = False) -> Iterator[None]:
    """Watch the block for a hang. `what` names it, as in "A step of the environment Toy-v0".

    The run must be in a state that can be saved for as long as the block lasts. With `may_wait`, the block may be
    waiting for a person, so it counts as hung only after a stop signal.
    """
    _start_watcher()
    thread = threading.get_ident()
    call = _calls[thread] = _Call(what, may_wait)
    try:
        yield
    finally:
        with call.lock:
            _calls.pop(thread, None)
    if call.error:
        raise call.error


@functools.cache
def _start_watcher() -> None:
    threading.Thread(target=_watch, name="hang watch", daemon=True).start()


def _watch() -> None:
    while True:
        time.sleep(_TICK)
        for thread, call in _calls.copy().items():
            with call.lock:
                if _calls.get(thread) is call and not call.error:
                    _check(thread, call)


def _check(thread: int, call: _Call) -> None:
    """Count one more tick of this call, and name it or end its run if it has taken too long."""
    rescue = _rescues.get(thread)
    if not _is_in_debugger(thread):
        call.seconds += _TICK
    if rescue and rescue.is_stop_requested():
        call.seconds_since_stop += _TICK
    if call.seconds_since_stop >= SECONDS_AFTER_STOP:
        say(f"{_describe(thread, call)} Saving without it.", to_stderr=True)
        call.error = Stopped()
    elif call.may_wait:
        return
    elif rescue and call.seconds >= SECONDS_TO_GIVE_UP:
        call.error = Failed(f"{_describe(thread, call)} The run is saved. Run the same command to go on.")
    elif call.seconds >= SECONDS_TO_NAME and not call.is_named:
        call.is_named = True
        say(f"Warning: {_describe(thread, call)}", to_stderr=True)
    if rescue and call.error:
        rescue.end_run(call.error)


def _is_in_debugger(thread: int) -> bool:
    """Return whether this thread may be waiting at a breakpoint of pdb, or of a debugger that is built like it."""
    frames = traceback.walk_stack(sys._current_frames()[thread])
    return any(frame.f_globals.get("__name__") == "bdb" for frame, _ in frames)


def _describe(thread: int, call: _Call) -> str:
    """Return a sentence that says what hangs, for how long, and at which line."""
    place = traceback.extract_stack(sys._current_frames()[thread], limit=1)[0]
    return f"{call.what} has not returned for {call.seconds:,.0f} s. It is at {place.filename}, line {place.lineno}."
