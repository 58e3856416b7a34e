"""Whole runs on images: every phase, resuming, checkpoints, frames on the host, export and the Python interface."""

import shutil
import sys

import jax
import numpy as np
import pytest

import qam
from envs.data.dataset_file import DatasetFile
from envs.host.command_exit import CommandExit
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.gym_setup import make_gym, seeded_reset
from envs.simulators.oracles import ArmCollector
from envs.simulators.seeds import episode_seed
from envs.simulators.task import Task, TaskSetup, parse_task
from scripts import evaluate
from tests.envs.simulators.camera_toy import CAMERA_TOY, observation_at, recording
from tests.helpers import assert_same_result, final_arrays, record, rows, run, train, unpack
from utils.settings.resolve import resolve
from utils.storage.checkpoints import CheckpointFolder
from utils.training.offline_data import OfflineData
from utils.training.training_loop import TrainingLoop


def toy_flags(folder):
    (folder / "shards").mkdir(exist_ok=True)
    for index in range(2):
        np.savez(folder / f"shards/{index}.npz", **recording(4 + index))
    return {
        "preset": "debug",
        "agent": "qc",
        "agent.best_of_n": 2,
        "agent.encoder": "small_conv",
        "env": CAMERA_TOY,
        "dataset": folder / "shards",
        "dataset_replace_interval": 30,
        "observation_keys": "state:position,front:pixels/front,side:pixels/side",
        "image_size": 20,
        "horizon_length": 2,
        "standardize_observations": True,
        "pretrain_steps": 5,
        "eval_workers": 1,
        "save_dir": folder / "runs",
    }


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    return toy_flags(tmp_path_factory.mktemp("cameras"))


@pytest.fixture(scope="module")
def whole(flags):
    return train(flags, video_episodes=1)


def online_frames(folder):
    return CheckpointFolder(folder).newest().arrays["online/observations"]


@pytest.mark.xdist_group("cameras")
def test_each_online_frame_is_written_once_and_is_the_environments(whole):
    files = sorted(path.name for path in (whole / "checkpoints").glob("frames_*"))
    assert files == ["frames_0-55.npz", "frames_55-109.npz"] and final_arrays(whole)["online/observations"].size == 0
    frames = qam.load(whole).agent().shapes.unpack(np.tile(online_frames(whole), 3))
    for position, front in zip(frames["state"][:, 0], frames["pixels/front"], strict=True):
        np.testing.assert_allclose(front[..., :3], observation_at(position)["pixels"]["front"], atol=1)
    config = record(whole)["config"]
    assert (config["frame_stack"], config["p_aug"]) == (3, 0.5) and len(list(whole.glob("videos/*.mp4"))) == 3


@pytest.mark.ci
@pytest.mark.xdist_group("cameras")
def test_it_resumes_exactly_even_past_a_damaged_file_of_frames(whole, flags, monkeypatch, capsys):
    stops, wait = [-2, 40, 133, 171], TrainingLoop._wait_until_ready

    def stop_at_those_steps(loop, evaluates_next):
        if stops and loop.step == stops[0]:
            stops.pop(0)
            loop._stop.request()
        wait(loop, evaluates_next)

    monkeypatch.setattr(TrainingLoop, "_wait_until_ready", stop_at_those_steps)
    while stops:
        with pytest.raises(CommandExit, match="Stopped"):
            train(flags, run_group="stopped")
    (newest,) = (flags["save_dir"] / "stopped").rglob("frames_55-*")
    newest.write_bytes(newest.read_bytes()[:-50])
    resumed = train(flags, run_group="stopped")
    assert "Falling back to the checkpoint of step 150" in capsys.readouterr().out
    assert_same_result(whole, resumed)
    np.testing.assert_array_equal(online_frames(whole), online_frames(resumed))


@pytest.mark.xdist_group("cameras")
def test_frames_that_stay_on_the_host_give_the_same_run(whole, flags, monkeypatch, capsys):
    monkeypatch.setattr("utils.compute.frame_fetcher.free_device_memory", lambda: 10_000)
    on_host = train(flags, run_group="host")
    assert "the images stay in the host's memory" in capsys.readouterr().out
    assert_same_result(whole, on_host)


