import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from agents import dac, qsm
from agents.cgql_linex import linex
from agents.parts import layers
from agents.parts.critics import expectile_loss
from agents.parts.diffusion import Level, schedule
from agents.parts.flows import euler
from agents.parts.gaussian import SquashedGaussian
from agents.parts.memoryless import Path, sample_exact_path
from agents.parts.types import Shapes
from agents.qam import adjoint_matching_loss, exact_adjoint, lean_adjoint
from agents.qflow import finish
from agents.qgf import QGF
from agents.rql import reverse
from tests.agents import plain
from utils.settings.agent_file import load_agent

# The ODE's mean as a multiple of the exact tilt's τ·s², for 10, 30 and 100 steps.
TILTS = {1: (0.879, 0.933, 0.968), 0.5: (1.047, 1.002, 0.995), 0.2: (1.324, 1.101, 1.028), 0.05: (6.939, 1.506, 1.136)}


# The same for 5 and 10 exact steps.
EXACT_TILTS = {1: (1.009, 1.004), 0.5: (1.009, 1.002), 0.2: (1.003, 1.001), 0.05: (1.000, 1.000)}


def gaussian_flow(std):
    return lambda _, x, t: x * (t * std**2 - (1 - t)) / ((1 - t) ** 2 + t**2 * std**2)


@pytest.mark.parametrize("std", TILTS)
@pytest.mark.parametrize(
    ("adjoint", "counts", "tilts"), [(lean_adjoint, (10, 30, 100), TILTS), (exact_adjoint, (5, 10), EXACT_TILTS)]
)
def test_the_loss_at_its_minimum_tilts_a_gaussian(std, adjoint, counts, tilts):
    behaviour = gaussian_flow(std)

    def tilted_mean(steps):
        zeros = jnp.zeros((steps, 1, 1))
        path = Path(zeros, jnp.arange(steps).reshape(-1, 1, 1) / steps, zeros, zeros[0])
        adjoints = adjoint(behaviour, None, path, -jnp.ones((1, 1)))  # Q(a) = a and τ = 1
        slope = jax.grad(
            lambda gaps: adjoint_matching_loss(path._replace(gaps=gaps), adjoints, path.sigmas).terms["policy"]
        )
        best = slope(zeros) / (slope(zeros) - slope(zeros + 1))  # the loss is quadratic in each gap
        return euler(lambda s, x, t: behaviour(s, x, t) + best[jnp.round(t * steps).astype(int)], None, zeros[0], steps)

    found = [jax.jit(tilted_mean, static_argnums=0)(steps).item() / std**2 for steps in counts]
    assert found == pytest.approx(tilts[std], abs=6e-4)


def test_exact_steps_toward_a_known_action_keep_to_the_line_from_noise():
    noise = np.random.default_rng(0).normal(size=(5, 100_000, 1)).astype(np.float32)
    noise[0] = 0.1 * 0.7 + 0.9 * noise[0]  # the first step is from t = h/2
    path = sample_exact_path(*[lambda _, x, t: (0.7 - x) / (1 - t)] * 2, None, noise)
    points, times = np.r_[path.points[1:], path.end[None]][..., 0], np.arange(1, 6) / 5
    np.testing.assert_allclose([points.mean(1), points.std(1)], [0.7 * times, 1 - times], atol=0.01)


def test_reversal_and_finishing_have_their_closed_forms():
    x, depths = np.float32([[0.3], [-0.8], [0.5]]), np.float32([[0], [0.37], [1]])
    np.testing.assert_allclose(reverse(lambda s, x, t: 2 * x, None, x, depths, 10), x * (1 - depths / 5) ** 10, 1e-5)
    np.testing.assert_allclose(
        finish(lambda s, x, t: 0.9, None, x, depths, 10), np.minimum(x + 0.9 * (1 - depths), 1), 1e-5
    )


@pytest.mark.parametrize(("std", "mean"), [(1, 1.174), (0.5, 0.811), (0.2, 0.447)])
def test_qgf_moves_a_gaussians_mean_as_its_recursion_says(std, mean):
    class Known(QGF):
        behaviour = staticmethod(lambda params: gaussian_flow(std))
        ranking = staticmethod(lambda params, observations, actions: actions.sum(-1))
        noise = staticmethod(lambda observations, key: jnp.zeros((1, 1)))

    agent = Known(*[{}] * 7, Shapes(1, 1), load_agent("qgf").config_class(guidance_weight=0.1))
    assert agent.act({}, None, None).item() / 0.1 == pytest.approx(mean, abs=6e-4)


