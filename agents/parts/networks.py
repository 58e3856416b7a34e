"""How an agent declares its networks, and the kinds that several agents use."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self, overload

import flax.linen as nn
import jax.numpy as jnp
from jax.lax import stop_gradient

from agents.parts.bodies import WithBody
from agents.parts.config import AgentConfig
from agents.parts.heads import Estimate, Head, plain_estimate
from agents.parts.images import ENCODER, ReadsFeatures
from agents.parts.layers import MLP
from agents.parts.types import Array, Function, Key, Params, Shapes, key_for

Blueprint = tuple[nn.Module, tuple[int, ...]]  # A Flax module, and the width of each of its inputs.
OUTPUTS = "outputs"  # The Flax collection through which `estimate` sees a critic's last layer.


class Bound(partial[Any]):
    """A network as a function: Flax's `module.apply`, with its variables already passed."""


@dataclass
class Network:
    """The declaration of a network in an agent's class body, as in `behaviour = Network(flow, target=True)`.

    Then `self.behaviour(params)` is that network as a function, `self.behaviour(stop_gradient(params))` is the same
    with constant parameters, and `self.behaviour(self.targets)` is its target copy.
    """

    build: Callable[[Any, Shapes], Blueprint]  # Makes the blueprint from the agent's config and shapes.
    target: bool = False  # Whether the agent keeps a target copy of the network.
    when: Callable[[Any], bool] = field(default=lambda config: True)  # Whether a config uses the network at all.
    frozen: bool = False  # Whether the network gets no gradient and no optimiser, and so keeps its parameters.

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def blueprint(self, owner: Any, config: AgentConfig, shapes: Shapes) -> Blueprint:
        """Return the module and its input widths. A critic ensemble gets the agent class's `critic_head`."""
        module, widths = self.build(config, shapes)
        is_critic = isinstance(module, Value) and module.members is not None
        return module.clone(head=owner.critic_head(config)) if is_critic else module, widths

    def _module(self, owner: Any, config: AgentConfig, shapes: Shapes) -> nn.Module | WithBody:
        """Return the blueprint's module, with the agent class's `network_body` if it defines one."""
        module, _ = self.blueprint(owner, config, shapes)
        if not owner.overrides("network_body"):
            return module
        return WithBody(module, lambda mlp: owner.network_body(config, mlp, isinstance(module, Value)))

    def initial_params(self, owner: Any, config: AgentConfig, shapes: Shapes, key: Key) -> Any:
        """Return new random parameters for this network of the agent class `owner`."""
        _, widths = self.build(config, shapes)
        params = self._module(owner, config, shapes).init(key, *(jnp.zeros((1, width)) for width in widths))["params"]
        if shapes.cameras and widths:  # A network that has no inputs, such as a temperature, needs no encoder.
            encoder = owner.observation_encoder(config, shapes)
            params[ENCODER] = encoder.init(key_for(key, ENCODER), shapes.blank_observations()).get("params", {})
        return params

    @overload
    def __get__(self, agent: None, owner: type) -> Self: ...
    @overload
    def __get__(self, agent: object, owner: type) -> Callable[[Params], Function]: ...
    def __get__(self, agent: Any, owner: type) -> Any:
        if agent is None:
            return self
        module: Any = self._module(type(agent), agent.config, agent.shapes)
        if agent.shapes.cameras:
            module = ReadsFeatures(module)
        if self.frozen:
            return lambda params: Bound(module.apply, {"params": stop_gradient(params[self.name])})
        return lambda params: Bound(module.apply, {"params": params[self.name]})


def policy_mlp(config: AgentConfig, output_dim: int | None, **options: Any) -> MLP:
    """Return an MLP with the config's actor settings. With `output_dim=None`, it ends at its last hidden layer."""
    return MLP(
        config.actor_hidden_dims, output_dim, config.actor_layer_norm, compute_dtype=config.compute_dtype, **options
    )


class Value(nn.Module):
    """A value network with the config's value settings. It is an ensemble if `members` is given."""

    config: AgentConfig
    members: int | None = None
    head: Head = field(default=Head(), kw_only=True)

    @nn.compact
    def __call__(self, *inputs: Array | float) -> Array:
        config, size = self.config, self.head.size
        mlp = MLP(
            config.value_hidden_dims, size, config.value_layer_norm, self.members, compute_dtype=config.compute_dtype
        )
        self.sow(OUTPUTS, "last", outputs := mlp(*inputs))
        return self.head.value(outputs)


def estimate(critic: Function, *inputs: Array | float) -> Estimate:
    """Return `critic(*inputs)` as an `Estimate`, for training the critic.

    Its `.values` are the critic's usual result, and `.loss(targets, batch)` regresses them on the targets.
    """
    module = getattr(critic.func, "__self__", None) if isinstance(critic, Bound) else None
    while isinstance(module, WithBody | ReadsFeatures):
        module = module.module
    if not isinstance(module, Value):
        return plain_estimate(critic(*inputs))
    values, sown = critic(*inputs, mutable=OUTPUTS)
    return Estimate(values, sown[OUTPUTS]["last"][-1], module.head) if sown else plain_estimate(values)


def ensemble(config: AgentConfig, shapes: Shapes) -> Blueprint:
    """Return the blueprint of a critic ensemble, Q(s, a) → [K, B]."""
    return Value(config, config.num_qs), (shapes.observation_dim, shapes.chunk_dim)


def window_ensemble(config: AgentConfig, shapes: Shapes) -> Blueprint:
    """Return the blueprint of a critic ensemble that reads `batch.window_actions`, however short the chunk is."""
    return Value(config, config.num_qs), (shapes.observation_dim, shapes.window_dim)


def state_value(config: AgentConfig, shapes: Shapes) -> Blueprint:
    """Return the blueprint of a state-value network, V(s) → [B]."""
    return Value(config), (shapes.observation_dim,)


def flow(config: AgentConfig, shapes: Shapes) -> Blueprint:
    """Return the blueprint of a flow's velocity, v(s, x, t) → [B, A].

    After pre-training, every network of this kind starts as the pre-trained flow.
    """
    return policy_mlp(config, shapes.chunk_dim), (shapes.observation_dim, shapes.chunk_dim, 1)
