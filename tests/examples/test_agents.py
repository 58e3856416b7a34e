"""Each example is one file, keeps the contract, and finds an answer that is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from agents.parts.heads import Estimate, Head
from agents.parts.types import Shapes
from tests.agents.names import ALL_AGENTS, by_default
from tests.agents.test_known_answers import chain
from tests.helpers import ROOT
from utils.checks.contract import Contract
from utils.checks.toy_problems import ToyTrainer, bandit, random_dataset
from utils.compute.learner import draw_batch
from utils.compute.replay_buffer import move_to_device
from utils.settings.agent_file import AgentFile, load_agent

EXAMPLES = ("cal_ql", "annealed", "reward_model", "hl_gauss", "residual", "resets", "prioritised")
SMALL = {"batch_size": 64, "lr": 3e-3, "actor_hidden_dims": (16,), "value_hidden_dims": (32, 32)}
BINS = {"q_min": -6.0, "q_max": 2.0}


def example(name):
    return load_agent(str(ROOT / f"examples/agents/{name}.py"))


@pytest.mark.parametrize("name", by_default([], EXAMPLES))
def test_it_keeps_the_contract(name):
    for check in Contract(example(name)).checks():
        check()


@pytest.mark.parametrize("name", ["cal_ql", "hl_gauss", "residual", "resets", "prioritised"])
def test_the_manual_shows_the_file_as_it_is(name):
    assert example(name).path.read_text() in (ROOT / "docs/new_agent.md").read_text()


def test_cal_ql_lifts_the_policys_value_toward_the_datas_return():
    class AlwaysRight(example("cal_ql").agent_class):
        def act(self, params, observations, key):
            return jnp.full((*observations.shape[:-1], 1), 0.9)

    data = bandit(np.tile([[-0.9], [0.9]], (250, 1)), np.tile([2.0, 0.0], 250))
    learner = ToyTrainer(AgentFile(ROOT, AlwaysRight), data, **SMALL | {"lr": 1e-3, "flow_steps": 1}, bound_coef=3)
    learner.train(1500)
    found = learner.agent.predict_value(np.zeros((2, 1)), np.float32([[-0.9], [0.9]]))
    # The policy's action earns 0, where half of the data earned 2. Q²/2 + c·(2 − Q)²/2 is least at 2c/(1 + c).
    np.testing.assert_allclose(found, [2, 1.5], atol=0.1)


def test_the_annealed_agent_is_qam_at_each_moments_temperature():
    shapes, keys = Shapes(3, 2), SMALL | {"num_qs": 2, "flow_steps": 3}
    annealed, plain = example("annealed"), load_agent("qam")
    agent = annealed.agent_class.create(jax.random.PRNGKey(0), shapes, annealed.config_class(**keys, inv_temp=2.0))
    at_one = plain.agent_class.create(jax.random.PRNGKey(0), shapes, plain.config_class(**keys, inv_temp=1.0))
    store = move_to_device(random_dataset(shapes, 60, episode=7))
    batch, loss = draw_batch(agent, store, store), jax.jit(lambda agent, x: agent.loss(agent.params, x, agent.key))
    unit, agent = loss(at_one, batch).notes["adjoint_norm"], agent.replace(offline_steps=100)
    for step, inv_temp in {0: 0, 25: 0.5, 100: 2, 101: 5}.items():
        notes = loss(agent.replace(step=jnp.int32(step)), batch).notes
        assert float(notes["adjoint_norm"]) == pytest.approx(inv_temp * float(unit), rel=1e-4)

    def cloning(flipped):
        actions = jnp.where(flipped[:, None], -batch.actions, batch.actions)
        return loss(agent, batch._replace(actions=actions)).terms["behaviour"]

    assert cloning(batch.is_online) == cloning(jnp.zeros(64, bool)) != cloning(~batch.is_online)


def test_the_reward_model_finds_each_steps_reward():
    data = random_dataset(Shapes(1, 1), 3000, episode=5)
    data.rewards = data.observations[data.rows, 0] - 2 * data.actions[:, 0]
    learner = ToyTrainer(example("reward_model"), data, horizon=3, flow_steps=1, **SMALL | {"lr": 1e-2})
    learner.train(800)
    states, actions = np.random.default_rng(0).uniform(-0.9, 0.9, (2, 50, 1))
    found = learner.agent.reward(learner.agent.params)(states, actions)
    assert np.abs(found - (states - 2 * actions)[:, 0]).mean() < 0.1


def mixed(name, *ideas):
    """The agent with this name, and the mixins of these examples."""
    file, configs, mixins = load_agent(name), [], []
    for idea in ideas:
        configs.append(example(idea).config_class.__bases__[0])
        mixins.append(example(idea).agent_class.__bases__[0])
    config = type("Config", (*configs, file.config_class), {})
    return AgentFile(file.path, type("Mixed", (*mixins, file.agent_class), {"__annotations__": {"config": config}}))


def with_histogram(name):
    return mixed(name, "hl_gauss")


def test_hl_gauss_is_the_cross_entropy_to_a_blurred_target():
    file = example("hl_gauss")
    head, edges = file.agent_class.critic_head(file.config_class(**BINS)), np.linspace(-6, 2, 102)
    mass = np.diff(stats.norm.cdf(edges, -1.3, 0.75 * 8 / 101))
    logits = np.log(mass + 1e-30)
    assert head.value(logits) == pytest.approx(-1.3, abs=1e-4)
    assert Estimate(-1.3, logits, head).error(np.float32(-1.3)) == pytest.approx(stats.entropy(mass), rel=1e-3)


@pytest.mark.parametrize("name", ALL_AGENTS)
def test_with_that_head_no_critic_keeps_the_squared_error(name, monkeypatch):
    file, shapes = with_histogram(name), Shapes(3, 2, 2)
    agent = jax.eval_shape(lambda: file.agent_class.create(np.zeros(2, np.uint32), shapes, file.config_class()))
    store, fitted = move_to_device(random_dataset(shapes, 60, episode=7)), []

    def note(head, estimate, targets):
        fitted.append((head.size, estimate.values.ndim))
        return estimate.values

    for head in (Head, type(agent.critic_head(agent.config))):
        monkeypatch.setattr(head, "error", note)
    jax.eval_shape(lambda agent: agent.loss(agent.params, draw_batch(agent, store, store), agent.key), agent)
    regressions = [(101, 2)] * (2 if name in ("dsrl", "cgql_mse", "dqc") else 1)
    assert fitted == regressions + [(1, 1)] * (name in ("fawac", "qflow"))  # whose V is fitted as one number


@pytest.mark.parametrize(
    "name", ["ifql", *(pytest.param(x, marks=pytest.mark.slow) for x in ALL_AGENTS if x != "ifql")]
)
def test_with_that_head_the_critic_finds_a_chains_values(name):
    keys = SMALL | BINS | {"discount": 0.8, "tau": 0.05, "value_hidden_dims": (32,)}
    learner = ToyTrainer(with_histogram(name), chain(), horizon=2, **keys)
    learner.train(1000)
    actions = np.random.default_rng(1).uniform(-1, 1, (50, 6, 2)).astype(np.float32)
    found = learner.agent.predict_value(np.eye(8, dtype=np.float32)[:6], actions).mean(axis=0)
    np.testing.assert_allclose(found, -(1 - 0.8 ** np.arange(5, -1, -1)) / (1 - 0.8), atol=0.15)
