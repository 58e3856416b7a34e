"""Makes calls from several threads take turns wherever they would share something that a process has only one of."""

import contextlib
import threading
from collections.abc import Iterator

from envs.host.command_exit import BACKGROUND
from envs.host.progress import say
from envs.simulators.seeds import keeping_global_seed

_in_use = threading.RLock()


@contextlib.contextmanager
def one_at_a_time() -> Iterator[None]:
    """Wait until no other thread is inside such a block, and restore the global random generators at its end.

    Simulators seed those generators and draw from them, so two at once would change each other's episodes.
    """
    if threading.current_thread().name == BACKGROUND:
        # A run's own thread works for the call whose turn it is. Its environment or agent may use another run.
        with keeping_global_seed():
            yield
        return
    if not _in_use.acquire(timeout=1):
        say("Waiting for a QAM call on another thread. To run several at once, use processes.", to_stderr=True)
        _in_use.acquire()
    try:
        with keeping_global_seed():
            yield
    finally:
        _in_use.release()
