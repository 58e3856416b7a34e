"""Compares two trees of arrays, such as two agents or two gradients."""

from typing import Any

import jax
import numpy as np


def largest_differences(left: Any, right: Any, tolerance: float) -> dict[str, float]:
    """Return the largest difference in each array that differs by more than the tolerance, by the array's path."""
    differences = {}
    for (path, left_array), right_array in zip(jax.tree.leaves_with_path(left), jax.tree.leaves(right), strict=True):
        if not np.allclose(left_array, right_array, rtol=tolerance, atol=tolerance):
            name = jax.tree_util.keystr(path, simple=True, separator="/")
            differences[name] = np.abs(np.subtract(left_array, right_array, dtype=float)).max()
    return differences


def trees_equal(left: Any, right: Any, tolerance: float = 0.0) -> bool:
    return not largest_differences(left, right, tolerance)
