"""HL-Gauss (Farebrother et al., 2024): the critic classifies its target, blurred by a Gaussian, into bins."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import optax

from agents import qam
from agents.parts.config import Keys
from agents.parts.heads import Estimate, Head
from agents.parts.types import Array


@dataclass(frozen=True, kw_only=True)
class Histogram(Head):
    low: float
    high: float

    def value(self, outputs: Array) -> Array:
        edges = jnp.linspace(self.low, self.high, self.size + 1)
        return (jax.nn.softmax(outputs) * (edges[:-1] + edges[1:]) / 2).sum(axis=-1)

    def error(self, estimate: Estimate, targets: Array) -> Array:
        edges, blur = jnp.linspace(self.low, self.high, self.size + 1), 0.75 * (self.high - self.low) / self.size
        mass = jnp.diff(jax.scipy.stats.norm.cdf(edges, jnp.clip(targets, self.low, self.high)[..., None], blur))
        return optax.softmax_cross_entropy(estimate.outputs, mass / mass.sum(axis=-1, keepdims=True))


class Bins(Keys):
    q_min: float = -105.0  # the lowest bin's edge; the bins must cover all returns, with a margin for the blur
    q_max: float = 5.0  # the highest bin's edge


class Classifying:  # Mix this into any agent, and Bins into its config.
    @classmethod
    def critic_head(cls, config: Bins) -> Head:
        return Histogram(size=101, low=config.q_min, high=config.q_max)


class Config(Bins, qam.Config):
    pass


class HLGauss(Classifying, qam.QAM):
    config: Config