@pytest.mark.ci
@pytest.mark.xdist_group("cameras")
def test_python_and_an_exported_policy_take_the_same_images(whole, tmp_path):
    run, key = qam.load(whole), jax.random.PRNGKey(0)
    batch, agent, front = run.data.episode(0), run.agent(), recording()["observations/front"]
    np.testing.assert_array_equal(batch.observations["pixels/front"][1], np.concatenate(front[[0, 0, 1]], axis=-1))
    np.testing.assert_array_equal(batch.next_observations["pixels/front"][1], np.concatenate(front[1:4], axis=-1))
    assert np.isfinite(agent.update(batch)[1]["loss/critic"])
    assert run.evaluate()["return"] == pytest.approx(float(rows(whole, "eval")[-1]["return"]))
    seen = run.rollout(agent)["observations"]
    assert agent.predict_value(seen, agent.sample_actions(seen, key)).shape == (13,)
    evaluate.main([str(whole), f"--export={tmp_path / 'policy'}"])
    exported = jax.export.deserialize((tmp_path / "policy").read_bytes()).call(seen, key)
    np.testing.assert_allclose(exported.reshape(13, -1), agent.sample_actions(seen, key), atol=1e-5)
    with pytest.raises(UserError, match=r"'pixels/front': 'uint8\[8, 8, 9\]'.*last 3 images"):
        agent.sample_actions(seen | {"pixels/front": seen["pixels/front"] / 255}, key)


def test_shards_of_images_need_memory_for_two_at_once(flags, monkeypatch):
    shards = sorted(flags["dataset"].iterdir())
    task = Task("none", setup=TaskSetup(observation_keys=("state", "front", "side")))
    one_shard = DatasetFile(shards[-1], None, task=task).bytes_needed
    monkeypatch.setattr("utils.training.offline_data.usable_memory", lambda: int(1.9 * one_shard))
    OfflineData(shards, None, 1.0, False, 1, interval=0, task=task)  # This stays on the first shard.
    with pytest.raises(UserError, match=r"up to 2\.2 times that while loading, but this job's memory has"):
        OfflineData(shards, None, 1.0, False, 1, interval=10, task=task)


def test_an_agent_for_a_loop_of_ones_own_takes_images():
    sizes = {"actor_hidden_dims": (8,), "value_hidden_dims": (8,), "encoder": "small_conv"}
    agent = qam.make_agent("iql", 0, 2, images=(8, 8, 3), frame_stack=2, action_bounds=(0, 5), **sizes)
    assert agent.sample_actions(np.ones((8, 8, 6), np.uint8), jax.random.PRNGKey(0)).shape == (2,)


def test_a_command_that_leaves_cameras_out_is_warned():
    warning = Environment(Task(CAMERA_TOY)).images_warning
    assert warning.endswith("--observation_keys=position,pixels/front,pixels/side")


def test_lerobots_names_find_a_simulators_parts():
    env = Environment(Task(CAMERA_TOY, setup=TaskSetup(observation_keys=("observation.images.front",))))
    assert list(map(str, env.key_pairs)) == ["observation.images.front:pixels/front"]


@pytest.mark.ci
def test_a_run_with_checkpoints_of_format_2_opens_and_goes_on(tmp_path):
    folder, flags = unpack("checkpoint_format_2", tmp_path / "run"), toy_flags(tmp_path)
    before = online_frames(folder)
    train({"resume": folder, "dataset": flags["dataset"], "online_steps": 112})
    assert len(before) == 109 and (online_frames(folder)[:109] == before).all() and len(online_frames(folder)) == 122


@pytest.mark.ci
def test_a_run_on_a_lerobot_recording_needs_no_other_flag(tmp_path):
    dataset = unpack("image_datasets", tmp_path) / "lerobot_v3"
    flags = {"preset": "debug", "agent": "ifql", "env": "none", "agent.encoder": "small_conv", "offline_steps": 3}
    run = qam.load(train(flags, dataset=dataset, save_dir=tmp_path))
    actions = run.agent().sample_actions(run.data.episode(2).observations, jax.random.PRNGKey(0))
    assert actions.shape == (10, 2) and 0 <= actions[:, 0].min() <= actions[:, 0].max() <= 29


