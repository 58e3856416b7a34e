"""The multilayer perceptron behind every network.

To change it for one agent, define `Agent.network_body`. To change it for all, edit `forward` and `MLP._layer`.
"""

from collections.abc import Callable
from typing import Any

import flax.linen as nn

from agents.parts.fast_layers import PRODUCTS, Layer, Products, gelu, join, layer_norm, mish, product, run_layers
from agents.parts.types import Array

__all__ = ["MLP", "PRODUCTS", "Layer", "Products", "gelu", "glorot", "join", "layer_norm", "mish", "product"]


def forward(x: Array, hidden: list[Layer], output: Layer | None, linear: Any, activation: Any) -> Array:
    """Return one network's output for rows x of shape [N, features]. `linear(x, layer)` is x @ kernel + bias."""
    for layer in hidden:
        x = activation(linear(x, layer))
        if "scale" in layer:
            x = layer_norm(x, layer["scale"], layer["shift"])
    if output is None:
        return x
    return linear(x, output, "float32")  # The output keeps its full precision, whatever the hidden layers use.


def glorot(scale: float = 1.0, batch_axis: tuple[int, ...] = ()) -> Any:
    """Return Glorot's uniform initialiser, with its variance multiplied by `scale`."""
    return nn.initializers.variance_scaling(scale, "fan_avg", "uniform", batch_axis=batch_axis)


class MLP(nn.Module):
    """A multilayer perceptron that reads the concatenation of its inputs.

    If `members` is given, it is an ensemble of that many networks, and its output gains a first axis for them.
    """

    hidden_dims: tuple[int, ...]
    output_dim: int | None  # If this is None, the network ends at its last hidden layer.
    layer_norm: bool = False
    members: int | None = None
    activation: Callable[[Array], Array] = gelu
    output_scale: float = 1.0  # This multiplies the initial variance of the last layer.
    compute_dtype: str = "float32"

    @nn.compact
    def __call__(self, *inputs: Array | float) -> Array:
        sizes = (join(*inputs).shape[-1], *self.hidden_dims)
        hidden = [self._layer(str(i), sizes[i], sizes[i + 1], self.layer_norm) for i in range(len(self.hidden_dims))]
        output = self._layer("out", sizes[-1], self.output_dim, False, self.output_scale) if self.output_dim else None
        return run_layers(self, forward, inputs, hidden, output)

    def _layer(self, name: str, inputs: int, outputs: int, normalised: bool, scale: float = 1.0) -> Layer:
        """Declare one layer's parameters. In an ensemble, each of them has a first axis for the members."""
        members = () if self.members is None else (self.members,)
        layer = {
            "kernel": self.param(f"kernel_{name}", glorot(scale, (0,) if members else ()), (*members, inputs, outputs)),
            "bias": self.param(f"bias_{name}", nn.initializers.zeros, (*members, outputs)),
        }
        if normalised:
            layer["scale"] = self.param(f"scale_{name}", nn.initializers.ones, (*members, outputs))
            layer["shift"] = self.param(f"shift_{name}", nn.initializers.zeros, (*members, outputs))
        return layer
