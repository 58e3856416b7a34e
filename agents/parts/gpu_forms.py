"""Functions with two equivalent forms: one that a GPU runs in fewer kernels, and one that a CPU compiles sooner."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax

from agents.parts.types import Array, Scalar

Tree = TypeVar("Tree")
UNROLLED_STEPS = 10

# Code that is traced inside `with for_gpu(True):` takes the GPU's forms. jit compiles the two forms separately.
for_gpu = jax.make_user_context(default_value=False)


def scan(step: Any, first: Any, inputs: Any = None, *, unroll: bool = False, **options: Any) -> tuple[Any, Any]:
    """Call `jax.lax.scan`. On a GPU it is unrolled, which saves the loop's own kernels and keeps one CUDA graph."""
    return jax.lax.scan(step, first, inputs, unroll=UNROLLED_STEPS if unroll or for_gpu.value else 1, **options)


def only_if(condition: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """Return `change(tree)` if the traced condition is true, and otherwise `tree`.

    A GPU would wait for the host at a branch, so it computes both and selects. A CPU skips the unused work.
    """
    if for_gpu.value:
        return jax.tree.map(partial(jnp.where, condition), change(tree), tree)
    return jax.lax.cond(condition, change, lambda unchanged: unchanged, tree)


def global_norm(tree: Any) -> Scalar:
    """Return the Euclidean norm of all the arrays in a tree."""
    if for_gpu.value:  # One long sum takes fewer kernels than a sum for each array.
        tree = jnp.concatenate([x.ravel() for x in jax.tree.leaves(tree)])
    return optax.tree.norm(tree)
