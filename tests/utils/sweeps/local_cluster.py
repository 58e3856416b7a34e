"""A real Slurm cluster, whose two nodes are both this machine. It listens on loopback only."""

import contextlib
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from tests.helpers import run, wait_for

MOST_JOBS = 60
NODES = ("first", "second")
NEEDS_SLURM = [
    pytest.mark.xdist_group("slurm"),
    pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("slurmctld"), reason="needs root and Slurm's daemons"),
]


def free_ports(count):
    with contextlib.ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def queue():
    """Return the state of each job in the queue, by its id."""
    return dict(line.split() for line in run("squeue", "--noheader", "--array", "--format=%i %T").stdout.splitlines())


class LocalCluster:
    """The default partition has the first node. `both` has the two, and fills the second one first.

    A job in `urgent` pre-empts those on the first node.
    """

    def __init__(self, home: Path):
        self._home = home
        self._daemons = {}
        self.config = home / "slurm.conf"
        controller_port, *node_ports = free_ports(1 + len(NODES))
        self.config.write_text(
            f"""
ClusterName=tests
SlurmctldHost={socket.gethostname().partition(".")[0]}(127.0.0.1)
SlurmctldPort={controller_port}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={home}/munge
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/controller.pid
SlurmdPidFile={home}/%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
PreemptType=preempt/partition_prio
PreemptMode=CANCEL
MailProg={shutil.which("true")}
MaxJobCount={MOST_JOBS}
MinJobAge=2
NodeName=DEFAULT CPUs=4 RealMemory=24000
NodeName={NODES[0]} NodeHostname=localhost NodeAddr=127.0.0.1 Port={node_ports[0]} Weight=2
NodeName={NODES[1]} NodeHostname=localhost NodeAddr=127.0.0.1 Port={node_ports[1]}
PartitionName=one Nodes={NODES[0]} Default=YES
PartitionName=both Nodes=ALL
PartitionName=urgent Nodes={NODES[0]} PriorityTier=2
"""
        )

    def start(self):
        """Start the daemons. SLURM_CONF must already name `config`."""
        home = self._home
        (home / "key").write_bytes(os.urandom(256))
        (home / "key").chmod(0o600)
        files = [f"--{kind}-file={home / kind}" for kind in ("key", "pid", "seed")]
        self._start("munge", "munged", "--foreground", "--force", f"--socket={home}/munge", *files)
        wait_for((home / "munge").exists, 30)
        self._start("controller", "slurmctld", "-D")
        for node in NODES:
            self._start(node, "slurmd", "-D", "-N", node)
        wait_for(lambda: subprocess.getoutput("sinfo --noheader -p both --format=%T") == "idle", 90, pause=0.5)

    def _start(self, name, *command):
        with (self._home / f"{name}.log").open("a") as log:
            self._daemons[name] = subprocess.Popen(command, stdout=log, stderr=log)

    def restart_controller(self):
        self._daemons["controller"].terminate()
        self._daemons["controller"].wait()
        self._start("controller", "slurmctld", "-D")

    def empty(self):
        """Cancel every job, and wait until they have gone."""

        def is_empty():
            run("scancel", "--user=root")
            return not queue()

        wait_for(is_empty, 90, pause=0.5)

    def stop(self):
        for daemon in reversed(self._daemons.values()):
            daemon.terminate()
            daemon.wait()
