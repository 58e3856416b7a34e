"""Periodic resets (Nikishin et al., 2022): the critic starts again from random parameters, and the data is kept."""

from typing import Any

from agents import qam
from agents.parts.config import Keys, PositiveCount
from agents.parts.gpu_forms import only_if
from agents.parts.types import Key


class Interval(Keys):
    reset_interval: PositiveCount = 200_000  # the number of updates between two resets of the critic


class WithResets:  # Mix this into any agent, and Interval into its config.
    def adjust_parameters(self: Any, key: Key) -> Any:
        # Runs are scored at round steps, so a reset comes one update later. Otherwise a new critic would be scored.
        is_due = (self.step > 1) & ((self.step - 1) % self.config.reset_interval == 0)
        return only_if(is_due, lambda agent: agent.reinitialised("critic", key), self)


class Config(Interval, qam.Config):
    pass


class ResettingQAM(WithResets, qam.QAM):
    config: Config
