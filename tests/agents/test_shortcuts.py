"""Each trick for speed gives the values and derivatives of the plain computation, and does save the work."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from agents.parts import layers
from agents.parts.memoryless import sample_path
from agents.parts.networks import Bound
from agents.parts.reuse import recall, remember, transposed_jacobians
from utils.bench.counting import product_flops

STEPS, ROWS, STATE, ACTION, WIDTH = 3, 4, 5, 2, 16
PASS = 2 * ROWS * ((STATE + ACTION + 1) * WIDTH + WIDTH * WIDTH + WIDTH * ACTION)  # FLOPs


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def assert_close(ours, plain):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5), ours, plain)


OBSERVATIONS, POINTS, TIMES = normal(ROWS, STATE), normal(STEPS, ROWS, ACTION), normal(STEPS, 1, 1)
FLOW = layers.MLP((WIDTH, WIDTH), ACTION, layer_norm=True)


class UsersFlow(nn.Module):
    """One MLP is called twice, one reads the time alone, and one layer is not ours."""

    @nn.compact
    def __call__(self, observations, x, t):
        block, time = layers.MLP((WIDTH,), ACTION), layers.MLP((WIDTH,), 3)(t)
        return nn.Dense(ACTION)(block(observations, block(observations, x, time), time))


def variables(module):
    return jax.jit(module.init)(jax.random.PRNGKey(0), OBSERVATIONS, POINTS[0], TIMES[0])


def test_layer_norm_has_the_derivatives_of_flaxs():
    inputs = 2 + normal(ROWS, WIDTH), normal(WIDTH), normal(WIDTH)[::-1]

    def flaxs(x, scale, shift):
        return nn.LayerNorm().apply({"params": {"scale": scale, "bias": shift}}, x)

    def derivatives(norm):
        score = lambda *inputs: jnp.sin(norm(*inputs)).sum()  # noqa: E731
        return jax.jit(lambda: (jax.value_and_grad(score, (0, 1, 2))(*inputs), jax.hessian(score)(*inputs)))()

    assert_close(derivatives(layers.layer_norm), derivatives(flaxs))


@pytest.mark.parametrize("members", [None, 3])
def test_an_input_that_all_rows_share_is_multiplied_once(members):
    mlp, shared = layers.MLP((WIDTH,), ACTION, members=members), normal(7)
    params = jax.jit(mlp.init)(jax.random.PRNGKey(0), OBSERVATIONS, shared)
    once = jax.jit(lambda params, shared: mlp.apply(params, OBSERVATIONS, shared).sum())
    each = jax.jit(lambda params, shared: mlp.apply(params, OBSERVATIONS, jnp.tile(shared, (ROWS, 1))).sum())
    assert_close(*(jax.value_and_grad(f, (0, 1))(params, shared) for f in (once, each)))
    saved = product_flops(each.trace(params, shared)) - product_flops(once.trace(params, shared))
    assert saved == (members or 1) * 2 * (ROWS - 1) * 7 * WIDTH


@pytest.mark.parametrize("module", [FLOW, UsersFlow()], ids=["ours", "a user's"])
def test_a_recalled_pass_has_the_first_and_second_derivatives_of_a_new_one(module):
    def recalled(params, x):
        network = Bound(module.apply, params)
        return recall(network, remember(network, OBSERVATIONS, x, TIMES[0])[1], OBSERVATIONS, x, TIMES[0])

    def derivatives(velocity):
        score = lambda params, x: jnp.sin(velocity(params, x)).sum()  # noqa: E731
        return jax.jit(lambda *at: (jax.value_and_grad(score, (0, 1))(*at), jax.hessian(score, 1)(*at)))

    at = variables(module), POINTS[0]
    plain = derivatives(lambda params, x: module.apply(params, OBSERVATIONS, x, TIMES[0]))
    assert_close(derivatives(recalled)(*at), plain(*at))


@pytest.mark.parametrize("module", [FLOW, UsersFlow()], ids=["ours", "a user's"])
def test_transposed_jacobians_are_those_of_forward_differentiation(module):
    network, g = Bound(module.apply, variables(module)), normal(ROWS, ACTION)
    ours = jax.jit(lambda: jax.lax.map(lambda f: f(g), transposed_jacobians(network, OBSERVATIONS, POINTS, TIMES)))()
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda x, t: network(OBSERVATIONS, x, t))))(POINTS, TIMES)
    assert_close(ours, np.einsum("ba,tbacd->tcd", g, jacobians))


def test_a_paths_gradient_takes_each_forward_product_once():
    def gradient(wrap):
        def loss(params):
            return jnp.square(
                sample_path(wrap(Bound(FLOW.apply, params)), lambda s, x, t: x, OBSERVATIONS, POINTS).gaps
            )

        return jax.jit(jax.grad(lambda params: loss(params).sum()))

    reusing, plain, params = gradient(lambda f: f), gradient(lambda f: lambda *inputs: f(*inputs)), variables(FLOW)
    assert_close(reusing(params), plain(params))
    to_the_inputs = 2 * ROWS * (STATE + ACTION + 1) * WIDTH
    assert product_flops(reusing.trace(params)) == STEPS * (3 * PASS - to_the_inputs)
    assert product_flops(plain.trace(params)) == STEPS * (4 * PASS - to_the_inputs)
