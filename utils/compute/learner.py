"""The compiled training step, and the class that dispatches it to the device.

The device is the GPU or CPU on which JAX computes, and the host is the CPU that runs Python. To dispatch a call is to
queue it on the device without waiting for its result. A window is one sample of a batch: H consecutive transitions,
where H is --horizon_length. In this file, `weights` are the windows' sampling weights, and never a network's weights.
"""

import time
from collections import Counter, deque
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.base import WINDOW_WEIGHTS, Agent
from agents.parts.gpu_forms import for_gpu
from agents.parts.standardiser import from_offsets
from agents.parts.types import Array, Batch, Metrics, key_for
from envs.host.background import in_background
from envs.host.command_exit import Diverged
from utils.compute.executed_steps import executed_part
from utils.compute.frame_fetcher import FrameFetcher
from utils.compute.jax_setup import is_jit_off, uses_gpu_form
from utils.compute.replay_buffer import ReplayBuffer, Transition, add_transition, read_windows, unpacked
from utils.compute.weighted_draws import (
    WindowWeights,
    admit_window,
    choose_windows,
    equal_weights,
    reweigh,
    with_room_for,
)

# The host dispatches this many updates before it waits for the oldest. That keeps a GPU busy while Python works.
# A device runs calls in order, so an evaluation's calls wait behind these: a larger number would slow evaluations.
UPDATES_AHEAD = 4

# A CPU makes several updates in one call. A call is kept short, so that Ctrl-C and evaluations don't wait long.
SECONDS_PER_CALL = 1.0
SECONDS_PER_CALL_WHILE_EVALUATING = 0.03
MOST_UPDATES_PER_CALL = 2048

DIAGNOSTICS_BATCH = "diagnostics batch"  # The label from which `key_for` derives the random key of `diagnose`'s batch.


def _draw(
    agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, weights: WindowWeights | None, purpose: str
) -> tuple[Batch, Array]:
    """Return a batch, and the index at which each of its windows starts.

    `purpose` is a label that goes into the random key, so that batches for different uses at one step differ.
    """
    config, shapes = agent.config, agent.shapes
    # `offline.drawn` is set if `FrameFetcher` has already chosen the windows, in order to fetch their images.
    starts, ratios = offline.drawn or choose_windows(
        agent.key, agent.step, offline, online, weights, purpose, config, shapes.horizon
    )
    # An observation with images is stored as one row of bytes. `unpacked` splits it into its state and its images.
    batch = unpacked(read_windows(offline, online, starts, shapes.horizon, config.discount, shapes.frame_stack), shapes)
    # `own_part` keeps the window's first actions, as many as the agent's chunk has. Each of the `ratios` says how many
    # times as likely its window was to be drawn as it would be without `weights`.
    return batch._replace(actions=shapes.own_part(batch.actions), draw_ratios=ratios), starts


def draw_batch(agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, purpose: str = "batch") -> Batch:
    """Return a batch that ignores the agent's `window_weights`. It depends only on the seed, the step and the data."""
    return _draw(agent, offline, online, None, purpose)[0]


@partial(jax.jit, donate_argnames=("agent", "weights"))
def training_step(
    agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, weights: WindowWeights | None = None
) -> tuple[Agent, WindowWeights | None, Metrics]:
    """Draw a batch and update the agent on it. Every phase and every device trains through this function.

    `weights` is None unless the agent defines `window_weights`.
    """
    batch, starts = _draw(agent, offline, online, weights, "batch")
    agent, losses = agent.update(batch)
    new_weights = losses.pop(WINDOW_WEIGHTS, None)
    if weights is not None and new_weights is not None:
        weights = reweigh(weights, offline, online, starts, new_weights, agent.shapes.horizon)
        # A negative weight is a bug in the agent. It is reported as NaN, which stops the run.
        losses["window_weight"] = jnp.where(new_weights < 0, jnp.nan, new_weights).mean()
    return agent, weights, losses


@partial(jax.jit, donate_argnames=("agent", "weights"))
def repeat_training_step(
    agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, weights: WindowWeights | None, count: Array
) -> tuple[Agent, WindowWeights | None, Metrics]:
    """Run `training_step` `count` times in one call. Entry i of each returned loss belongs to update i.

    Each call from Python has a fixed cost, which slows small networks on a CPU by a third if every update pays it.
    This function is not used on a GPU: `count` is not known at compile time, so the GPU would wait after every update
    for the host to decide whether the loop goes on.
    """

    def one_step(index: Array, carry: tuple[Agent, Any, Metrics]) -> tuple[Agent, Any, Metrics]:
        agent, weights, history = carry
        agent, weights, losses = training_step(agent, offline, online, weights)
        return agent, weights, {name: history[name].at[index].set(losses[name]) for name in losses}

    _, _, losses = jax.eval_shape(training_step, agent, offline, online, weights)
    history = {name: jnp.zeros(MOST_UPDATES_PER_CALL) for name in losses}
    return jax.lax.fori_loop(0, count, one_step, (agent, weights, history))


