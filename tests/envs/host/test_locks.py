"""Where `flock` fails, as on some Lustre and NFS mounts."""

import errno
import fcntl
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


@pytest.mark.parametrize(("code", "elsewhere"), [(errno.ENOSYS, False), (errno.ENOSYS, True), (errno.ENOLCK, True)])
def test_a_killed_run_is_not_running_for_ever(code, elsewhere, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(code, "no locks here")

    sweep.main(["write", "custom", "--preset=debug", "--keep=none", f"--out={tmp_path / 'sweep'}"])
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
