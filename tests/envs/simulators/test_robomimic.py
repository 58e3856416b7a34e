"""On the real robosuite."""

import functools
import importlib.util
import json
import os
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from configs.domains import sizes_of
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.lift_demonstrator import LiftDemonstrator
from envs.simulators.task import ROBOMIMIC, ROBOMIMIC_KEYS, Task, TaskSetup, parse_task
from scripts import data
from tests.helpers import assert_same_result, final_arrays, reference, rows, run, train

pytestmark = [
    pytest.mark.ci,
    pytest.mark.xdist_group("robomimic"),
    pytest.mark.skipif(not importlib.util.find_spec("robosuite"), reason="requirements-robomimic.txt isn't installed"),
]
OFFICIAL = "v1.5/lift/mh/low_dim_v15.hdf5"


@functools.cache
def demonstration():
    return LiftDemonstrator(parse_task("robomimic-lift")).collect(0, "train", 0)


def write(path, version="1.5.1"):
    episode = demonstration()
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        demo = file.create_group("data/demo_0")
        demo.update({"actions": episode["actions"], "rewards": episode["rewards"], "dones": episode["terminals"]})
        for group, name in (("obs", "observations"), ("next_obs", "next_observations")):
            parts = zip(ROBOMIMIC_KEYS, np.split(episode[name], [3, 7, 9], axis=1), strict=True)
            demo.update({f"{group}/{key}": x for key, x in parts})
        facts = {"env_name": "Lift", "env_version": version, "env_kwargs": {"robots": ["Panda"], "has_renderer": True}}
        file["data"].attrs["env_args"] = json.dumps(facts)
    return path


@pytest.mark.parametrize("name", ROBOMIMIC)
def test_a_start_depends_on_its_seed_alone(name):
    env = Environment(parse_task(name))
    first, other, again = (np.r_[env.reset(seed), env.step(np.full(7, 0.5)).observation] for seed in (1, 2, 1))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert (env.spaces.observation_dim, env.spaces.action_dim, env.time_limit) == sizes_of(name)


def joined(observation):
    return np.concatenate([observation[key.replace("object", "object-state")] for key in ROBOMIMIC_KEYS], dtype="f")


@pytest.mark.parametrize("name", ROBOMIMIC)
def test_first_and_later_observations_are_robosuites_own(name):
    env, actions = Environment(parse_task(name)), np.random.default_rng(0).uniform(-1, 1, (5, 7)).astype(np.float32)
    ours = [env.reset(3), *(env.step(action).observation for action in actions)]
    import robosuite

    suite = robosuite.make(ROBOMIMIC[name][0], robots="Panda", has_offscreen_renderer=False, use_camera_obs=False)

    def reset():
        suite.rng.bit_generator.state = np.random.default_rng(3).bit_generator.state
        np.random.seed(3)
        suite.reset()

    reset()
    np.testing.assert_array_equal(ours[1:], [joined(suite.step(action)[0]) for action in actions])
    reset()
    np.testing.assert_array_equal(ours[0], joined(suite._get_observations(force_update=True)))
    if name != "robomimic-lift":  # `object` is the pose relative to the hand, and then the pose in the world.
        hand, turn, _, relative, relative_turn, place, _ = np.split(ours[0], [3, 7, 9, 12, 16, 19])
        np.testing.assert_allclose(relative, Rotation.from_quat(turn).inv().apply(place - hand), atol=1e-5)
        assert np.linalg.norm(relative_turn) == pytest.approx(1, abs=1e-5)


def lift_with(action_bounds=(), **arm):
    arm |= {"type": "OSC_POSE", "interpolation": None, "gripper": {"type": "GRIP"}}
    kwargs = {"controller_configs": {"type": "BASIC", "body_parts": {"right": arm}}}
    return Environment(Task("robomimic-lift", setup=TaskSetup(json.dumps(kwargs), action_bounds=action_bounds)))


def test_an_absolute_controller_takes_the_hand_to_the_pose_that_it_is_sent():
    with pytest.raises(UserError, match="absolute controller.*--action_bounds"):
        lift_with(input_type="absolute")
    env = lift_with((-4, 4), input_type="absolute", input_ref_frame="world")
    assert env.spaces.action_limits == ((-4,) * 6 + (-1,), (4,) * 6 + (1,))
    env.reset(0)
    place, downward = [-0.1, 0.05, 1.1], [np.pi / 2**0.5, np.pi / 2**0.5, 0]
    for _ in range(25):
        observation = env.step(np.float32([*place, *downward, -1]) / 4).observation
    np.testing.assert_allclose(observation[:3], place, atol=0.01)
    np.testing.assert_allclose(Rotation.from_quat(observation[3:7]).apply([0, 0, 1]), [0, 0, -1], atol=0.05)


def test_a_controllers_stiffness_keeps_its_own_bounds():
    assert lift_with(impedance_mode="variable_kp", kp_limits=[0, 300]).spaces.action_high == (300,) * 6 + (1,) * 7


def test_the_demonstrator_lifts_the_cube_and_that_ends_the_episode():
    episode = demonstration()
    heights = episode["next_observations"][:, 11]
    assert heights[-1] > 0.84 > heights[:-1].max()  # robosuite's rule: 4 cm above a table of 0.8 m
    assert episode["rewards"].tolist() == episode["terminals"].tolist() == [0] * (len(heights) - 1) + [1]


