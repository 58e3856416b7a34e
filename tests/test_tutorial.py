"""Follows docs/tutorial.md from top to bottom, in a copy of the project, by running the page's own blocks.

The test departs from the page in two ways, to save time. It adds `SHORT` to each command that trains or plans runs, and
gives each sweep two seeds, so it checks no score. And the copy's .venv only points to the Python that runs the tests,
so nothing is installed.
"""

import re
import shlex
import shutil
import sys

import pytest
from PIL import Image

from tests.helpers import ROOT, rows, run

pytestmark = pytest.mark.ci

PAGE = (ROOT / "docs/tutorial.md").read_text()
SHORT = (
    "--generate_episodes=2 --offline_steps=40 --online_steps=20 --start_training=10 "
    "--eval_interval=20 --eval_episodes=2 --eval_workers=1"
)
# The flags to add to a command, by how the command starts. The last value of a repeated flag counts.
ADDED_FLAGS = {
    "scripts/quickstart.sh": f"{SHORT} --pretrain_steps=20",
    "python main.py": SHORT,
    "python -m scripts.sweep write": f"{SHORT} --seeds=0-1",
}


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A copy of the project, whose install script does nothing."""
    folder = tmp_path / "clone"
    for name in ("agents", "configs", "envs", "scripts", "utils"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("main.py", "qam.py"):
        shutil.copy(ROOT / name, folder)
    (folder / "scripts/venv.sh").write_text("#!/bin/sh\n")
    programs = folder / ".venv/bin"
    programs.mkdir(parents=True)
    (programs / "activate").write_text(f'export PATH={shlex.quote(str(programs))}:"$PATH"\n')
    (programs / "python").write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} "$@"\n')
    (programs / "python").chmod(0o755)

    # The path has no Slurm, which would look for a cluster by DNS, and no Python until the page activates one.
    tools = tmp_path / "tools"
    tools.mkdir()
    for name in ("bash", "cut", "dirname", "mkdir"):
        (tools / name).symlink_to(shutil.which(name))
    monkeypatch.setenv("PATH", str(tools))
    monkeypatch.delenv("PYTHONPATH")  # It names the checkout, and the copy must run its own code.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return folder


def shortened(command):
    return " ".join([command, *(flags for start, flags in ADDED_FLAGS.items() if command.startswith(start))])


def without_numbers(text):
    """Return the text's lines, with a mark for each hash and number, and with single spaces."""
    text = re.sub(r"-[0-9a-f]{8}\b|-?\d[\d,.]*", "#", text)
    return {" ".join(line.split()) for line in text.splitlines() if line.strip()}


def follow_page(folder):
    """Run each command, save each Python file, and compare the output shown with that of the command before it.

    Return what each command printed.
    """
    printed, activation, output = {}, [], ""
    for lead, language, block in re.findall(r"([^\n]*)\n\n```(\w*)\n(.*?)```", PAGE, re.DOTALL):
        if language == "python":
            (folder / re.fullmatch(r"Save this as `(.+)`:", lead)[1]).write_text(block)
        elif language == "text":
            assert without_numbers(block) <= without_numbers(output), f"The page shows\n{block}\nbut got\n{output}"
        else:
            assert language == "bash", block
            for command in block.replace("\\\n", "").splitlines():
                script = "\n".join([*activation, shortened(command)])
                output = printed[command] = run("bash", "-ec", script, cwd=folder).stdout
                if command.startswith("source "):  # Each command has a new shell, where the reader has only one.
                    activation.append(command)
    return printed


def test_the_tutorial_works_as_written(clone):
    assert len(re.findall(r"\n\n```\w", PAGE)) * 2 == PAGE.count("```"), "a block would be skipped"
    printed = follow_page(clone)

    def outputs_of(start):
        return [output for command, output in printed.items() if command.startswith(start)]

    (quickstart,) = outputs_of("scripts/quickstart.sh")
    ending = dict(line.split(maxsplit=1) for line in quickstart.splitlines()[-3:])
    assert list(ending) == ["Score", "Folder", "Curve"]
    promised_files = re.findall(r"^\| `(.+?)` \|", PAGE, re.MULTILINE)
    assert "curve.png" in promised_files
    assert [name for name in promised_files if not (clone / ending["Folder"] / name).exists()] == []
    (columns,) = outputs_of("cut ")
    assert columns.splitlines()[0] == "step,phase,success"

    (verdicts,) = outputs_of("python -m scripts.check")
    assert {line.split()[0] for line in verdicts.splitlines()} == {"ok"}

    (training,) = outputs_of("python main.py")
    assert "alpha=" in training
    (own_run,) = clone.glob("exp/default/Pendulum-v1/cautious/seed0-*")
    assert {"loss/critic_penalty", "gap"} <= rows(own_run, "train")[0].keys()

    # Each of the two seeds has two agents in the first sweep, and three strengths in the second.
    for sweep, count in (("cautious", 4), ("strengths", 6)):
        assert len((clone / "sweeps" / sweep / "commands.txt").read_text().splitlines()) == count
    assert outputs_of("python -m scripts.sweep status") == ["4 runs: 4 finished\n"]

    offline_table, online_table = outputs_of("python -m scripts.report")
    for table in (offline_table, online_table):
        assert re.findall(r"^(\w+) +-[\d,.]+ \[", table, re.MULTILINE) == ["fql", "cautious"]
    with Image.open(clone / "sweeps/cautious/curves.png") as figure:
        assert figure.format == "PNG" and figure.convert("L").getextrema()[0] < 100, "the figure is blank"
