"""The base class of every agent. It takes care of the optimiser, the target networks and compilation.

A window is one sample of a batch: H consecutive transitions, where H is --horizon_length. A chunk is the actions that
the policy chooses at once, joined into one vector. It usually has H actions. B is the batch size.
"""

import dataclasses
import inspect
from functools import partial
from typing import Any, ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax import struct
from jax.lax import stop_gradient

from agents.parts import images
from agents.parts.config import AgentConfig
from agents.parts.critics import best_action, pessimistic
from agents.parts.diagnostics import critic_diagnostics
from agents.parts.encoders import ENCODERS
from agents.parts.gpu_forms import global_norm
from agents.parts.heads import Head
from agents.parts.layers import MLP
from agents.parts.networks import Network, ensemble, estimate
from agents.parts.standardiser import from_offsets, standardise, to_offsets
from agents.parts.types import Array, Batch, Key, Loss, Metrics, Observations, Params, Scalar, Shapes, key_for

TARGETS = "targets"
WINDOW_WEIGHTS = "window_weights"  # The entry of an update's metrics that holds the result of `window_weights`.


class Agent(struct.PyTreeNode):
    """An agent's parameters and training state, as an immutable JAX pytree.

    A subclass annotates `config` with its own class of hyperparameters, declares each network as a class attribute (as
    `critic` is below), and defines `loss` and `act`.

    A pytree is a nested container of arrays that JAX can pass to a compiled function. A field with `pytree_node=False`
    is static: JAX treats it as a constant, and compiles again if it changes. `replace` returns a changed copy.
    """

    params: Params
    targets: Params  # The parameters of the target networks.
    opt_states: dict[str, Any]
    state: dict[str, Array]  # Values that `after_update` changes, rather than the optimiser.
    step: Array  # The number of updates so far.
    key: Key  # The run's random key. It never changes: `key_for` derives a new key from it for each use.
    standardiser: dict[str, Array]  # Dataset statistics for rescaling observations and actions. It may be empty.
    shapes: Shapes = struct.field(pytree_node=False)
    config: AgentConfig = struct.field(pytree_node=False)
    offline_steps: int = struct.field(pytree_node=False, default=1_000_000)  # The offline phase's length.
    # This is true only inside `update`, where `step` doesn't yet count the update in progress.
    _is_updating: bool = struct.field(pytree_node=False, default=False)
    online_updates: int = struct.field(pytree_node=False, default=0)  # The number of updates in the online phase.
    p_aug: float = struct.field(pytree_node=False, default=0.0)  # The chance that an update shifts its batch's images.
    # This is true only inside `exploration_actions`, whose observations have been through `perceive` already.
    _has_perceived: bool = struct.field(pytree_node=False, default=False)

    # The name under which configs/tuned.py lists this agent's hyperparameters for each environment. A subclass or a
    # renamed copy of the agent's file has the same `tuned_as`, and so gets the same hyperparameters.
    tuned_as: ClassVar[str] = ""
    trains_offline: ClassVar[bool] = True
    explores_uniformly: ClassVar[bool] = False  # Whether it acts at random until online updates start.

    critic = Network(ensemble, target=True)

    def __init_subclass__(cls) -> None:
        # Annotating `config` again in a subclass would make it an ordinary pytree field. Keep it static for jit.
        if "config" in inspect.get_annotations(cls):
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
        # The caller rescales the observations and the actions, so this copy of the agent must not do that again.
        return self.replace(params=params, standardiser={}, _has_perceived=True).sample_actions(observations, key)

    def ranking(self, params: Params, observations: Array, actions: Array) -> Array:
        """Return the score by which `choose` picks the best of `best_of_n` actions."""
        return self.critic(params)(observations, actions).mean(axis=0)

    @classmethod
    def critic_head(cls, config: Any) -> Head:
        """Return the `Head` that turns a critic's outputs into Q and defines its loss (by default, squared error)."""
        return Head()

    @classmethod
    def network_body(cls, config: Any, mlp: MLP, is_value: bool) -> nn.Module | None:
        """Return a Flax module that replaces the hidden layers of `mlp`, or None to keep them.

        This is called for each MLP in the agent's networks. `is_value` is true in critics and value functions. The
        module maps inputs [N, inputs] to features [N, width]. The caller adds the output layer, and makes a copy for
        each member of an ensemble.
        """
        return None

    @classmethod
    def image_encoder(cls, config: Any) -> nn.Module:
        """Return a Flax module that maps one camera's images [N, height, width, C] in [0, 1] to features [N, F]."""
        return ENCODERS[config.encoder]()

    @classmethod
    def chunk_length(cls, config: Any, horizon: int) -> int:
        """Return how many of a window's `horizon` actions the policy chooses at once."""
        return horizon if config.action_chunking else 1

    def target_rate(self, network: str) -> float:
        """Return the fraction of the way that this network's target moves toward its parameters in an update."""
        return self.config.tau

    def optimizer(self, network: str) -> optax.GradientTransformation:
        """Return the optimiser of the network with this name."""
        return optax.adam(self.config.lr)

    def periods(self) -> dict[str, int]:
        """Return {name: n} for each network that is updated only on every n-th update.

        The name "targets" stands for all the target networks.
        """
        return {}

    def initial_state(self) -> dict[str, Array]:
        """Return the first value of `state`."""
        return {}

    def after_update(self, notes: Metrics) -> dict[str, Array]:
        """Return the next `state`. `notes` are the extra values that `loss` returned beside its terms."""
        return self.state

    def adjust_parameters(self, key: Key) -> Self:
        """Return the agent after any direct change, such as resetting a network. This is called after each update."""
        return self

    def window_weights(self, notes: Metrics) -> Array | None:
        """Return a new sampling weight [B] for each window of this update's batch, given the `notes` of its loss.

        If an agent defines this, later batches draw each window in proportion to its latest weight, as in prioritised
        experience replay.
        """
        return None

    # Helpers for an agent's own methods

    @property
    def in_online_phase(self) -> Array:
        """Whether the current update is in the online phase.

        Between updates, it says whether the latest update was online. So it is still false during the evaluation at
        the end of the offline phase.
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
        """Return the Bellman backup R + γ^H·m·next_values.

        R is `batch.returns`, the discounted sum of a window's H rewards. m is `batch.masks`, which is 0 where no later
        reward counts, as when the task is solved, and otherwise 1.
        """
        return batch.returns + self.config.discount**self.shapes.horizon * batch.masks * next_values

    def td_target(self, params: Params, batch: Batch, key: Key) -> Array:
        """Return the critic's TD target, which is `backup` of the next state's value.

        That value is the mean minus `rho` times the standard deviation of the target critics' Q at `next_actions`.
        """
        next_actions = self.next_actions(stop_gradient(params), batch.next_observations, key)
        next_qs = self.critic(self.targets)(batch.next_observations, next_actions)
        return self.backup(batch, pessimistic(next_qs, self.config.rho))

    def td_loss(self, params: Params, batch: Batch, key: Key) -> Scalar:
        """Return the loss that regresses the critic on `td_target`."""
        q = estimate(self.critic(params), batch.observations, batch.actions)
        return q.loss(self.td_target(params, batch, key), batch)

    def reinitialised(self, name: str, key: Key) -> Self:
        """Return the agent with new random parameters for one network, and a new target and optimiser to match."""
        params = self.networks(self.config)[name].initial_params(type(self), self.config, self.shapes, key)
        targets, opt_states = dict(self.targets), dict(self.opt_states)
        if name in targets:
            targets[name] = params
        if name in opt_states:
            opt_states[name] = self.optimizer(name).init(params)
        return self.replace(params=self.params | {name: params}, targets=targets, opt_states=opt_states)

    # Methods that the training loop calls

    @classmethod
    def overrides(cls, method: str) -> bool:
        """Return whether the agent's class has its own version of this method of `Agent`."""
        return inspect.getattr_static(cls, method) is not vars(Agent)[method]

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
        shapes = shapes.with_chunk_length(cls.chunk_length(config, shapes.horizon))
        if shapes.cameras:
            features = images.feature_size(cls.observation_encoder(config, shapes))
            shapes = dataclasses.replace(shapes, observation_dim=features)
        params, targets = {}, {}
        for name, network in cls.networks(config).items():
            params[name] = network.initial_params(cls, config, shapes, key_for(key, f"init {name}"))
            if network.target:
                targets[name] = params[name]
        agent = cls(params, targets, {}, {}, jnp.zeros((), jnp.int32), key, standardiser or {}, shapes, config)
        return agent.replace(
            opt_states=agent.initial_opt_states(),
            # A Python number gets a definite dtype here. If its type changed in the first update, JAX would recompile.
            state=jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), agent.initial_state()),
        )

    def initial_opt_states(self) -> dict[str, Any]:
        """Return a fresh optimiser state for each network that is not frozen."""
        return {name: self.optimizer(name).init(params) for name, params in self._unfrozen(self.params).items()}

    @jax.jit
    def sample_actions(self, observations: Observations, key: Key) -> Array:
        """Return a chunk of actions as one vector, for one observation from the environment or for each of a batch."""
        agent, perceived = self.perceive(observations)
        # With --standardize_actions, the agent chooses offsets from an action that is predicted from the state.
        # `from_offsets` turns those into actions, and `to_offsets` does the reverse. Otherwise both change nothing.
        return from_offsets(self.standardiser, observations, agent.choose(agent.params, perceived, key))

    @jax.jit
    def update(self, batch: Batch, measure: Array | bool = True) -> tuple[Self, Metrics]:
        """Take one optimiser step, and return the new agent and its metrics.

        If `measure` is false, the gradient's norm may be reported as 0 instead of being computed.
        """
        updating, batch = self.replace(_is_updating=True), self._standardise_batch(batch)
        if self.shapes.cameras and self.p_aug:
            batch = images.randomly_shifted(batch, self.p_aug, key_for(self.key, "augmentation", self.step))

        def objective(params: Params) -> tuple[Scalar, Loss]:
            loss = updating.encoded_loss(params, batch, key_for(self.key, "update", self.step))
            return jnp.asarray(sum(loss.terms.values())), loss

        grads, loss = jax.grad(objective, has_aux=True)(self.params)
        grads = {name: self._if_due(name, g, optax.tree.zeros_like(g)) for name, g in self._unfrozen(grads).items()}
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
            params[name], opt_states[name] = self._if_due(name, stepped, (params[name], opt_states[name]))
        moved = self.replace(params=params, opt_states=opt_states, targets=self._if_due(TARGETS, targets, self.targets))
        moved = moved.replace(state=self.state | updating.after_update(loss.notes), step=self.step + 1)
        moved = moved.adjust_parameters(key_for(self.key, "adjust parameters", self.step))

        metrics = {f"loss/{name}": value for name, value in loss.terms.items()} | {"grad_norm": norm}
        weights = updating.window_weights(loss.notes)
        if weights is not None:
            metrics[WINDOW_WEIGHTS] = weights
        return moved, metrics

    def _if_due(self, name: str, new: Any, old: Any) -> Any:
        """Return `new` if `periods` lets `name` move on this update, and otherwise `old`.

        It uses `jnp.where` and not `jax.lax.cond`, because at a `cond` a GPU would wait for the CPU to pick the branch,
        and would copy every array that passes through.
        """
        period = self.periods().get(name, 1)
        return new if period == 1 else jax.tree.map(partial(jnp.where, (self.step + 1) % period == 0), new, old)

    def _unfrozen(self, by_network: Params) -> Params:
        """Return the entries of the networks that are not frozen."""
        frozen = {name for name, network in self.networks(self.config).items() if network.frozen}
        return {name: entry for name, entry in by_network.items() if name not in frozen}

    def diagnostics(self, batch: Batch, key: Key) -> Metrics:
        """Return the metrics that are logged beside the losses. This runs only at log steps, and changes nothing."""
        loss_key, policy_key = jax.random.split(key)
        agent, batch = self._encode_batch(self._standardise_batch(batch))
        notes = agent.loss(agent.params, batch, loss_key).notes | self.state
        metrics = {name: value for name, value in notes.items() if jnp.ndim(value) == 0}
        if "critic" not in self.params:
            return metrics
        data_actions = batch.window_actions if self.critic_reads_window else batch.actions
        policy_actions = agent.choose(agent.params, batch.observations, policy_key)
        return metrics | critic_diagnostics(agent.critic(agent.params), batch, data_actions, policy_actions)

    @property
    def critic_reads_window(self) -> bool:
        """Whether the policy's chunk is shorter than H, while `critic` still takes all H actions of a window."""
        # `widths` are the sizes of the critic's inputs: first the observation's, and then the actions'.
        _, widths = type(self).critic.build(self.config, self.shapes)
        return self.shapes.chunk_length < self.shapes.horizon and widths[1:2] == (self.shapes.window_dim,)

    def predict_value(self, observations: Observations, actions: Array) -> Array:
        """Return the critic ensemble's mean Q for raw observations, and a chunk or a whole window of actions."""
        if jnp.shape(actions)[-1:] == (self.shapes.window_dim,) and not self.critic_reads_window:
            actions = self.shapes.own_part(actions)
        agent, perceived = self.perceive(observations)
        return agent.critic(agent.params)(perceived, to_offsets(self.standardiser, observations, actions)).mean(axis=0)

    # Methods that turn raw observations, as the environment gives them, into those that `loss` and `act` take.
    # Images are encoded first, and their features are stored among each network's parameters. `loss` and `act` then get
    # placeholders, which are indices into those features. agents/parts/images.py has the details.

    def standardise(self, observations: Observations) -> Observations:
        """Return the observations scaled by the data's mean and std, if there is a standardiser. Images stay as is."""
        return standardise(self.standardiser, observations)

    def _standardise_batch(self, batch: Batch) -> Batch:
        """Return the batch rescaled by `standardiser`, with `actions` cut to the length of the agent's chunk."""
        names = [name for name in batch._asdict() if name.endswith("observations")]
        window_actions = batch.actions if batch.window_actions is None else batch.window_actions
        return batch._replace(
            **{name: self.standardise(getattr(batch, name)) for name in names},
            actions=to_offsets(self.standardiser, batch.observations, self.shapes.own_part(batch.actions)),
            window_actions=to_offsets(self.standardiser, batch.observations, window_actions),
        )

    def perceive(self, observations: Observations) -> tuple[Self, Array]:
        """Return an agent, and these raw observations in the form that its `act` and its networks take.

        With images, the agent is a copy whose parameters also hold the images' features. Otherwise it is `self`.
        """
        if self._has_perceived or images.is_placeholder(observations):  # A placeholder has been encoded already.
            return self, observations
        agent, fields = self._encode({"observations": self.standardise(observations)})
        return agent, fields["observations"]

    def encoded_loss(self, params: Params, batch: Batch, key: Key) -> Loss:
        """Return `loss` for a standardised batch. Any images are first encoded by the encoders in `params`."""
        if not self.shapes.cameras:
            return self.loss(params, batch, key)
        agent, batch = self.replace(params=params)._encode_batch(batch)
        # As without images, gradients must flow only through the `params` argument of `loss`, and not `self.params`.
        return agent.replace(params=stop_gradient(agent.params)).loss(agent.params, batch, key)

    @classmethod
    def observation_encoder(cls, config: AgentConfig, shapes: Shapes) -> images.ObservationEncoder:
        return images.ObservationEncoder(partial(cls.image_encoder, config), shapes)

    def _encode(self, by_field: dict[str, Observations]) -> tuple[Self, dict[str, Array]]:
        """Return the agent with the features of these observations, and the placeholders that stand for them."""
        if not self.shapes.cameras:
            return self, by_field
        encoder = self.observation_encoder(self.config, self.shapes)
        params, targets = (images.with_features(each, encoder, by_field) for each in (self.params, self.targets))
        placeholders = {field: images.placeholders(field, value, self.shapes) for field, value in by_field.items()}
        return self.replace(params=params, targets=targets), placeholders

    def _encode_batch(self, batch: Batch) -> tuple[Self, Batch]:
        agent, fields = self._encode({name: value for name, value in batch._asdict().items() if name in images.FIELDS})
        return agent, batch._replace(**fields)
