"""Lets every agent learn from images, although its file treats an observation as a vector.

Each network has an encoder of its own. Before `loss` or `act` runs, each encoder turns the images into a table of
features, and that table is put among its network's parameters. The agent's code then gets placeholders in place of the
observations. A placeholder holds a row number, and a network that is called on one looks up that row of its table.

So an image is encoded once, however often a network is called. And because the table travels with the parameters,
`stop_gradient(params)` holds the encoder constant too, and `self.targets` brings the target's encoder. A table that no
network reads is never computed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from agents.parts.types import STATE, Array, Batch, Key, Observations, Params, Shapes

ENCODER, FEATURES = "image_encoder", "image_features"  # Their names among a network's parameters.
# The length of a placeholder's last axis says which table it points into. That is known while JAX traces the code.
# The lengths start at 2, so that placeholders of two fields can't be broadcast into one that reads the wrong table.
FIELDS = ("observations", "next_observations", "step_observations")
LARGEST_SHIFT = 3  # The augmentation moves an image by up to this many pixels in each direction.


class ObservationEncoder(nn.Module):
    """Encodes each camera's images with an encoder of their own, and joins the features and any state."""

    make_encoder: Callable[[], nn.Module]
    shapes: Shapes

    @nn.compact
    def __call__(self, observations: Observations) -> Array:
        """Return the features [N, observation_dim] of observations whose leading axes hold N of them in all."""
        parts = observations if isinstance(observations, dict) else {"": observations}
        features = []
        for name, _ in self.shapes.cameras:
            images = parts[name].reshape(-1, *parts[name].shape[-3:])
            features.append(self.make_encoder()(images.astype(jnp.float32) / 255))
        if self.shapes.state_dim:
            features.append(parts[STATE].reshape(-1, parts[STATE].shape[-1]))
        return jnp.concatenate(features, axis=-1)


def feature_size(encoder: ObservationEncoder) -> int:
    """Return the size of the vector that the encoder makes of one observation."""
    blank = encoder.shapes.blank_observations()
    return jax.eval_shape(lambda: encoder.init_with_output(jax.random.PRNGKey(0), blank)[0]).shape[-1]


def with_features(params: Params, encoder: ObservationEncoder, by_field: dict[str, Observations]) -> Params:
    """Return the parameters with a table of features for each of these fields, in each network that has an encoder."""

    def tables(encoder_params: Params) -> dict[str, Any]:
        return {field: encoder.apply({"params": encoder_params}, images) for field, images in by_field.items()}

    return {name: own | {FEATURES: tables(own[ENCODER])} if ENCODER in own else own for name, own in params.items()}


def placeholders(field: str, observations: Observations, shapes: Shapes) -> Array:
    """Return a placeholder for each observation, with the observations' leading axes and one more axis.

    It has the type of a random key, because that type can be indexed and broadcast but allows no arithmetic. So a
    loss that computes with an observation's own numbers raises an error, and doesn't silently use a row number.
    """
    name, _ = shapes.cameras[0]
    leading = (observations[name] if name else observations).shape[:-3]
    rows = jnp.arange(math.prod(leading), dtype=jnp.uint32).reshape(*leading, 1, 1)
    width = FIELDS.index(field) + 2
    return jax.random.wrap_key_data(jnp.broadcast_to(rows, (*leading, width, 2)), impl="threefry2x32")


def is_placeholder(value: Any) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key) and value.ndim > 0


@dataclass(frozen=True)
class ReadsFeatures:
    """A Flax module that is given features wherever it is called on placeholders."""

    module: Any

    def apply(self, variables: Any, *inputs: Any, **options: Any) -> Any:
        def looked_up(value: Any) -> Any:
            if not is_placeholder(value):
                return value
            table = variables["params"][FEATURES][FIELDS[value.shape[-1] - 2]]
            return table[jax.random.key_data(value)[..., 0, 0]]

        return self.module.apply(variables, *map(looked_up, inputs), **{k: looked_up(v) for k, v in options.items()})


def randomly_shifted(batch: Batch, chance: float, key: Key) -> Batch:
    """Return the batch with each window's images moved by a few pixels, and their edges repeated.

    `chance` is the probability that the images move at all, and one coin is tossed for the whole batch. All images of a
    window move alike, so that motion keeps its meaning.
    """
    coin_key, offset_key = jax.random.split(key)
    offsets = jax.random.randint(offset_key, (len(batch.actions), 2), -LARGEST_SHIFT, LARGEST_SHIFT + 1)
    offsets = offsets * jax.random.bernoulli(coin_key, chance)

    def shift(images: Array, offset: Array) -> Array:
        height, width, _ = images.shape[-3:]
        images = jnp.take(images, jnp.arange(height) + offset[0], axis=-3, mode="clip")
        return jnp.take(images, jnp.arange(width) + offset[1], axis=-2, mode="clip")

    def shift_all(observations: Observations) -> Observations:
        if not isinstance(observations, dict):
            return jax.vmap(shift)(observations, offsets)
        return {name: part if name == STATE else shift_all(part) for name, part in observations.items()}

    return batch._replace(**{field: shift_all(value) for field, value in batch._asdict().items() if field in FIELDS})
