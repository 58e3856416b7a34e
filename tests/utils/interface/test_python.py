"""`import qam`."""

import copy
import sys

import gymnasium
import jax
import numpy as np
import pytest

import qam
from tests import helpers
from tests.helpers import ROOT, assert_same_result, doc_block, final_arrays, rows, train, unpack
from utils.checks.toy_problems import ToyTrainer, two_mode_bandit
from utils.settings.agent_file import load_agent
from utils.storage.checkpoints import named_arrays


def test_train_is_main_and_a_run_shows_its_files(pendulum):
    np.random.seed(5)
    run = qam.train(**pendulum, actor_noise=0.2, **{"agent.actor_freq": 2})
    assert np.random.random() == np.random.RandomState(5).random()
    assert_same_result(run.folder, train(pendulum, run_group="by main"))
    assert qam.train(**pendulum).folder == qam.load(str(run.folder)).folder == run.folder
    assert run.config.agent.actor_freq == 2 and run.logs["eval"]["phase"].tolist() == ["offline", "online"]
    assert run.logs["train"]["step"][-1] == 200 and np.isnan(run.logs["train"]["online/episodes"][0])
    for agent, row in zip((run.agent("offline"), None), rows(run.folder, "eval"), strict=True):
        found = run.evaluate(agent)
        assert {name: found[name] for name in row} == pytest.approx(
            {name: x if name == "phase" else float(x) for name, x in row.items()}
        )


def test_data_agent_and_rollout_are_in_the_environments_units(pendulum):
    run, file = qam.train(**pendulum, eval_episodes=0), np.load(pendulum["dataset"])
    episode, agent = run.data.episode(1), run.agent()
    assert (len(run.data), run.data.episodes, episode.valid.all()) == (2000, 10, True)
    np.testing.assert_array_equal(episode.observations, file["observations"][200:398])
    np.testing.assert_allclose(episode.actions[5], file["actions"][205:208, 0], atol=1e-4)
    assert episode.returns_to_go[0] == pytest.approx(file["rewards"][200:400] @ 0.99 ** np.arange(200), rel=1e-4)
    inner, key = agent.unscaled, jax.random.PRNGKey(0)
    np.testing.assert_allclose(
        agent.predict_value(episode.observations, episode.actions),
        inner.predict_value(episode.observations, episode.actions / 2),
    )
    np.testing.assert_allclose(agent.sample_actions(np.ones(3), key), 2 * inner.sample_actions(np.ones(3), key))
    np.testing.assert_equal(
        *jax.device_get([agent.update(episode)[1], inner.update(episode._replace(actions=episode.actions / 2))[1]])
    )

    played, env = run.rollout(agent, seed=3), gymnasium.make("Pendulum-v1")
    replayed = [env.reset(seed=3)[0], *(env.step(action)[0] for action in played["actions"])]
    np.testing.assert_allclose(played["observations"], replayed, atol=1e-5)
    assert played["rewards"].shape == (200,) and "success" not in played


def test_a_loaded_agent_is_whole_and_nothing_is_taken_from_the_user(pendulum):
    run = qam.train(**pendulum, eval_episodes=0)
    agent, batch = run.agent(), run.data.sample(16, seed=0)
    moved, _ = jax.jit(lambda agent: agent.update(batch))(copy.copy(agent))
    stored = {name: x for name, x in final_arrays(run.folder).items() if name.startswith("agent/")}
    np.testing.assert_equal(jax.device_get(named_arrays("agent", agent.unscaled)), stored)
    assert moved.step == 181 and moved.in_online_phase and not run.agent("offline").in_online_phase
    np.testing.assert_array_equal(batch.actions, run.data.sample(16, seed=0).actions)
    ToyTrainer(load_agent("rebrac"), data := two_mode_bandit(count=10))
    assert len(data.actions) == 10


