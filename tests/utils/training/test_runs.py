"""Whole runs, in this process."""

import shutil
import sys

import jax
import numpy as np
import pytest

from envs.host.command_exit import CommandExit
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.task import parse_task
from tests.agents.names import ALL_AGENTS, by_default
from tests.helpers import (
    ROOT,
    as_argv,
    assert_same_result,
    final_arrays,
    newest_run,
    record,
    rows,
    run,
    train,
    train_command,
)
from utils.policies.export import export_policy
from utils.policies.stored_policy import load_policy
from utils.reports.result_reader import read_results
from utils.storage.checkpoints import read_checkpoint


def test_a_run_leaves_its_record(pendulum, capsys):
    folder = train(pendulum, online_steps=250)
    assert folder.parts[-4:-1] == ("default", "Pendulum-v1", "rebrac") and folder.name.startswith("seed0-")
    assert [(row["step"], row["phase"]) for row in rows(folder, "eval")] == [
        ("100", "offline"), ("200", "online"), ("300", "online"), ("350", "online")
    ]  # fmt: skip
    last = rows(folder, "train")[-1]
    assert last["online/episodes"] == "1" and {"loss/critic", "grad_norm", "q/spread", "online_share"} <= last.keys()
    assert {"return", "predicted_q", "discounted_return"} <= rows(folder, "eval")[0].keys()
    assert sorted(path.name for path in (folder / "checkpoints").iterdir()) == [
        f"step_{n}.npz" for n in (100, 300, 350)
    ]
    arrays = final_arrays(folder)
    assert arrays["agent/step"] == 350 - 20 and len(arrays["online/actions"]) == 250
    assert arrays["online/terminals"].nonzero()[0].tolist() == [199] and arrays["online/masks"].all()  # a time limit
    assert record(folder)["departures"]["offline_steps"] == {"run": 100, "paper": 10**6}
    assert (folder / "curve.png").read_bytes().startswith(b"\x89PNG") and "Score   return" in capsys.readouterr().out


def test_only_identity_changes_the_result(pendulum, capsys):
    first = train(pendulum)
    assert_same_result(first, train(pendulum, run_group="again", eval_workers=2))
    regrouped = train(pendulum, run_group="regrouped", log_interval=1, save_interval=7, eval_episodes=0)
    assert_same_result(first, regrouped, logs=())
    assert train(pendulum, seed=1, eval_episodes=0) != first
    assert rows(newest_run(pendulum["save_dir"]), "train") != rows(first, "train")
    capsys.readouterr()
    before = (first / "train.csv").stat().st_mtime_ns
    train(pendulum, log_interval=10)
    assert "is finished" in capsys.readouterr().out and (first / "train.csv").stat().st_mtime_ns == before
    sibling = train(pendulum, utd_ratio=3, eval_episodes=0)
    assert sibling.parent == first.parent and "utd_ratio=3 (was 1)" in capsys.readouterr().out
    assert final_arrays(sibling)["agent/step"] == 100 + 3 * 80


def test_extending_and_init_from_equal_one_long_run(pendulum):
    whole = train(pendulum, run_group="whole")
    offline = train(pendulum, online_steps=0)
    tuned = train({"init_from": offline, "save_dir": pendulum["save_dir"], "eval_workers": 1})
    assert_same_result(whole, tuned, logs=["eval"])
    train(pendulum, online_steps=50, eval_episodes=0)
    assert train(pendulum) == offline
    assert_same_result(whole, offline)
    with pytest.raises(UserError, match="doesn't fit this agent"):
        train(pendulum, init_from=offline, **{"agent.num_qs": 3})


def test_edited_code_is_another_run_unless_resumed(pendulum, tmp_path, capsys):
    from utils.settings.agent_file import load_agent

    def train_with(source, **more):
        (tmp_path / "mine.py").write_text(source)
        load_agent.cache_clear()
        return train(pendulum, agent=tmp_path / "mine.py", eval_episodes=0, **{"online_steps": 0} | more)

    source = (ROOT / "agents/rebrac.py").read_text()
    first = train_with(source)
    assert train_with(source + "# a comment\n") == first
    edited = source.replace("return clip(jnp.tanh(self.policy(params)(observations)) + noise)", "return 0 * noise")
    assert train_with(edited, resume=first, online_steps=30) == first
    assert record(first)["changes"][0]["what"] == ["the code of own/mine.py"]
    acts = {step: load_policy(first, step).agent for step in ("offline", "last")}
    assert [bool(agent.sample_actions(np.ones(3), agent.key).any()) for agent in acts.values()] == [True, False]
    capsys.readouterr()
    assert train_with(source) != first and "differs in: the code of own/mine.py" in capsys.readouterr().out


