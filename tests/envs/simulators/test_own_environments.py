"""Environments, rewards and actions on other conventions than OGBench's."""

import json

import jax
import numpy as np
import pytest

from configs.domains import sizes_of
from envs.data.dataset_file import DatasetFile
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.spaces import Spaces
from envs.simulators.task import DOMAINS, Task, TaskSetup, parse_task
from envs.simulators.trial import try_environment
from scripts import data, evaluate, report
from tests.envs.simulators.toys import RECEIVED
from tests.helpers import assert_same_result, final_arrays, record, rows, train
from utils.storage.csv_logs import CsvLog

TOY = "tests.envs.simulators.toys:Toy-v0"
WIDE = {"action_bounds": (-1, 1)}


def toy(name=TOY, setup=None, **options):
    return Environment(Task(name, setup=TaskSetup(json.dumps(options), **setup or {})))


def write(path, steps=10, scale=1.0, rewards=None):
    time = np.tile(np.arange(steps), 6)
    seen = np.column_stack([np.full(len(time), 0.5), time, time])
    arrays = {"observations": seen, "next_observations": seen + [0, 1, 1], "timeouts": time == steps - 1}
    arrays |= {"actions": scale * np.linspace(-1, 1, len(time)), "rewards": time + 1 if rewards is None else rewards}
    np.savez(path, **arrays)
    return path


@pytest.fixture
def flags(pendulum, tmp_path):
    return pendulum | {"env": TOY, "dataset": write(tmp_path / "toy.npz"), "offline_steps": 5, "online_steps": 0}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fault": "nan"}, "At step 3 .* the environment .* NaN"),
        ({"fault": "short"}, "2 values, where its space has 3"),
        ({"fault": "two rewards"}, "reward of .1, 1.. Make it one finite number"),
        ({"fault": "old gym"}, "doesn't follow Gymnasium"),
        ({"fault": "whole actions"}, "not flat continuous"),
        ({"low": -3e38, "high": 3e38}, "unbounded.*--action_bounds"),
        ({"gravity": 1}, "--env_kwargs"),
    ],
)
def test_a_fault_is_named_before_anything_trains(options, words, flags):
    with pytest.raises(UserError, match=words):
        train(flags, env_kwargs=json.dumps(options))
    assert not flags["save_dir"].exists()


def test_the_trial_warns_of_what_may_be_a_fault():
    assert try_environment(toy()) == try_environment(toy(fault="python's random")) == []
    assert "doesn't repeat" in try_environment(toy(fault="unseeded"))[0]
    assert "no time limit" in try_environment(toy(TOY.replace("Toy", "Endless")))[0]


def test_the_trial_is_announced_before_its_first_action(monkeypatch):
    said = []
    monkeypatch.setattr("envs.simulators.trial.say", lambda line, **_: said.append((line, len(RECEIVED))))
    RECEIVED.clear()
    try_environment(Environment(Task("Pendulum-v1")))
    try_environment(toy(setup={"robot": True}))
    assert said == RECEIVED == []
    try_environment(toy())
    ((line, actions_before),) = said
    assert "random actions" in line and "--robot" in line and actions_before == 0 and len(RECEIVED) == 20


@pytest.mark.ci
def test_an_environment_that_the_run_does_not_need_is_never_stepped(flags):
    RECEIVED.clear()
    train(flags, eval_episodes=0)
    assert RECEIVED == []
    train(flags, eval_episodes=0, online_steps=3)
    assert len(RECEIVED) == 20 + 3
    train(flags, eval_episodes=0, online_steps=3)  # This run is finished.
    assert len(RECEIVED) == 20 + 3


@pytest.mark.ci
@pytest.mark.parametrize(
    ("env", "trial_steps", "replayed"),
    [({}, 20, 4), ({"env_kwargs": "fault=unseeded"}, 20, 0), ({"env": TOY.replace("Toy", "Noisy")}, 10, 0)],
)
def test_only_an_environment_that_repeats_is_replayed(env, trial_steps, replayed, flags):
    train(flags | env, eval_episodes=0, online_steps=4)
    RECEIVED.clear()
    folder = train(flags | env, eval_episodes=0, online_steps=6)
    assert len(RECEIVED) == trial_steps + replayed + 2
    assert final_arrays(folder)["online/rewards"].tolist() == [1, 2, 3, 4, replayed + 1, replayed + 2]