@jax.jit
def explore(agent: Agent, observation: Array, step: Array, uniformly: Array) -> Array:
    """Return the chunk of actions to take in an online episode: the agent's own, or uniformly random ones."""
    key = key_for(agent.key, "online action", step)
    if hasattr(agent, "perceive"):
        observation = agent.shapes.unpack(observation)  # This splits a stored row of bytes into a state and images.
        agent, perceived = agent.perceive(observation)
    else:  # A run keeps its own copy of the agent's code, and an old copy may have no `perceive`.
        perceived = agent.standardise(observation)
    # With --standardize_actions, the agent chooses offsets from a predicted action, and these must become actions.
    actions = from_offsets(agent.standardiser, observation, agent.exploration_actions(agent.params, perceived, key))
    return jnp.where(uniformly, jax.random.uniform(key, actions.shape, minval=-1), actions)


@jax.jit
def diagnose(agent: Agent, offline: ReplayBuffer, online: ReplayBuffer) -> Metrics:
    """Return the numbers that are logged beside the losses, measured on a batch of their own."""
    batch = draw_batch(agent, offline, online, DIAGNOSTICS_BATCH)
    diagnostics = agent.diagnostics(batch, key_for(agent.key, "diagnostics", agent.step))
    return diagnostics | {"online_share": batch.is_online.mean()}


class _Call(NamedTuple):
    """A call that was dispatched to the device, and whose losses the host has not read yet."""

    steps: np.ndarray  # the step of the run that each of its updates belongs to
    losses: Metrics


