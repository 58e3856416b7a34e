"""The hosts of OGBench's files: which to ask next, how long to wait for a busy one, and when to give one up."""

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

RETRIES = 3  # in a row with nothing gained, where a host is not merely busy
FIRST_PAUSE, LONGEST_PAUSE, PATIENCE = 0.5, 60.0, 900.0  # seconds
BUSY = (408, 429, 502, 503, 504)
NETWORK_ERRORS = (OSError, http.client.HTTPException, ValueError)

T = TypeVar("T")


class HostUnavailable(Exception):
    """A host doesn't have the file, so asking it again is pointless. From `Hosts.ask`: none of them has."""


@dataclass
class Host:
    url: str
    has_answered: bool = False
    dead: str = ""  # why it is asked no more
    problem: str = ""
    failures: int = 0  # since it last sent something new
    paused: float = 0.0  # seconds, over those failures
    files_lost: int = 0  # given up over those failures
    ready_at: float = 0.0

    def note_progress(self) -> None:
        self.has_answered, self.failures, self.paused, self.files_lost = True, 0, 0.0, 0

    def note_failure(self, error: Exception) -> bool:
        """Returns whether to ask it for this file again."""
        answer = error if isinstance(error, urllib.error.HTTPError) else None
        self.problem = f"HTTP {answer.code}" if answer else str(getattr(error, "reason", error))
        self.has_answered |= answer is not None
        if answer and answer.code not in (*BUSY, 500):
            return False
        self.failures += 1
        asked = _seconds_asked(answer) if answer else 0.0
        pause = max(asked, min(FIRST_PAUSE * 2 ** (self.failures - 1), LONGEST_PAUSE))
        self.paused, self.ready_at = self.paused + pause, time.monotonic() + pause
        if asked > PATIENCE:
            self.dead = f"{self.problem}, and it asks for a wait of {asked / 60:,.0f} minutes"
        elif not self.has_answered and self.failures > 1:  # as on a node with no network
            self.dead = self.problem
        elif self.paused > PATIENCE or (answer and answer.code == 500 and self.failures > RETRIES):
            self.files_lost += 1  # the fault may be this file's alone
            self.dead = self.problem if self.files_lost >= RETRIES else ""
            return False
        return not self.dead


def _seconds_asked(answer: urllib.error.HTTPError) -> float:
    """Retry-After is a number of seconds, or a date."""
    text = answer.headers.get("Retry-After", "").strip()
    with contextlib.suppress(ValueError):
        return int(text) if text.isdigit() else email.utils.parsedate_to_datetime(text).timestamp() - time.time()
    return 0.0


class DownloadHosts:
    """In order of preference. What one file shows of a host holds for the next."""

    def __init__(self, urls: Iterable[str]) -> None:
        self._hosts = [Host(url) for url in urls]

    def ask(self, request: Callable[[Host], T]) -> T:
        """The first answer. While one host is busy the next is asked, and it waits only if all are."""
        lacking: dict[str, str] = {}
        while left := [host for host in self._hosts if not host.dead and host.url not in lacking]:
            now = time.monotonic()
            host = min(left, key=lambda host: max(host.ready_at, now))
            if (pause := host.ready_at - now) > 0:
                say(f"{host.url}: {host.problem}. Trying again in {math.ceil(pause)} s.", to_stderr=True)
                time.sleep(pause)
            try:
                answer = request(host)
            except HostUnavailable as error:
                lacking[host.url] = str(error)
            except NETWORK_ERRORS as error:
                if not host.note_failure(error):
                    lacking[host.url] = host.problem
            else:
                host.note_progress()
                return answer
        raise HostUnavailable("; ".join(f"{host.url}: {host.dead or lacking[host.url]}" for host in self._hosts))