@pytest.mark.ci
def test_an_environment_that_does_not_repeat_is_filmed_as_the_policy_acts(flags, monkeypatch):
    import imageio.v3 as imageio

    import qam
    from envs.host.workers import Worker

    calls, call = [], Worker.call
    monkeypatch.setattr(Worker, "call", lambda self, method, *args: calls.append(method) or call(self, method, *args))
    folder = train(flags, env_kwargs="fault=unseeded", video_episodes=1)
    video = imageio.imread(next(folder.glob("videos/*.mp4")), plugin="FFMPEG")
    np.testing.assert_allclose(video.mean(axis=(1, 2, 3)), 20 * np.arange(0, 11, 2), atol=4)
    with pytest.warns(UserWarning, match="doesn't repeat"):
        episode = qam.load(folder).rollout(frames=True)
    np.testing.assert_array_equal(episode["frames"][:, 0, 0, 0], 20 * episode["observations"][:, 1])
    assert not {"film", "frames"} & set(calls)


def second_step(env):
    first_step(env)
    return env.step(np.zeros(1))


def test_a_persons_action_is_scaled_and_checked(capsys):
    assert second_step(toy(low=0, high=8, override=[6])).action.tolist() == [0.5]
    assert not hasattr(first_step(toy(override=[1])), "action")
    rescaled = [{"name": "RescaleAction", "kwargs": {"min_action": 10, "max_action": 12}}]
    assert second_step(toy(low=0, high=8, override=[6], additional_wrappers=rescaled)).action.tolist() == [0.5]
    assert capsys.readouterr().err == ""
    assert second_step(toy(override=[6])).action.tolist() == [1] and "stored clipped" in capsys.readouterr().err
    for wrong in ([1, 1], [np.nan], "left"):
        with pytest.raises(UserError, match="At step 2 .* intervene_action of .* Make it 1 finite"):
            second_step(toy(override=wrong))


@pytest.mark.ci
def test_a_persons_actions_are_stored_and_counted_in_any_environment(flags):
    plain = train(flags, online_steps=10)
    assert "intervention" not in (plain / "train.csv").read_text() + (plain / "eval.csv").read_text()
    flags |= {"env_kwargs": "override=[0.25]", "log_interval": 5}
    folder = train(flags, online_steps=10)
    assert np.flatnonzero(final_arrays(folder)["online/actions"] == 0.25).tolist() == [1, 6]
    assert [row.get("online/intervention_share") for row in rows(folder, "train")] == [None, "0.2", "0.2"]
    assert rows(folder, "eval")[-1]["intervention_share"] == "0.2"
    train(flags, online_steps=3, run_group="parts")
    assert_same_result(folder, train(flags, online_steps=10, run_group="parts"), logs=[])


def test_an_episode_that_never_ends_is_stopped(monkeypatch):
    monkeypatch.setattr("envs.simulators.environment.MOST_STEPS", 20)
    (env := toy(TOY.replace("Toy", "Endless"))).reset(0)
    with pytest.raises(UserError, match="At step 21.*max_episode_steps"):
        for _ in range(21):
            env.step(np.zeros(1))


def first_step(env, action=0.0):
    env.reset(0)
    return env.step(np.float32([action]))


@pytest.mark.parametrize("fault", ["dict", "column"])
def test_values_of_another_shape_mean_the_same(fault):
    setup = {"observation_keys": ("drawn", "time")} if fault == "dict" else {}
    np.testing.assert_equal(tuple(first_step(toy(fault=fault, setup=setup))), tuple(first_step(toy())))


def test_a_file_is_joined_in_its_simulators_order(tmp_path):
    import h5py

    env = toy(fault="dict")
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.update({"observations/drawn": [[0.5]] * 2, "observations/time": [[0.0, 0.0], [1.0, 1.0]]})
        file.update({"actions": [0.0, 0.0], "rewards": [1, 2], "timeouts": [0, 1]})
    place = np.flatnonzero(env.reset(0))
    assert np.flatnonzero(DatasetFile(tmp_path / "x.h5", env).load().observations[0]) == place


def test_scaled_actions_stay_within_their_bounds():
    for low, high in np.sort(np.random.default_rng(0).normal(0, 5, (20, 2))):
        env = toy(fault="pays the action", low=low, high=high)
        assert [first_step(env, x).reward for x in (-1, 1)] == pytest.approx([low, high], abs=1e-5)


