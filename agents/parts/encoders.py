"""The image encoders that the key `encoder` chooses from. Each maps images [N, H, W, C] in [0, 1] to features."""

import flax.linen as nn
import jax.numpy as jnp

from agents.parts.layers import gelu, glorot
from agents.parts.types import Array


class Impala(nn.Module):
    """The residual encoder of IMPALA (Espeholt et al., 2018), with one block in each stage, as FQL uses it."""

    widths: tuple[int, ...] = (16, 32, 32)
    features: int = 512

    @nn.compact
    def __call__(self, x: Array) -> Array:
        def convolve(x: Array, width: int) -> Array:
            return nn.Conv(width, (3, 3), kernel_init=glorot())(x)

        for width in self.widths:
            x = nn.max_pool(convolve(x, width), (3, 3), strides=(2, 2), padding="SAME")
            x = x + convolve(nn.relu(convolve(nn.relu(x), width)), width)
        return gelu(nn.Dense(self.features, kernel_init=glorot())(nn.relu(x).reshape(x.shape[0], -1)))


class SmallConv(nn.Module):
    """An encoder that is cheap enough for a CPU. Its convolutions don't overlap, so each is one matrix product.

    The first reads patches of 4 × 4 pixels, and each later one 2 × 2 of the results, until at most 6 × 6 are left.
    """

    width: int = 32
    features: int = 64

    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = nn.relu(nn.Dense(self.width)(patches(x, 4)))
        while max(x.shape[1:3]) > 6:
            x = nn.relu(nn.Dense(self.width)(patches(x, 2)))
        return nn.LayerNorm()(nn.Dense(self.features)(x.reshape(x.shape[0], -1)))


def patches(x: Array, size: int) -> Array:
    """Cut images [N, H, W, C] into squares of this size, and return each square's numbers as its channels."""
    x = jnp.pad(x, ((0, 0), (0, -x.shape[1] % size), (0, -x.shape[2] % size), (0, 0)))
    count, rows, columns = x.shape[0], x.shape[1] // size, x.shape[2] // size
    return x.reshape(count, rows, size, columns, -1).swapaxes(2, 3).reshape(count, rows, columns, -1)


ENCODERS = {"impala_small": Impala, "small_conv": SmallConv}
