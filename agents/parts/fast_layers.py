"""The tricks that make the MLP of layers.py fast. None changes its mathematics, so you can skip this file."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from agents.parts.gpu_forms import for_gpu
from agents.parts.types import Array

Layer = dict[str, Array]  # A layer's kernel and bias, and its scale and shift if it has LayerNorm.
Products = list[Array]  # Each layer's input times its kernel.

# Through this Flax collection, reuse.py takes the products of one forward pass and gives them to another.
PRODUCTS = "products"


# Activations and LayerNorm


@jax.custom_jvp
def gelu(x: Array) -> Array:
    """Return GELU in its tanh form. Its derivative rule stores one array for the backward pass instead of five."""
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
    """Return x·tanh(softplus(x)), computed with one exponential instead of three transcendental functions."""
    exp = jnp.exp(jnp.minimum(x, 20.0))
    n = exp * (exp + 2)
    return x * n / (n + 2)


def layer_norm(x: Array, scale: Array, shift: Array) -> Array:
    """Normalise the last axis to mean 0 and variance 1, and then scale and shift it."""
    if for_gpu.value:  # XLA compiles this form to a single GPU kernel.
        centred = x - x.mean(-1, keepdims=True)
        return centred * jax.lax.rsqrt(jnp.square(centred).mean(-1, keepdims=True) + 1e-6) * scale + shift
    return _normalise(x) * scale + shift


def _mean_and_gain(x: Array) -> tuple[Array, Array]:
    mean = x.mean(-1, keepdims=True)
    variance = jnp.maximum(jnp.square(x).mean(-1, keepdims=True) - jnp.square(mean), 0)
    return mean, jax.lax.rsqrt(variance + 1e-6)


@jax.custom_jvp
def _normalise(x: Array) -> Array:
    """Normalise the last axis. The derivative rule needs no large array besides x, so the backward pass reads less."""
    mean, gain = _mean_and_gain(x)
    return (x - mean) * gain


@_normalise.defjvp
def _normalise_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    (mean, gain), dmean = _mean_and_gain(x), dx.mean(-1, keepdims=True)
    dgain = -(gain**3) * ((x * dx).mean(-1, keepdims=True) - mean * dmean)
    return (x - mean) * gain, gain * dx + x * dgain - (gain * dmean + mean * dgain)


# The forward pass


def join(*inputs: Array | float) -> Array:
    """Concatenate the inputs' features, and broadcast their other axes.

    A time may therefore be a plain number, and one observation may go with many actions.
    """
    arrays = [jnp.atleast_1d(jnp.asarray(x, jnp.float32)) for x in inputs]
    leading = jnp.broadcast_shapes(*(x.shape[:-1] for x in arrays))
    return jnp.concatenate([jnp.broadcast_to(x, (*leading, x.shape[-1])) for x in arrays], axis=-1)


def product(x: Array, kernel: Array, dtype: str) -> Array:
    """Return x @ kernel in float32, with both factors rounded to `dtype` first."""
    return jnp.dot(x.astype(dtype), kernel.astype(dtype), preferred_element_type=jnp.float32)


def run_layers(
    mlp: Any, forward: Callable[..., Array], inputs: Sequence[Array | float], hidden: list[Layer], output: Layer | None
) -> Array:
    """Run `forward` on the joined inputs for each member of `mlp`, and skip the products that need not be computed."""
    x, last = join(*inputs), jnp.asarray(inputs[-1])
    is_last_input_shared = x.ndim > 1 and last.ndim == 1 and len(last) > 1  # A diffusion step's embedding is.
    if hidden and is_last_input_shared:
        x, hidden = join(*inputs[:-1]), [_fold_into_bias(hidden[0], last, mlp.compute_dtype), *hidden[1:]]

    known: Products = []
    if not mlp.is_mutable_collection(PRODUCTS):
        calls = mlp.get_variable(PRODUCTS, "calls", ())
        if len(calls) == 1:  # If the remembered pass made several calls, we can't tell which of them this is.
            known = calls[0]
    is_ensemble = mlp.members is not None
    y, products = _run_members(hidden, output, x, known, forward, mlp.activation, mlp.compute_dtype, is_ensemble)
    if not mlp.is_initializing():
        mlp.sow(PRODUCTS, "calls", products)
    return y


def _fold_into_bias(layer: Layer, constant: Array, dtype: str) -> Layer:
    """Return the layer without its last input features, which equal `constant` in every row and so act as a bias."""
    varying, shared = jnp.split(layer["kernel"], [layer["kernel"].shape[-2] - len(constant)], axis=-2)
    return layer | {"kernel": varying, "bias": layer["bias"] + product(constant, shared, dtype)}


# Under jit, this is traced once for all the calls in a loss, so a run starts sooner.
@partial(jax.jit, static_argnames=("forward", "activation", "dtype", "is_ensemble"))
def _run_members(
    hidden: list[Layer],
    output: Layer | None,
    x: Array,
    known: Products,
    forward: Callable[..., Array],
    activation: Any,
    dtype: str,
    is_ensemble: bool,
) -> tuple[Array, Products]:
    def run_member(hidden: list[Layer], output: Layer | None, known: Products) -> tuple[Array, Products]:
        products: Products = []

        def linear(h: Array, layer: Layer, dtype: str = dtype) -> Array:
            result = product(h, layer["kernel"], dtype)
            if known:
                result = _known(known[len(products)], result)
            products.append(result)
            return result + layer["bias"]

        return forward(x.reshape(-1, x.shape[-1]), hidden, output, linear, activation), products

    y, products = (jax.vmap(run_member) if is_ensemble else run_member)(hidden, output, known)
    return y.reshape(*y.shape[:-2], *x.shape[:-1], y.shape[-1]), products


@jax.custom_jvp
def _known(value: Array, computation: Array) -> Array:
    """Return `value` with the derivatives of `computation`, which equals it and therefore never has to run."""
    return value


_known.defjvp(lambda primals, tangents: (_known(*primals), tangents[1]))