class Learner:
    """Holds an agent and its replay buffers on the device, and trains the agent.

    JAX returns from a call before the device has finished it. So `update` and `learn_from` only dispatch work, and
    the caller can run the simulator meanwhile. The losses are read a few updates later, or by `wait`. Any method
    that reads them raises `Diverged` if one is not finite.

    JAX reuses the memory of the agent and of the online buffer for their new values (buffer donation). So don't keep
    `learner.agent` or `learner.online` across a training call: the old arrays become invalid.
    """

    def __init__(self, agent: Agent, offline: ReplayBuffer, online: ReplayBuffer, step: int = 0) -> None:
        self.agent, self.offline, self._online = agent, offline, online
        self.weights: WindowWeights | None = None
        # An old run's copy of the agent's code may have no `window_weights`.
        if hasattr(agent, "window_weights") and agent.overrides("window_weights"):
            self.weights = equal_weights(offline, online, agent.shapes.horizon)
        self.step = step  # counts offline updates, and then environment steps
        self.seconds_per_update = 0.0  # 0 until the first losses have been read
        self._gpu_form = uses_gpu_form()  # Whether to use the GPU versions of the functions in gpu_forms.py.
        self._fetcher = FrameFetcher(agent, online) if agent.shapes.cameras else None
        # XLA runs a convolution many times slower on a CPU if it is inside a loop, so images get one update a call.
        self._repeats_in_a_call = not (self._gpu_form or is_jit_off() or agent.shapes.cameras)
        self._unread: deque[_Call] = deque()
        self._busy_since, self._updates_while_busy = 0.0, 0
        self._latest_losses: dict[str, float] = {}
        self._loss_sums: Counter[str] = Counter()
        self._updates_summed = 0
        self._compiling_diagnostics: Future[object] | None = None

    @property
    def online(self) -> ReplayBuffer:
        return self._online

    @online.setter
    def online(self, grown: ReplayBuffer) -> None:
        self._online = grown
        if self.weights:
            self.weights = with_room_for(self.weights, grown)

    def forget_offline_weights(self) -> None:
        """Give every offline window a weight of 1 again. Call this after loading another data file into `offline`."""
        if self.weights:
            equal = equal_weights(self.offline, self.online, self.agent.shapes.horizon)
            # Each offline dataset's weights are stored in one tree. The last tree is the online buffer's, and is kept.
            self.weights = self.weights._replace(trees=(*equal.trees[:-1], self.weights.trees[-1]))

    # Training

    def update(self, count: int) -> None:
        """Dispatch `count` offline updates. Each is one step of the run."""
        self._dispatch(self.step + 1 + np.arange(count))
        self.step += count

    def learn_from(self, transition: Transition, updates: int) -> None:
        """Add an online transition to the buffer, and dispatch the updates that follow it. This is one step."""
        add = self._fetcher.add_transition if self._fetcher else add_transition
        self._online = add(self._online, transition)
        if self.weights:
            self.weights = admit_window(self.weights, self._online.size, self.agent.shapes.horizon)
        self._dispatch(np.full(updates, self.step + 1))
        self.step += 1

    def _dispatch(self, steps: np.ndarray) -> None:
        most = MOST_UPDATES_PER_CALL if self._repeats_in_a_call else 1
        for first in range(0, len(steps), most):
            steps_of_call = steps[first : first + most]
            while sum(len(call.steps) for call in self._unread) >= UPDATES_AHEAD:
                self._read_oldest_losses()
            if not self._unread:
                self._busy_since, self._updates_while_busy = time.perf_counter(), 0
            function, arguments = self._call_for(len(steps_of_call))
            with for_gpu(self._gpu_form):
                self.agent, self.weights, losses = function(*arguments)
            self._unread.append(_Call(steps_of_call, losses))
            if self._fetcher:
                # The fetcher draws the next batch's windows on the host, with a random key that depends on this count.
                self._fetcher.updates += 1

    def _call_for(self, count: int) -> tuple[Any, tuple[Any, ...]]:
        """Return the compiled function and its arguments. This is the loop's only difference between devices."""
        if self._repeats_in_a_call:
            # This is used even if `count` is 1. `training_step` alone is compiled separately and could round
            # differently, so results would depend on how updates were grouped into calls.
            return repeat_training_step, (self.agent, self.offline, self.online, self.weights, np.int32(count))
        return training_step, (self.agent, *self._buffers("batch", self.weights), self.weights)

    def _buffers(self, purpose: str, weights: WindowWeights | None = None) -> tuple[ReplayBuffer, ReplayBuffer]:
        """Return the offline and online buffers for a call. Of their images, they hold only the next batch's."""
        if self._fetcher:
            return self._fetcher.fetch(self.offline, self.online, weights, purpose)
        return self.offline, self.online

    def updates_per_call(self, evaluating: bool = False) -> int:
        """Return the `count` to pass to `update`. It affects only speed, and not what the agent learns."""
        if not self._repeats_in_a_call or not self.seconds_per_update:
            return 1
        seconds = SECONDS_PER_CALL_WHILE_EVALUATING if evaluating else SECONDS_PER_CALL
        return min(max(1, int(seconds / self.seconds_per_update)), MOST_UPDATES_PER_CALL)

    # Reading results from the device

    def wait(self) -> None:
        """Wait until every dispatched update is done, and check its losses."""
        while self._unread:
            self._read_oldest_losses()

    def _read_oldest_losses(self) -> None:
        call = self._unread.popleft()
        count = len(call.steps)
        losses = {name: np.atleast_1d(values)[:count] for name, values in jax.device_get(call.losses).items()}
        _require_finite(losses, call.steps)
        self._latest_losses = {name: float(values[-1]) for name, values in losses.items()}
        self._loss_sums.update({name: values.sum(dtype=float) for name, values in losses.items()})
        self._updates_summed += count
        self._updates_while_busy += count
        self.seconds_per_update = (time.perf_counter() - self._busy_since) / self._updates_while_busy

    def choose_actions(self, observation: np.ndarray, uniformly: bool) -> np.ndarray:
        """Return the next online actions to take, chosen by the agent as it is after all dispatched updates."""
        with for_gpu(self._gpu_form):
            on_device = explore(self.agent, observation, np.int32(self.step), np.bool_(uniformly))
        self.wait()
        actions = np.asarray(on_device)
        if not np.isfinite(actions).all():
            raise Diverged(self.step, "the policy's actions are not finite")
        # Split the flat chunk into its actions. If --agent.executed_steps is set, keep only that many of them.
        return executed_part(self.agent, actions)

    def take_losses(self) -> tuple[dict[str, float], dict[str, float]]:
        """Return the latest update's losses, and each loss term's mean, over the updates since the last call."""
        self.wait()
        latest, sums, count = self._latest_losses, self._loss_sums, self._updates_summed
        self._latest_losses, self._loss_sums, self._updates_summed = {}, Counter(), 0
        return latest, {name: float(total) / count for name, total in sums.items() if name.startswith("loss/")}

    def diagnostics(self) -> dict[str, float]:
        if self._compiling_diagnostics:
            self._compiling_diagnostics.result()
        with for_gpu(self._gpu_form):
            on_device = diagnose(self.agent, *self._buffers(DIAGNOSTICS_BATCH))
        return {name: float(value) for name, value in jax.device_get(on_device).items()}

    # Compiling

    def compile_step(self) -> Future[Any]:
        """Compile the step on another thread, because the main thread could not handle Ctrl-C while it compiled."""
        function, arguments = self._call_for(1)
        with for_gpu(self._gpu_form):
            return in_background(function.lower(*arguments).compile)

    def compile_diagnostics(self) -> None:
        """Start compiling the diagnostics on another thread, so that they are ready for the first row of the log."""
        with for_gpu(self._gpu_form):
            lowered = diagnose.lower(self.agent, *self._buffers(DIAGNOSTICS_BATCH))
        self._compiling_diagnostics = in_background(lowered.compile)


def _require_finite(losses: dict[str, np.ndarray], steps: np.ndarray) -> None:
    """Raise `Diverged` at the first update whose gradient norm, or any of whose loss terms, is NaN or infinite."""
    is_finite = np.isfinite(list(losses.values())).all(axis=0)
    if not is_finite.all():
        first = is_finite.argmin()
        broken = [name for name, values in losses.items() if not np.isfinite(values[first])]
        if len(broken) > 1 and "grad_norm" in broken:
            broken.remove("grad_norm")  # A broken loss term is the cause, and its gradient only follows from it.
        raise Diverged(int(steps[first]), ", ".join(f"{name} is {losses[name][first]}" for name in broken))
