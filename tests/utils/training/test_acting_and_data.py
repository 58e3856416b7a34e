"""Whole runs that execute part of a chunk, stack frames, mix datasets or weigh windows, against the bare simulator."""

import json
import shutil

import gymnasium
import h5py
import jax
import numpy as np
import pytest

import main
import qam
from envs.data.data_source import split_datasets
from envs.host.command_exit import CommandExit
from envs.host.errors import UserError
from envs.simulators.seeds import episode_seed
from scripts import data as data_command
from scripts import evaluate
from tests.helpers import ROOT, as_argv, assert_same_result, final_arrays, record, rows, train, unpack
from utils.reports.result_reader import _settings_of
from utils.settings.resolve import resolve
from utils.sweeps.sweep_folder import sources_of
from utils.training.training_loop import TrainingLoop

# Action i of its chunk is number i of its observation, over 10. Its critic reads a whole window, and returns its sum.
SCRIPTED = """
import jax.numpy as jnp
from agents.parts.base import Agent
from agents.parts.networks import Network, Value
from agents.parts.types import noted, total

class Sum(Value):
    def __call__(self, observations, actions):
        return 0 * super().__call__(observations, actions) + actions.sum(axis=-1)

class Scripted(Agent):
    critic = Network(lambda config, shapes: (Sum(config, 2), (shapes.observation_dim, shapes.window_dim)))

    @classmethod
    def chunk_length(cls, config, horizon):
        return 3

    def loss(self, params, batch, key):
        values = self.critic(params)(batch.observations, batch.window_actions)
        return total(noted(reward=batch.rewards[:, 0].mean()), critic=values.mean())

    def act(self, params, observations, key):
        return observations[..., :3] / 10
"""


@pytest.fixture(scope="module")
def scripted(pendulum_file, tmp_path_factory):
    path = tmp_path_factory.mktemp("scripted") / "scripted.py"
    path.write_text(SCRIPTED)
    flags = {"preset": "debug", "agent": path, "env": "Pendulum-v1", "dataset": pendulum_file, "horizon_length": 4}
    return flags | {"eval_workers": 1, "save_dir": path.parent}


@pytest.fixture(scope="module")
def stacked_run(scripted):
    return train(scripted, frame_stack=3, online_steps=230, **{"agent.executed_steps": 2})


def by_hand(seed, executed):
    """The scripted policy's episode, through Gymnasium's own stack of 3 frames."""
    env = gymnasium.wrappers.FrameStackObservation(gymnasium.make("Pendulum-v1"), 3)
    stacks, actions, rewards = [env.reset(seed=seed)[0]], [], []
    while len(actions) < 200:
        for action in (stacks[-1][0] / 10)[:executed][: 200 - len(actions)]:
            stack, reward, *_ = env.step(np.float32([2 * action]))
            stacks, actions, rewards = [*stacks, stack], [*actions, action], [*rewards, reward]
    return np.reshape(stacks, (201, 9)), np.array(actions), sum(rewards)


def mean_return(executed):
    return np.mean([by_hand(episode_seed(0, "evaluation", episode), executed)[2] for episode in range(2)])


def test_online_episodes_take_the_start_of_each_chunk_from_a_stack_that_is_stored_once(stacked_run):
    arrays = final_arrays(stacked_run)
    expected = np.concatenate([by_hand(episode_seed(0, "online", episode), 2)[1] for episode in range(2)])
    np.testing.assert_allclose(arrays["online/actions"][:, 0], expected[:230], atol=1e-4)
    assert arrays["online/observations"].shape == (232, 3)


def test_every_kind_of_evaluation_does_the_same(stacked_run, capsys):
    row = rows(stacked_run, "eval")[-1]
    assert float(row["return"]) == pytest.approx(mean_return(2), rel=1e-4)
    first_windows = [by_hand(episode_seed(0, "evaluation", episode), 2)[1][:4] for episode in range(2)]
    assert float(row["predicted_q"]) == pytest.approx(np.sum(first_windows) / 2, abs=1e-5)
    assert "q/policy_gap" in rows(stacked_run, "train")[-1]
    evaluate.main([str(stacked_run), "--agent.executed_steps=1", "--json", "--eval_workers=1"])
    assert json.loads(capsys.readouterr().out)["return"] == pytest.approx(mean_return(1), rel=1e-4)
    assert mean_return(1) != pytest.approx(mean_return(2), rel=1e-3)
    episode, (stacks, actions, _) = qam.load(stacked_run).rollout(seed=5), by_hand(5, 2)
    np.testing.assert_allclose(episode["observations"], stacks, atol=1e-3)
    np.testing.assert_allclose(episode["actions"][:, 0], 2 * actions, atol=1e-3)
    with pytest.raises(UserError, match="more than the agent's chunk of 3"):
        evaluate.main([str(stacked_run), "--agent.executed_steps=4"])