def test_a_clipped_action_is_kept_as_it_was_sent_and_is_sent_the_same_again():
    rng = np.random.default_rng(0)
    for bounds, own in np.sort(rng.normal(0, 5, (300, 2, 2))):
        spaces = Spaces.within(bounds, 1, 1).limited_to(own[:1], own[1:])
        actions = np.float32([-1, 1, *rng.uniform(-1.5, 1.5, 20)])[:, None]
        sent, kept = spaces.to_environment(actions), spaces.clip_unscaled(actions)
        expected = np.clip(np.interp(actions, [-1, 1], bounds), *own)
        np.testing.assert_allclose(sent, expected, atol=1e-5)
        assert own[0] <= sent.min() and sent.max() <= own[1]  # The float32 actions fit bounds of float64 too.
        np.testing.assert_allclose(spaces.to_units(kept), np.clip(expected, *bounds), atol=1e-4)
        inside = np.abs(actions) <= 1
        np.testing.assert_array_equal(spaces.to_environment(kept)[inside], sent[inside])


@pytest.mark.ci
def test_training_evaluation_python_and_an_export_send_the_same_clipped_action(flags, tmp_path, capsys):
    import qam

    paying = {"env_kwargs": "fault=pays the action,low=-0.01,high=0.02", "action_bounds": "-1,1"}
    folder = train(flags | paying, online_steps=10, uniform_warm_up=True)
    assert "Dimension 0 is clipped to [-0.01, 0.02]" in capsys.readouterr().out
    online = final_arrays(folder)  # A reward is the action that the environment received.
    np.testing.assert_allclose(online["online/actions"][:, 0], online["online/rewards"], atol=2e-6)
    evaluate.main([str(folder), f"--export={tmp_path / 'policy'}"])
    exported, run = jax.export.deserialize(bytearray((tmp_path / "policy").read_bytes())), qam.load(folder)
    agent = run.agent()
    episode = run.rollout(agent)
    np.testing.assert_array_equal(episode["actions"][:, 0], episode["rewards"])
    seen, env = episode["observations"], toy(fault="pays the action", low=-0.01, high=0.02, setup=WIDE)
    chosen = np.ravel(agent.unscaled.sample_actions(seen, agent.key))
    assert np.abs(chosen).max() > 0.02
    for actions in (agent.sample_actions(seen, agent.key), exported.call(seen, agent.key)):
        np.testing.assert_allclose(np.ravel(actions), [first_step(env, x).reward for x in chosen], atol=1e-6)
    earlier = record(folder)  # An earlier release didn't record the limits.
    del earlier["data"]["action_limits"]
    (folder / "config.json").write_text(json.dumps(earlier))
    assert qam.load(folder).agent().spaces == agent.spaces


def test_instances_that_share_their_state_run_one_at_a_time(flags):
    assert rows(train(flags, env_kwargs="fault=shared", eval_episodes=3), "eval")[-1]["return"] == "55"


@pytest.mark.parametrize(("rule", "success"), [("last", None), ("any", 1)])
def test_success_may_count_at_any_step(rule, success):
    (env := toy(fault="passing success", setup={"success": rule})).reset(0)
    assert [env.step(np.zeros(1)).success for _ in range(10)][-1] == success


def test_a_success_that_is_named_late_makes_failures_of_the_other_rows(tmp_path):
    log = CsvLog(tmp_path / "eval.csv", lambda step: True)
    for step, more in enumerate([{}, {"success": 0.5}, {}]):
        log.append({"step": step, "phase": "offline", "return": 1.0} | more)
    assert [row["success"] for row in rows(tmp_path, "eval")] == ["0", "0.5", "0"]


def test_rewards_are_scaled_offline_and_online_and_scores_are_not(flags):
    import qam

    folder = train(flags, reward_scale=0.5, reward_shift=-1, online_steps=10)
    expected = np.arange(1, 11) / 2 - 1
    np.testing.assert_equal(final_arrays(folder)["online/rewards"], expected)
    np.testing.assert_equal(np.asarray(qam.load(folder).data.episode(0).rewards[:, 0]), expected[:8])
    assert rows(folder, "eval")[-1]["return"] == rows(folder, "train")[-1]["online/return"] == "55"


def test_sparse_never_punishes_a_success(flags):
    with pytest.raises(UserError, match="--sparse would turn into -1.*--reward_shift=-1"):
        train(flags, env="none", sparse=True, eval_episodes=0)
    with pytest.raises(UserError, match="environment .* --sparse would punish"):
        train(flags, sparse=True, dataset=write(flags["dataset"], rewards=-np.ones(60)))


def test_actions_on_another_scale_are_named(tmp_path):
    (file := DatasetFile(write(tmp_path / "unit.npz"), toy(low=-5, high=5))).load()
    assert "span only [-1, 1] in dimension 0, of bounds [-5, 5]" in file.warnings[0]
    with pytest.raises(UserError, match=r"from -1 to 1 in dimension 0, beyond its bounds of \[0, 4\]"):
        DatasetFile(tmp_path / "unit.npz", toy(low=0, high=4)).load()