def test_a_converted_file_fits_the_simulator_and_follows_qcs_recipe(capsys):
    data.main(["inspect", "--json", f"--dataset={reference('samples/outside/robomimic_lift.hdf5')}"])
    found = json.loads(capsys.readouterr().out)
    assert (found["env"], found["keys"]) == ("robomimic-lift", list(ROBOMIMIC_KEYS))
    assert (found["transitions"], found["episodes"], found["reward_sum"]) == (570, 58, 57 - 570)


@pytest.mark.parametrize(("version", "task", "words"), [("1.4.1", "lift", "robosuite 1.4.1"), ("1.5.1", "can", "Lift")])
def test_data_of_another_version_or_task_is_refused(version, task, words, tmp_path):
    with pytest.raises(UserError, match=words):
        train({"env": f"robomimic-{task}", "dataset": write(tmp_path / "x.hdf5", version), "save_dir": tmp_path})


def test_a_run_downloads_trains_films_and_resumes(tmp_path, monkeypatch):
    import imageio.v3 as imageio

    write(tmp_path / "host" / OFFICIAL)
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "host")
    flags = {"preset": "debug", "agent": "rebrac", "env": "robomimic-lift", "dataset": "official", "offline_steps": 0}
    flags |= {"data_dir": tmp_path / "data", "env_kwargs": "max_episode_steps=20", "online_steps": 30}
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("QAM_DATA_URL", f"http://127.0.0.1:{server.server_port}")
        whole = train(flags, save_dir=tmp_path / "whole", eval_workers=2, video_episodes=1)
        server.shutdown()
    train(flags, save_dir=tmp_path / "parts", online_steps=13, eval_episodes=0)
    assert_same_result(whole, train(flags, save_dir=tmp_path / "parts", eval_workers=1), logs=["eval"])
    assert set(final_arrays(whole)["online/rewards"]) == {-1} and rows(whole, "eval")[-1]["success"] == "0"
    assert imageio.imread(next(whole.glob("videos/*.mp4")), plugin="FFMPEG")[0].std() > 10


OWN_PICTURES = """
import numpy as np, robosuite
from envs.simulators.robomimic import Robomimic
ours = Robomimic("Lift", cameras=["agentview", "robot0_eye_in_hand"], camera_heights=48, camera_widths=64)
ours.reset(seed=0)
seen = ours.step(np.full(7, 0.5))[0]
from robosuite.utils.binding_utils import MjRenderContextOffscreen
context = MjRenderContextOffscreen(ours._suite.sim, device_id=-1)
context.vopt.geomgroup[0] = 0
for name in ("agentview", "robot0_eye_in_hand"):
    theirs = ours._suite.sim.render(64, 48, camera_name=name)[::-1]  # Robomimic turns robosuite's pictures upright.
    print(np.abs(theirs - seen[f"{name}_image"].astype(float)).mean(), theirs.std())
"""


def test_a_camera_shows_what_robosuites_own_renderer_does():
    lines = run(sys.executable, "-c", OWN_PICTURES, env=os.environ | {"MUJOCO_GL": "osmesa"}).stdout.splitlines()
    gaps, spreads = np.transpose([list(map(float, line.split())) for line in lines[-2:]])
    assert gaps.max() < 1 and spreads.min() > 20


def test_a_files_camera_is_drawn_by_the_simulator_at_the_files_size(tmp_path):
    path, keys = write(tmp_path / "lift.hdf5"), ",".join([*ROBOMIMIC_KEYS, "agentview_image"])
    with h5py.File(path, "r+") as file:
        facts = json.loads(file["data"].attrs["env_args"])
        facts["env_kwargs"] |= {"camera_names": ["agentview"], "camera_heights": 16, "camera_widths": 24}
        file["data"].attrs["env_args"] = json.dumps(facts)
        for group in ("obs", "next_obs"):
            file[f"data/demo_0/{group}/agentview_image"] = np.ones(
                (len(demonstration()["actions"]), 16, 24, 3), np.uint8
            )
    flags = {"preset": "debug", "agent": "iql", "agent.encoder": "small_conv", "env": "robomimic-lift", "dataset": path}
    folder = train(flags, observation_keys=keys, offline_steps=2, online_steps=2, eval_episodes=0, save_dir=tmp_path)
    with np.load(folder / "checkpoints/frames_0-3.npz") as file:
        frames = file["online/observations"]
    assert frames.shape == (3, 4 * 19 + 16 * 24 * 3) and frames[:, 4 * 19 :].std() > 20


def test_an_episodes_pictures_dont_depend_on_another_episode_in_the_same_process():
    task = Task("robomimic-lift", setup=TaskSetup(observation_keys=("agentview_image",)))
    first, second = Environment(task), Environment(task)
    first.reset(0)
    alone = first.step(np.zeros(7)).observation
    for _ in range(2):
        first.reset(0), second.reset(1)
        np.testing.assert_array_equal(first.step(np.zeros(7)).observation, alone)
        second.step(np.zeros(7))
    first.close(), second.close()
