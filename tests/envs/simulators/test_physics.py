import json
import threading
import tomllib
from importlib import metadata

import numpy as np
import pytest
from packaging.requirements import Requirement

from envs.data.dataset_file import DatasetFile
from envs.data.generate import generated_path
from envs.simulators import physics
from envs.simulators.environment import Environment
from envs.simulators.task import parse_task
from scripts import evaluate, report
from tests.helpers import ROOT, train

# Recorded under MuJoCo 3.1.6, ten steps into `tenth_observation`: its first, second and last value, and its 1-norm.
RECORDED = {
    "cube-double-play": (-1.35988, -1.32497, 0.20946, 29.61185),
    "scene-play": (-1.57355, -1.42877, 0.00000, 32.68142),
    "puzzle-3x3-play": (-1.57373, -1.41501, -0.00000, 29.69730),
    "antmaze-large-navigate": (0.26034, 0.17047, 0.00394, 15.17574),
    "antsoccer-arena-navigate": (20.35041, 20.32088, -0.00000, 56.06738),
    "humanoidmaze-medium-navigate": (-0.01149, 0.44033, 22.01552, 200.04117),
    "pointmaze-medium-navigate": (0.58054, 0.04629, 0.04629, 0.62682),
}


def tenth_observation(domain):
    env = Environment(parse_task(domain))
    env.reset(0)
    actions = np.random.default_rng(0).uniform(-1, 1, (10, env.spaces.action_dim)).astype(np.float32)
    return [env.step(action).observation for action in actions][-1].astype(float)


@pytest.mark.parametrize("domain", RECORDED)
def test_robots_move_as_under_the_mujoco_that_made_the_data(domain):
    found = tenth_observation(domain)
    assert (*found[[0, 1, -1]], np.abs(found).sum()) == pytest.approx(RECORDED[domain], abs=1e-4)


def test_only_versions_with_that_physics_are_installed():
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    (allowed,) = (x.specifier for x in map(Requirement, dependencies) if x.name == "mujoco")
    for version, alike in {"3.3.0": True, "3.4.0": True, "3.5.0": False, "3.10.0": False, "4.2.0": False}.items():
        assert (version in allowed) == alike != physics.has_other_physics([version])
    assert f"\nmujoco=={physics.PINNED}\n" in (ROOT / "requirements.txt").read_text() and physics.PINNED in allowed


@pytest.fixture
def claim_mujoco(monkeypatch):
    real = metadata.version
    return lambda version: monkeypatch.setattr(metadata, "version", lambda x: version if x == "mujoco" else real(x))


@pytest.mark.ci
def test_other_physics_is_said_wherever_it_counts(claim_mujoco, tmp_path, capsys):
    task = parse_task("pointmaze-medium-navigate")
    flags = {"preset": "debug", "agent": "rebrac", "env": task.domain, "eval_episodes": 1, "online_steps": 0}
    flags |= {"data_dir": tmp_path, "save_dir": tmp_path / "runs"}

    def said(call, *args, **more):
        capsys.readouterr()
        call(*args, **more)
        return "".join(capsys.readouterr())

    claim_mujoco("4.2.0")
    assert "MuJoCo 4.2.0 has other physics" in said(train, flags)
    (folder,), made_there = tmp_path.glob("runs/*/*/*/seed*"), generated_path(task, tmp_path, 2)
    claim_mujoco("3.3.7")
    assert "trained under MuJoCo 4.2.0" in said(evaluate.main, [str(folder)])
    resumed = said(train, {"resume": folder, "online_steps": 25})
    assert "trained under MuJoCo 4.2.0" in resumed and "generated under MuJoCo 4.2.0" in resumed
    record = json.loads((folder / "config.json").read_text())
    assert record["departures"]["mujoco"]["run"] == ["4.2.0", "3.3.7"] and record["data"]["path"] == str(made_there)

    fresh = said(train, flags)
    assert f"{made_there.parent} is not reused" in fresh and "MuJoCo" not in fresh
    table = said(report.main, [str(tmp_path / "runs")])
    assert "mujoco=4.2.0+3.3.7" in table and "1 under MuJoCo 4.2.0+3.3.7" in table
    claim_mujoco("3.4.0")
    assert "MuJoCo" not in said(train, flags, online_steps=25)


@pytest.mark.parametrize("domain", ["cube-double-play", "scene-play"])
def test_labels_hold_in_the_middle_of_a_reset(domain):
    env = Environment(parse_task(domain, 5))
    simulator, found = env._env.unwrapped, []
    states = {"qpos": simulator.data.qpos.copy()[None], "button_states": np.zeros((1, 2))}
    states["qpos"][0, 14:17] = simulator.data.mocap_pos[0]  # the first cube, at its goal
    expected, initialize = env.label(states), simulator.initialize_episode
    simulator.initialize_episode = lambda: (found.append(env.label(states)), initialize())
    env.reset(1)
    np.testing.assert_equal(found, [expected])


def test_a_file_loads_the_same_while_episodes_start(cube_file):
    env, done = Environment(parse_task("cube-single-play")), threading.Event()
    file = DatasetFile(cube_file, env)
    expected = file.load().rewards
    resets = threading.Thread(target=lambda: [env.reset(1) for _ in iter(done.is_set, True)])
    resets.start()
    try:
        loads = [file.load().rewards for _ in range(40)]
    finally:
        done.set()
        resets.join()
    assert 0 in expected and all(np.array_equal(rewards, expected) for rewards in loads)