def test_damaged_checkpoints_fall_back_and_never_start_over(pendulum, capsys):
    folder = train(pendulum, eval_episodes=0, online_steps=75)
    newest = folder / "checkpoints/step_175.npz"
    newest.write_bytes(newest.read_bytes()[:-100])
    train(pendulum, eval_episodes=0)
    assert "Falling back to the checkpoint of step 150" in capsys.readouterr().out
    assert_same_result(folder, train(pendulum, eval_episodes=0, run_group="whole"), logs=["train"])
    logged = rows(folder, "train")
    for path in (folder / "checkpoints").iterdir():
        path.write_bytes(b"")
    with pytest.raises(UserError, match="No checkpoint loads"):
        train(pendulum, online_steps=200)
    shutil.rmtree(folder / "checkpoints")
    with pytest.raises(UserError, match="no full checkpoint"):
        train(pendulum, online_steps=200)
    assert rows(folder, "train") == logged


def test_a_diverged_run_names_the_step_and_the_term(pendulum, tmp_path):
    data = dict(np.load(pendulum["dataset"]))
    np.savez(tmp_path / "huge.npz", **data | {"rewards": data["rewards"] * 1e30})
    for _ in range(2):
        with pytest.raises(CommandExit, match="step 1: loss/critic is inf") as ending:
            train(pendulum, dataset=tmp_path / "huge.npz")
        assert ending.value.state == record(newest_run(tmp_path), "status")["state"] == "diverged"


@pytest.mark.ci
def test_without_jit_a_loss_sees_values(pendulum, tmp_path):
    peek = "        print('peek', float(batch.returns.sum()))\n        distances = "
    (tmp_path / "mine.py").write_text((ROOT / "agents/rebrac.py").read_text().replace("        distances = ", peek))
    flags = {"agent": tmp_path / "mine.py", "env": "none", "offline_steps": 1, "online_steps": 0, "eval_episodes": 0}
    data = dict(np.load(pendulum["dataset"]))
    np.savez(tmp_path / "unit.npz", **data | {"actions": data["actions"] / 2})
    result = run(*train_command(pendulum | flags | {"dataset": tmp_path / "unit.npz"}), "--disable_jit")
    assert "peek -" in result.stdout


def test_pretraining_starts_other_agents_and_resumes(pendulum):
    flags = pendulum | {"agent": "fql", "eval_episodes": 0, "online_steps": 0}
    source = train(flags, pretrain_steps=120, offline_steps=0)
    assert [(row["step"], row["phase"]) for row in rows(source, "train")][::4] == [
        ("-100", "pretrain"),
        ("0", "pretrain"),
    ]
    flow = read_checkpoint(source / "checkpoints/pretrained.npz").arrays["flow/params/kernel_0"]
    arrays = final_arrays(train(flags, agent="trqam", pretrained=source, offline_steps=0, seed=5))
    for name in ("params/policy", "params/behaviour", "targets/behaviour"):
        np.testing.assert_array_equal(arrays[f"agent/{name}/kernel_0"], flow)
    assert not any(x.any() for name, x in arrays.items() if "opt_states" in name)
    interrupted = shutil.copytree(source, pendulum["save_dir"] / "copy")
    for name in ("status.json", "checkpoints/step_0.npz", "checkpoints/pretrained.npz"):
        (interrupted / name).unlink()
    assert_same_result(source, train({"resume": interrupted}), logs=["train"])
    with pytest.raises(UserError, match="no behaviour flow"):
        train(pendulum, pretrain_steps=10)


@pytest.mark.ci
def test_shards_rotate_in_both_phases_and_resume(pendulum, tmp_path):
    from utils.compute.learner import repeat_training_step

    data = dict(np.load(pendulum["dataset"]))
    (tmp_path / "shards").mkdir()
    for index, length in zip((1, 2, 10), (400, 800, 600), strict=True):
        shard = {name: x[:length] for name, x in data.items()} | {"rewards": np.full(length, -(10.0**index))}
        np.savez(tmp_path / f"shards/part{index}.npz", **shard)
    (tmp_path / "shards/part1-val.npz").write_text("skipped")
    flags = pendulum | {"dataset": tmp_path / "shards", "dataset_replace_interval": 25, "eval_episodes": 0}
    compiled = repeat_training_step._cache_size()
    folder = train(flags)
    assert repeat_training_step._cache_size() == compiled + 1
    assert [int(row["shard"]) for row in rows(folder, "train")] == [0, 1, 2, 0, 1, 2, 0, 1]
    assert [np.digitize(float(row["loss/critic"]), [5e3, 1e9]) for row in rows(folder, "train")] == [
        0,
        1,
        2,
        0,
        1,
        2,
        0,
        1,
    ]
    assert len(final_arrays(folder)["online/rows"]) == 100
    train(flags, run_group="halves", online_steps=25)
    assert_same_result(folder, train(flags, run_group="halves"), logs=["train"])


