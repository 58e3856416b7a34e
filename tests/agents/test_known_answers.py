"""Training to answers that are known. QAM_TEST_DTYPE=bfloat16 runs the same under that option."""

import os
import sys

import jax
import numpy as np
import pytest

from envs.data.datasets import Dataset
from tests.agents.names import ALL_AGENTS, slow_except
from tests.helpers import run
from utils.checks.toy_problems import ToyTrainer, bandit, better_mode_share, two_mode_bandit
from utils.compute.learner import diagnose
from utils.compute.replay_buffer import empty_buffer, move_to_device
from utils.settings.agent_file import load_agent

GREEDY = {
    "qam": {"inv_temp": 3.0},
    "qam_fql": {"fql_alpha": 1.0},
    "qam_edit": {"edit_scale": 0.5},
    "bam": {"inv_temp": 30.0},
    "fbrac": {"alpha": 0.3},
    "fql": {"alpha": 0.3},
    "fawac": {"inv_temp": 3.2},
    "cgql": {"guidance_coef": 0.1},
    "cgql_mse": {"guidance_coef": 0.3, "noisy_coef": 0.1},
    "qsm": {"alpha": 1.0},
    "dac": {"alpha": 0.3},
    "fedit": {"edit_scale": 0.8},
    "dsrl": {"noise_scale": 1.0},
    "rql": {"alpha": 0.1},
    "qgf": {"guidance_weight": 1.0},
    "qpilots": {"guidance": 1.0},
}
TIGHT = {
    "qam": {"inv_temp": 0.01},
    "qam_fql": {"inv_temp": 0.01, "fql_alpha": 1000.0},
    "qam_edit": {"inv_temp": 0.01, "edit_scale": 0.01},
    "bam": {"inv_temp": 0.01},
    "fbrac": {"alpha": 100.0},
    "fql": {"alpha": 1000.0},
    "fawac": {"inv_temp": 0.01},
    **{name: {"guidance_coef": 0.001} for name in ("cgql", "cgql_mse", "cgql_linex")},
    "qsm": {"inv_temp": 0.01, "alpha": 100.0},
    "dac": {"alpha": 300.0},
    "fedit": {"edit_scale": 0.01},
    "ifql": {"num_samples": 1},
    "trqam": {"kl_budget": 0.001},
    "sqam": {"kl_budget": 0.001},
    "rql": {"alpha": 100.0},
    "qc": {"best_of_n": 1},
    "qflow": {"guidance_lambda": np.inf},
    "qgf": {"guidance_weight": 0.0},
    "qpilots": {"guidance": 0.0},
    "dqc": {"best_of_n": 1},
}
FAST = {"sde": "exact", "flow_steps": 5, "compute_dtype": "bfloat16"}


def learner(name, data, horizon=1, **keys):
    small = {"batch_size": 64, "lr": 3e-3, "actor_hidden_dims": (32, 32), "value_hidden_dims": (32,)}
    keys = small | {"compute_dtype": os.environ.get("QAM_TEST_DTYPE", "float32")} | keys
    keys |= {"policy_tau": 0.02} if name == "rql" else {}
    return ToyTrainer(load_agent(name), data, horizon, **keys)


