"""Residual networks with LayerNorm, trained by AdamW, with a learning rate that falls along a cosine over the run."""

from typing import Any

import flax.linen as nn
import optax

from agents import qam
from agents.parts.config import Keys, NonNegative
from agents.parts.layers import MLP
from agents.parts.types import Array


class ResidualBlocks(nn.Module):
    width: int
    blocks: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = nn.Dense(self.width)(x)
        for _ in range(self.blocks):
            hidden = nn.gelu(nn.Dense(self.width)(nn.LayerNorm()(x)))
            x = x + nn.Dense(self.width)(hidden)
        return nn.LayerNorm()(x)


class Decay(Keys):
    weight_decay: NonNegative = 0.01  # AdamW's weight decay


class WithResiduals:  # Mix this into any agent, and Decay into its config.
    @classmethod
    def network_body(cls, config: Any, mlp: MLP, is_value: bool) -> nn.Module:
        # A block has two layers, so this is about as deep as the MLP that it replaces.
        return ResidualBlocks(width=mlp.hidden_dims[0], blocks=max(len(mlp.hidden_dims) // 2, 1))

    def optimizer(self: Any, network: str) -> optax.GradientTransformation:
        schedule = optax.cosine_decay_schedule(self.config.lr, max(self.offline_steps + self.online_updates, 1))
        return optax.adamw(schedule(self.step), weight_decay=self.config.weight_decay)


class Config(Decay, qam.Config):
    pass


class ResidualQAM(WithResiduals, qam.QAM):
    config: Config
