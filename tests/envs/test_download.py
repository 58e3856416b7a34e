"""Against a real HTTP server on loopback."""

import io
import os
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from envs import download
from envs.errors import UserError
from envs.names import parse_task
from envs.sources import Source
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
        self.answer(200, len(FILE))

    def do_GET(self):
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.requests.append((self.path, start))
        fault = self.server.faults.pop(0) if self.server.faults else ""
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
    server.requests, server.faults = [], []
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


def test_the_mirror_is_next(server, tmp_path, monkeypatch):
    monkeypatch.setattr(download, "HOSTS", ("http://127.0.0.1:9", os.environ["QAM_DATA_URL"] + "mirror"))
    monkeypatch.delenv("QAM_DATA_URL")
    assert download.download(NAME, tmp_path).read_bytes() == FILE
    assert server.requests == [(f"/mirror/{NAME}", 0)]


def test_fifty_jobs_download_once(server, tmp_path):
    code = (
        "import os, pathlib, envs.download as d\n"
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
        Source(task, "official", tmp_path).files("main.py")
    data.main(["download", f"--env={task.domain},scene-play", f"--data_dir={tmp_path}"])
    assert capsys.readouterr().out.startswith("101 files to download, 16.2 MB.")
    assert server.requests[99][0] == "/puzzle-4x4-play-100m-v0/puzzle-4x4-play-v0-099.npz"
    assert len(Source(task, "official", tmp_path).files("")) == 100


def test_data_that_is_there_is_only_read(tmp_path):
    (tmp_path / NAME).write_bytes(FILE)
    assert Source(parse_task("scene-play"), "official", tmp_path).files("") == list(tmp_path.iterdir())


def test_with_no_host_a_run_gives_both_ways_on(tmp_path):
    errors = run(sys.executable, "main.py", "--env=cube-single-play", f"--data_dir={tmp_path}", code=2).stderr
    assert f"put it at {tmp_path}/cube-single-play-v0.npz" in errors and "Traceback" not in errors
    assert f"python main.py --env=cube-single-play --data_dir={tmp_path} --dataset=generated" in errors
    assert not (tmp_path / "generated").exists()