def chain(length=7, episodes=500):
    """Any action moves one state on. Each step costs 1, until the last two states, where the task is solved."""
    position, rng = np.tile(np.arange(length), episodes), np.random.default_rng(0)
    solved = position >= length - 2
    return Dataset(
        observations=np.tile(np.eye(length + 1, dtype=np.float32), (episodes, 1)),
        rows=np.int32(np.arange(len(position)) + np.arange(len(position)) // length),
        actions=rng.uniform(-0.99, 0.99, (len(position), 1)).astype(np.float32),
        rewards=np.float32(solved) - 1,
        masks=1 - np.float32(solved),
        terminals=position == length - 1,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys"), [*((name, {}) for name in ALL_AGENTS), ("qam", FAST)], ids=[*ALL_AGENTS, "fast_recipe"]
)
def test_the_critic_finds_a_chains_values(name, keys):
    if name == "dqc":  # Its default expectile and quantile turn the noise of the fit into a bias of 0.1 to 0.4.
        keys = {"kappa_d": 0.5, "kappa_b": 0.5}
    trained = learner(name, chain(), horizon=2, discount=0.8, tau=0.05, **keys)
    trained.train(1000)
    actions = np.random.default_rng(1).uniform(-1, 1, (50, 6, 2)).astype(np.float32)
    found = trained.agent.predict_value(np.eye(8, dtype=np.float32)[:6], actions).mean(axis=0)
    np.testing.assert_allclose(found, -(1 - 0.8 ** np.arange(5, -1, -1)) / (1 - 0.8), atol=0.15)


@pytest.mark.parametrize("name", slow_except(("fql", "ifql", "rlpd"), ALL_AGENTS))
def test_it_moves_to_the_better_mode(name):
    scale = 10 if name in ("dsrl", "rlpd", "fedit") else 1  # so that the reward outweighs the entropy
    actions = learner(name, two_mode_bandit(scale), **GREEDY.get(name, {})).settled_actions(1500)
    assert (actions[:, 0] > 0).mean() > 0.65


@pytest.mark.slow
@pytest.mark.parametrize("name", TIGHT)
def test_held_tight_it_keeps_both_modes(name):
    wider = {"actor_hidden_dims": (64, 64, 64)} if name in ("fql", "qsm", "dac", "sqam") else {}  # or the gap blurs
    updates = 6000 if name in ("qsm", "dac") else 2000  # a denoiser must first learn to tell its steps apart
    first = learner(name, two_mode_bandit(), **TIGHT[name], **wider).settled_actions(updates)[:, 0]
    assert 0.35 < (first > 0).mean() < 0.65
    assert (np.abs(first) < 0.15).mean() < 0.12  # one Gaussian over both modes would put 0.23 here


def trained_share(inv_temp, **keys):
    sizes = {"batch_size": 128, "lr": 1e-3, "actor_hidden_dims": (64, 64, 64)}
    actions = learner("qam", two_mode_bandit(), inv_temp=inv_temp, **keys | sizes).settled_actions(4000)
    return (actions[:, 0] > 0).mean()


@pytest.mark.parametrize("inv_temp", slow_except([1.0], [0.0, 1.0]))
def test_qam_comes_near_the_exact_tilt(inv_temp, optimised_subprocesses):
    script = f"from tests.agents.test_known_answers import trained_share; print(trained_share({inv_temp}))"
    share = float(run(sys.executable, "-c", script).stdout)
    assert share == pytest.approx(better_mode_share(inv_temp), abs=0.05)


def exact_share(inv_temp, **keys):
    share = trained_share(inv_temp, **keys | {"sde": "exact"})
    print(f"τ = {inv_temp}: {share:.3f} for {better_mode_share(inv_temp):.3f}")
    return share


@pytest.mark.slow
@pytest.mark.parametrize("inv_temp", [1.0, 2.0, 4.0])
def test_exact_steps_reach_the_tilt_where_it_is_strong(inv_temp):
    assert exact_share(inv_temp) == pytest.approx(better_mode_share(inv_temp), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("inv_temp", [1.0, 2.0, 4.0])
def test_the_fast_recipe_keeps_the_tilt(inv_temp):
    assert exact_share(inv_temp, **FAST) == pytest.approx(better_mode_share(inv_temp), abs=0.06)


# For behaviour N(0, s²) and Q = a, from each method's recursion at T = 10, or from its closed form.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys", "mean"),
    [
        ("rql", {"alpha": 0.1}, 0.327 / (2 * 0.1 * 10)),
        ("qflow", {"guidance_lambda": 1.0}, 0.221),
        ("qgf", {"guidance_weight": 0.4}, 0.447 * 0.4),
        ("qc", {"best_of_n": 4}, 1.029 * 0.2),
        ("iql", {"inv_temp": 4.0}, 4 * 0.2**2),
    ],
)
def test_a_later_agent_moves_a_gaussians_mean_as_far_as_it_should(name, keys, mean):
    actions = np.random.default_rng(0).normal(0, 0.2, (20_000, 1))
    if name == "rql":  # its mean follows the critic's slope at every t, which one small layer gets 15% too low
        keys = keys | {"actor_hidden_dims": (64, 64, 64), "value_hidden_dims": (64, 64, 64), "num_qs": 2}
    found = learner(name, bandit(actions, actions[:, 0]), lr=1e-3, batch_size=256, **keys).settled_actions(5000).mean()
    print(f"{name}: {found:.3f} for {mean:.3f}")
    assert found == pytest.approx(mean, rel=0.2)


@pytest.mark.slow
def test_rqls_value_is_the_rewards_expectile():
    trained = learner("rql", bandit(np.zeros((2000, 1)), np.arange(2000) % 2), kappa=0.8, lr=3e-4, alpha=100.0)
    trained.train(3000)
    assert trained.agent.predict_value(np.zeros((1, 1)), np.zeros((1, 1))).item() == pytest.approx(0.8, abs=0.05)


# Where the observation is 0, LayerNorm hides the size of an action from a new critic, which then learns it slowly.
PLAIN_CRITIC = {"lr": 1e-3, "batch_size": 256, "value_layer_norm": False}


def two_step_bandit():
    """Each episode is two actions from one state. It earns 1 if the second is positive, as half are."""
    actions = np.random.default_rng(0).uniform(-0.9, 0.9, (2000, 2))
    actions[:, 1] = np.tile([-0.9, 0.9], 1000)
    is_second = np.tile([False, True], 2000)
    data = bandit(actions.reshape(-1, 1), is_second & (actions.ravel() > 0))
    data.masks, data.terminals = np.float32(~is_second), is_second
    return data


@pytest.mark.parametrize(
    ("keys", "actions", "expected"),
    [
        ({"policy_chunk": 1}, [[-0.5], [0.5]], [0.8, 0.8]),  # the expectile of L over the second action
        pytest.param({"policy_chunk": 2, "kappa_d": 0.5}, [[0, -0.9], [0, 0.9]], [0, 1], marks=pytest.mark.ci),  # L
    ],
)
def test_dqcs_short_critic_is_an_expectile_of_the_long_one(keys, actions, expected):
    trained = learner("dqc", two_step_bandit(), horizon=2, discount=1.0, **PLAIN_CRITIC, **keys)
    trained.train(1000)
    np.testing.assert_allclose(trained.agent.predict_value(np.zeros((2, 1)), np.float32(actions)), expected, atol=0.05)


@pytest.mark.ci
def test_dqc_clones_the_actions_at_an_episodes_end():
    data = chain()
    data.actions = np.where(np.arange(len(data)) % 7 < 4, 0.6, -0.6).astype(np.float32)[:, None]
    trained = learner("dqc", data, horizon=4, policy_chunk=1, best_of_n=1)
    trained.train(1000)
    states = np.broadcast_to(np.eye(8, dtype=np.float32)[:7], (100, 7, 8))
    actions = trained.agent.sample_actions(states, jax.random.PRNGKey(0)).mean(axis=0)
    np.testing.assert_allclose(actions, data.actions[:7], atol=0.1)


@pytest.mark.ci
def test_dqcs_value_is_a_quantile_of_q():
    actions = np.random.default_rng(0).uniform(-1, 1, (5000, 1))
    trained = learner("dqc", bandit(actions, (actions[:, 0] + 1) / 2), kappa_d=0.5, **PLAIN_CRITIC)
    trained.train(1500)
    # The expectile at 0.93 would be 0.78.
    assert trained.agent.value(trained.agent.params)(np.zeros(1)).item() == pytest.approx(0.93, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [0.1, 0.3, 0.5])
def test_trqam_holds_its_kl_at_the_budget(budget):
    trained, data, kls = learner("trqam", two_mode_bandit(), kl_budget=budget), move_to_device(two_mode_bandit()), []
    trained.train(3000)
    for _ in range(200):
        trained.train(10)
        kls.append(diagnose(trained.agent, data, empty_buffer(trained.agent.shapes))["path_kl"])
    print(f"budget {budget}: KL {np.mean(kls):.3f}")
    assert np.mean(kls) == pytest.approx(budget, rel=0.1)


@pytest.mark.slow
def test_trqam_barely_notices_the_rewards_scale_where_qam_does():
    def means(name, **keys):
        return [learner(name, two_mode_bandit(scale), **keys).settled_actions(6000)[:, 0].mean() for scale in (1, 10)]

    trust_region, plain = means("trqam", kl_budget=0.3), means("qam", inv_temp=1.0)
    print(f"mean action at 1 and 10 times the reward: TRQAM {trust_region}, QAM {plain}")
    assert np.ptp(trust_region) < 0.07 and np.ptp(plain) > 0.2
