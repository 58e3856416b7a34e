import json
import re
import shutil
import sys
from pathlib import Path

import pytest

from envs.host.errors import UserError
from scripts import sweep
from tests.helpers import ROOT, as_argv, doc_block, record, run, train
from utils.settings.identity import digest
from utils.settings.resolve import resolve
from utils.sweeps.forecast import forecast
from utils.sweeps.job_pool import JobPool
from utils.sweeps.job_record import JobRecord, write_record
from utils.sweeps.job_scripts import parse_script
from utils.sweeps.plan import load_study, make_plan, narrowed, read_values
from utils.sweeps.run_state import MOST_STARTS
from utils.sweeps.runner import make_slots
from utils.sweeps.sweep_folder import SweepFolder
from utils.sweeps.sweep_worker import SweepWorker

pytestmark = pytest.mark.usefixtures("no_slurm")
AWKWARD = 'it\'s "50%j" of $HOME `x` #1'


def write(out, *argv):
    sweep.main(["write", *argv, f"--out={out}"])
    return SweepFolder(out)


def test_the_main_study(tmp_path, capsys):
    folder = write(tmp_path / AWKWARD, "main", "--partition=gpu", "--max_concurrent=50", "--setup=module load cuda")
    said = capsys.readouterr().out
    assert "10,200 runs, about" in said and "Missing data" in said and "99 more shards" in said
    flags = [run.flags for run in folder.commands]
    assert [len({run[name] for run in flags}) for name in ("agent", "env", "seed")] == [17, 50, 12]
    assert len({run.key for run in folder.commands}) == 10_200 and resolve(flags[-1]).keep == "params"
    (script,) = folder.path.glob("*.sbatch")
    assert "--array=0-999%50" in script.read_text()
    run(Path(sys.executable).with_name("shellcheck"), script)
    with pytest.raises(UserError, match="never overwritten"):
        write(folder.path, "smoke")


def test_the_other_studies_have_the_papers_sizes():
    # The grids of the paper's tuning table have 192 points in all.
    sizes = {"tuning": 192 * 10 * 2 * 4, "sensitivity": 10 * 10 * 12, "quality": 7 * 6 * 5 * 12, "later": 9 * 50 * 12}
    plans = {name: make_plan(load_study(name), {}).runs for name in sizes}
    assert {name: len(runs) for name, runs in plans.items()} == sizes
    temperatures = {run.get("agent.inv_temp") for run in plans["sensitivity"] if "cube-triple" in run["env"]}
    assert temperatures == {None, 0.3, 0.9, 9, 30}


def test_a_grid_from_flags_equals_one_from_a_file(tmp_path):
    (tmp_path / "grid.toml").write_text(doc_block("sweeps.md", "toml"))
    from_file = write(tmp_path / "a", str(tmp_path / "grid.toml"))
    flags = ["--agents=qam,bam", "--domains=cube-double-play", "--tasks=2,4", "--seeds=0-2", "--online_steps=0"]
    grid = ["--grid", "agent.inv_temp=1,3", "--grid", "agent.actor_hidden_dims=(256,256),(512,512,512,512)"]
    assert (
        write(tmp_path / "b", "custom", *flags, *grid).commands == from_file.commands and len(from_file.commands) == 48
    )


@pytest.mark.parametrize(
    ("grid", "groups"),
    [
        ({"online_steps": "40,20,2e1", "agent.lr": "1,2"}, ["mine-online_steps=20", "mine-online_steps=40"]),
        ({"eval_episodes": "5,9", "eval_interval": "7"}, ["mine-eval_episodes=5", "mine-eval_episodes=9"]),
        ({"tags": "a/b,a_b"}, [f"mine-{digest({'tags': ['a/b']})}", "mine-tags=a_b"]),
        ({"utd_ratio": "1,2", "dataset": "official,generated"}, ["mine"]),
    ],
)
def test_runs_that_would_share_a_folder_get_their_own_groups(grid, groups):
    flags = {"preset": "debug", "keep": "none", "run_group": "mine"}
    plan = make_plan(narrowed(load_study("custom"), {}, flags, grid), {})
    assert sorted({resolve(run).run_group for run in plan.runs}) == groups
    assert any("--run_group" in note for note in plan.notes) == (len(groups) > 1)


