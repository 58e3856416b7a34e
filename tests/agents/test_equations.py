"""Each agent's terms, their gradients and its actions, against the plain version."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from agents.parts.types import Batch, Shapes
from tests.agents import plain
from tests.agents.names import ALL_AGENTS
from utils.settings.agent_file import load_agent

SHAPES, BATCH = Shapes(3, 2, 2), 12
# No value is 0 or 1, and none equals another, so a dropped or swapped factor shows.
KEYS = {
    "actor_hidden_dims": (7, 6),
    "value_hidden_dims": (9,),
    "num_qs": 3,
    "flow_steps": 4,
    "diffusion_steps": 4,
    "num_samples": 5,
    "discount": 0.9,
    "rho": 0.7,
    "inv_temp": 2.5,
    "alpha": 1.7,
    "fql_alpha": 3.1,
    "edit_scale": 0.4,
    "noise_scale": 0.8,
    "noisy_coef": 0.6,
    "guidance_coef": 0.3,
    "bc_alpha": 0.2,
    "alpha_actor": 0.35,
    "actor_noise": 0.45,
    "kappa": 0.85,
    "guidance_lambda": 1.9,
    "guidance_weight": 0.55,
    "guidance": 0.65,
    "kappa_d": 0.75,
    "kappa_b": 0.95,
}


@pytest.fixture(autouse=True)
def draws_by_shape(monkeypatch):
    monkeypatch.setattr(jax.random, "normal", lambda key, shape, *_: jnp.float32(plain.normal(*shape)))
    monkeypatch.setattr(jax.random, "uniform", lambda key, shape, *_: jnp.float32(plain.uniform(*shape)))
    monkeypatch.setattr(jax.random, "randint", lambda key, shape, low, high: jnp.int32(plain.integers(high, *shape)))


def build(name, **keys):
    file, rng = load_agent(name), np.random.default_rng(0)
    config = file.config_class(**{key: x for key, x in KEYS.items() if key in file.key_kinds} | keys)
    outline = jax.eval_shape(lambda: file.agent_class.create(np.zeros(2, np.uint32), SHAPES, config))
    params, targets, direction = jax.tree.map(
        lambda x: rng.normal(0, 0.5, x.shape).astype(np.float32), (outline.params, outline.targets, outline.params)
    )
    state = {name: np.float32(0.6) for name in outline.state}
    agent = outline.replace(
        params=params, targets=targets, state=state, opt_states={}, key=np.zeros(2, np.uint32), step=0
    )
    batch = Batch(
        rng.normal(size=(BATCH, 3)),
        rng.uniform(-0.95, 0.95, (BATCH, 4)),
        rng.normal(size=BATCH),
        rng.normal(size=(BATCH, 3)),
        np.arange(BATCH) % 3 > 0,
        np.arange(BATCH) % 4 > 0,
    )
    return agent, jax.tree.map(np.float32, batch._replace(window_actions=batch.actions)), direction


def plain_version(name, agent, batch, direction, distance=0.0):
    fixed, targets, state, batch = jax.tree.map(np.float64, (agent.params, agent.targets, agent.state, batch))
    live = jax.tree.map(lambda x, d: x + distance * np.float64(d), fixed, direction)
    return plain.Plain(name, agent.config, SHAPES.horizon, live, fixed, targets, state, batch)


def evaluate(agent, batch, direction):
    batch = batch._replace(actions=agent.shapes.own_part(batch.actions))

    def both(agent):
        loss, slopes = jax.jvp(lambda params: agent.loss(params, batch, agent.key), [agent.params], [direction])
        return loss, slopes.terms, agent.choose(agent.params, batch.observations, agent.key)

    return jax.device_get(jax.jit(both)(agent))


VARIANTS = [("qam", {"inv_temp": 0.0}), ("qam", {"best_of_n": 3, "actor_layer_norm": True}), ("qam", {"num_qs": 1})]
VARIANTS += [(name, {"sde": "exact"}) for name in ("qam", "qam_fql", "qam_edit", "trqam")]
VARIANTS += [("qflow", {"time_frequencies": 3}), ("qgf", {"best_of_n": 3}), ("dqc", {"policy_chunk": 2})]


@pytest.mark.parametrize(("name", "keys"), [(name, {}) for name in ALL_AGENTS] + VARIANTS, ids=str)
def test_agent_computes_its_equations(name, keys):
    agent, batch, direction = build(name, **keys)
    loss, slopes, actions = evaluate(agent, batch, direction)
    exact, ahead, behind = (plain_version(name, agent, batch, direction, x) for x in (0, 1e-6, -1e-6))
    assert loss.terms == pytest.approx(exact.terms(), rel=1e-3, abs=1e-5)
    rise, fall = ahead.terms(), behind.terms()
    assert slopes == pytest.approx({term: (rise[term] - fall[term]) / 2e-6 for term in rise}, rel=3e-3, abs=1e-4)
    np.testing.assert_allclose(actions, exact.act(exact.s, exact.fixed), atol=1e-3)
    if name in ("qam", "bam", "trqam") and "sde" not in keys:
        assert loss.notes["path_kl"] == pytest.approx(exact.path_kl(), rel=1e-3)


@pytest.mark.parametrize(
    ("name", "keys"),
    [("qam_fql", {"fql_alpha": np.inf}), ("qam_fql", {"fql_alpha": 0}), ("qam_edit", {"edit_scale": 0})],
)
def test_a_variant_switched_off_is_qam(name, keys, monkeypatch):
    monkeypatch.undo()  # with the real draws, so that the keys must agree too

    def program(agent, batch, _):
        def both(params):
            return agent.loss(params, batch, agent.key), agent.choose(params, batch.observations, agent.key)

        return str(jax.make_jaxpr(both)(agent.params))

    assert program(*build(name, **keys)) == program(*build("qam"))


@pytest.mark.parametrize("name", ["rql", "iql"])
def test_it_explores_with_another_sampler(name):
    agent, batch, direction = build(name)
    exact = plain_version(name, agent, batch, direction)
    policy = exact.fixed["policy"]
    expected = exact.ode(policy, exact.s) if name == "rql" else plain.clip(plain.mlp(policy, exact.s) + exact.z)
    found = agent.exploration_actions(agent.params, batch.observations, agent.key)
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(("kl", "multiplier"), [(0.3, 0.6), (50.0, 0.6), (0.0, 0.0101), (50.0, 100.0)])
def test_the_trust_regions_multiplier_follows_its_rule(kl, multiplier):
    agent = build("trqam", kl_budget=0.7)[0].replace(state={"multiplier": multiplier, "smoothed_kl": 0.65})
    smoothed = 0.9 * 0.65 + 0.1 * min(kl / SHAPES.horizon, 1.4)
    expected = {"smoothed_kl": smoothed, "multiplier": np.clip(multiplier + 0.01 * (smoothed - 0.7), 0.01, 100)}
    assert jax.device_get(agent.after_update({"path_kl": kl})) == pytest.approx(expected, rel=1e-6)
    assert jax.device_get(agent.initial_state()) == {"multiplier": 1, "smoothed_kl": 0}


@pytest.mark.parametrize("clip_grad", [False, True])
def test_an_update_is_one_adam_step_on_the_sum(clip_grad):
    agent, batch, _ = build("ifql", clip_grad=clip_grad, lr=0.01)
    agent = agent.replace(opt_states={name: agent.optimizer(name).init(x) for name, x in agent.params.items()})
    gradient = jax.jit(jax.grad(lambda params: sum(agent.loss(params, batch, agent.key).terms.values())))(agent.params)
    moved, metrics = jax.device_get(agent.update(batch))
    gradient = np.concatenate([np.ravel(x) for x in jax.tree.leaves(gradient)])
    norm = np.linalg.norm(gradient)
    assert metrics["grad_norm"] == pytest.approx(norm, rel=1e-5) and norm > 2
    gradient = gradient / norm if clip_grad else gradient
    moments = np.concatenate([x.ravel() for state in moved.opt_states.values() for x in jax.tree.leaves(state[0].mu)])
    np.testing.assert_allclose(moments, 0.1 * gradient, atol=1e-6)
    change = np.concatenate([x.ravel() for x in jax.tree.leaves(jax.tree.map(np.subtract, moved.params, agent.params))])
    np.testing.assert_allclose(change, -0.01 * gradient / (np.abs(gradient) + 1e-8), atol=1e-5)


def test_diagnostics_describe_the_critic():
    agent, batch, direction = build("fql")
    found, exact = (
        jax.jit(lambda agent: agent.diagnostics(batch, agent.key))(agent),
        plain_version("fql", agent, batch, direction),
    )
    at_data, at_policy = (
        exact.q(exact.fixed, exact.s, a)[:, exact.w > 0] for a in (exact.a, exact.act(exact.s, exact.fixed))
    )
    gaps = (at_policy - at_data).mean(0)
    expected = {
        "q/data": at_data.mean(),
        "q/spread": at_data.std(0).mean(),
        "q/policy_gap": gaps.mean(),
        "q/relative_gap": gaps.mean() / np.sqrt(np.square(gaps).mean()),
    }
    assert jax.device_get(found) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("size", [1e-3, 1e3])
@pytest.mark.parametrize("guidance", [0.0, 0.3])
def test_qpilots_follows_only_the_direction_of_the_gradient(size, guidance, monkeypatch):
    agent, c, g = build("qpilots", guidance=guidance)[0], np.array([0.1, -0.2, 0.0, 0.2]), np.array([3.0, 0, -4, 0])
    z = np.random.default_rng(0).uniform(-0.4, 0.4, (BATCH, 4))
    monkeypatch.setattr(type(agent), "noise", lambda *_: jnp.float32(z))
    monkeypatch.setattr(type(agent), "behaviour", lambda *_: lambda s, x, t: c + 0 * x)
    monkeypatch.setattr(type(agent), "critic", lambda *_: lambda s, a: (size * a @ g)[None])
    found = agent.act(agent.params, np.zeros((BATCH, 3)), agent.key)
    np.testing.assert_allclose(found, z + c + guidance * 0.3 * (3 / 4) * g / 5, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in ALL_AGENTS if name != "dqc"])  # which has policy_chunk instead
def test_single_actions_keep_the_h_step_return(name):
    """So it is the same agent as at H = 1 with the discount γ^H."""
    agent, batch, _ = build(name, action_chunking=False)
    one_step = agent.replace(shapes=Shapes(3, 2, 1), config=replace(agent.config, discount=0.81, action_chunking=True))
    first_actions = batch._replace(actions=batch.actions[:, :2])
    assert jax.eval_shape(agent.sample_actions, batch.observations, agent.key).shape == (BATCH, 2)

    def program(agent):
        return str(jax.make_jaxpr(lambda params: agent.loss(params, first_actions, agent.key))(agent.params))

    assert program(agent) == program(one_step)
    trainable = agent.replace(opt_states={name: agent.optimizer(name).init(x) for name, x in agent.params.items()})
    assert jax.eval_shape(trainable.update, batch)[1]["loss/critic"].shape == ()
