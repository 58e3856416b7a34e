"""--standardize_actions, on data whose actions are a known function of the state plus a small, known offset."""

import jax
import numpy as np
import pytest

import qam
from agents.parts.standardiser import to_offsets
from agents.parts.types import Shapes
from envs.data.action_offsets import action_statistics, sample_windows
from envs.host.background import StopRequest
from envs.simulators.environment import Environment
from envs.simulators.task import Task
from scripts import evaluate
from tests.helpers import final_arrays, train
from utils.checks.toy_problems import random_dataset
from utils.training.offline_data import OfflineData

# It always chooses the same offsets. Its critic returns the first action that it is given.
CONSTANT = """
import jax.numpy as jnp
from agents.parts.base import Agent
from agents.parts.networks import Network, Value
from agents.parts.types import noted, total

class First(Value):
    def __call__(self, observations, actions):
        return 0 * super().__call__(observations, actions) + actions[..., 0]

class Constant(Agent):
    critic = Network(lambda config, shapes: (First(config, 2), (shapes.observation_dim, shapes.chunk_dim)))

    def loss(self, params, batch, key):
        values = self.critic(params)(batch.observations, batch.actions)
        return total(noted(spread=batch.actions.std()), critic=values.mean())

    def act(self, params, observations, key):
        return jnp.full((*observations.shape[:-1], 1), 0.5)
"""


def test_the_fit_finds_the_map_and_the_offsets_range_inside_episodes():
    data, rng = random_dataset(Shapes(3, 1), 20_000, episode=2), np.random.default_rng(1)
    data.observations[:, 2] = 7
    data.actions = 0.2 * data.observations[data.rows, :1] + 0.1 + rng.uniform(-0.01, 0.01, (20_000, 1))
    data.actions[1::2] = data.actions[::2] + 0.3
    found = action_statistics([sample_windows(data, horizon=2)])
    np.testing.assert_allclose(found["action_weights"], [[0.2, 0.2], [0, 0], [0, 0]], atol=3e-4)
    np.testing.assert_allclose(found["action_bias"], [0.1, 0.4], atol=5e-4)
    np.testing.assert_allclose(found["action_radius"], 0.01, rtol=0.03)


def test_the_agent_learns_offsets_and_everyone_else_sees_whole_actions(pendulum, tmp_path):
    arrays, rng = dict(np.load(pendulum["dataset"])), np.random.default_rng(0)
    arrays["actions"] = 1.5 * arrays["observations"][:, 1:2] + rng.uniform(-0.1, 0.1, arrays["actions"].shape)
    np.savez(tmp_path / "absolute.npz", **arrays)
    (tmp_path / "constant.py").write_text(CONSTANT)
    flags = {"agent": tmp_path / "constant.py", "dataset": tmp_path / "absolute.npz", "agent.batch_size": 512}
    folder = train(pendulum | flags, horizon_length=1, frame_stack=2, standardize_actions=True, keep="all")
    run, key, online = qam.load(folder), jax.random.PRNGKey(0), final_arrays(folder)
    assert run.logs["train"]["spread"][0] == pytest.approx(3**-0.5, abs=0.04)  # They are uniform in [-1, 1].
    np.testing.assert_allclose(
        2 * online["online/actions"], 1.5 * online["online/observations"][:-1, 1:2] + 0.05, atol=0.01
    )
    stacks = run.data.sample(50, seed=0).observations
    actions = run.agent().sample_actions(stacks, key)
    np.testing.assert_allclose(actions, 1.5 * stacks[:, 4:5] + 0.05, atol=0.01)
    np.testing.assert_allclose(run.agent().predict_value(stacks, actions), 0.5, atol=1e-3)
    evaluate.main([str(folder), f"--export={tmp_path / 'policy'}"])
    exported = jax.export.deserialize((tmp_path / "policy").read_bytes()).call(stacks, key)
    np.testing.assert_allclose(exported[:, 0], actions, atol=1e-5)


def test_a_rare_press_of_a_button_stays_within_the_policys_reach():
    data = random_dataset(Shapes(3, 1), 20_000, episode=100)
    data.actions[:] = -1
    data.actions[::500] = 1
    found, observations = action_statistics([sample_windows(data, horizon=1)]), data.observations[data.rows]
    assert np.abs(to_offsets(found, observations, data.actions)).max() == pytest.approx(1, abs=1e-4)


def with_actions(pendulum, path, low, high, rows=None):
    arrays = {name: array[:rows] for name, array in np.load(pendulum["dataset"]).items()}
    np.savez(path, **arrays | {"actions": np.random.default_rng(0).uniform(low, high, arrays["actions"].shape)})
    return path


def test_a_small_dataset_in_a_mixture_stays_within_the_policys_reach():
    play, demonstrations = (random_dataset(Shapes(3, 1), count, episode=100) for count in (90_000, 200))
    play.actions *= 0.2
    demonstrations.actions = 0.7 + 0.1 * demonstrations.actions
    found = action_statistics([sample_windows(data, horizon=1) for data in (play, demonstrations)])
    for data in (play, demonstrations):
        assert (np.abs(to_offsets(found, data.observations[data.rows], data.actions)) <= 1).mean() >= 0.99


@pytest.mark.parametrize(("high", "count"), [(0.1, 0), (2, 1)])
def test_a_later_shard_beyond_the_policys_reach_is_named_once(high, count, pendulum, tmp_path, capsys):
    paths = [with_actions(pendulum, tmp_path / f"{index}.npz", -0.1, most) for index, most in enumerate((0.1, high))]
    data = OfflineData(paths, Environment(Task("Pendulum-v1")), 1.0, False, 3, interval=10)
    data.check_actions_against(data.open(statistics=False, of_actions=True)[1])
    for step in (1, 11, 21, 31):
        data.buffer_at(step, StopRequest())
    printed = capsys.readouterr().out
    assert printed.count("can't choose") == printed.count(f"% of the actions in {paths[1]}") == count


@pytest.mark.ci
def test_a_run_warns_of_an_earlier_runs_range_and_of_an_agents_own_sample_actions(pendulum, tmp_path, capsys):
    own = (
        CONSTANT
        + "\n    def sample_actions(self, observations, key):\n        return self.act({}, observations, key)\n"
    )
    (tmp_path / "constant.py").write_text(own)
    flags = pendulum | {"agent": tmp_path / "constant.py", "horizon_length": 1, "standardize_actions": True}
    first = train(flags, dataset=with_actions(pendulum, tmp_path / "narrow.npz", -0.1, 0.1))
    printed = capsys.readouterr().out
    assert "has its own `sample_actions`" in printed and "can't choose" not in printed
    train(flags, init_from=first)
    assert "can't choose" in capsys.readouterr().out
