"""Fetches each batch's images for the training step, from the device's memory or from the host's.

Images that don't fit on the device stay on the host. The host then draws a batch's windows itself, on the CPU, so it
gathers the images of one update while the device still works on the updates before. The step is the same program
wherever its images came from, so the results are the same bit for bit.
"""

import contextlib
import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.base import Agent
from agents.parts.config import AgentConfig
from agents.parts.types import Array, Shapes
from utils.compute.jax_setup import free_device_memory
from utils.compute.replay_buffer import ReplayBuffer, Transition, add_transition
from utils.compute.weighted_draws import WindowWeights, choose_windows

DEVICE_SHARE = 0.6  # Images may take this much of the device's free memory. The rest is for the update.


def must_stay_on_host(offline_bytes: int, online_bytes: int) -> bool:
    """Return whether images of these sizes should be kept on the host. QAM_FRAMES_ON_HOST=1 or 0 overrides this."""
    if os.environ.get("QAM_FRAMES_ON_HOST") in ("0", "1"):
        return os.environ["QAM_FRAMES_ON_HOST"] == "1"
    free = free_device_memory()
    # The online buffer grows by doubling, and while it does the device holds the old one and the new one.
    return free is not None and offline_bytes + 3 * online_bytes > DEVICE_SHARE * free


@dataclass(frozen=True, eq=False)
class HostFrames:
    """Stands in a `ReplayBuffer` for observations that are on the host. It also has the host's copy of `rows`."""

    observations: np.ndarray
    rows: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FetchedFrames:
    """Stands in a `ReplayBuffer` for its observations during one step. It holds only those that the batch needs."""

    rows: Array  # The buffer's row that each frame came from, or -1 for a frame of the other buffer.
    frames: Array

    def __getitem__(self, rows: Array) -> Array:
        return self.frames[jnp.argmax(rows[..., None] == self.rows, axis=-1)]


class FrameFetcher:
    """Prepares the replay buffers of a run with images for each call of the training step."""

    def __init__(self, agent: Agent, online: ReplayBuffer) -> None:
        self._config, self._shapes = agent.config, agent.shapes
        # The host keeps these counts itself, because asking the device for them would mean waiting for it.
        self._key, self.updates, self._online_size = np.array(agent.key), int(agent.step), int(online.size)

    def add_transition(self, online: ReplayBuffer, transition: Transition) -> ReplayBuffer:
        self._online_size += 1
        if not isinstance(online.observations, HostFrames):
            return add_transition(online, transition)
        added = add_transition(online._replace(observations=None), transition)  # The host has stored the images.
        return added._replace(observations=online.observations)

    def fetch(
        self, offline: ReplayBuffer, online: ReplayBuffer, weights: WindowWeights | None, purpose: str
    ) -> tuple[ReplayBuffer, ReplayBuffer]:
        """Draw the next update's windows, and return the buffers with that draw and with only those windows' frames."""
        draw = self._key, np.int32(self.updates), weights, purpose, self._config, self._shapes
        if isinstance(offline.observations, HostFrames):
            fetched = _fetch_on_host(offline, online, self._online_size, *draw)
        else:
            fetched = _fetch_on_device(offline, online, *draw)
        drawn, (offline_rows, online_rows), frames = fetched
        return (
            offline._replace(observations=FetchedFrames(offline_rows, frames), drawn=drawn),
            online._replace(observations=FetchedFrames(online_rows, frames)),
        )


def _frames_needed(starts: Any, shapes: Shapes) -> tuple[Any, np.ndarray]:
    """Return a transition's index for each frame that the windows read, and whether the frame comes after it."""
    # A window reads the observations before its H transitions and before those in its stack, and one after its last.
    offsets = np.r_[1 - shapes.frame_stack : shapes.horizon, shapes.horizon - 1]
    return (starts[:, None] + offsets).ravel(), np.tile(np.arange(len(offsets)) == len(offsets) - 1, len(starts))


@partial(jax.jit, static_argnames=("purpose", "config", "shapes"))
def _fetch_on_device(
    offline: ReplayBuffer,
    online: ReplayBuffer,
    key: Array,
    step: Array,
    weights: WindowWeights | None,
    purpose: str,
    config: AgentConfig,
    shapes: Shapes,
) -> Any:
    drawn = choose_windows(key, step, offline, online, weights, purpose, config, shapes.horizon)
    index, is_after = _frames_needed(drawn[0], shapes)
    is_offline = index < offline.size
    old = offline.rows[jnp.maximum(index, 0)] + is_after
    new = online.rows[jnp.maximum(index - offline.size, 0)] + is_after
    frames = jnp.where(is_offline[:, None], offline.observations[old], online.observations[new])
    return drawn, (jnp.where(is_offline, old, -1), jnp.where(is_offline, -1, new)), frames


def _fetch_on_host(
    offline: ReplayBuffer,
    online: ReplayBuffer,
    online_size: int,
    key: Any,
    step: Any,
    weights: WindowWeights | None,
    purpose: str,
    config: AgentConfig,
    shapes: Shapes,
) -> Any:
    offline_size = len(offline.observations.rows)
    no_data: Any = ReplayBuffer._make([None] * len(ReplayBuffer._fields))  # A draw reads only the buffers' sizes.
    ends, shares = jax.device_get((offline.ends, offline.shares))
    sizes = [
        no_data._replace(size=np.int32(offline_size), ends=ends, shares=shares),
        no_data._replace(size=np.int32(online_size)),
    ]
    with contextlib.nullcontext() if weights else _on_cpu():  # Weights are on the device, so then the host must wait.
        drawn = jax.device_get(choose_windows(key, step, sizes[0], sizes[1], weights, purpose, config, shapes.horizon))
    index, is_after = _frames_needed(drawn[0], shapes)
    frames = np.empty((len(index), shapes.frame_dim), np.uint8)
    fetched_rows = []
    for buffer, first, is_own in ((offline, 0, index < offline_size), (online, offline_size, index >= offline_size)):
        rows = np.full(len(index), -1, np.int32)
        rows[is_own] = buffer.observations.rows.take(index[is_own] - first, mode="clip") + is_after[is_own]
        frames[is_own] = buffer.observations.observations[rows[is_own]]
        fetched_rows.append(rows)
    return jax.device_put((drawn, fetched_rows, frames))


def _on_cpu() -> Any:
    """Return a context in which JAX computes on the CPU, unless JAX was started without one."""
    try:
        return jax.default_device(jax.devices("cpu")[0])
    except RuntimeError:
        return contextlib.nullcontext()