def test_a_preset_brings_its_task(tmp_path):
    (only,) = write(tmp_path / "a", "custom", "--preset=debug", "--agents=fql", "--agent.alpha=5").commands
    assert only.flags["env"] == "cube-single-play-singletask-task2-v0"


def test_tuned_values_reach_their_runs(tmp_path):
    (tmp_path / "best.csv").write_text("agent;domain;key;value\nQAM;scene-play;inv_temp;0,7\n")
    argv = ["--agents=qam", "--domains=scene-play,cube-triple-play", "--tasks=1", "--seeds=1"]
    folder = write(tmp_path / "a", "main", *argv, f"--values={tmp_path / 'best.csv'}")
    assert [resolve(run.flags).agent.inv_temp for run in folder.commands] == [0.7, 3]


def test_tuned_values_that_reach_no_run_are_named(tmp_path, capsys):
    best = tmp_path / "best.csv"
    best.write_text("agent,domain,key,value\nqam,scene-play,inv_temp,7\nqam,cube-double,inv_temp,7\n")
    write(tmp_path / "a", "custom", "--domains=scene-play,cube-double-play", "--keep=none", f"--values={best}")
    assert "match no run of this sweep, and are not used: qam on cube-double. " in capsys.readouterr().out


AGENT_WITH_A_LIST = """
from agents.rebrac import ReBRAC, Config


class MyConfig(Config):
    blend: tuple[float, ...] = (1.0, 1.0)


class Mine(ReBRAC):
    config: MyConfig
"""


def test_a_comma_in_a_tuned_list_is_no_decimal_comma(tmp_path):
    best, agent = tmp_path / "best.csv", tmp_path / "mine.py"
    best.write_text('agent,domain,key,value\nqam,scene-play,dataset_weights,"1,3"\nmine,scene-play,blend,"2,5"\n')
    assert read_values(best)["qam", "scene-play"] == {"dataset_weights": "1,3"}
    agent.write_text(AGENT_WITH_A_LIST)
    argv = [f"--agents={agent}", "--domains=scene-play", "--keep=none", f"--values={best}"]
    (only,) = write(tmp_path / "a", "custom", *argv).commands
    assert only.flags["agent.blend"] == "2,5"


@pytest.mark.parametrize(
    ("argv", "words"),
    [
        (["mian"], "Did you mean main"),
        (["smoke", "--agent.inv_temp=2"], "rlpd has no key inv_temp"),
        (["smoke", "--partiton=a"], "--partition"),
        (["smoke", "--time=soon"], "as Slurm takes it"),
        (["smoke", "--time=1"], "stops 120 s early"),
        (["smoke", "--agents=qam", "--tags=a\nb"], "line break"),
        (["smoke", "--grid=seed=1,2"], "List its seeds"),
    ],
)
def test_a_mistake_writes_nothing(argv, words, tmp_path):
    with pytest.raises(UserError, match=words):
        write(tmp_path / "a", *argv)
    assert not list(tmp_path.iterdir())


def test_runs_share_gpus():
    slots = make_slots(4, ["2", "5"])
    assert [(x["CUDA_VISIBLE_DEVICES"], x["XLA_PYTHON_CLIENT_MEM_FRACTION"]) for x in slots] == [
        ("2", "0.425"),
        ("5", "0.425"),
    ] * 2


def test_a_runs_share_of_a_card_replaces_the_users(tmp_path, monkeypatch):
    folder = write(tmp_path / "a", "smoke")
    (folder.path / "commands.txt").write_text("/usr/bin/env\n")
    monkeypatch.setenv("XLA_CLIENT_MEM_FRACTION", "0.9")
    run(sys.executable, "-m", "scripts.sweep", "run", folder.path, "--gpus=0", "--runs_per_gpu=2")
    seen = next(folder.path.glob("logs/*.log")).read_text().splitlines()
    assert [line for line in seen if "MEM_FRACTION" in line] == ["XLA_PYTHON_CLIENT_MEM_FRACTION=0.425"]
    assert "XLA_PYTHON_CLIENT_PREALLOCATE=false" in seen


