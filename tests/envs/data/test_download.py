"""Against a real HTTP server on loopback."""

import contextlib
import email.utils
import io
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import numpy as np
import pytest

from envs.data import download, download_hosts
from envs.data.data_source import DataSource
from envs.host.errors import UserError
from envs.simulators.task import parse_task
from scripts import data
from tests.helpers import run

np.savez(_archive := io.BytesIO(), observations=np.random.default_rng(0).random(20_000))
FILE, NAME = _archive.getvalue(), "scene-play-v0.npz"


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, length, **headers):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": length}).items():
            self.send_header(name.replace("_", "-"), value)
        self.end_headers()

    def do_HEAD(self):
        self.answer(404 if self.path in self.server.absent else 200, self.server.claimed_size)

    def do_GET(self):
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.requests.append((self.path, start))
        fault = self.server.faults.pop(0) if self.server.faults else ""
        if self.path in self.server.absent:
            return self.answer(404, 0)
        if fault.startswith("429 "):
            return self.answer(429, 0, Retry_After=fault[4:])
        if fault == "redirect":
            return self.answer(302, 0, Location=f"/moved{self.path}")
        if fault.isdigit():
            return self.answer(int(fault), 0)
        body = {"page": b"<html>Try later</html>", "flip": FILE[:500] + b"?" + FILE[501:], "no range": FILE}.get(fault)
        if body is None and start:
            self.answer(206, len(body := FILE[start:]), Content_Range=f"bytes {start}-{len(FILE) - 1}/{len(FILE)}")
        else:
            self.answer(200, len(body := body or FILE))
        self.wfile.write(body[:10_000] if fault in ("drop", "stall") else body)
        return time.sleep(1.5 * (fault == "stall"))


