"""What users stored with a release opens in this version. Each fixture was written by the code of its format."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qam
from envs.host.errors import UserError
from envs.simulators.task import parse_task
from scripts import data, evaluate, report, sweep
from tests.helpers import final_arrays, record, rows, run, train, unpack
from utils.sweeps.sweep_folder import SweepFolder

MAZE = "pointmaze-medium-navigate"


def test_a_run_of_format_1_resumes_and_evaluates(tmp_path, capsys):
    folder = unpack("run_format_1", tmp_path) / "run"
    before = rows(folder, "train")
    assert record(folder, "status")["state"] == "stopped"
    evaluate.main([str(folder), "--json", "--step=offline", "--eval_workers=1"])
    assert json.loads(capsys.readouterr().out)["return"] == pytest.approx(
        float(rows(folder, "eval")[0]["return"]), rel=0.01
    )
    train({"resume": folder, "dataset": tmp_path / "pendulum.npz", "online_steps": 400})
    after = rows(folder, "train")
    assert after[: len(before)] == before and [int(row["step"]) for row in after] == list(range(25, 501, 25))
    # Its policy moved on every second update, and still does.
    arrays = final_arrays(folder)
    assert [arrays[f"agent/opt_states/{name}/0/count"] for name in ("critic", "policy")] == [480, 240]
    assert record(folder)["config"]["agent"]["delay_policy"] and "delay_policy" not in str(record(folder)["changes"])


@pytest.mark.parametrize(("version", "task", "goal"), [(1, 3, (4, 12)), (2, 4, (0, 20))])
def test_generated_data_opens_by_its_path(version, task, goal, tmp_path, capsys):
    generated = unpack(f"generated_format_{version}", tmp_path) / "generated"
    file = generated / f"{MAZE}-2ep-seed0-format{version}/{MAZE}-v0.npz"
    with np.load(file) as arrays:
        near_goal = np.linalg.norm(arrays["qpos"][~arrays["terminals"]] - goal, axis=1) <= 1
    assert near_goal.any()
    for path, shards in ((file, 1), (generated / f"{MAZE}-2ep-seed0-2shards-format{version}", 2)):
        data.main(["inspect", f"--env={MAZE}", f"--task={task}", f"--dataset={path}", "--json"])
        found = json.loads(capsys.readouterr().out)
        assert (found["transitions"], found["shards"], found["successes"]) == (2000, shards, near_goal.sum())
        assert found["generated"]["format_version"] == version


@pytest.mark.ci
@pytest.mark.usefixtures("no_slurm")
def test_a_sweep_of_format_1_goes_on_with_its_own_code(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("QAM_DATA_DIR", str(unpack("generated_format_1", tmp_path)))
    folder = SweepFolder(unpack("sweep_format_1", tmp_path) / "sweep")
    sweep.main(["status", str(folder.path)])
    assert "1 finished, 1 not started, 1 stopped" in capsys.readouterr().out
    assert [source.task for source in folder.sources()] == [parse_task(MAZE)]
    assert "3 runs: 3 finished" in run(sys.executable, "-m", "scripts.sweep", "run", folder.path).stdout
    assert folder.run_folder(folder.commands[1]) == next(folder.path.glob("runs/*/*/*/seed1-*"))
    assert "Resuming from step 158" in folder.log(folder.commands[1]).read_text()
    report.main([str(folder.path), "--phase=online"])
    table = capsys.readouterr().out
    assert "delay_policy=true" in table and "rebrac (mujoco=4.2.0)" in table and "rebrac (mujoco=4.2.0+3" in table


@pytest.mark.ci
@pytest.mark.usefixtures("no_slurm")
@pytest.mark.parametrize("fixture", ["sweep_format_1_with_backlog", "sweep_format_2"])
def test_a_later_sweep_goes_on_with_its_own_code(fixture, tmp_path, capsys):
    folder = SweepFolder(unpack(fixture, tmp_path) / "sweep")
    sweep.main(["status", str(folder.path)])
    assert "2 finished, 1 not started" in capsys.readouterr().out
    assert folder.run_folder(folder.commands[1]) == next(folder.path.glob("runs/*/*/*/seed1-*"))
    assert "3 runs: 3 finished" in run(sys.executable, "-m", "scripts.sweep", "run", folder.path).stdout
    report.main([str(folder.path), "--format=csv"])
    assert "\nrebrac" in capsys.readouterr().out


def test_a_run_on_generated_data_of_format_1_resumes_on_that_data(tmp_path, capsys):
    folder = next(unpack("sweep_format_1", tmp_path).glob("sweep/runs/*/*/*/seed1-*"))
    flags, checksum = {"resume": folder, "data_dir": tmp_path}, record(folder)["data"]["checksum"]
    with pytest.raises(UserError, match="is gone.*--dataset=generated"):
        train(flags)
    unpack("generated_format_1", tmp_path)
    train(flags)
    assert record(folder)["data"]["checksum"] == checksum and record(folder, "status")["state"] == "finished"
    assert "trained under MuJoCo 4.2.0" in capsys.readouterr().out


def test_a_released_checkpoint_with_bfloat16_state_opens(tmp_path):
    """Release f67e3e0 wrote this run, whose agent keeps Adam's first moment in bfloat16."""
    folder = unpack("run_with_bfloat16_state", tmp_path) / "run"
    before = rows(folder, "train")
    moments = jax.tree.leaves(qam.load(folder).agent().opt_states["critic"][0].mu)
    assert all(x.dtype == jnp.bfloat16 and 0 < float(jnp.abs(x).max()) < 100 for x in moments)
    flags = {"resume": folder, "dataset": tmp_path / "pendulum.npz", "agent": tmp_path / "small_moments.py"}
    after = rows(train(flags, online_steps=50), "train")
    assert after[: len(before)] == before and int(after[-1]["step"]) == 150


def test_loading_a_stored_agent_compiles_nothing_again(pendulum, tmp_path):
    released, current = unpack("run_with_bfloat16_state", tmp_path) / "run", train(pendulum, eval_episodes=0)
    traces = []
    traced = jax.jit(lambda x: traces.append(x))
    traced(1.0)
    for folder in (released, current):
        assert (folder / "agents/parts/gpu_forms.py").exists()  # This file emptied the caches when it was imported.
        first, second = (qam.load(folder).agent().unscaled for _ in range(2))
        traced(1.0)
        assert len(traces) == 1 and type(first) is type(second)
