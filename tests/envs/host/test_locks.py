"""Where `flock` fails, as on some Lustre and NFS mounts."""

import errno
import fcntl
import json
import os
import socket
import subprocess
import sys
import time

import pytest
from filelock import Timeout

from envs.host.locks import LEASE_SECONDS
from scripts import sweep
from utils.sweeps.sweep_folder import SweepFolder

HOLDER = """
import fcntl, pathlib, sys
def refuse(*_): raise OSError(int(sys.argv[2]), "no locks here")
fcntl.flock = refuse
from utils.sweeps.sweep_folder import SweepFolder
folder = SweepFolder(pathlib.Path(sys.argv[1]))
with folder.lock(folder.commands[0]):
    folder.record(folder.commands[0], "running")
    print(flush=True)
    input()
"""


@pytest.mark.parametrize(
    ("code", "elsewhere", "version"),
    [(errno.ENOSYS, False, 1), (errno.ENOSYS, True, 1), (errno.ENOLCK, True, 1), (errno.ENOSYS, True, 2)],
)
def test_a_killed_run_is_not_running_for_ever(code, elsewhere, version, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, "no locks here")

    sweep.main(["write", "custom", "--preset=debug", "--keep=none", f"--out={tmp_path / 'sweep'}"])
    manifest = tmp_path / "sweep/sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": version}))
    folder = SweepFolder(tmp_path / "sweep")
    (only,) = folder.commands
    monkeypatch.setattr(fcntl, "flock", refuse)
    command = [sys.executable, "-c", HOLDER, folder.path, str(code)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert folder.outcome(only)[0] == "running"
        with pytest.raises(Timeout):
            folder.lock(only).acquire(timeout=0.1)
        holder.kill()
    if elsewhere:  # where only time can tell that it died
        (marker,) = folder.path.glob("state/*.lock")
        marker.write_text(marker.read_text().replace(socket.gethostname(), "another-node"))
        assert folder.outcome(only)[0] == "running"
        os.utime(marker, (time.time() - LEASE_SECONDS - 1,) * 2)
    assert folder.outcome(only)[0] == "failed"
    folder.lock(only).acquire(blocking=False)


def test_jobs_share_no_run_where_flock_holds_only_within_a_node(tmp_path, monkeypatch):
    sweep.main(["write", "custom", "--preset=debug", "--keep=none", f"--out={tmp_path / 'sweep'}"])
    folder = SweepFolder(tmp_path / "sweep")
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)  # Another node's flock always succeeds.
    with folder.lock(folder.commands[0]), pytest.raises(Timeout):
        folder.lock(folder.commands[0]).acquire(blocking=False)


def test_a_killed_run_is_not_running_while_another_process_looks_at_its_lock(tmp_path):
    sweep.main(["write", "custom", "--preset=debug", "--keep=none", f"--out={tmp_path / 'sweep'}"])
    folder = SweepFolder(tmp_path / "sweep")
    (only,) = folder.commands
    command = [sys.executable, "-c", HOLDER, folder.path, str(errno.ENOSYS)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        holder.kill()
    with folder.lock(only):
        assert folder.outcome(only)[0] == "failed"