@pytest.fixture
def server(monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.requests, server.faults, server.absent, server.claimed_size = [], [], [], len(FILE)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("QAM_DATA_URL", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 1.0)
    yield server
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize(
    ("faults", "starts"),
    [
        ([], [0]),
        (["redirect"], [0, 0]),
        (["503"], [0, 0]),
        (["stall"], [0, 10_000]),
        (["drop"] * 5, [0, 10_000, 20_000, 30_000, 40_000, 50_000]),
        (["drop", "redirect"], [0, 10_000, 10_000]),
        (["drop", "no range"], [0, 10_000]),
        (["drop", "page"], [0, 10_000, 0]),
    ],
)
def test_a_download_survives(faults, starts, server, tmp_path):
    server.faults += faults
    assert download.download(NAME, tmp_path).read_bytes() == FILE
    assert [start for _, start in server.requests] == starts
    assert not list(tmp_path.glob(".*.part"))


@pytest.mark.parametrize("faults", [["page"], ["flip"], ["404"], ["500"] * 9])
def test_a_bad_answer_leaves_no_file(faults, server, tmp_path):
    server.faults += faults
    with pytest.raises(download.DownloadError):
        download.download(NAME, tmp_path)
    assert not (tmp_path / NAME).exists()


@pytest.fixture
def pauses(monkeypatch):
    """The waits that were asked for, which then take no time."""
    asked = []
    clock = SimpleNamespace(sleep=asked.append, monotonic=lambda: sum(asked), time=time.time)
    monkeypatch.setattr(download_hosts, "time", clock)
    return asked


def test_a_busy_host_is_waited_for_as_long_as_it_asks(server, pauses, tmp_path, capsys):
    server.faults += ["429 200", f"429 {email.utils.formatdate(time.time() + 100, usegmt=True)}", "429 soon", "503"]
    assert download.download(NAME, tmp_path).read_bytes() == FILE
    assert pauses == [200, pytest.approx(90, abs=10), pytest.approx(2), pytest.approx(4)]
    assert "HTTP 429. Trying again in 200 s." in capsys.readouterr().err


def test_a_host_that_stays_busy_is_given_up_after_minutes(server, pauses, tmp_path):
    server.faults += ["503"] * 99
    with pytest.raises(UserError, match="100 of the 100 files"):
        data.main(["download", "--env=puzzle-4x4-play", f"--data_dir={tmp_path}"])
    assert 600 < sum(pauses) < 1200 and len(server.requests) < 30


def test_a_dead_host_is_not_tried_for_each_shard(server, tmp_path, monkeypatch):
    connections = []

    def hang_up():
        with contextlib.suppress(OSError):
            while True:
                connections.append(dead.accept()[0].close())

    with socket.create_server(("127.0.0.1", 0)) as dead:
        threading.Thread(target=hang_up, daemon=True).start()
        monkeypatch.setattr(download_hosts, "FIRST_PAUSE", 0)
        monkeypatch.setattr(download, "HOSTS", (f"http://127.0.0.1:{dead.getsockname()[1]}", *download.hosts()))
        monkeypatch.delenv("QAM_DATA_URL")
        data.main(["download", "--env=puzzle-4x4-play", f"--data_dir={tmp_path}"])
    assert len(connections) == 2 and len(list(tmp_path.rglob("*.npz"))) == 100


def test_all_that_can_be_had_is_fetched_and_the_rest_is_listed(server, tmp_path):
    absent = [NAME, "puzzle-4x4-play-100m-v0/puzzle-4x4-play-v0-007.npz"]
    server.absent += [f"/{name}" for name in absent]
    with pytest.raises(UserError) as error:
        data.main(["download", "--env=scene-play,cube-octuple-noisy,puzzle-4x4-play", f"--data_dir={tmp_path}"])
    assert all(words in str(error.value) for words in (*(f"  {tmp_path / x}\n" for x in absent), "cube-octuple-noisy"))
    assert len(list(tmp_path.rglob("*.npz"))) == 99


def test_free_space_is_checked_first(server, tmp_path):
    server.claimed_size = shutil.disk_usage(tmp_path).free // 50
    with pytest.raises(UserError, match="needs .* free.*--data_dir"):
        data.main(["download", "--env=puzzle-4x4-play", f"--data_dir={tmp_path / 'new'}"])
    assert not server.requests


@pytest.mark.parametrize(
    ("domain", "dataset", "words"),
    [
        ("antmaze-giant-explore", "official", "publishes no.*Pass --dataset=FILE"),
        ("humanoidmaze-teleport-stitch", "official", "publishes no"),
        ("cube-octuple-noisy", "official", "publishes no.*--dataset=generated"),
        ("cube-octuple-play", "standard", "--dataset=official for its 100M set"),
        ("cube-octuple-play", "official", "(?s)cube-octuple-play-100m-v0.*download.*--dataset=generated"),
    ],
)
def test_no_host_is_asked_for_a_file_that_was_never_published(domain, dataset, words, server, tmp_path):
    with pytest.raises(UserError, match=words):
        DataSource(parse_task(domain), dataset, tmp_path).files("")
    assert not server.requests


def test_the_mirror_is_next(server, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "HOSTS", ("http://127.0.0.1:9", os.environ["QAM_DATA_URL"] + "mirror"))
    monkeypatch.delenv("QAM_DATA_URL")
    assert download.download(NAME, tmp_path).read_bytes() == FILE
    assert server.requests == [(f"/mirror/{NAME}", 0)]


def test_fifty_jobs_download_once(server, tmp_path):
    code = (
        "import os, pathlib, envs.data.download as d\n"
        "for _ in range(50):\n"
        f"    if not os.fork(): os._exit(d.download({NAME!r}, pathlib.Path()).stat().st_size != {len(FILE)})\n"
        "assert not any(os.wait()[1] for _ in range(50))"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True, capture_output=True)
    assert len(server.requests) == 1


def test_one_command_fetches_a_domains_shards(server, tmp_path, capsys):
    task = parse_task("puzzle-4x4-play")
    with pytest.raises(
        UserError, match="(?s)100 are not in.*download --env=puzzle-4x4-play.*main.py --dataset=standard"
    ):
        DataSource(task, "official", tmp_path).files("main.py")
    data.main(["download", f"--env={task.domain},scene-play", f"--data_dir={tmp_path}"])
    assert capsys.readouterr().out.startswith("101 files to download, 16.2 MB.")
    assert server.requests[99][0] == "/puzzle-4x4-play-100m-v0/puzzle-4x4-play-v0-099.npz"
    assert len(DataSource(task, "official", tmp_path).files("")) == 100


def test_data_that_is_there_is_only_read(tmp_path):
    (tmp_path / NAME).write_bytes(FILE)
    assert DataSource(parse_task("scene-play"), "official", tmp_path).files("") == list(tmp_path.iterdir())


def test_with_no_host_a_run_gives_both_ways_on(tmp_path):
    errors = run(sys.executable, "main.py", "--env=cube-single-play", f"--data_dir={tmp_path}", code=2).stderr
    assert f"put it at {tmp_path}/cube-single-play-v0.npz" in errors and "Traceback" not in errors
    assert f"python main.py --env=cube-single-play --data_dir={tmp_path} --dataset=generated" in errors
    assert not (tmp_path / "generated").exists()
