"""A sum tree, which draws an index in proportion to its weight, and changes weights, in logarithmic time.

A tree is a tuple of levels, from the leaves up. Each level is a matrix with `BRANCHES` columns, and holds the sum of
each row of the level below it. The top level has one row. The leaves with a weight above 0 must come first.
"""

import jax
import jax.numpy as jnp

from agents.parts.types import Array, Key

SumTree = tuple[Array, ...]

BRANCHES = 32  # A wide tree has few levels, and each level costs a GPU a few kernels.


@jax.jit
def build_tree(weights: Array) -> SumTree:
    """Return the tree whose leaves have these weights."""
    levels: list[Array] = []
    while not levels or len(levels[-1]) > 1:
        levels.append(jnp.pad(weights, (0, -len(weights) % BRANCHES)).reshape(-1, BRANCHES))
        weights = levels[-1].sum(axis=1)
    return tuple(levels)


def total_weight(tree: SumTree) -> Array:
    return tree[-1].sum()


def draw_leaves(tree: SumTree, key: Key, count: int) -> tuple[Array, Array]:
    """Draw `count` leaves in proportion to their weights, and return their indices and their weights."""
    index = jnp.zeros(count, jnp.int32)
    # Each level takes a random number of its own. A single float32 could not tell ten million leaves apart.
    for level, uniform in zip(reversed(tree), jax.random.uniform(key, (len(tree), count, 1)), strict=True):
        children = level[index]
        sums = jnp.cumsum(children, axis=1)
        index = index * BRANCHES + jnp.argmax((sums > uniform * sums[:, -1:]) & (children > 0), axis=1)
    return index, tree[0][index // BRANCHES, index % BRANCHES]


def set_leaves(tree: SumTree, index: Array, weights: Array, applies: Array) -> SumTree:
    """Return the tree with new weights at `index`, where `applies` is true. A repeated index gets its largest one."""
    row, column = jnp.divmod(jnp.where(applies, index, 0), BRANCHES)
    at = jnp.where(applies, row, len(tree[0])), column  # A write to a row beyond the last is dropped.
    # Setting a repeated index would keep whichever write a GPU made last, so runs would not repeat.
    levels = [tree[0].at[at].set(0, mode="drop").at[at].max(weights, mode="drop")]
    for level in tree[1:]:
        sums = levels[-1][row].sum(axis=1)  # Summing again, and not adding the change, keeps rounding from piling up.
        row, column = jnp.divmod(row, BRANCHES)
        levels.append(level.at[row, column].set(sums))
    return tuple(levels)