RENDERING_RUN = """
import os
from envs.simulators.gym_setup import make_gym
make_gym("Pendulum-v1")
print(os.environ["CUDA_VISIBLE_DEVICES"], os.environ["MUJOCO_EGL_DEVICE_ID"])
"""


def test_a_run_renders_on_the_card_that_it_was_given(tmp_path, monkeypatch):
    folder = write(tmp_path / "a", "smoke", "--agents=qam", "--seeds=0")
    (folder.path / "render.py").write_text(RENDERING_RUN)
    (folder.path / "commands.txt").write_text("python render.py one\npython render.py two\n")
    monkeypatch.setenv("MUJOCO_EGL_DEVICE_ID", "0")
    run(sys.executable, "-m", "scripts.sweep", "run", folder.path, "--gpus=2,5")
    assert sorted(log.read_text() for log in folder.path.glob("logs/*.log")) == ["2 2\n", "5 5\n"]


def test_a_gpu_sweep_does_not_go_to_a_python_with_no_cuda(tmp_path, capsys):
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    folder = write(tmp_path / "a", "smoke", "--agents=qam", "--seeds=0", f"--python={tmp_path / 'venv/bin/python'}")
    assert "has no CUDA build" in capsys.readouterr().out
    with pytest.raises(UserError, match="has no CUDA build.*--gpus=0"):
        sweep.main(["submit", str(folder.path)])
    # As if it were submitted by hand.
    script = folder.path / "array00.sbatch"
    script.write_text(script.read_text().replace(str(tmp_path / "venv/bin/python"), sys.executable))
    run("/bin/bash", script, cwd=folder.path, code=1)
    sweep.main(["status", str(folder.path)])
    assert "was given a GPU, but JAX can't use it: JAX_PLATFORMS=cpu" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("argv", "expected"),
    [([], ["8G"]), (["--runs_per_gpu=3", "--cpus_per_run=2"], ["18G"]), (["--mem=5G"], ["5G"]), (["--mem="], [])]
    + [(["--sbatch=--mem-per-cpu=2G"], [])],
)
def test_a_job_asks_for_memory(argv, expected, tmp_path):
    script = write(tmp_path / "a", "smoke", *argv).path / "array00.sbatch"
    assert re.findall(r"--mem=(\w+)", script.read_text()) == expected


def test_an_edited_sbatch_file_is_read_as_sbatch_reads_it():
    script = parse_script(
        "#!/bin/bash\n#SBATCH --array=0-9%7 --mem 3G # was 2G\n\n# a remark\n#SBATCH -a 0-9%2 -Mfar\n"
        '#SBATCH -x "a[1-2]" --comment="it\'s #1"\nmodule load cuda\n#SBATCH --gpus=1\n'
    )
    assert (script.max_concurrent, script.mem, script.clusters, script.exclude) == (2, "3G", "far", "a[1-2]")
    assert script.options[-1] == "--comment=it's #1" and not script.asks_for_gpus
    with pytest.raises(UserError, match="--comment=it's. Fix the quotes"):
        parse_script("#SBATCH --comment=it's")


def test_a_run_that_never_trains_further_is_started_a_bounded_number_of_times(tmp_path):
    folder = write(tmp_path / "a", "smoke", "--agents=qam", "--seeds=0")
    (only,) = folder.commands
    folder.folder_report(only).write_text(json.dumps({"folder": str(tmp_path)}))
    folder.record(only, "running", starts=MOST_STARTS, step=50)
    for last_row, goes_on in (("50", False), ("\0\0", False), ("75", True)):
        (tmp_path / "train.csv").write_text(f"step\n25\n{last_row}\n")
        state = folder.state_of(only)
        assert state.has_tries_left == goes_on == ("trained no further" not in state.error)