# OGBench's tasks with images


def test_a_visual_task_takes_the_protocol_and_values_of_fqls_paper():
    config = resolve({"env": "visual-puzzle-4x4-play", "agent": "fql"})
    assert config.env == "visual-puzzle-4x4-play-singletask-task1-v0"
    assert (config.offline_steps, config.online_steps, config.horizon_length, config.sparse) == (500_000, 0, 1, False)
    assert (config.frame_stack, config.p_aug, config.agent.encoder) == (3, 0.5, "impala_small")
    assert (config.agent.alpha, config.agent.num_qs, config.agent.discount) == (300, 2, 0.99)
    assert resolve({"env": "visual-cube-double-play", "agent": "iql"}).agent.inv_temp == 0.3


@pytest.mark.ci
def test_a_visual_task_trains_on_the_simulators_own_frames(tmp_path, monkeypatch):
    task = parse_task("visual-cube-single-play")
    collector = ArmCollector(task)
    collector.rows = 6  # A frame takes a fifth of a second without a GPU.
    episode = collector.collect(0, "train", 0)
    np.savez(tmp_path / "data.npz", **episode)
    flags = {
        "preset": "debug",
        "agent": "fql",
        "env": task.domain,
        "dataset": tmp_path / "data.npz",
        "eval_episodes": 1,
    }
    flags |= {"offline_steps": 2, "online_steps": 4, "start_training": 2, "env_kwargs": "max_episode_steps=5"}
    folder = train(flags, save_dir=tmp_path, **{"agent.batch_size": 2})
    np.testing.assert_array_equal(qam.load(folder).data.episode(0).observations[..., -3:], episode["observations"][:5])

    simulator, actions = make_gym(task.gym_id), final_arrays(folder)["online/actions"]
    frames = [seeded_reset(simulator, episode_seed(0, "online", 0))[0]] + [simulator.step(a)[0] for a in actions]
    np.testing.assert_array_equal(online_frames(folder).reshape(5, 64, 64, 3), frames)
    assert np.std(frames[0]) > 10 and not np.array_equal(frames[0], frames[4])

    env = Environment(task)
    monkeypatch.setattr(env._env.unwrapped, "render", lambda: np.zeros((64, 64, 3), np.uint8))
    with pytest.raises(UserError, match="drew a black image"):
        env.reset(0)


@pytest.mark.slow
def test_qam_swings_up_from_a_stack_of_pictures_and_not_from_one(tmp_path):
    flags = {"preset": "pixel_pendulum", "data_dir": tmp_path, "save_dir": tmp_path}
    stacked, single = (float(rows(train(flags, frame_stack=n), "eval")[-1]["return"]) for n in (3, 1))
    assert stacked > -1235 + 0.8 * (1235 - 165) and single < -1235 + 0.5 * (1235 - 165)


@pytest.mark.ci
def test_gymnasiums_own_mujoco_renderer_can_draw_an_observation():
    program = (
        "from envs.simulators.environment import Environment, Task;"
        "env = Environment(Task('tests.envs.simulators.camera_toy:PixelReacher-v0'));"
        "print(env.spaces.cameras, env.reset(0).std() > 5); env.close()"
    )
    assert run(sys.executable, "-c", program).stdout == "(('', (16, 16, 3)),) True\n"


@pytest.mark.xdist_group("cameras")
def test_a_lost_file_of_earlier_frames_never_drops_the_online_phase_unasked(whole, tmp_path):
    checkpoints = shutil.copytree(whole / "checkpoints", tmp_path / "checkpoints")
    (oldest,) = checkpoints.glob("frames_0-*")
    oldest.unlink()
    before = sorted(checkpoints.iterdir())
    with pytest.raises(UserError, match=rf"{oldest.name}.*Restore it from a backup"):
        CheckpointFolder(tmp_path).newest()
    assert sorted(checkpoints.iterdir()) == before
