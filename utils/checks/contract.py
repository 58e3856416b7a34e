"""The contract that every agent must keep, checked on tiny networks. A failed check raises `ContractViolation`."""

import dataclasses
import functools
import itertools
import math
import traceback
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np

from agents.parts.base import TARGETS, WINDOW_WEIGHTS, Agent
from agents.parts.gpu_forms import for_gpu
from agents.parts.types import Batch, Shapes, key_for
from envs.host.command_exit import Diverged
from envs.host.errors import UserError
from envs.host.progress import say
from utils.checks import gradients
from utils.checks.config_keys import comparable, other_values
from utils.checks.contract_violation import ContractViolation as ContractViolation
from utils.checks.contract_violation import require
from utils.checks.differences import largest_differences, trees_equal
from utils.checks.random_keys import find_reused_key
from utils.checks.toy_problems import random_dataset
from utils.compute.learner import Learner, draw_batch, explore, training_step
from utils.compute.replay_buffer import empty_buffer, move_to_device
from utils.policies.export import snapshot
from utils.settings.agent_file import AgentFile
from utils.settings.agent_source import source_files
from utils.storage.checkpoints import Checkpoint, named_arrays, read_checkpoint, write_checkpoint

SHAPES = Shapes(observation_dim=3, action_dim=2, horizon=2)
IMAGE_SHAPES = Shapes.of_frames(3, 2, 2, frame_stack=2, cameras=(("camera", (8, 8, 1)),))
# An agent's own encoder may need pictures of a usual size, in colour.
USUAL_IMAGE_SHAPES = Shapes.of_frames(3, 2, 2, frame_stack=2, cameras=(("camera", (64, 64, 3)),))
TINY = {
    "batch_size": 16,
    "num_qs": 2,
    "actor_hidden_dims": (8,),
    "value_hidden_dims": (8,),
    "flow_steps": 3,
    "diffusion_steps": 3,
    "tau": 0.25,
    "encoder": "small_conv",
}
# Two programs may round differently, and a loss or Adam may magnify that. To learn how much, the single updates are
# repeated from parameters that are off by a few units in the last place.
NUDGE = 3e-7  # the relative size of the noise on those parameters
NUDGED_REPEATS = 8
MARGIN = 10  # A difference is a fault if it is more than this many times the difference that the noise makes.

# Only the MLP reads these keys, so an agent's `network_body` may ignore them. A run then refuses to change them.
MLP_KEYS = ("actor_layer_norm", "value_layer_norm", "compute_dtype")

_draw_batch = jax.jit(draw_batch)


