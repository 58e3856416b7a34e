"""The multilayer perceptron behind every network, and the tricks that make it fast."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from agents.parts.types import Array

Layer = dict[str, Array]


@jax.custom_jvp
def gelu(x: Array) -> Array:
    """The tanh form. Its own derivative rule keeps one array for the backward pass, where autodiff keeps five."""
    return 0.5 * x * (1 + _gelu_tanh(x))


def _gelu_tanh(x: Array) -> Array:
    return jnp.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x))


@gelu.defjvp
def _gelu_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    tanh = _gelu_tanh(x)
    slope = 0.5 * (1 + tanh) + 0.5 * x * (1 - tanh * tanh) * math.sqrt(2 / math.pi) * (1 + 3 * 0.044715 * x * x)
    return 0.5 * x * (1 + tanh), slope * dx


def mish(x: Array) -> Array:
    """x·tanh(softplus(x)), with one exponential in place of three transcendental functions."""
    exp = jnp.exp(jnp.minimum(x, 20.0))
    n = exp * (exp + 2)
    return x * n / (n + 2)


def layer_norm(x: Array, scale: Array, shift: Array) -> Array:
    mean = x.mean(-1, keepdims=True)
    variance = jnp.maximum(jnp.square(x).mean(-1, keepdims=True) - jnp.square(mean), 0)
    return (x - mean) * jax.lax.rsqrt(variance + 1e-6) * scale + shift


def product(x: Array, kernel: Array, dtype: str) -> Array:
    return jnp.dot(x.astype(dtype), kernel.astype(dtype), preferred_element_type=jnp.float32)


def join(*inputs: Array | float) -> Array:
    """Concatenates features and broadcasts the rest, so a time may be a number and a state may serve many actions."""
    arrays = [jnp.atleast_1d(jnp.asarray(x, jnp.float32)) for x in inputs]
    leading = jnp.broadcast_shapes(*(x.shape[:-1] for x in arrays))
    return jnp.concatenate([jnp.broadcast_to(x, (*leading, x.shape[-1])) for x in arrays], axis=-1)


def glorot(scale: float = 1.0, batch_axis: tuple[int, ...] = ()) -> Any:
    return nn.initializers.variance_scaling(scale, "fan_avg", "uniform", batch_axis=batch_axis)


@partial(
    jax.jit, static_argnums=(3, 4, 5)
)  # so that it is traced once for all of a loss's calls, which starts runs sooner
def _forward(hidden: list[Layer], output: Layer | None, x: Array, activation: Any, dtype: str, ensemble: bool) -> Array:
    def member(hidden: list[Layer], output: Layer | None) -> Array:
        h = x.reshape(-1, x.shape[-1])
        for layer in hidden:
            h = activation(product(h, layer["kernel"], dtype) + layer["bias"])
            h = layer_norm(h, layer["scale"], layer["shift"]) if "scale" in layer else h
        return h @ output["kernel"] + output["bias"] if output else h

    y = (jax.vmap(member) if ensemble else member)(hidden, output)
    return y.reshape(*y.shape[:-2], *x.shape[:-1], y.shape[-1])


class MLP(nn.Module):
    """Reads its inputs joined. With `members`, an ensemble whose outputs gain a first axis."""

    hidden_dims: tuple[int, ...]
    output_dim: int | None  # None ends at the last hidden layer
    layer_norm: bool = False
    members: int | None = None
    activation: Callable[[Array], Array] = gelu
    output_scale: float = 1.0  # of the last layer's initial variance
    compute_dtype: str = "float32"

    @nn.compact
    def __call__(self, *inputs: Array | float) -> Array:
        x = join(*inputs)
        sizes = (x.shape[-1], *self.hidden_dims)
        hidden = [self._layer(str(i), sizes[i], sizes[i + 1], self.layer_norm) for i in range(len(self.hidden_dims))]
        output = self._layer("out", sizes[-1], self.output_dim, False, self.output_scale) if self.output_dim else None
        return _forward(hidden, output, x, self.activation, self.compute_dtype, self.members is not None)

    def _layer(self, name: str, inputs: int, outputs: int, normalised: bool, scale: float = 1.0) -> Layer:
        members = () if self.members is None else (self.members,)
        vectors = {"bias": nn.initializers.zeros}
        if normalised:
            vectors |= {"scale": nn.initializers.ones, "shift": nn.initializers.zeros}
        kernel = self.param(f"kernel_{name}", glorot(scale, (0,) if members else ()), (*members, inputs, outputs))
        return {"kernel": kernel} | {
            kind: self.param(f"{kind}_{name}", init, (*members, outputs)) for kind, init in vectors.items()
        }