@pytest.mark.ci
@pytest.mark.parametrize("env", ["antmaze-large-navigate", "humanoidmaze-medium-navigate"])
def test_a_walker_trains_on_random_rollouts(env, tmp_path):
    simulator, rng = Environment(parse_task(env)), np.random.default_rng(0)
    actions = rng.uniform(-1, 1, (100, simulator.spaces.action_dim)).astype(np.float32)
    observations, qpos = [simulator.reset(0)], []
    for action in actions:
        qpos.append(simulator._env.unwrapped.data.qpos.copy())
        observations.append(simulator.step(action).observation)
    arrays = {"observations": observations[:-1], "actions": actions, "qpos": qpos, "terminals": np.arange(100) == 99}
    np.savez(tmp_path / f"{env}-v0.npz", **arrays)
    flags = {"preset": "debug", "agent": "rebrac", "env": env, "dataset": "official", "eval_episodes": 0}
    folder = train(flags, data_dir=tmp_path, save_dir=tmp_path)
    assert rows(folder, "train")[-1]["step"] == "200" and record(folder)["data"]["generated"] is None


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("name", ALL_AGENTS)
def test_every_agent_runs_through_the_loop(name, horizon, pendulum):
    folder = train(pendulum, agent=name, horizon_length=horizon, eval_episodes=0, **{"agent.actor_hidden_dims": 8})
    last = rows(folder, "train")[-1]
    assert last["phase"] == "online" and np.isfinite(float(last["loss/critic"]))
    assert final_arrays(folder)["agent/step"] == (80 if name == "rlpd" else 180)


@pytest.mark.ci
def test_an_edit_outside_the_agent_is_named_and_fresh_starts_over(pendulum, tmp_path, capsys):
    tree = tmp_path / "tree"
    for name in ("agents", "configs", "envs", "utils"):
        shutil.copytree(ROOT / name, tree / name)
    flags = as_argv(pendulum | {"online_steps": 0, "eval_episodes": 1})
    command = [sys.executable, shutil.copy(ROOT / "main.py", tree), *flags]
    first = train(pendulum, online_steps=0, eval_episodes=1)
    replay = tree / "utils/compute/replay_buffer.py"
    replay.write_text(replay.read_text() + "# a comment\n")
    assert "finished. To go further" in run(*command).stdout
    replay.write_text(replay.read_text().replace("returns=(rewards *", "returns=(-rewards *"))
    assert "finished. Other code has changed since it ran: utils/compute/replay_buffer.py." in run(*command).stdout
    run(*command, "--fresh")
    (second,) = set(first.parent.glob("seed*")) - {first}
    assert rows(second, "train") != rows(first, "train") and f"Folder  {second}\n" in run(*command).stdout
    (only,) = read_results([first.parent], None, [])
    assert only.scores[100] == float(rows(second, "eval")[0]["return"])


def test_a_fresh_run_that_was_stopped_resumes_under_the_same_command(pendulum):
    flags = pendulum | {"online_steps": 0, "eval_episodes": 0, "fresh": True}
    first, second = train(flags), train(flags)
    (second / "status.json").write_text('{"state": "stopped"}')
    assert first != second == train(flags) == train({"resume": second, "online_steps": 10})


EXPLORER = """
from agents import rebrac
from agents.parts.types import noted, total

class Explorer(rebrac.ReBRAC):
    def loss(self, params, batch, key):
        phase = noted(online=1.0 * self.in_online_phase, progress=self.offline_progress)
        return total(super().loss(params, batch, key), phase, policy_online=1.0 * self.in_online_phase)

    def act(self, params, observations, key):
        return 0 * super().act(params, observations, key)

    def exploration_actions(self, params, observations, key):
        return self.act(params, observations, key) + 0.5

    def target_rate(self, network):
        return 1.0 if network == "policy" else 0.0
"""


def test_an_agent_sees_the_phase_explores_apart_and_sets_its_target_rates(pendulum, tmp_path):
    (tmp_path / "explorer.py").write_text(EXPLORER)
    flags = {"agent": tmp_path / "explorer.py", "log_interval": 1, "start_training": 0, "agent.actor_freq": 1}
    folder = train(pendulum | flags, offline_steps=4, online_steps=3)
    logged = [[float(row[x]) for x in ("loss/policy_online", "online", "progress")] for row in rows(folder, "train")]
    assert logged == [[0, 0, 0.25], [0, 0, 0.5], [0, 0, 0.75], [0, 0, 1]] + [[1, 1, 1]] * 3
    arrays, offline = final_arrays(folder), read_checkpoint(folder / "checkpoints/step_4.npz").arrays
    assert (arrays["online/actions"] == 0.5).all()
    assert len({row["return"] for row in rows(folder, "eval")}) == 1  # scored by `act`, which does nothing
    moved = {x for x in arrays if x.startswith("agent/targets/") and not np.array_equal(arrays[x], offline[x])}
    assert {name.split("/")[2] for name in moved} == {"policy"}


@pytest.mark.parametrize("name", by_default(["rebrac"], ["rebrac", "qam"]))
def test_single_actions_run_through_the_loop_and_export(name, pendulum):
    folder = train(pendulum, agent=name, pretrain_steps=10 * (name == "qam"), **{"agent.action_chunking": False})
    stored = load_policy(folder)
    policy = jax.export.deserialize(bytearray(export_policy(stored.agent, stored.spaces)))
    assert policy.call(np.zeros((4, 3), np.float32), stored.agent.key).shape == (4, 1, 1)
    assert len(final_arrays(folder)["online/actions"]) == 100 and rows(folder, "eval")[-1]["length"] == "200"
