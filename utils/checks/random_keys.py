"""Finds a random key that is used twice. Two draws from one key are the same numbers, which silently biases a loss."""

import inspect
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from agents.parts.gpu_forms import for_gpu

# These functions take a key without using it up.
_HARMLESS = ("clone", "fold_in", "key_data", "key_dtype", "key_impl")
# Every other function of jax.random whose first parameter is a key uses that key up.
_DRAWS = {
    name: function
    for name, function in inspect.getmembers(jax.random, inspect.isfunction)
    if name not in _HARMLESS and list(inspect.signature(function).parameters)[:1] == ["key"]
}

_uses: list[tuple[bytes, str]] = []  # each key that was used, and the line that used it


def find_reused_key(function: Callable[..., Any], *arguments: Any) -> tuple[str, str] | None:
    """Run the function, and return the first two places that draw from, or split, the same key.

    Keys are compared by their values as the program runs, so this sees inside loops and through `fold_in`.
    """
    _uses.clear()
    watched: dict[str, Any] = {name: partial(_watched, name) for name in _DRAWS}
    # jit keeps separate traces for each value of `for_gpu`. None selects the CPU's forms, like False, but training
    # never sets it. So no function that was traced earlier escapes the watch, and training uses none traced here.
    with mock.patch.multiple(jax.random, **watched), for_gpu(None):
        jax.block_until_ready(jax.jit(lambda *values: function(*values))(*arguments))
    jax.effects_barrier()
    first_use: dict[bytes, str] = {}
    for key, place in _uses:
        if key in first_use:
            return first_use[key], place
        first_use[key] = place
    return None


def _watched(name: str, key: jax.Array, *arguments: Any, **options: Any) -> Any:
    """Call the function `name` of jax.random, and record the key and the caller's line when the program runs."""
    caller = traceback.extract_stack(limit=2)[0]
    place = f"jax.random.{name} in {Path(caller.filename).name}, line {caller.lineno}"
    jax.debug.callback(lambda data: _uses.append((np.asarray(data).tobytes(), place)), jax.random.key_data(key))
    return _DRAWS[name](key, *arguments, **options)