def test_episodes_too_short_for_a_chunk_are_named(tmp_path):
    arrays = dict(np.load(write(tmp_path / "x.npz")))
    np.savez(tmp_path / "x.npz", **arrays | {"timeouts": arrays["timeouts"] | (np.arange(60) == 1)})
    (file := DatasetFile(tmp_path / "x.npz", None)).load_for_training(False, 3)
    assert "1 of the 7 episodes are shorter than a chunk of 3" in file.warnings[0]


def test_a_policy_keeps_its_units_wherever_it_goes(flags, capsys):
    folder, wider = train(flags, env_kwargs="fault=pays the action"), "fault=pays the action,low=-9,high=9"
    capsys.readouterr()
    evaluate.main([str(folder), f"--env_kwargs={wider}", "--json", "--eval_workers=1"])
    said = capsys.readouterr()
    assert json.loads(said.out)["return"] == pytest.approx(float(rows(folder, "eval")[-1]["return"]))
    assert "are -9,9, and this policy's -1,1" in said.err
    for route in ("resume", "init_from"):
        with pytest.raises(UserError, match=r"action_bounds=-9,9 \(was -1,1\)"):
            train({route: folder, "env_kwargs": wider, "online_steps": 5, "save_dir": flags["save_dir"]})


@pytest.mark.ci
def test_init_from_moves_only_to_an_environment_that_the_policy_fits(flags, capsys):
    source = {"init_from": train(flags, eval_episodes=0), "save_dir": flags["save_dir"], "eval_episodes": 0}
    RECEIVED.clear()
    for env, words in [("Pendulum-v1", r"action_bounds=-2,2 \(was -1,1\)"), ("Hopper-v5", "size 3 .* have 11 and 3")]:
        with pytest.raises(UserError, match=words):
            train(source, env=env)
    assert "goes on in" not in capsys.readouterr().out
    train(source, env=TOY.replace("Toy", "Noisy"), online_steps=2)
    assert f"trained on {TOY}, and goes on in" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["policy.onnx", "POLICY.ONNX", "policy.pt", "policy.tflite"])
def test_an_export_never_takes_the_name_of_another_format(name, tmp_path):
    with pytest.raises(UserError, match=f"can't write the {name[7:].upper()} format.*--export=.*jaxexport"):
        evaluate.main([str(tmp_path), f"--export={tmp_path / name}"])


@pytest.mark.parametrize(("given", "radius"), [({}, 30), ({"action_bounds": "-50,50"}, 50)])
def test_with_no_environment_an_exported_policy_acts_in_the_datas_units(given, radius, flags, tmp_path):
    from utils.policies.stored_policy import load_policy

    folder = train(flags | given, env="none", eval_episodes=0, dataset=write(tmp_path / "x.npz", scale=30))
    evaluate.main([str(folder), f"--export={tmp_path / 'policy'}"])
    exported, agent = jax.export.deserialize(bytearray((tmp_path / "policy").read_bytes())), load_policy(folder).agent
    seen = np.ones((1, 3), np.float32)
    expected = radius * agent.sample_actions(seen, agent.key)
    np.testing.assert_allclose(exported.call(seen, agent.key).reshape(1, 3), expected, rtol=1e-4)


def test_a_tilde_is_home_and_a_small_return_keeps_its_digits(flags, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    folder = train(
        flags, dataset="~/toy.npz", env_kwargs="fault=pays the action,low=0.001,high=0.002", action_bounds="-1,1"
    )
    capsys.readouterr()
    report.main(["~/runs", "--html=~/page.html"])
    assert f"{float(rows(folder, 'eval')[-1]['return']):.3g}" in capsys.readouterr().out.split()
    assert (tmp_path / "page.html").exists()


def test_the_list_says_what_is_here(tmp_path, capsys):
    (tmp_path / "scene-play-v0.npz").touch()
    data.main(["list", f"--data_dir={tmp_path}"])
    lines = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines() if line}
    assert (
        lines["scene-play*"][:7] == ["40", "5", "750", "5", "sparse", "0.99", "here"] and "not" in lines["scene-noisy"]
    )


@pytest.mark.ci
def test_the_listed_sizes_are_the_simulators():
    for domain in {parse_task(domain).simulator_name: domain for domain in DOMAINS}.values():
        if domain.startswith("humanoidmaze-teleport"):  # its model lacks the teleporters' materials
            with pytest.raises(UserError, match="OGBench can't build"):
                Environment(parse_task(domain))
            continue
        env = Environment(parse_task(domain))
        assert (env.spaces.observation_dim, env.spaces.action_dim, env.time_limit) == sizes_of(domain), domain
