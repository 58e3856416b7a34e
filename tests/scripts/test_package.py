import json
import os
import shutil
import sys
import zipfile

import pytest

from tests.helpers import ROOT, run

pytestmark = [pytest.mark.ci, pytest.mark.usefixtures("no_slurm")]

USERS_ENVIRONMENT = """
import gymnasium, utils
gymnasium.register("Swing-v0", "gymnasium.envs.classic_control:PendulumEnv", max_episode_steps=10 * utils.MINE)
"""
IMPORTS_OURS = """
import envs.datasets, envs.host.errors
raise envs.host.errors.UserError("raised by my file")
"""
USERS_PROGRAM = """
import sys, qam
run = qam.train(agent="mine", preset="debug", env="envs.swing:Swing-v0", dataset=sys.argv[1], eval_workers=1)
agent, losses = run.agent().update(run.data.sample(16, seed=0))
assert run.evaluate(agent, episodes=1)["length"] == 10 and "critic" in qam.load(sys.argv[2]).agent().params
import utils, envs, configs, main, scripts
assert utils.MINE == envs.MINE == configs.MINE == main.MINE == scripts.MINE == 1
try:
    import envs.datasets
except ModuleNotFoundError:
    pass
else:
    raise SystemExit("one of our old paths showed through the user's package")
"""


def test_the_installed_command_works_outside_the_checkout(pendulum_file, tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH")
    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path / "dist", ROOT)
    (wheel,) = (tmp_path / "dist").iterdir()
    assert {name.split("/")[0].partition("-")[0] for name in zipfile.ZipFile(wheel).namelist()} == {"qam"}
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    pip, work = [tmp_path / "venv/bin/python", "-m", "pip", "install", "--quiet"], tmp_path / "work"
    run(*pip, "--constraint", ROOT / "requirements.txt", wheel)
    (work / "agents").mkdir(parents=True)
    shutil.copy(ROOT / "agents/rebrac.py", work / "agents/mine.py")

    def qam(*argv, code=0):
        return run(tmp_path / "venv/bin/qam", *argv, cwd=work, code=code)

    assert "Score" in qam("train", "--preset=debug", "--eval_workers=1").stdout
    folder = next(work.glob("exp/*/*/qam/seed*"))
    assert json.loads(qam("evaluate", folder, "--episodes=1", "--json").stdout)["step"] == 200
    assert (
        "transitions" in qam("data", "inspect", "--env=cube-single-play", "--dataset=generated", "--episodes=2").stdout
    )
    assert (
        "qam sweep run"
        in qam("sweep", "write", "smoke", "--agents=mine", "--seeds=0", "--out=s", "--eval_workers=1").stdout
    )
    assert "1 finished" in qam("sweep", "run", "s").stdout
    assert "\nmine,cube-single-play," in qam("report", "s", "exp", "--format=csv").stdout
    assert all(f"qam {name}" in qam(name, "--help").stdout for name in ("bench", "check"))
    assert "qam train" in qam("trian", code=2).stderr
    # The released command let an agent file import our modules by their plain names, old and new.
    (work / "ours.py").write_text(IMPORTS_OURS + (ROOT / "agents/rebrac.py").read_text())
    assert "raised by my file" in qam("train", "--agent=ours.py", "--preset=debug", code=2).stderr
    for name in ("utils.py", "envs/__init__.py", "configs/__init__.py", "main.py", "scripts.py"):
        (work / name).parent.mkdir(exist_ok=True)
        (work / name).write_text("MINE = 1\n")
    (work / "envs/swing.py").write_text(USERS_ENVIRONMENT)
    (work / "theirs.py").write_text("import utils\nassert utils.MINE\n" + (ROOT / "agents/rebrac.py").read_text())
    flags = ["--agent=theirs.py", "--env=envs.swing:Swing-v0", f"--dataset={pendulum_file}", "--eval_workers=1"]
    assert "Score" in qam("train", "--preset=debug", *flags).stdout
    for first in ("import qam", "import utils, envs, configs"):
        run(tmp_path / "venv/bin/python", "-c", first + USERS_PROGRAM, pendulum_file, folder, cwd=work)
    if (ROOT / ".git").exists() and shutil.which("git", path=os.defpath):
        monkeypatch.setenv("PATH", os.environ["PATH"] + os.pathsep + os.defpath)
        run(*pip, "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}")
        assert (
            json.loads(qam("train", "--preset=debug", "--agent=mine", "--print_config").stdout)["agent"]["actor_freq"]
            == 2
        )
        run(tmp_path / "venv/bin/python", "-c", "import qam; qam.make_agent('mine', 3, 1, num_qs=2)", cwd=work)
