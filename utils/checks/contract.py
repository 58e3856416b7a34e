"""What every agent must do, checked on tiny networks. Each check raises `ContractViolation` with what to look at."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, get_args
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from agents.parts.base import TARGETS, Agent
from agents.parts.gpu_forms import for_gpu
from agents.parts.types import Batch, Metrics, Params, Shapes, key_for
from envs.host.command_exit import Diverged
from envs.host.errors import UserError
from envs.host.values import read_value
from utils.checks.random_keys import find_reused_key
from utils.checks.toy_problems import random_dataset
from utils.compute.learner import Learner, draw_batch, explore, training_step
from utils.compute.replay_buffer import empty_buffer, move_to_device
from utils.policies.export import snapshot
from utils.settings.agent_file import AgentFile
from utils.storage.checkpoints import Checkpoint, named_arrays, read_checkpoint, write_checkpoint

SHAPES = Shapes(observation_dim=3, action_dim=2, horizon=2)
TINY = {
    "batch_size": 16,
    "num_qs": 2,
    "actor_hidden_dims": (8,),
    "value_hidden_dims": (8,),
    "flow_steps": 3,
    "diffusion_steps": 3,
    "tau": 0.25,
}
# Two programs may round differently, and a loss or Adam may magnify that. To learn how much, the single updates are
# repeated from parameters that are off by a few units in the last place.
NUDGE, NUDGED_REPEATS, MARGIN = 3e-7, 8, 10


class ContractViolation(AssertionError):
    pass


def _require(holds: Any, problem: str) -> None:
    if not holds:
        raise ContractViolation(problem)


def _gaps(left: Any, right: Any, tolerance: float) -> dict[str, float]:
    """The largest difference in each array that differs by more than the tolerance."""
    pairs = zip(jax.tree.leaves_with_path(left), jax.tree.leaves(right), strict=True)
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): np.abs(np.subtract(a, b, dtype=float)).max()
        for (path, a), b in pairs
        if not np.allclose(a, b, rtol=tolerance, atol=tolerance)
    }


def _equal(left: Any, right: Any, tolerance: float = 0.0) -> bool:
    return not _gaps(left, right, tolerance)


class Contract:
    def __init__(self, file: AgentFile, **keys: Any) -> None:
        self._file = file
        self._config = file.config_class(**{key: x for key, x in TINY.items() if key in file.key_kinds} | keys)
        self._offline, self._online = move_to_device(random_dataset(SHAPES, 60, episode=3)), empty_buffer(SHAPES)

    def checks(self) -> list[Callable[[], None]]:
        return [getattr(self, name) for name in vars(Contract) if name.startswith("check_")]

    def _outline(self, config: Any) -> Agent:
        outline = jax.eval_shape(lambda: self._file.agent_class.create(np.zeros(2, np.uint32), SHAPES, config))
        return outline.replace(offline_steps=2)  # so that the checks' few updates see both phases

    @functools.cached_property
    def _agent(self) -> Agent:
        """With random parameters and other targets, so that no term vanishes as it might at the start."""
        rng, outline = np.random.default_rng(0), self._outline(self._config)
        params, targets = jax.tree.map(
            lambda x: jnp.asarray(rng.normal(0, 0.3, x.shape).astype(x.dtype)), (outline.params, outline.targets)
        )
        agent = outline.replace(params=params, targets=targets, step=jnp.int32(0), key=jax.random.PRNGKey(0))
        opt_states = {name: agent.optimizer(name).init(params[name]) for name in params}
        return snapshot(agent.replace(opt_states=opt_states, state=agent.initial_state()))

    def _batch(self, agent: Agent) -> Batch:
        return _draw_batch(agent, self._offline, self._online)

    def check_actions(self) -> None:
        """Actions are in range, for one observation and for a batch."""
        for leading in ((), (64,)):
            observations = jnp.asarray(np.random.default_rng(0).normal(0, 10, (*leading, SHAPES.observation_dim)))
            samplers = {
                "act": self._agent.sample_actions(observations, self._agent.key),
                "exploration_actions": self._agent.exploration_actions(
                    self._agent.params, observations, self._agent.key
                ),
            }
            expected = (*leading, self._agent.shapes.chunk_dim)
            for name, actions in samplers.items():
                _require(actions.shape == expected, f"`{name}` gave the shape {actions.shape}, not {expected}.")
                _require((np.abs(actions) <= 1).all(), f"`{name}` gave actions outside [-1, 1]. Clip them.")

    def check_gradients(self) -> None:
        """Each loss term trains the network that it names and no other, and a critic regresses through its head."""
        gradients, values = jax.device_get(_term_gradients(self._agent, self._batch(self._agent)))
        untrained = set(self._agent.params)
        for term, by_network in gradients.items():
            named = max((name for name in by_network if term.startswith(name)), key=len, default=None)
            _require(named, f"The term `{term}` must start with the name of its network: {', '.join(by_network)}.")
            if values[term] == 0:  # this config switches it off
                continue
            for name, gradient in by_network.items():
                size = sum(np.abs(x).sum() for x in jax.tree.leaves(gradient))
                _require(np.isfinite(size), f"The term `{term}` gives `{name}` a gradient that is not finite.")
                _require(size or name != named, f"The term `{term}` gives `{name}` no gradient.")
                _require(
                    not size or name == named, f"The term `{term}` also trains `{name}`. Use stop_gradient(params)."
                )
            untrained.discard(named or "")
        _require(not untrained, f"No term trains {', '.join(untrained)}.")
        self._require_regression_by_head()

    def _require_regression_by_head(self) -> None:
        """With the head's error at zero, no reward may reach a critic."""
        agent, batch = self._agent, self._batch(self._agent)
        changed = batch._replace(returns=batch.returns + 1, rewards=batch.rewards + 1)
        head = type(agent.critic_head(self._config))
        with mock.patch.object(head, "error", lambda _, estimate, targets: 0 * estimate.values):
            gradients = jax.jit(lambda *arguments: _gradients_by_term(*arguments)[0])  # traced anew
            before, after = gradients(agent, batch), gradients(agent, changed)
        for term in (term for term in before if "critic" in term):
            _require(
                _equal(before[term], after[term]),
                f"The term `{term}` regresses a critic by an error of its own, which `critic_head` can't change. "
                "Write estimate(self.critic(params), observations, actions).loss(targets, batch).",
            )

    def check_episode_ends(self) -> None:
        """What lies past an episode's end in a window changes no gradient."""
        batch = jax.device_get(self._batch(self._agent))
        crossing = batch.valid == 0
        later_steps = crossing[:, None] & (np.arange(SHAPES.horizon) > 0)
        past_the_end = self._agent.shapes.own_part(jnp.repeat(later_steps, SHAPES.action_dim, axis=1))
        changed = batch._replace(
            actions=np.where(past_the_end, -batch.actions, batch.actions),
            returns=batch.returns + crossing,
            next_observations=batch.next_observations + crossing[:, None],
            masks=np.where(crossing, 1 - batch.masks, batch.masks),
            rewards=batch.rewards + later_steps,
            step_observations=batch.step_observations + later_steps[..., None],
        )
        before, after = (_term_gradients(self._agent, jax.device_put(x))[0] for x in (batch, changed))
        for term in before:
            _require(_equal(before[term], after[term]), f"The term `{term}` must be weighted by batch.valid.")

    @functools.cached_property
    def _singly(self) -> list[Agent]:
        return self._single_updates(self._agent)

    def _single_updates(self, first: Agent) -> list[Agent]:
        agents = [first]
        for _ in range(2 * math.lcm(2, *first.periods().values())):
            # Passing `measure` makes jit trace the loss anew, apart from the loop's trace. That exposes an impure loss.
            agents.append(agents[-1].update(self._batch(agents[-1]), measure=True)[0])
        return jax.device_get(agents)

    def _beyond_rounding(self, gaps: dict[str, float]) -> dict[str, float]:
        """The gaps in the last of the single updates that are far wider than rounding could make them."""
        rng = np.random.default_rng(0)

        def nudged(x: jax.Array) -> jax.Array:
            return x * rng.normal(1, NUDGE, x.shape).astype(x.dtype)

        for _ in range(NUDGED_REPEATS if gaps else 0):
            start = self._agent.replace(params=jax.tree.map(nudged, self._agent.params))
            rounding = _gaps(self._single_updates(start)[-1], self._singly[-1], 0.0)
            gaps = {name: gap for name, gap in gaps.items() if not gap <= MARGIN * rounding.get(name, 0.0)}
        return gaps

    def check_targets(self) -> None:
        """Targets move toward the parameters from before the step, and have no optimiser state."""
        periods = self._agent.periods()
        for before, after in zip(self._singly, self._singly[1:], strict=False):
            _require(after.opt_states.keys() == after.params.keys(), "Only parameters may have optimiser state.")
            for name, target in before.targets.items():
                rate = after.target_rate(name) if after.step % periods.get(TARGETS, 1) == 0 else 0
                expected = jax.tree.map(lambda t, p: t + rate * (p - t), target, before.params[name])  # noqa: B023
                _require(_equal(after.targets[name], expected, 1e-6), f"The target of `{name}` broke its rule.")
            for name in before.params:
                old, new = ((agent.params[name], agent.opt_states[name]) for agent in (before, after))
                rested = _equal(old, new)
                _require(rested == bool(after.step % periods.get(name, 1)), f"`{name}` did not keep to its period.")

    def _trained(self, first: Agent, updates: int) -> Agent:
        """Return a copy of the agent after these updates, made by the `Learner` that a run would use."""
        learner = Learner(snapshot(first), self._offline, self._online)
        try:
            learner.update(updates)
            learner.wait()
        except Diverged as error:
            raise ContractViolation(f"A run would stop. {error}") from None
        return learner.agent

    def check_fused_steps(self) -> None:
        """The training loop's updates have finite losses, and equal single calls of `update`."""
        fused = self._trained(self._agent, len(self._singly) - 1)
        if gaps := self._beyond_rounding(_gaps(fused, self._singly[-1], 2e-5)):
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
        _require(_equal(self._trained(loaded, 1), self._trained(saved, 1)), "The loaded agent trains differently.")

    def check_random_keys(self) -> None:
        """No random key is used twice, within one call or in two calls."""

        def train_and_act(agent: Agent, batch: Batch) -> None:
            for call in range(2):
                agent = agent.replace(step=agent.step + 1)
                agent.loss(agent.params, batch, key_for(agent.key, "loss", call))
                agent.exploration_actions(agent.params, batch.observations, key_for(agent.key, "explore", call))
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
            if get_args(kind) == (getattr(self._config, key),):  # a parent's key, narrowed to one value
                continue
            if (key, getattr(self._config, key)) != ("sde", "euler"):  # a child of QAM may know Euler's steps alone
                _require(self._reads(key, original), f"The key `{key}` changes nothing.")

    def refuse_ignored_sde(self) -> None:
        """Or a child of QAM with a path of its own would be scored as if it took exact steps."""
        if not self._reads("sde", self._program(self._config)):
            raise UserError(
                f"{self._file.name} ignores --agent.sde. Leave it out, or take the path and its adjoint "
                "from qam.path_and_adjoint(self.config)."
            )

    def _reads(self, key: str, original: Any) -> bool:
        values = _other_values(getattr(self._config, key), self._file.key_kinds[key])
        return any(self._program(dataclasses.replace(self._config, **{key: x})) != original for x in values)

    def _program(self, config: Any) -> Any:
        def train_and_act(agent: Agent) -> Any:
            batch = draw_batch(agent, self._offline, self._online)
            explored = agent.exploration_actions(agent.params, batch.observations, agent.key)
            scored = agent.sample_actions(batch.observations, agent.key)
            return agent.update(batch), scored, explored, agent.initial_state()

        return _plain(jax.make_jaxpr(train_and_act)(self._outline(config)))