@pytest.mark.parametrize("name", ["gelu", "mish"])
def test_activations_and_their_slopes(name):
    x, exact = np.linspace(-30, 30, 241), getattr(plain, name)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(getattr(layers, name))))(x)
    np.testing.assert_allclose(values, exact(x), atol=1e-5)
    np.testing.assert_allclose(slopes, (exact(x + 1e-6) - exact(x - 1e-6)) / 2e-6, atol=2e-5)


@pytest.mark.parametrize("steps", [1, 5, 10])
def test_the_schedule_integrates_the_variance_preserving_rate(steps):
    t = np.arange(1, steps + 1) / steps
    np.testing.assert_allclose(schedule(steps).alpha_bar, np.exp(-0.1 * t - 9.9 * t**2 / 2), rtol=1e-6)


@pytest.mark.parametrize("agent", [qsm, dac])
def test_a_reverse_step_with_the_true_noise_is_the_posterior_mean(agent):
    beta, bar, previous = level = Level(*(float(x[3]) for x in schedule(10)))
    action, noise = 0.3, -0.4
    x = np.sqrt(bar) * action + np.sqrt(1 - bar) * noise
    precisions = np.array([1 / (1 - previous), (1 - beta) / beta])  # of the two Gaussians whose product it is
    mean = precisions @ [np.sqrt(previous) * action, x / np.sqrt(1 - beta)] / precisions.sum()
    assert agent.reverse_step(x, noise, 0.0, level) == pytest.approx(mean, abs=1e-5)


def test_the_squashed_density_is_the_slope_of_its_distribution_function():
    policy, actions = SquashedGaussian(jnp.array([0.4]), jnp.log(jnp.array([0.7]))), np.linspace(-0.99, 0.99, 21)
    ahead, behind = (stats.norm(0.4, 0.7).cdf(np.arctanh(actions + x)) for x in (1e-6, -1e-6))
    np.testing.assert_allclose(np.exp(policy.log_prob(actions[:, None])), (ahead - behind) / 2e-6, rtol=1e-3)
    assert np.isfinite(policy.log_prob(jnp.array([[1.0], [-1.0]]))).all()


def test_the_expectile_and_linex_losses_have_their_known_minima():
    y = np.random.default_rng(0).normal(size=200)

    def minimum(loss):
        return optimize.brentq(jax.jit(jax.grad(lambda q: loss(q).mean())), -3.0, 3.0, xtol=1e-6)

    assert minimum(lambda q: expectile_loss(y - q, 0.9)) == pytest.approx(stats.expectile(y, 0.9), abs=1e-4)
    assert minimum(lambda q: linex(q, y, 1.5)) == pytest.approx(
        (special.logsumexp(1.5 * y) - np.log(200)) / 1.5, abs=1e-4
    )
    assert jax.grad(linex)(0.0, 1000.0, 10.0) == -10


def test_networks_start_glorot_uniform_with_targets_as_copies():
    file = load_agent("rebrac")
    config = file.config_class(actor_hidden_dims=(200,), value_hidden_dims=(200,), num_qs=2)
    agent = jax.device_get(file.agent_class.create(jax.random.PRNGKey(0), Shapes(60, 40), config))
    critic, policy = agent.params["critic"]["MLP_0"], agent.params["policy"]
    assert critic["kernel_0"].max() == pytest.approx(np.sqrt(6 / 300), rel=0.01)
    assert policy["kernel_out"].var() == pytest.approx(0.01 * 2 / 240, rel=0.05)
    assert not critic["bias_0"].any() and not np.array_equal(*critic["kernel_0"])
    assert jax.tree.all(jax.tree.map(np.array_equal, agent.params, agent.targets))


def test_bfloat16_changes_only_the_products():
    x = np.random.default_rng(0).normal(size=(8, 5)).astype(np.float32)
    full, half = (layers.MLP((16,), 2, True, members=2, compute_dtype=dtype) for dtype in ("float32", "bfloat16"))
    params = jax.jit(half.init)(jax.random.PRNGKey(0), x)
    assert {leaf.dtype for leaf in jax.tree.leaves((params, half.apply(params, x)))} == {np.dtype("float32")}
    assert 0 < np.abs(half.apply(params, x) - full.apply(params, x)).max() < 0.05
