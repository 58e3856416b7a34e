"""Draws a batch's windows by weight: by their dataset's share of a mixture, or by weights that the agent gives them.

A source is one of the offline datasets, or the online data, which comes last. Each row of a batch first gets a source,
and then a window of that source. A run with one dataset and no such weights uses `draw_starts` instead.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.config import AgentConfig
from agents.parts.types import Array, Key, key_for
from utils.compute.replay_buffer import ReplayBuffer, draw_starts
from utils.compute.sum_tree import SumTree, build_tree, draw_leaves, set_leaves, total_weight

SMALLEST_WEIGHT = 1e-20  # A weight of 0 is stored as this, so that a source always has a window to draw.


class WindowWeights(NamedTuple):
    """The weight of every window, for an agent that defines `window_weights`."""

    trees: tuple[SumTree, ...]  # There is one for each source. Leaf i is the window that starts at its transition i.
    largest: Array  # The largest weight so far. A new online window gets it, so that it is soon drawn.


def _sources(offline: ReplayBuffer, online: ReplayBuffer, horizon: int) -> tuple[Array, Array]:
    """Return the index of each source's first transition, and its number of windows."""
    offline_ends = jnp.atleast_1d(offline.size) if offline.ends is None else offline.ends
    firsts = jnp.append(0, offline_ends)
    sizes = jnp.append(jnp.diff(firsts), online.size)
    return firsts, jnp.maximum(sizes - horizon + 1, 0)


def _source_chances(totals: Array, shares: Array | None, offline_share: float | None) -> Array:
    """Return the chance of each source, given the total weight of each source's windows."""
    if shares is None:
        shares = totals[:-1] / totals[:-1].sum()
    if offline_share is None:
        online_chance = totals[-1] / totals.sum()
    else:
        online_chance = jnp.where(totals[-1] > 0, 1 - offline_share, 0)
    return jnp.append(shares * (1 - online_chance), online_chance)


def _draw_sources(chances: Array, key: Key, count: int) -> Array:
    """Return a source for each row, in random order. Each source gets its expected number of rows, to within one."""
    order_key, offset_key = jax.random.split(key)
    points = (jax.random.permutation(order_key, count) + jax.random.uniform(offset_key)) / count
    sources = (points[:, None] >= jnp.cumsum(chances)[:-1]).sum(axis=1)
    return jnp.where(chances[sources] > 0, sources, chances.argmax())  # Rounding must not pick an empty source.


def draw_weighted_starts(
    offline: ReplayBuffer,
    online: ReplayBuffer,
    weights: WindowWeights | None,
    key: Key,
    count: int,
    horizon: int,
    offline_share: float | None,
) -> tuple[Array, Array]:
    """Return the indices at which a batch's windows start, and the batch's `draw_ratios`."""
    source_key, window_key = jax.random.split(key)
    firsts, windows = _sources(offline, online, horizon)
    plain_chances = _source_chances(windows.astype(jnp.float32), offline.shares, offline_share)
    if weights is None:
        sources = _draw_sources(plain_chances, source_key, count)
        return firsts[sources] + jax.random.randint(window_key, (count,), 0, windows[sources]), jnp.ones(count)

    totals = jnp.stack([total_weight(tree) for tree in weights.trees])
    chances = _source_chances(totals, offline.shares, offline_share)
    sources = _draw_sources(chances, source_key, count)
    # Each row draws from every tree, and keeps the draw of its own source.
    draws = [draw_leaves(tree, window_key, count) for tree in weights.trees]
    index, weight = (jnp.stack(by_source)[sources, jnp.arange(count)] for by_source in zip(*draws, strict=True))
    chance = chances[sources] * (weight / totals[sources])
    plain_chance = plain_chances[sources] / windows[sources]
    return firsts[sources] + index, chance / plain_chance


@partial(jax.jit, static_argnames=("purpose", "config", "horizon"), inline=True)
def choose_windows(
    key: Array,
    step: Array,
    offline: ReplayBuffer,
    online: ReplayBuffer,
    weights: WindowWeights | None,
    purpose: str,
    config: AgentConfig,
    horizon: int,
) -> tuple[Array, Array]:
    """Return the index at which each window of this step's batch starts, and the batch's `draw_ratios`."""
    draw = key_for(key, purpose, step), config.batch_size, horizon, config.offline_share
    if offline.ends is None and weights is None:
        return draw_starts(offline, online, *draw), jnp.ones(config.batch_size)
    return draw_weighted_starts(offline, online, weights, *draw)


def reweigh(
    weights: WindowWeights, offline: ReplayBuffer, online: ReplayBuffer, starts: Array, new: Array, horizon: int
) -> WindowWeights:
    """Return the weights after the windows that begin at `starts` have been given the `new` ones."""
    firsts, _ = _sources(offline, online, horizon)
    sources = (starts[:, None] >= firsts[1:]).sum(axis=1)
    new = jnp.maximum(new.astype(jnp.float32), SMALLEST_WEIGHT)
    trees = [set_leaves(tree, starts - firsts[i], new, sources == i) for i, tree in enumerate(weights.trees)]
    return WindowWeights(tuple(trees), jnp.maximum(weights.largest, new.max()))


@partial(jax.jit, static_argnames="horizon", donate_argnames="weights")
def admit_window(weights: WindowWeights, online_size: Array, horizon: int) -> WindowWeights:
    """Give a weight to the online window that the latest transition has completed."""
    start = jnp.atleast_1d(online_size - horizon)
    tree = set_leaves(weights.trees[-1], start, weights.largest[None], start >= 0)
    return weights._replace(trees=(*weights.trees[:-1], tree))


def equal_weights(offline: ReplayBuffer, online: ReplayBuffer, horizon: int) -> WindowWeights:
    """Return a weight of 1 for every window that the buffers hold."""
    windows = np.asarray(_sources(offline, online, horizon)[1]).tolist()
    # Sizes are rounded up to a power of two, so that shards of nearly equal lengths share one compiled step.
    sizes = [2 ** count.bit_length() for count in windows[:-1]] + [len(online.rows)]
    leaves = [(np.arange(size) < count).astype(np.float32) for size, count in zip(sizes, windows, strict=True)]
    return WindowWeights(tuple(build_tree(weights) for weights in leaves), jnp.ones((), jnp.float32))


def with_room_for(weights: WindowWeights, online: ReplayBuffer) -> WindowWeights:
    """Return the weights with a leaf for every transition that a grown online buffer can hold."""
    leaves = weights.trees[-1][0].ravel()
    if len(leaves) >= len(online.rows):
        return weights
    tree = build_tree(jnp.pad(leaves, (0, len(online.rows) - len(leaves))))
    return weights._replace(trees=(*weights.trees[:-1], tree))
