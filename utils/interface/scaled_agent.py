"""An agent that takes and gives actions in the environment's units. Internally, an agent's actions are in [-1, 1]."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.types import Array, Batch, Key, Metrics, Observations, Shapes
from envs.host.errors import UserError
from envs.simulators.environment import Spaces


def _require_images(observations: Observations, shapes: Shapes) -> None:
    """Raise `UserError` unless the observations have the agent's cameras, as stacks of uint8 images."""
    blank = shapes.blank_observations()

    def fits(given: Any, wanted: np.ndarray) -> bool:
        has_type = wanted.dtype != np.uint8 or given.dtype == np.uint8
        return has_type and given.shape[-wanted.ndim :] == wanted.shape

    parts, blank_parts = (each if isinstance(each, dict) else {"": each} for each in (observations, blank))
    if parts.keys() != blank_parts.keys() or not all(fits(parts[name], blank_parts[name]) for name in parts):
        wanted = jax.tree.map(lambda part: f"{part.dtype}{list(part.shape)}", blank)
        raise UserError(
            f"This agent reads observations of {wanted}. Join each camera's last {shapes.frame_stack} images on the "
            "last axis, oldest first."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScaledAgent:
    """Wraps the agent `unscaled`, and converts its actions. Other attributes, such as `params`, are that agent's."""

    unscaled: Agent
    spaces: Spaces = field(metadata={"static": True})
    loaded_step: int | None = field(default=None, metadata={"static": True})
    lacks: str = field(default="", metadata={"static": True})  # why the agent can't train, or "" if it can

    def sample_actions(self, observations: Array, key: Key) -> Array:
        """Return a flat chunk of actions, within the environment's bounds, for one observation or each of a batch."""
        self._require_stack(observations)
        return self.spaces.to_environment(self.unscaled.sample_actions(observations, key))

    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Return the value of these actions, as the mean over the critic's ensemble."""
        self._require_stack(observations)
        return self.unscaled.predict_value(observations, self.spaces.from_units(actions))

    def update(self, batch: Batch) -> tuple["ScaledAgent", Metrics]:
        """Return the agent after one update, and the losses. This agent and the batch are not changed."""
        updated, losses = self.unscaled.update(self._for_training(batch))
        return replace(self, unscaled=updated), losses

    def diagnostics(self, batch: Batch, key: Key) -> Metrics:
        return self.unscaled.diagnostics(self._for_training(batch), key)

    def _require_stack(self, observations: Array) -> None:
        shapes = self.unscaled.shapes
        if shapes.cameras:
            _require_images(observations, shapes)
        elif shapes.frame_stack > 1 and np.shape(observations)[-1:] != (shapes.observation_dim,):
            raise UserError(
                f"This agent reads its last {shapes.frame_stack} observations, but got the shape "
                f"{np.shape(observations)}. Join them, oldest first, into {shapes.observation_dim} numbers."
            )

    def _for_training(self, batch: Batch) -> Batch:
        if self.lacks:
            raise UserError(self.lacks)
        names = [name for name in batch._asdict() if name.endswith("actions")]
        return batch._replace(**{name: self.spaces.from_units(getattr(batch, name)) for name in names})

    def replace(self, **changes: Any) -> "ScaledAgent":
        return replace(self, unscaled=self.unscaled.replace(**changes))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "unscaled":  # `copy` asks for these before the fields are set.
            raise AttributeError(name)
        return getattr(self.unscaled, name)

    def __repr__(self) -> str:
        name = type(self.unscaled).__name__
        if self.lacks:
            return f"<{name} agent, for acting only>"
        return f"<{name} agent>"