class Contract:
    """Checks one agent file, with the config keys that are given.

    Each method whose name starts with `check_` is one check. scripts/check.py prints its docstring beside its result.
    """

    def __init__(self, file: AgentFile, **keys: Any) -> None:
        self._file = file
        tiny_keys = {key: value for key, value in TINY.items() if key in file.key_kinds}
        self._config = file.config_class(**tiny_keys | keys)
        self._offline, self._online = move_to_device(random_dataset(SHAPES, 60, episode=3)), empty_buffer(SHAPES)

    def checks(self) -> list[Callable[[], None]]:
        return [getattr(self, name) for name in vars(Contract) if name.startswith("check_")]

    def _outline(self, config: Any, shapes: Shapes = SHAPES) -> Agent:
        """Return an agent whose arrays have shapes and types, but no values."""
        outline = jax.eval_shape(lambda: self._file.agent_class.create(np.zeros(2, np.uint32), shapes, config))
        return outline.replace(offline_steps=2)  # The checks' few updates then reach the online phase too.

    @functools.cached_property
    def _agent(self) -> Agent:
        return self._random_agent(SHAPES)

    def _random_agent(self, shapes: Shapes) -> Agent:
        """Return an agent with random parameters and different random targets. In a new one, a term might be zero."""
        rng, outline = np.random.default_rng(0), self._outline(self._config, shapes)

        def random_like(array: Any) -> jax.Array:
            return jnp.asarray(rng.normal(0, 0.3, array.shape).astype(array.dtype))

        params, targets = jax.tree.map(random_like, (outline.params, outline.targets))
        agent = outline.replace(params=params, targets=targets, step=jnp.int32(0), key=jax.random.PRNGKey(0))
        return snapshot(agent.replace(opt_states=agent.initial_opt_states(), state=agent.initial_state()))

    def _batch(self, agent: Agent) -> Batch:
        return _draw_batch(agent, self._offline, self._online)

    def check_actions(self) -> None:
        """Actions are in range, for one observation and for a batch."""
        agent = self._agent
        for batch_shape in ((), (64,)):
            observations = jnp.asarray(np.random.default_rng(0).normal(0, 10, (*batch_shape, SHAPES.observation_dim)))
            samplers = {
                "act": agent.sample_actions(observations, agent.key),
                "exploration_actions": agent.exploration_actions(agent.params, observations, agent.key),
            }
            expected = (*batch_shape, agent.shapes.chunk_dim)
            for name, actions in samplers.items():
                require(actions.shape == expected, f"`{name}` gave the shape {actions.shape}, not {expected}.")
                require((np.abs(actions) <= 1).all(), f"`{name}` gave actions outside [-1, 1]. Clip them.")

    def check_gradients(self) -> None:
        """Each loss term trains the network that it names and no other, and a critic regresses through its head."""
        batch = self._batch(self._agent)
        gradients.require_terms_train_own_networks(self._agent, batch)
        gradients.require_regression_by_head(self._agent, batch, self._config)

    def check_encoders(self) -> None:
        """Each loss term trains only its own network's encoder when the observations are images."""
        shapes = USUAL_IMAGE_SHAPES if self._file.agent_class.overrides("image_encoder") else IMAGE_SHAPES
        problem = self.problem_with_images(shapes)
        if problem:  # The agent may still be right for states.
            say(f"Note: {problem}")
            return
        agent = self._random_agent(shapes)
        data = move_to_device(random_dataset(shapes, 60, episode=3))
        gradients.require_terms_train_own_encoders(agent, _draw_batch(agent, data, data))

    def problem_with_images(self, shapes: Shapes = IMAGE_SHAPES) -> str:
        """Return why the agent can't learn from images of these shapes, or "" if it can."""
        data = move_to_device(random_dataset(shapes, shapes.horizon + 1, episode=shapes.horizon + 1))

        def train_and_act(agent: Agent) -> Any:
            batch = draw_batch(agent, data, data)
            return agent.encoded_loss(agent.params, batch, agent.key), agent.sample_actions(
                batch.observations, agent.key
            )

        try:
            jax.eval_shape(train_and_act, self._outline(self._config, shapes))
        except (TypeError, ValueError, NotImplementedError) as error:
            files = {str(path) for path in source_files(self._file.path) if path.parent.name != "parts"}
            places = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in files]
            place = f"line {places[-1].lineno} of {Path(places[-1].filename).name}" if places else "its code"
            return (
                f"{self._file.name} can't learn from images, as {place} fails on them ({str(error).splitlines()[0]}). "
                "An observation with images can be indexed, broadcast and given to a network, but not computed with."
            )
        return ""

    def check_episode_ends(self) -> None:
        """What lies past an episode's end in a window changes no gradient."""
        gradients.require_no_gradient_past_episode_end(self._agent, self._batch(self._agent), SHAPES)

    @functools.cached_property
    def _singly(self) -> list[Agent]:
        """The agent at the start, and after each of a few single calls of `update`."""
        return self._single_updates(self._agent)

    def _single_updates(self, first: Agent) -> list[Agent]:
        """Return `first`, and the agent after each update, for two full cycles of its networks' update periods."""
        agents = [first]
        for _ in range(2 * math.lcm(2, *first.periods().values())):
            # Passing `measure` makes jit trace the loss anew, apart from the loop's trace. That exposes an impure loss.
            agents.append(agents[-1].update(self._batch(agents[-1]), measure=True)[0])
        return jax.device_get(agents)

    def _beyond_rounding(self, gaps: dict[str, float]) -> dict[str, float]:
        """Return those differences from the last single update that are far larger than rounding could make them."""
        if not gaps:
            return gaps
        rng = np.random.default_rng(0)

        def nudged(array: jax.Array) -> jax.Array:
            return array * rng.normal(1, NUDGE, array.shape).astype(array.dtype)

        for _ in range(NUDGED_REPEATS):
            start = self._agent.replace(params=jax.tree.map(nudged, self._agent.params))
            rounding = largest_differences(self._single_updates(start)[-1], self._singly[-1], 0.0)
            # `not <=` keeps a difference that is NaN, which `>` would drop.
            gaps = {name: gap for name, gap in gaps.items() if not gap <= MARGIN * rounding.get(name, 0.0)}
        return gaps

    def check_targets(self) -> None:
        """Targets move toward the parameters from before the step, and have no optimiser state."""
        periods, agents = self._agent.periods(), self._singly
        if self._agent.overrides("adjust_parameters"):  # That method may break the rule on purpose, so it is left out.
            unadjusted = type("Unadjusted", (type(self._agent),), {"adjust_parameters": Agent.adjust_parameters})
            agents = self._single_updates(unadjusted(**vars(self._agent)))
        frozen = {name for name, network in self._agent.networks(self._config).items() if network.frozen}
        for before, after in itertools.pairwise(agents):
            require(after.opt_states.keys() == after.params.keys() - frozen, "Only trained networks have an optimiser.")
            targets_are_due = after.step % periods.get(TARGETS, 1) == 0
            for name, target in before.targets.items():
                rate = after.target_rate(name) if targets_are_due else 0
                expected = _moved_toward(target, before.params[name], rate)
                require(
                    trees_equal(after.targets[name], expected, 1e-6),
                    f"The target of `{name}` did not move toward its parameters as `target_rate` and `periods` say.",
                )
            for name in before.params:
                old = before.params[name], before.opt_states.get(name)
                new = after.params[name], after.opt_states.get(name)
                was_updated = not trees_equal(old, new)
                was_due = name not in frozen and after.step % periods.get(name, 1) == 0
                require(was_updated == was_due, f"`{name}` must be updated on exactly the steps that `periods` says.")

    def _trained(self, first: Agent, updates: int) -> Agent:
        """Return a copy of the agent after these updates, made by the `Learner` that a run would use."""
        learner = Learner(snapshot(first), self._offline, self._online)
        learner.weights = None  # The single updates that this is compared with draw their windows uniformly.
        try:
            learner.update(updates)
            learner.wait()
        except Diverged as error:
            raise ContractViolation(f"A run would stop. {error}") from None
        return learner.agent

    def check_fused_steps(self) -> None:
        """The training loop's updates have finite losses, and equal single calls of `update`."""
        weights = self._agent.update(self._batch(self._agent), measure=True)[1].get(WINDOW_WEIGHTS)
        if weights is not None:
            are_usable = weights.shape == (self._config.batch_size,) and (np.isfinite(weights) & (weights >= 0)).all()
            require(are_usable, "`window_weights` must give a finite number, 0 or more, for each window of the batch.")
        fused = self._trained(self._agent, len(self._singly) - 1)
        gaps = self._beyond_rounding(largest_differences(fused, self._singly[-1], 2e-5))
        if gaps:
            worst = max(gaps, key=gaps.__getitem__)
            raise ContractViolation(
                f"The training loop differs from single updates in {len(gaps)} arrays, "
                f"by {gaps[worst]:.2g} in `{worst}`, which rounding can't explain. Is `loss` pure?"
            )

    def check_checkpoint(self) -> None:
        """An agent that is saved and loaded again goes on training bit for bit as the original does."""
        saved = self._trained(self._agent, 1)
        with TemporaryDirectory() as folder:
            path = Path(folder, "checkpoint.npz")
            try:
                write_checkpoint(path, Checkpoint({}, named_arrays("agent", saved)))
                loaded = read_checkpoint(path).restore("agent", self._outline(self._config))
            except (UserError, TypeError) as error:
                raise ContractViolation(
                    f"A run of this agent could not be resumed. {error} Keep only plain arrays in `state` and in the "
                    "optimiser, and don't change their shapes or types in an update."
                ) from None
        require(trees_equal(self._trained(loaded, 1), self._trained(saved, 1)), "The loaded agent trains differently.")

    def check_random_keys(self) -> None:
        """No random key is used twice, within one call or in two calls."""

        def train_and_act(agent: Agent, batch: Batch) -> None:
            for call in range(2):
                agent = agent.replace(step=agent.step + 1)
                agent.loss(agent.params, batch, key_for(agent.key, "loss", call))
                agent.exploration_actions(agent.params, batch.observations, key_for(agent.key, "explore", call))
                agent.adjust_parameters(key_for(agent.key, "adjust", call))
            agent.sample_actions(batch.observations, key_for(agent.key, "act"))

        places = find_reused_key(train_and_act, self._agent, self._batch(self._agent))
        if places:
            raise ContractViolation(
                f"One key is used by {places[0]}, and again by {places[1]}, so their draws are not independent. "
                "Give each its own part of jax.random.split(key), where `key` is the method's argument."
            )

    def check_cuda(self) -> None:
        """The training step and the policy lower for CUDA, and never call back to the host."""
        observation = np.zeros(SHAPES.observation_dim, np.float32)
        try:
            with for_gpu(True):
                jax.export.export(training_step, platforms=["cuda"])(self._agent, self._offline, self._online)
                jax.export.export(explore, platforms=["cuda"])(self._agent, observation, np.int32(0), np.False_)
        except (NotImplementedError, ValueError) as error:
            raise ContractViolation(
                f"The update can't be exported. Is a jax.debug.print left in it? ({error})"
            ) from None

    def check_config_keys(self) -> None:
        """Every config key has an effect."""
        original = self._program(self._config)
        for key, kind in self._file.key_kinds.items():
            value = getattr(self._config, key)
            if get_args(kind) == (value,):  # The agent has narrowed its parent's key to this one value.
                continue
            if key == "sde" and value == "euler":  # A subclass of QAM may implement only Euler steps.
                continue
            if key in ("executed_steps", "encoder"):  # The training loop applies one, and the other is for images.
                continue
            if key in MLP_KEYS and self._file.agent_class.overrides("network_body"):
                continue
            require(self._has_effect(key, original), f"The key `{key}` changes nothing.")

    def refuse_ignored_sde(self) -> None:
        """Raise a `UserError` if the agent ignores the key `sde`.

        A subclass of QAM that samples its own path would otherwise be scored as if it took exact steps.
        """
        if self.ignores("sde"):
            raise UserError(
                f"{self._file.name} ignores --agent.sde. Leave it out, or take the path and its adjoint "
                "from qam.path_and_adjoint(self.config)."
            )

    def ignores(self, key: str) -> bool:
        """Return whether the agent trains and acts in the same way whatever the value of this config key."""
        return not self._has_effect(key, self._program(self._config))

    def _has_effect(self, key: str, original_program: Any) -> bool:
        """Return whether some other value of the key changes the agent's traced program."""
        for value in other_values(getattr(self._config, key), self._file.key_kinds[key]):
            config = dataclasses.replace(self._config, **{key: value})
            if self._program(config) != original_program:
                return True
        return False

    def _program(self, config: Any) -> Any:
        """Return the traced program of the agent's training and acting, in a form that `==` can compare."""

        def train_and_act(agent: Agent) -> Any:
            batch = draw_batch(agent, self._offline, self._online)
            explored = agent.exploration_actions(agent.params, batch.observations, agent.key)
            scored = agent.sample_actions(batch.observations, agent.key)
            return agent.update(batch), scored, explored, agent.initial_state()

        return comparable(jax.make_jaxpr(train_and_act)(self._outline(config)))


def _moved_toward(targets: Any, params: Any, rate: Any) -> Any:
    return jax.tree.map(lambda target, param: target + rate * (param - target), targets, params)
