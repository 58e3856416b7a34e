"""The hooks for networks, parameters, chunks and sampling: each does what it should, for every agent."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from agents import fql, ifql, qam
from agents.parts.base import WINDOW_WEIGHTS
from agents.parts.cloning import Cloner, start_from_flow
from agents.parts.gpu_forms import for_gpu
from agents.parts.layers import MLP
from agents.parts.networks import Network, flow
from agents.parts.types import Shapes
from tests.agents import plain
from tests.agents.names import by_default
from tests.examples.test_agents import example, mixed
from tests.helpers import ROOT
from utils.checks.contract import TINY, Contract, ContractViolation
from utils.checks.differences import trees_equal
from utils.checks.toy_problems import ToyTrainer, bandit, random_dataset
from utils.compute.learner import Learner, draw_batch, training_step
from utils.compute.replay_buffer import empty_buffer, move_to_device
from utils.compute.weighted_draws import equal_weights
from utils.settings.agent_file import AgentFile, load_agent
from utils.storage.checkpoints import named_arrays

SHAPES = Shapes(3, 2, 3)
KEY = np.zeros(2, np.uint32)


def tiny_config(file, **keys):
    return file.config_class(**{key: value for key, value in TINY.items() if key in file.key_kinds} | keys)


def created(file, **keys):
    return file.agent_class.create(KEY, SHAPES, tiny_config(file, **keys))


def buffers():
    return move_to_device(random_dataset(SHAPES, 60, episode=7)), empty_buffer(SHAPES)


@pytest.mark.parametrize("name", by_default(["dac", "qam_edit", "dqc"]))
def test_every_agent_takes_all_the_ideas_at_once(name):
    file = mixed(name, "residual", "resets", "prioritised", "hl_gauss")
    file.agent_class.chunk_length = classmethod(lambda cls, config, horizon: 2)
    agent = jax.eval_shape(lambda: created(file, actor_hidden_dims=(8, 8)))
    names = list(named_arrays("", agent.params))
    assert not [name for name in names if "kernel_" in name]  # no MLP is left
    assert agent.params["critic"]["MLP_0"]["replacement"]["out"]["kernel"].shape == (2, 8, 101)
    offline, online = buffers()
    _, _, losses = jax.eval_shape(training_step, agent, offline, online, equal_weights(offline, online, 3))
    assert losses["window_weight"].shape == ()
    assert jax.eval_shape(type(agent).sample_actions, agent, np.zeros((5, 3)), KEY).shape == (5, 4)
    logged = jax.eval_shape(lambda agent: agent.diagnostics(draw_batch(agent, offline, online), KEY), agent)
    assert "q/policy_gap" in logged and {value.shape for value in logged.values()} == {()}


# Networks


def residual_network(p, x):
    def dense(name, h):
        return h @ body[name]["kernel"] + body[name]["bias"]

    def norm(name, h):
        h = (h - h.mean(-1, keepdims=True)) / np.sqrt(h.var(-1, keepdims=True) + 1e-6)
        return h * body[name]["scale"] + body[name]["bias"]

    body = p["ResidualBlocks_0"]
    h = dense("Dense_0", x)
    h = h + dense("Dense_2", plain.gelu(dense("Dense_1", norm("LayerNorm_0", h))))
    return norm("LayerNorm_1", h) @ p["out"]["kernel"] + p["out"]["bias"]


def test_the_residual_networks_equal_a_plain_version():
    agent, rng = created(example("residual")), np.random.default_rng(0)
    s, a = rng.normal(size=(5, 3)), rng.normal(size=(4, 5, 6))
    params = jax.tree.map(lambda x: np.float32(x + rng.normal(0, 0.1, x.shape)), jax.device_get(agent.params))
    expected = residual_network(params["policy"]["replacement"], np.hstack([s, a[0], np.full((5, 1), 0.3)]))
    np.testing.assert_allclose(agent.policy(params)(s, a[0], 0.3), expected, atol=1e-4)
    critic, joined = params["critic"]["MLP_0"]["replacement"], np.concatenate([np.tile(s, (4, 1, 1)), a], axis=-1)
    members = [residual_network(jax.tree.map(lambda x, k=k: x[k], critic), joined)[..., 0] for k in range(2)]
    np.testing.assert_allclose(agent.critic(params)(s, a), members, atol=1e-4)
    first, second = agent.params["critic"]["MLP_0"]["replacement"]["ResidualBlocks_0"]["Dense_0"]["kernel"]
    assert not np.allclose(first, second)


def test_adamw_decays_along_a_cosine_over_both_phases():
    agent = created(example("residual"), lr=0.1, weight_decay=0.5).replace(offline_steps=30, online_updates=10)
    for step in (0, 20, 30, 40):
        optimiser = agent.replace(step=step).optimizer("critic")
        change, _ = optimiser.update(jnp.zeros(()), optimiser.init(jnp.ones(())), jnp.ones(()))
        assert change == pytest.approx(-0.5 * 0.1 * (1 + np.cos(np.pi * step / 40)) / 2, abs=1e-7)


def test_pretraining_fits_a_flow_with_the_agents_own_body_and_chunk():
    file = mixed("dqc", "residual")
    agent = created(file, policy_chunk=2)
    cloner = Cloner.before(agent)
    started = start_from_flow(agent, cloner.params["behaviour"])
    inputs = np.ones(3), np.ones(4), 0.5
    assert trees_equal(started.behaviour(started.params)(*inputs), cloner.behaviour(cloner.params)(*inputs))
    assert not trees_equal(started.params["behaviour"], agent.params["behaviour"])


def test_a_body_may_replace_only_the_critics_and_may_use_mlps():
    class Wrapped(fql.FQL):
        @classmethod
        def network_body(cls, config, mlp, is_value):
            return nn.Sequential([MLP((5,), 4), nn.relu]) if is_value else None

    agent, usual = created(AgentFile(ROOT, Wrapped)), created(load_agent("fql"))
    assert trees_equal(agent.params["behaviour"], usual.params["behaviour"])
    shapes = sorted(x.shape for x in jax.tree.leaves(agent.params["critic"]) if x.ndim == 3)
    assert shapes == [(2, 4, 1), (2, 5, 4), (2, 9, 5)]


# Parameters


@pytest.mark.parametrize("gpu_form", [False, pytest.param(True, marks=pytest.mark.ci)])
def test_a_reset_renews_the_critic_its_target_and_its_optimiser_and_nothing_else(gpu_form):
    agent, offline_and_online = created(mixed("ifql", "resets"), reset_interval=3, lr=0.1), buffers()
    batch, counts, new_critics = draw_batch(agent, *offline_and_online), [], []
    for _ in range(8):
        with for_gpu(gpu_form):
            agent, _ = agent.update(batch)
        adam = agent.opt_states["critic"][0]
        counts.append(int(adam.count))
        is_new = not np.any(agent.params["critic"]["MLP_0"]["bias_0"])
        assert is_new == (adam.count == 0) == trees_equal(agent.params["critic"], agent.targets["critic"])
        assert is_new == (not np.any(adam.nu["MLP_0"]["kernel_0"]))
        if is_new:
            new_critics.append(agent.params["critic"])
    assert counts == [1, 2, 3, 0, 1, 2, 0, 1] and agent.opt_states["value"][0].count == 8
    assert not trees_equal(*new_critics)


def test_a_frozen_network_stays_as_it_is_even_under_weight_decay():
    class Frozen(mixed("ifql", "residual").agent_class):
        behaviour = Network(flow, frozen=True)

    agent = created(AgentFile(ROOT, Frozen), weight_decay=0.5)
    moved, _ = agent.update(draw_batch(agent, *buffers()))
    unchanged = [name for name in agent.params if trees_equal(agent.params[name], moved.params[name])]
    assert unchanged == ["behaviour"] and sorted(moved.opt_states) == ["critic", "value"]


@pytest.mark.ci
def test_the_contract_accepts_frozen_networks_and_changes_after_every_update():
    class Frozen(qam.QAM):
        behaviour = Network(flow, target=True, frozen=True)
        prior = Network(flow, frozen=True)  # No term names this one.

        def adjust_parameters(self, key):
            return self.replace(targets=jax.tree.map(lambda x: 0.9 * x, self.targets))

    for check in Contract(AgentFile(ROOT, Frozen)).checks():
        check()


# Sampling


@pytest.mark.parametrize("name", by_default(["ifql"], ("ifql", "fql")))
def test_priorities_are_each_windows_td_error(name, monkeypatch):
    agent = created(mixed(name, "prioritised"), priority_exponent=0.7)
    monkeypatch.setattr(type(agent), "next_actions", lambda self, params, s, key: jnp.zeros((len(s), 6)))
    batch = draw_batch(agent, *buffers())._replace(draw_ratios=jnp.linspace(0.5, 2, 16))
    params, targets = jax.tree.map(np.float64, (agent.params, agent.targets))
    if name == "ifql":
        next_values = plain.value(params["value"], batch.next_observations)
    else:
        next_qs = plain.members(targets["critic"], batch.next_observations, np.zeros((16, 6)))
        next_values = next_qs.mean(0) - 0.5 * next_qs.std(0)
    y = batch.returns + 0.99**3 * batch.masks * next_values
    errors = batch.valid * ((plain.members(params["critic"], batch.observations, batch.actions) - y) ** 2).mean(0)
    _, metrics = agent.update(batch)
    np.testing.assert_allclose(metrics[WINDOW_WEIGHTS], (np.sqrt(errors) + 1e-3) ** 0.7, rtol=1e-3)
    importance = np.linspace(0.5, 2, 16) ** -0.4
    assert metrics["loss/critic"] == pytest.approx(np.average(errors, weights=importance), rel=1e-3)


@pytest.mark.ci
@pytest.mark.parametrize(("importance_exponent", "expected"), [(0.0, 1.25), (1.0, 1.1)])
def test_priorities_bias_the_critic_and_importance_weights_undo_that(importance_exponent, expected):
    """One reward in ten is 2, and the rest 1. Drawn by |δ|, Q settles where 0.1·(2 − Q)² = 0.9·(Q − 1)², at 1.25."""
    file, data = mixed("ifql", "prioritised"), bandit(np.zeros((500, 1)), 1 + (np.arange(500) % 10 == 0))
    keys = {"priority_exponent": 1.0, "importance_exponent": importance_exponent, "batch_size": 256, "lr": 1e-3}
    shapes = Shapes(1, 1)
    agent = file.agent_class.create(KEY, shapes, tiny_config(file, value_layer_norm=False, **keys))
    learner = Learner(agent, move_to_device(data), empty_buffer(shapes))
    learner.update(2500)
    learner.wait()
    assert learner.agent.predict_value(np.zeros(1), np.zeros(1)).item() == pytest.approx(expected, abs=0.02)
    weights = np.ravel(learner.weights.trees[0][0])[:500]
    np.testing.assert_allclose(weights, np.abs(data.rewards - expected), atol=0.03)


@pytest.mark.parametrize("weights", [-np.ones(16), np.ones(())])
def test_unusable_weights_are_caught(weights):
    class Weighing(ifql.IFQL):
        def window_weights(self, notes):
            return weights

    file = AgentFile(ROOT, Weighing)
    with pytest.raises(ContractViolation, match="for each window"):
        Contract(file).check_fused_steps()
    if weights.ndim:
        with pytest.raises(FloatingPointError, match="window_weight is nan"):
            ToyTrainer(file, random_dataset(SHAPES, 60, episode=7), batch_size=16).train(1)
