"""Puts the module from an agent's `network_body` in place of the hidden layers of every MLP in a network.

The agent's module handles one network and a plain matrix of rows. This file joins the inputs, adds the output layer,
and makes a copy for each member of an ensemble.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import flax.linen as nn

from agents.parts.layers import MLP, glorot, join
from agents.parts.types import Array

REPLACEMENT = "replacement"  # The name under which a replaced MLP keeps its parameters.


class Replacement(nn.Module):
    """One network that stands in for an MLP: the agent's body, followed by the MLP's output layer if it has one."""

    make_body: Callable[[], Any]
    output_dim: int | None
    output_scale: float

    @nn.compact
    def __call__(self, x: Array) -> Array:
        y = self.make_body()(x.reshape(-1, x.shape[-1]))
        if self.output_dim:
            y = nn.Dense(self.output_dim, kernel_init=glorot(self.output_scale), name="out")(y)
        return y.reshape(*x.shape[:-1], y.shape[-1])


@dataclass(frozen=True)
class WithBody:
    """A Flax module whose MLPs are replaced as it runs. Like the module, it has the methods `init` and `apply`."""

    module: nn.Module
    body_for: Callable[[MLP], nn.Module | None]  # Returns an MLP's new hidden layers, or None to keep that MLP.

    def init(self, *args: Any, **kwargs: Any) -> Any:
        with nn.intercept_methods(self._intercept):
            return self.module.init(*args, **kwargs)

    def apply(self, *args: Any, **kwargs: Any) -> Any:
        with nn.intercept_methods(self._intercept):
            return self.module.apply(*args, **kwargs)

    def _intercept(self, method: Any, args: Any, kwargs: Any, context: Any) -> Any:
        """Flax calls this in place of every method of every module inside the network."""
        mlp = context.module
        if not (isinstance(mlp, MLP) and context.method_name == "__call__" and mlp.hidden_dims):
            return method(*args, **kwargs)
        is_inside_a_body = REPLACEMENT in mlp.path  # A body may itself be built from MLPs.
        if is_inside_a_body or self.body_for(mlp) is None:
            return method(*args, **kwargs)
        network: Any = Replacement
        if mlp.members is not None:
            network = nn.vmap(network, {"params": 0}, {"params": True}, in_axes=None, axis_size=mlp.members)
        return network(partial(self.body_for, mlp), mlp.output_dim, mlp.output_scale, name=REPLACEMENT)(join(*args))