def check_sde(file: AgentFile, keys: Any) -> None:
    """Before a run. At τ = 0 there is no path to take steps on."""
    if getattr(keys, "sde", None) == "exact" and getattr(keys, "inv_temp", None) != 0:
        Contract(file, **dataclasses.asdict(keys)).refuse_ignored_sde()


def _plain(part: Any) -> Any:
    """A traced program as nested lists that can be compared, which is several times quicker than printing it."""
    if isinstance(part, ClosedJaxpr):
        return _plain(part.jaxpr), [np.asarray(constant).tobytes() for constant in part.consts]
    if isinstance(part, Jaxpr):
        made = [*part.constvars, *part.invars, *(var for equation in part.eqns for var in equation.outvars)]
        numbers = {var: (index, var.aval) for index, var in enumerate(made)}

        def named(atoms: Any) -> list[Any]:
            return [repr(atom.val) if isinstance(atom, Literal) else numbers[atom] for atom in atoms]

        steps = [(step.primitive, named(step.invars), _plain(list(step.params.values()))) for step in part.eqns]
        return steps, named(part.outvars)
    if isinstance(part, list | tuple):
        return list(map(_plain, part))
    # Anything else, such as a derivative rule, may be a new object in each trace.
    return part if isinstance(part, int | float | str | np.dtype) else None


def _other_values(value: Any, kind: Any) -> Iterator[Any]:
    if isinstance(value, bool):
        candidates: list[Any] = [not value]
    elif isinstance(value, int | float):
        candidates = [value + 1, value / 2, value * 2, 0.25, value - 1]
    elif isinstance(value, tuple):
        candidates = [tuple(2 * item for item in value), (*value, 1)]
    else:
        candidates = [0.25, 1, *get_args(kind), f"{value}_"]
    for candidate in candidates:
        try:
            if (other := read_value("", candidate, kind)) != value:
                yield other
        except UserError:
            continue


_draw_batch = jax.jit(draw_batch)


def _gradients_by_term(agent: Agent, batch: Batch) -> tuple[dict[str, Params], Metrics]:
    """With the terms themselves."""
    return jax.jacrev(lambda params: (agent.loss(params, batch, agent.key).terms,) * 2, has_aux=True)(agent.params)


_term_gradients = jax.jit(_gradients_by_term)