def test_an_exported_policy_and_the_python_interface_take_the_same_stack(stacked_run, pendulum_file, tmp_path):
    run, frames = qam.load(stacked_run), np.load(pendulum_file)["observations"]
    batch, second = run.data.episode(1), frames[len(frames) // run.data.episodes :]
    np.testing.assert_array_equal(batch.observations[:4], second[[0, 0, 0, 0, 0, 1, 0, 1, 2, 1, 2, 3]].reshape(4, 9))
    np.testing.assert_array_equal(batch.next_observations[0], second[2:5].ravel())
    evaluate.main([str(stacked_run), f"--export={tmp_path / 'policy'}"])
    key, stacks = jax.random.PRNGKey(0), batch.observations[:5]
    exported = jax.export.deserialize((tmp_path / "policy").read_bytes()).call(stacks, key)
    np.testing.assert_allclose(exported[..., 0], stacks[:, :2] / 5, atol=1e-6)
    np.testing.assert_allclose(run.agent().sample_actions(stacks, key), stacks[:, :3] / 5, atol=1e-6)
    with pytest.raises(UserError, match="oldest first, into 9 numbers"):
        run.agent().sample_actions(frames[0], key)


@pytest.mark.ci
def test_a_run_from_before_the_key_can_be_scored_with_executed_steps(tmp_path, capsys):
    folder = next(unpack("run_format_1", tmp_path).rglob("config.json")).parent
    returns = []
    for flags in ([], ["--agent.executed_steps=1"]):
        evaluate.main([str(folder), "--json", "--episodes=1", *flags])
        returns.append(json.loads(capsys.readouterr().out)["return"])
    assert record(folder)["config"]["horizon_length"] > 1 and returns[0] != returns[1]


# Mixtures


@pytest.fixture
def two_formats(pendulum_file, tmp_path):
    """The whole file with rewards of −1, and a fifth of it as HDF5 with rewards of −3."""
    arrays = dict(np.load(pendulum_file))
    first, second = tmp_path / "play, day 1.npz", tmp_path / "demos.hdf5"
    np.savez(first, **arrays | {"rewards": 0 * arrays["rewards"] - 1})
    with h5py.File(second, "w") as file:
        for name, array in (arrays | {"rewards": 0 * arrays["rewards"] - 3}).items():
            file[name] = array[: len(array) // 5]
    return first, second


def test_a_mixture_of_two_formats_fills_every_batch_by_its_weights(scripted, two_formats, capsys):
    dataset = ",".join(map(str, two_formats))
    folder = train(scripted, dataset=dataset, dataset_weights="1,3", online_steps=0, eval_episodes=0)
    assert {float(row["reward"]) for row in rows(folder, "train")} == {-2.5}
    assert f"75% of a batch is from {two_formats[1]}" in capsys.readouterr().out
    run = qam.load(folder)
    assert run.data.sample(400, seed=0).rewards[:, 0].mean() == -2.5
    assert _settings_of(record(folder))["dataset"] == "play, day 1.npz+demos.hdf5"
    data_command.main(["inspect", "--env=Pendulum-v1", f"--dataset={dataset}", "--json"])
    facts = json.loads(capsys.readouterr().out)
    assert facts["transitions"] == len(run.data) and facts["reward_sum"] == -(5 + 3) / 6 * len(run.data)
    second = run.data.episode(run.data.episodes * 5 // 6)
    np.testing.assert_array_equal(second.observations, run.data.episode(0).observations)


def test_shards_in_a_mixture_keep_every_transition_equally_likely(scripted, two_formats, tmp_path, capsys):
    (shards := tmp_path / "shards").mkdir()
    for index in range(3):
        shutil.copy(two_formats[0], shards / f"{index}.npz")
    shutil.copy(two_formats[1], shards)
    flags = {"dataset": f"{shards},{two_formats[1]}", "dataset_replace_interval": 30}
    logged = rows(train(scripted | flags, online_steps=0, eval_episodes=0), "train")
    assert [(float(row["reward"]), row["shard"]) for row in logged] == [(-(15 + 3) / 16, shard) for shard in "0120"]
    said = capsys.readouterr().out
    assert "the 3 files in" in said and "take turns, for 30 steps each" in said and "demos.hdf5, are not read" in said


def test_without_an_environment_the_bounds_cover_all_datasets(scripted, two_formats, tmp_path):
    arrays = dict(np.load(two_formats[0]))
    np.savez(tmp_path / "gentle.npz", **arrays | {"actions": arrays["actions"] / 4})
    flags = scripted | {"env": "none", "offline_steps": 1}
    folder = train(flags, dataset=f"{tmp_path / 'gentle.npz'},{two_formats[0]}")
    assert record(folder)["data"]["action_high"] == [pytest.approx(arrays["actions"].max())]
    np.savez(tmp_path / "wide.npz", **arrays | {"actions": np.tile(arrays["actions"], 2)})
    with pytest.raises(UserError, match=r"sizes 3 and 1 in .* but 3 and 2 in"):
        train(flags, dataset=f"{two_formats[0]},{tmp_path / 'wide.npz'}")


def test_a_list_is_split_only_between_datasets(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a", "b", "a,b"):
        (tmp_path / name).touch()
    assert split_datasets("a,b") == ["a,b"] and split_datasets("generated, b,a,b") == ["generated", "b", "a,b"]
    sources = sources_of([{"env": "scene-play", "dataset": "generated,a,b"}])
    assert {source.dataset for source in sources} == {"generated", str(tmp_path / "a,b")}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"dataset": "official,"}, "empty entry"),
        ({"dataset": "official,generated", "dataset_weights": "1"}, "one weight for each dataset"),
        ({"dataset_weights": "1,3"}, "--dataset lists 1"),
        ({"dataset": "official,generated", "dataset_weights": "0,1"}, "each a finite number above 0"),
        ({"frame_stack": "0"}, "1 or more"),
        ({"agent.executed_steps": "6"}, "more than the agent's chunk of 5"),
        ({"agent": "dqc", "agent.executed_steps": "2"}, "more than the agent's chunk of 1"),
        ({"agent": "dqc", "agent.policy_chunk": "6"}, "doesn't fit in a window of 5"),
    ],
)
def test_mistakes_are_named(flags, message):
    with pytest.raises(UserError, match=message):
        resolve({"env": "scene-play"} | flags)


