"""Weighted draws, against counts and plain NumPy sums."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from agents.parts.types import Shapes
from utils.checks.toy_problems import random_dataset
from utils.compute import weighted_draws
from utils.compute.replay_buffer import empty_buffer, move_to_device
from utils.compute.sum_tree import build_tree, draw_leaves, set_leaves

KEY, SHAPES = np.zeros(2, np.uint32), Shapes(1, 1, 3)
draw = jax.jit(weighted_draws.draw_weighted_starts, static_argnums=(4, 5, 6))


def test_a_tree_draws_in_proportion_to_its_latest_weights():
    rng, change = np.random.default_rng(0), jax.jit(set_leaves)
    weights = np.float32(np.arange(3000) < 2500)
    tree = build_tree(weights)
    for _ in range(20):
        index, new, applies = rng.integers(0, 2500, 300), np.float32(rng.uniform(0.5, 9, 300)), rng.random(300) < 0.7
        tree = change(tree, index, new, applies)
        weights[index[applies]] = 0
        np.maximum.at(weights, index[applies], new[applies])
    np.testing.assert_array_equal(np.ravel(tree[0])[:3000], weights)
    for ours, rebuilt in zip(tree, build_tree(weights), strict=True):
        np.testing.assert_allclose(ours, rebuilt, rtol=1e-6)
    index, drawn_weights = jax.jit(draw_leaves, static_argnums=2)(tree, KEY, 100_000)
    np.testing.assert_array_equal(drawn_weights, weights[index])
    expected = np.float64(weights[:2500])
    assert stats.chisquare(np.bincount(index, minlength=2500), 1e5 * expected / expected.sum()).pvalue > 0.01


def test_a_tree_has_logarithmic_depth():
    levels = [len(jax.eval_shape(build_tree, jax.ShapeDtypeStruct((32**n,), np.float32))) for n in (1, 3, 5)]
    assert levels == [1, 3, 5]


def mixture(shares, online_size):
    """Two datasets of 12 and 32 transitions, which have 10 and 30 windows."""
    offline = move_to_device(random_dataset(SHAPES, 44, episode=4))
    offline = offline._replace(ends=jnp.array([12, 44]), shares=shares and jnp.array(shares))
    return offline, move_to_device(random_dataset(SHAPES, 64, episode=4))._replace(size=jnp.int32(online_size))


@pytest.mark.parametrize(
    ("shares", "offline_share", "online_size", "expected"),
    [
        (None, None, 0, [100, 300, 0]),
        (None, None, 42, [50, 150, 200]),
        ([0.75, 0.25], None, 12, [240, 80, 80]),
        ([0.75, 0.25], 0.5, 12, [150, 50, 200]),
        ([0.75, 0.25], 0.5, 2, [300, 100, 0]),  # No online window is complete yet.
    ],
)
def test_each_dataset_gets_its_share_of_every_batch(shares, offline_share, online_size, expected):
    offline, online = mixture(shares, online_size)
    seen = set()
    for seed in range(5):
        starts, ratios = draw(offline, online, None, jax.random.PRNGKey(seed), 400, 3, offline_share)
        assert np.histogram(starts, [0, 12, 44, 200])[0].tolist() == expected and (ratios == 1).all()
        assert (starts[:200] < 12).any() and (starts[200:] < 12).any()  # A loss may treat a batch's halves apart.
        seen |= set(starts.tolist())
    assert seen == {*range(10), *range(12, 42), *range(44, 44 + online_size - 2)}


@pytest.mark.parametrize(("shares", "offline_share"), [(None, None), ([0.75, 0.25], 0.5)])
def test_draw_ratios_are_the_chances_with_weights_over_those_without(shares, offline_share):
    offline, online = mixture(shares, 22)
    starts = np.r_[0:10, 12:42, 44:64]
    new = np.float32(np.random.default_rng(0).uniform(0.2, 5, 60))
    weights = weighted_draws.reweigh(weighted_draws.equal_weights(offline, online, 3), offline, online, starts, new, 3)

    def chances(weights):
        if not shares:
            return weights / weights.sum()
        parts = zip(np.split(weights, [10, 40]), [0.375, 0.125, 0.5], strict=True)
        return np.concatenate([share * part / part.sum() for part, share in parts])

    drawn, ratios = draw(offline, online, weights, KEY, 50_000, 3, offline_share)
    counts = np.bincount(drawn, minlength=64)[starts]
    assert stats.chisquare(counts, 50_000 * chances(np.float64(new))).pvalue > 0.01
    expected = chances(new) / chances(np.ones(60))
    np.testing.assert_allclose(ratios, expected[np.searchsorted(starts, drawn)], rtol=1e-4)


def test_a_new_online_window_gets_the_largest_weight_and_survives_the_buffers_growth():
    offline, online = move_to_device(random_dataset(SHAPES, 44, episode=4)), empty_buffer(SHAPES)
    weights = weighted_draws.equal_weights(offline, online, 3)
    weights = weighted_draws.reweigh(weights, offline, online, np.array([5, 6]), np.float32([7, 0]), 3)
    for size in range(1, 41):
        if size == 30:
            weights = weighted_draws.with_room_for(weights, move_to_device(random_dataset(SHAPES, 100, episode=4)))
        weights = weighted_draws.admit_window(weights, np.int32(size), 3)
        assert weights.trees[-1][-1].sum() == 7 * max(size - 2, 0)
    assert np.ravel(weights.trees[-1][0]).tolist() == [7] * 38 + [0] * 90