def test_an_agent_that_is_not_whole_says_so(pendulum):
    run = qam.train(**pendulum, eval_episodes=0, keep="params")
    with pytest.warns(UserWarning, match="can't train"):
        agent = run.agent()
    batch = run.data.sample(16, seed=0)
    assert np.isfinite(agent.predict_value(batch.observations, batch.actions)).all()
    assert all(np.isnan(x).all() for x in jax.tree.leaves(agent.targets))
    with pytest.raises(qam.UserError, match="new_optimiser=True"):
        agent.update(batch)
    assert np.isfinite(run.agent(new_optimiser=True).update(batch)[1]["loss/critic"])


def test_a_run_of_the_first_release_opens_and_trains_on(tmp_path):
    folder = unpack("run_format_1", tmp_path) / "run"
    with pytest.raises(qam.UserError, match="is not at.*dataset=PATH"):
        qam.load(folder).data.episode(0)
    run = qam.load(folder, dataset=tmp_path / "pendulum.npz")
    agent, losses = run.agent().update(run.data.sample(16, seed=0))
    assert agent.step == 240 and np.isfinite(losses["loss/critic"]) and len(run.rollout(agent)["actions"]) == 200


CONSTANT = """
from agents import rebrac
import its_helper

class Constant(rebrac.ReBRAC):
    def act(self, params, observations, key):
        return 0 * super().act(params, observations, key) + its_helper.ACTION
"""


@pytest.mark.ci
def test_edits_reach_the_next_run_and_open_runs_keep_their_own_code(pendulum, tmp_path):
    runs = []
    for place, action in (("a", 0.1), ("a", 0.2), ("b", 0.3)):
        (tmp_path / place).mkdir(exist_ok=True)
        (tmp_path / place / "constant.py").write_text(CONSTANT)
        (tmp_path / place / "its_helper.py").write_text(f"ACTION = {action}\n")
        flags = {"agent": tmp_path / place / "constant.py", "offline_steps": 0, "online_steps": 1, "eval_episodes": 0}
        runs.append(qam.train(**pendulum | flags))
        assert final_arrays(runs[-1].folder)["online/actions"] == pytest.approx(action)
    agents = [run.agent() for run in runs]
    assert [x.sample_actions(np.ones(3), x.key)[0] for x in agents] == pytest.approx([0.2, 0.4, 0.6])


def test_an_agent_for_a_loop_of_the_users_own():
    sizes = {"num_qs": 2, "actor_hidden_dims": (8,), "value_hidden_dims": [8]}
    agent = qam.make_agent("FQL", observation_dim=3, action_dim=1, alpha=10, **sizes)
    batch = qam.Batch(np.ones((4, 3)), np.zeros((4, 1)), np.ones(4), np.ones((4, 3)), np.ones(4), np.ones(4))
    assert agent.config.alpha == 10 and agent.update(batch)[0].step == 1
    bounded = qam.make_agent("fql", 3, 1, alpha=10, action_bounds=(0, [10]), **sizes)
    actions = [x.sample_actions(batch.observations, x.key) for x in (agent, bounded)]
    np.testing.assert_allclose(actions[1], 5 + 5 * actions[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: qam.train(preset="debug", sede=1), "Did you mean --seed"),
        (lambda: qam.train(agent=dict, preset="debug"), "path of its file"),
        (lambda: qam.load(ROOT / "docs"), "not a run folder"),
        (lambda: qam.make_agent("fql", 3, 1, alfa=1), "alpha"),
        (lambda: qam.make_agent("fql", 3, 0), "action_dim=0"),
    ],
)
def test_a_mistake_is_an_exception(call, words):
    with pytest.raises(qam.UserError, match=words):
        call()


def test_a_diverged_run_is_an_exception(pendulum, tmp_path):
    data = dict(np.load(pendulum["dataset"]))
    np.savez(tmp_path / "huge.npz", **data | {"rewards": data["rewards"] * 1e30})
    with pytest.raises(qam.RunError, match="Diverged at step 1"):
        qam.train(**pendulum | {"dataset": tmp_path / "huge.npz"})


@pytest.mark.ci
def test_the_manuals_example_runs(tmp_path):
    assert (
        0
        <= float(helpers.run(sys.executable, "-c", doc_block("python.md", "python"), cwd=tmp_path).stdout.split()[-1])
        <= 1
    )