def test_a_repeated_dataset_flag_is_pointed_out(capsys, monkeypatch):
    monkeypatch.setattr(main.StopRequest, "listen", lambda self: None)
    main.main(as_argv({"env": "scene-play", "dataset": "a.npz", "print_config": True}) + ["--dataset=b.npz"])
    data_command.make_parser().parse(["inspect", "--dataset=a.npz", "--dataset=b.npz"])
    assert capsys.readouterr().err.count("a.npz is not used. To mix both: --dataset=a.npz,b.npz") == 2


# Weights of windows


@pytest.mark.ci
@pytest.mark.parametrize("has_shards", [False, True])
def test_a_run_with_priorities_a_mixture_and_a_stack_resumes_exactly(has_shards, pendulum, tmp_path, monkeypatch):
    source = (ROOT / "examples/agents/prioritised.py").read_text()
    (tmp_path / "prioritised_ifql.py").write_text(source.replace("qam", "ifql").replace("ifql.QAM", "ifql.IFQL"))
    flags = pendulum | {"agent": tmp_path / "prioritised_ifql.py", "frame_stack": 2, "eval_episodes": 0}
    flags |= {"dataset": f"{flags['dataset']},{flags['dataset']}", "dataset_weights": "1,3"}
    if has_shards:
        (tmp_path / "shards").mkdir()
        for name in ("0.npz", "1.npz"):
            shutil.copy(pendulum["dataset"], tmp_path / "shards" / name)
        flags |= {"dataset": f"{tmp_path / 'shards'},{pendulum['dataset']}", "dataset_replace_interval": 50}
    whole = train(flags)
    arrays = final_arrays(whole)
    assert (arrays["weights/trees/2/0"] > 0).sum() == 98 and len(np.unique(arrays["weights/trees/2/0"])) > 10
    assert len(np.unique(arrays["weights/trees/0/0"])) > 50
    if has_shards:  # The last shard began 50 updates ago, and 4 of each batch's 16 windows were drawn from it.
        assert len(np.unique(arrays["weights/trees/0/0"])) <= 50 * 4 + 2

    stops, wait = [25, 50, 111, 162], TrainingLoop._wait_until_ready

    def stop_at_those_steps(loop, evaluates_next):
        if stops and loop.step == stops[0]:
            stops.pop(0)
            loop._stop.request()
        wait(loop, evaluates_next)

    monkeypatch.setattr(TrainingLoop, "_wait_until_ready", stop_at_those_steps)
    while stops:
        with pytest.raises(CommandExit, match="Stopped"):
            train(flags, run_group="stopped")
    assert_same_result(whole, train(flags, run_group="stopped"), logs=("train",))
    offline = train(flags, run_group="offline", online_steps=0)
    assert_same_result(whole, train(flags, run_group="continued", init_from=offline), logs=())