@pytest.mark.ci
def test_a_sweep_runs_here_from_its_snapshot(pendulum, tmp_path):
    agent = shutil.copy(ROOT / "agents/rebrac.py", tmp_path / "mine.py")
    late = tmp_path / "late.npz"
    flags = {name: x for name, x in pendulum.items() if name not in ("dataset", "save_dir")} | {"agent": agent}
    argv = [*as_argv(flags), f"--tags={AWKWARD}", "--eval_episodes=0", f"--grid=dataset={late},{pendulum['dataset']}"]
    folder = write(tmp_path / AWKWARD, "custom", *argv)
    agent.write_text("raise SystemExit('edited later')")
    command = [sys.executable, "-m", "scripts.sweep", "run", folder.path]
    said = run(*command, "--jobs=2", code=1).stdout
    assert "1 finished, 1 failed" in said and "There is no dataset at" in said
    (stored,) = (json.loads(path.read_text()) for path in folder.path.glob("runs/*/*/mine/*/config.json"))
    assert stored["config"]["tags"] == [AWKWARD]
    shutil.copy(pendulum["dataset"], late)
    folder.log(folder.commands[1]).unlink()
    assert forecast(folder, {1: "not started", 2: "finished"})[1] > 0  # from the folder that the real run reported
    said = run(*command).stdout
    assert "2 runs: 2 finished" in said and "line 2" not in said


def test_write_says_when_two_agents_are_one_algorithm(tmp_path, capsys):
    write(tmp_path / "a", "main", "--agents=qam,qam_edit", "--domains=cube-double-play,cube-triple-play", "--seeds=0")
    assert "are the same algorithm on cube-double-play, where qam_edit has edit_scale=0." in capsys.readouterr().out


@pytest.mark.parametrize("is_from_an_earlier_release", [False, True])
def test_status_shows_progress_and_time_left(is_from_an_earlier_release, pendulum, tmp_path, capsys):
    real = train(pendulum, offline_steps=0, online_steps=0, eval_episodes=0)
    folder = write(tmp_path / "a", "custom", "--preset=debug", "--agents=fql", "--seeds=0-2")
    config = record(real)["config"] | {"offline_steps": 6000, "online_steps": 3000}
    (real / "config.json").write_text(json.dumps(record(real) | {"config": config}))
    (real / "train.csv").write_text(
        "step,phase,time/steps_per_second\n1000,offline,1\n2000,offline,10\n3000,offline,10\n"
    )
    (real / "eval.csv").write_text("step,phase,success\n2000,offline,0.42\n")
    first = folder.commands[0]
    folder.record(first, "running")
    if is_from_an_earlier_release:
        folder.manifest["format_version"] = 1
        (folder.path / "sweep.json").write_text(json.dumps(folder.manifest))
        folder.log(first).write_text(f"Folder  {real}\n")
    else:
        folder.log(first).write_text(f"Folder  {real}\n")
        assert folder.run_folder(first) is None
        folder.folder_report(first).write_text(json.dumps({"folder": str(real)}))
    with folder.lock(first):
        sweep.main(["status", str(folder.path)])
    said = capsys.readouterr().out
    assert re.search(r"fql cube-single\S+ seed 0  step 3,000 of 9,000  success 42%  10 minutes left", said)
    assert "about 40 minutes more, with 1 running" in said  # and two whole runs of 15


def test_a_line_has_a_comment_where_a_shell_would_see_one(tmp_path):
    folder = write(tmp_path / "a", "custom", "--preset=debug", "--keep=none")
    (folder.path / "commands.txt").write_text("  # it's a remark\n" + r"""a --b=run#2/x '#c' d\ #e ""#f '' #g's""")
    folder.read_commands()
    assert folder.commands == [(2, ["a", "--b=run#2/x", "#c", "d #e", "#f", ""])]


def test_a_job_keeps_its_commands_while_their_file_is_being_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)  # A runner would take over the signals of pytest.
    monkeypatch.setattr("utils.sweeps.runner._stopping_with_parent", lambda: None)  # A fork is unsafe beside JAX.
    folder = write(tmp_path / "a", "custom", "--preset=debug", "--keep=none")
    (folder.path / "commands.txt").write_text("/bin/rm commands.txt\n/bin/true\n")
    assert SweepWorker(JobPool(folder), [{}]).work(is_by_hand=False)
    assert [state.state for state in folder.states()] == ["finished"] * 2


def test_status_says_how_to_exclude_a_node_where_jobs_died(tmp_path, capsys):
    folder = write(tmp_path / "a", "custom", "--preset=debug", "--keep=none")
    write_record(folder.path, "7_0", JobRecord(node="gpu3"))
    sweep.main(["status", str(folder.path)])
    assert "add: #SBATCH --exclude=gpu3\n" in capsys.readouterr().out
