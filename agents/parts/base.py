"""The base class of every agent. It takes care of the optimiser, the target networks and compilation."""

import dataclasses
import inspect
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax.lax import stop_gradient

from agents.parts.config import AgentConfig
from agents.parts.critics import best_action, pessimistic
from agents.parts.gpu_forms import global_norm
from agents.parts.heads import Head
from agents.parts.networks import Network, ensemble, estimate
from agents.parts.types import Array, Batch, Key, Loss, Metrics, Params, Scalar, Shapes, key_for

TARGETS = "targets"


class Agent(struct.PyTreeNode):
    """An agent's parameters and training state, as an immutable JAX pytree.

    A subclass annotates `config` with its own keys, declares its networks, and defines `loss` and `act`.
    """

    params: Params
    targets: Params
    opt_states: dict[str, Any]
    state: dict[str, Array]  # Values that `after_update` changes, rather than the optimiser.
    step: Array  # The number of updates so far.
    key: Key  # This key never changes. `key_for` derives each draw's key from it.
    standardiser: dict[str, Array]  # The observations' mean and std, or empty if they aren't standardised.
    shapes: Shapes = struct.field(pytree_node=False)
    config: AgentConfig = struct.field(pytree_node=False)
    offline_steps: int = struct.field(pytree_node=False, default=1_000_000)  # The offline phase's length.
    _is_updating: bool = struct.field(pytree_node=False, default=False)

    tuned_as: ClassVar[str] = ""  # The agent whose tuned values this one takes. A copy of the file thus keeps them.
    trains_offline: ClassVar[bool] = True
    explores_uniformly: ClassVar[bool] = False  # Whether it acts at random until online updates start.

    critic = Network(ensemble, target=True)

    def __init_subclass__(cls) -> None:
        if "config" in inspect.get_annotations(cls):  # The field must stay static when a subclass narrows its type.
            cls.config = struct.field(pytree_node=False)
        super().__init_subclass__()

    # Methods that every agent defines

    def loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        """Return the named loss terms for a batch. An update minimises their sum with respect to `params`."""
        raise NotImplementedError

    def act(self, params: Params, observations: Array, key: Key) -> Array:
        """Return one draw from the policy, in [-1, 1], for observations with any leading axes."""
        raise NotImplementedError

    # Methods that an agent may override

    def next_actions(self, params: Params, observations: Array, key: Key) -> Array:
        """Return the actions a' at which the TD target evaluates the next observations."""
        return self.choose(params, observations, key)

    def exploration_actions(self, params: Params, observations: Array, key: Key) -> Array:
        """Return the actions with which the agent collects data in the online phase. Evaluation never uses them."""
        return self.replace(params=params, standardiser={}).sample_actions(observations, key)

    def ranking(self, params: Params, observations: Array, actions: Array) -> Array:
        """Return the score by which `choose` picks the best of `best_of_n` actions."""
        return self.critic(params)(observations, actions).mean(axis=0)

    @classmethod
    def critic_head(cls, config: Any) -> Head:
        """Return the `Head` of every critic ensemble, which turns its outputs into a value and defines its error."""
        return Head()

    def target_rate(self, network: str) -> float:
        """Return the fraction of the way that this network's target moves toward its parameters in an update."""
        return self.config.tau

    def optimizer(self, network: str) -> optax.GradientTransformation:
        return optax.adam(self.config.lr)

    def periods(self) -> dict[str, int]:
        """Return a period n for each network, or for "targets", that should move only on every n-th update."""
        return {}

    def initial_state(self) -> dict[str, Array]:
        """Return the first value of `state`."""
        return {}

    def after_update(self, notes: Metrics) -> dict[str, Array]:
        """Return the next `state`, given the notes of this update's loss."""
        return self.state

    # Helpers for an agent's own methods

    @property
    def in_online_phase(self) -> Array:
        """Whether the current update is in the online phase.

        Outside an update, this refers to the latest one. The evaluation at the end of the offline phase therefore
        scores an offline agent.
        """
        return (self.step + self._is_updating > self.offline_steps) | (self.offline_steps == 0)

    @property
    def offline_progress(self) -> Array:
        """The fraction of the offline phase that is done, counting the current update. It stays at 1 online."""
        return jnp.where(self.in_online_phase, 1.0, (self.step + self._is_updating) / max(self.offline_steps, 1))

    def noise(self, observations: Array, key: Key) -> Array:
        """Return standard normal noise, shaped as one chunk of actions for each observation."""
        return jax.random.normal(key, (*observations.shape[:-1], self.shapes.chunk_dim))

    def choose(self, params: Params, observations: Array, key: Key) -> Array:
        """Return one draw from `act`, or the best of `best_of_n` draws if the config has that key."""
        draws = getattr(self.config, "best_of_n", 1)
        if draws == 1:
            return self.act(params, observations, key)
        candidates = self.act(params, jnp.broadcast_to(observations, (draws, *observations.shape)), key)
        return best_action(candidates, self.ranking(params, observations, candidates))

    def backup(self, batch: Batch, next_values: Array) -> Array:
        """Return the Bellman backup R + γ^H·m·next_values, where R is the batch's `returns` and m its `masks`."""
        return batch.returns + self.config.discount**self.shapes.horizon * batch.masks * next_values

    def td_target(self, params: Params, batch: Batch, key: Key) -> Array:
        """Return the critic's target: the backup of the target critic's pessimistic value at `next_actions`."""
        next_actions = self.next_actions(stop_gradient(params), batch.next_observations, key)
        next_qs = self.critic(self.targets)(batch.next_observations, next_actions)
        return self.backup(batch, pessimistic(next_qs, self.config.rho))

    def td_loss(self, params: Params, batch: Batch, key: Key) -> Scalar:
        """Return the loss that regresses the critic on `td_target`."""
        q = estimate(self.critic(params), batch.observations, batch.actions)
        return q.loss(self.td_target(params, batch, key), batch)

    # Methods that the training loop calls

    @classmethod
    def networks(cls, config: AgentConfig) -> dict[str, Network]:
        """Return the declared networks that this config uses, by name."""
        declared = inspect.getmembers(cls, lambda member: isinstance(member, Network))
        return {name: network for name, network in declared if network.when(config)}

    @classmethod
    @partial(jax.jit, static_argnums=(0, 2, 3))
    def create(
        cls, key: Key, shapes: Shapes, config: AgentConfig, standardiser: dict[str, Array] | None = None
    ) -> Self:
        """Return a new agent with freshly initialised networks and optimisers."""
        shapes = dataclasses.replace(shapes, chunked=config.action_chunking)
        params, targets = {}, {}
        for name, network in cls.networks(config).items():
            module, widths = network.blueprint(cls, config, shapes)
            params[name] = module.init(key_for(key, f"init {name}"), *(jnp.zeros((1, n)) for n in widths))["params"]
            if network.target:
                targets[name] = params[name]
        agent = cls(params, targets, {}, {}, jnp.zeros((), jnp.int32), key, standardiser or {}, shapes, config)
        return agent.replace(
            opt_states={name: agent.optimizer(name).init(params[name]) for name in params},
            state=jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), agent.initial_state()),
        )

    @jax.jit
    def sample_actions(self, observations: Array, key: Key) -> Array:
        """Return a flat chunk of actions for one raw observation, or for each of a batch."""
        return self.choose(self.params, self.standardise(observations), key)

    @jax.jit
    def update(self, batch: Batch, measure: Array | bool = True) -> tuple[Self, Metrics]:
        """Take one optimiser step, and return the new agent and its metrics.

        If `measure` is false, the gradient's norm may be reported as 0 instead of being computed.
        """
        updating, batch, periods = self.replace(_is_updating=True), self._standardise_batch(batch), self.periods()

        def if_due(name: str, new: Any, old: Any) -> Any:
            """Return `new` if `name` moves on this update, and otherwise `old`.

            It selects instead of branching, because at a branch a GPU would wait for the host and copy every array that
            passes through.
            """
            if periods.get(name, 1) == 1:
                return new
            return jax.tree.map(partial(jnp.where, (self.step + 1) % periods[name] == 0), new, old)

        def objective(params: Params) -> tuple[Scalar, Loss]:
            loss = updating.loss(params, batch, key_for(self.key, "update", self.step))
            return jnp.asarray(sum(loss.terms.values())), loss

        grads, loss = jax.grad(objective, has_aux=True)(self.params)
        grads = {name: if_due(name, grad, optax.tree.zeros_like(grad)) for name, grad in grads.items()}
        if self.config.clip_grad:
            norm = global_norm(grads)
            grads = optax.tree.scale(1 / jnp.maximum(norm, 1), grads)
        else:
            norm = jax.lax.cond(measure, lambda: jnp.float32(global_norm(grads)), lambda: jnp.float32(0))
        targets = {
            name: optax.incremental_update(self.params[name], target, updating.target_rate(name))
            for name, target in self.targets.items()
        }
        params, opt_states = dict(self.params), dict(self.opt_states)
        for name, grad in grads.items():
            change, opt_state = self.optimizer(name).update(grad, opt_states[name], params[name])
            stepped = optax.apply_updates(params[name], change), opt_state
            params[name], opt_states[name] = if_due(name, stepped, (params[name], opt_states[name]))
        moved = self.replace(params=params, opt_states=opt_states, targets=if_due(TARGETS, targets, self.targets))
        moved = moved.replace(state=self.state | updating.after_update(loss.notes), step=self.step + 1)
        return moved, {f"loss/{name}": value for name, value in loss.terms.items()} | {"grad_norm": norm}

    def diagnostics(self, batch: Batch, key: Key) -> Metrics:
        """Return the metrics that are logged beside the losses. This runs only at log steps, and changes nothing."""
        loss_key, policy_key = jax.random.split(key)
        batch = self._standardise_batch(batch)
        notes = self.loss(self.params, batch, loss_key).notes | {n: x for n, x in self.state.items() if x.ndim == 0}
        if "critic" not in self.params:
            return notes
        actions = jnp.stack([batch.actions, self.choose(self.params, batch.observations, policy_key)])
        qs = self.critic(self.params)(batch.observations, actions)
        means, spreads = qs.mean(axis=0), qs.std(axis=0)
        gaps = means[1] - means[0]

        def average(per_window: Array) -> Scalar:
            return (batch.valid * per_window).sum() / jnp.maximum(batch.valid.sum(), 1)

        return notes | {
            "q/data": average(means[0]),
            "q/spread": average(spreads[0]),
            "q/policy_gap": average(gaps),
            "q/relative_gap": average(gaps) / jnp.maximum(jnp.sqrt(average(jnp.square(gaps))), 1e-12),
        }

    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Return the critic ensemble's mean Q for raw observations and these actions."""
        return self.critic(self.params)(self.standardise(observations), actions).mean(axis=0)

    def standardise(self, observations: Array) -> Array:
        """Return the observations scaled by the data's mean and std, or unchanged if there is no standardiser."""
        if not self.standardiser:
            return observations
        return (observations - self.standardiser["mean"]) / self.standardiser["std"]

    def _standardise_batch(self, batch: Batch) -> Batch:
        """Return the batch with standardised observations, and only first actions if the agent doesn't use chunks."""
        names = [name for name in batch._asdict() if name.endswith("observations")]
        scaled = {name: self.standardise(getattr(batch, name)) for name in names}
        return batch._replace(**scaled, actions=self.shapes.own_part(batch.actions))
