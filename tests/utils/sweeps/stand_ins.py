"""Real sweeps whose runs only sleep, and note what happens to them."""

import contextlib
import itertools
import json
import os
import signal
from typing import NamedTuple

from scripts import sweep
from tests.helpers import as_argv, run
from utils.sweeps.sweep_folder import SweepFolder

BROKEN_SECOND_NODE = '--setup=[ "$SLURMD_NODENAME" != second ] || export BROKEN=1'
# The arguments are the run's number, the seconds that it trains for, and the seconds that it takes to save.
STAND_IN = """
number=$1
note() { echo "$1 $number ${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID $$ $PPID" >>events; }
if [ -n "$BROKEN" ] || [ -e "bad.$1" ]; then note fail; echo "no such device"; exit 1; fi
exec 9>"lock.$1"
flock --wait 0.5 9 || note overlap
if [ -e "done.$1" ]; then note again; exit 0; fi
trap 'trap "" TERM; sleep $3; note stop; exit 75' TERM
note start
while [ -e "hold.$1" ]; do sleep 0.2 9>&- & wait; done
sleep "$2" 9>&- & wait $! || kill $$ # Slurm may signal the sleep before this shell.
trap "" TERM
note end
: >"done.$1"
"""


class Event(NamedTuple):
    what: str
    run: int
    job: str
    pid: int
    worker_pid: int


def write(flags, out, *argv):
    flags = {name: value for name, value in flags.items() if name != "save_dir"}
    sweep.main(["write", "custom", f"--out={out}", *as_argv(flags), "--gpus=0", "--cpus_per_run=1", *argv])
    return SweepFolder(out)


def states(folder, capsys):
    capsys.readouterr()
    sweep.main(["status", str(folder.path), "--json"])
    return [entry["state"] for entry in json.loads(capsys.readouterr().out)]


class StandIns:
    """A sweep of `count` stand-in runs. `argv` goes to `write`, unless a `folder` that exists is given."""

    def __init__(self, tmp_path, capsys, count, *argv, seconds=0.2, seconds_to_save=0, folder=None):
        self.folder = folder or write({"preset": "debug"}, tmp_path / "sweep", f"--seeds=1-{count}", *argv)
        self._path, self._capsys, self._count = self.folder.path, capsys, count
        self._lines = [f"sh stand_in.sh {number} {seconds} {seconds_to_save}\n" for number in range(count)]
        (self._path / "stand_in.sh").write_text(STAND_IN)
        (self._path / "events").touch()
        (self._path / "commands.txt").write_text("".join(self._lines))
        self.folder.read_commands()

    def do(self, action):
        """Do an action of the sweep command, and return what it printed."""
        self._capsys.readouterr()
        sweep.main([action, str(self._path)])
        return self._capsys.readouterr().out

    def states(self):
        return states(self.folder, self._capsys)

    @contextlib.contextmanager
    def only(self, count):
        """Leave only the first runs in commands.txt, until the block ends."""
        (self._path / "commands.txt").write_text("".join(self._lines[:count]))
        yield
        (self._path / "commands.txt").write_text("".join(self._lines))

    def hold(self, numbers):
        """Keep these runs from ending until they are released."""
        for number in numbers:
            (self._path / f"hold.{number}").touch()

    def release(self, numbers):
        for number in numbers:
            (self._path / f"hold.{number}").unlink()

    def note(self, what, job="-"):
        """Add something that the test does to the events."""
        with (self._path / "events").open("a") as file:
            file.write(f"{what} -1 {job} 0 0\n")

    def events(self):
        rows = [line.split() for line in (self._path / "events").read_text().splitlines()]
        return [Event(what, int(number), job, int(pid), int(worker)) for what, number, job, pid, worker in rows]

    def of(self, what):
        return [event for event in self.events() if event.what == what]

    def in_progress(self):
        """Return the start of each run that has not stopped or ended since, by the run's number."""
        latest = {event.run: event for event in self.events() if event.what in ("start", "stop", "end")}
        return {number: event for number, event in latest.items() if event.what == "start"}

    def most_at_once(self):
        changes = {"start": 1, "stop": -1, "end": -1}
        return max(itertools.accumulate(changes.get(event.what, 0) for event in self.events()))

    def jobs_on(self, node):
        return run("squeue", "--noheader", f"--nodelist={node}", "--format=%i").stdout.split()

    def kill_worker(self, start):
        """Kill the job's own process with no warning, as a lack of memory does."""
        os.kill(start.worker_pid, signal.SIGKILL)

    def assert_each_finished_once(self, killed=()):
        """A run may be started after its end only if its job was `killed` before it could record that end."""
        assert self.states() == ["finished"] * self._count
        assert sorted(event.run for event in self.of("end")) == list(range(self._count))
        assert not self.of("overlap")
        assert {event.run for event in self.of("again")} <= {end.run for end in self.of("end") if end.job in killed}
