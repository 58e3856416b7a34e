"""Decides which download host to ask next, how long to wait for a busy one, and when to give up on one."""

import contextlib
import email.utils
import http.client
import math
import time
import urllib.error
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from envs.host.progress import say

# A host that answers HTTP 500 is retried this many times in a row. A host that fails this many files is given up.
RETRIES = 3
FIRST_PAUSE = 0.5  # The seconds to wait after a first failure. The pause doubles with each further failure.
LONGEST_PAUSE = 60.0  # The number of seconds at which the doubling stops.
PATIENCE = 900.0  # The most seconds to wait in all for a host that sends nothing new.
BUSY = (408, 429, 502, 503, 504)  # The HTTP statuses that mean "try again later".
NETWORK_ERRORS = (OSError, http.client.HTTPException, ValueError)

T = TypeVar("T")


class HostUnavailable(Exception):
    """An error that means a host can't supply the file, so asking it again is pointless.

    When `DownloadHosts.ask` raises it, none of the hosts can.
    """


@dataclass
class Host:
    """A download server, and what the requests so far have shown about it."""

    url: str
    has_answered: bool = False  # Whether it has ever responded, even with an HTTP error.
    dead: str = ""  # The reason why it is no longer asked. Empty while it is still in use.
    problem: str = ""  # A description of its latest failure.
    failures: int = 0  # The number of failures since it last sent something new.
    paused: float = 0.0  # The seconds of pause that those failures add up to.
    files_lost: int = 0  # The number of files given up during those failures.
    ready_at: float = 0.0  # The `time.monotonic()` at which it may be asked again.

    def note_progress(self) -> None:
        """Record that the host sent something new, which clears its count of failures."""
        self.has_answered = True
        self.failures = 0
        self.paused = 0.0
        self.files_lost = 0

    def note_failure(self, error: Exception) -> bool:
        """Record a failed request, and return whether to ask this host for the same file again."""
        answer = error if isinstance(error, urllib.error.HTTPError) else None
        self.problem = f"HTTP {answer.code}" if answer else str(getattr(error, "reason", error))
        self.has_answered |= answer is not None
        if answer and answer.code not in (*BUSY, 500):  # An answer such as 404 would be the same next time.
            return False
        self.failures += 1
        requested_pause = _requested_pause(answer) if answer else 0.0
        backoff = min(FIRST_PAUSE * 2 ** (self.failures - 1), LONGEST_PAUSE)
        pause = max(requested_pause, backoff)
        self.paused += pause
        self.ready_at = time.monotonic() + pause
        keeps_erring = answer is not None and answer.code == 500 and self.failures > RETRIES
        if requested_pause > PATIENCE:
            self.dead = f"{self.problem}, and it asks for a wait of {requested_pause / 60:,.0f} minutes"
        elif not self.has_answered and self.failures > 1:  # This is what a cluster node with no network sees.
            self.dead = self.problem
        elif self.paused > PATIENCE or keeps_erring:
            self.files_lost += 1  # The fault may be this file's alone, so the host gets a chance with other files.
            self.dead = self.problem if self.files_lost >= RETRIES else ""
            return False
        return not self.dead


def _requested_pause(answer: urllib.error.HTTPError) -> float:
    """Return the seconds that the Retry-After header asks for, or 0. The header is a number of seconds or a date."""
    text = answer.headers.get("Retry-After", "").strip()
    with contextlib.suppress(ValueError):
        if text.isdigit():
            return int(text)
        return email.utils.parsedate_to_datetime(text).timestamp() - time.time()
    return 0.0


class DownloadHosts:
    """A list of hosts in order of preference, which remembers their failures from one file to the next."""

    def __init__(self, urls: Iterable[str]) -> None:
        self._hosts = [Host(url) for url in urls]

    def ask(self, request: Callable[[Host], T]) -> T:
        """Call `request` on one host after another, and return the first result.

        While one host is busy the next is asked, so this waits only if all of them are busy. It raises
        `HostUnavailable`, with each host's reason, when no host is left.
        """
        ruled_out: dict[str, str] = {}  # The reason why each URL can't supply this file.
        while True:
            candidates = [host for host in self._hosts if not host.dead and host.url not in ruled_out]
            if not candidates:
                break
            now = time.monotonic()
            # Hosts that are ready tie at `now`, and `min` then takes the most preferred of them.
            host = min(candidates, key=lambda candidate: max(candidate.ready_at, now))
            pause = host.ready_at - now
            if pause > 0:
                say(f"{host.url}: {host.problem}. Trying again in {math.ceil(pause)} s.", to_stderr=True)
                time.sleep(pause)
            try:
                answer = request(host)
            except HostUnavailable as error:
                ruled_out[host.url] = str(error)
            except NETWORK_ERRORS as error:
                if not host.note_failure(error):
                    ruled_out[host.url] = host.problem
            else:
                host.note_progress()
                return answer
        raise HostUnavailable("; ".join(f"{host.url}: {host.dead or ruled_out[host.url]}" for host in self._hosts))
