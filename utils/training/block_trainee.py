"""The agent in training on a GPU: a block of offline updates, or an online chunk, is one call and one wait."""

import time
from functools import partial
from typing import Any

import jax
import numpy as np

from utils.compute.blocks import BLOCK, Chunk, outcome_of, run_block, run_chunk, uses_blocks
from utils.compute.packing import Packed
from utils.runs.schedule import Schedule
from utils.training.trainee import Trainee


class BlockTrainee(Trainee):
    # The next chunk's actions, and the step and the store's length that they were chosen at. After a resume or a
    # change of length, the call that chooses them is made again, so that it is by the same program.
    _chosen: tuple[tuple[int, int], np.ndarray] | None = None

    def updates_a_turn(self, evaluating: bool) -> int:
        return BLOCK

    def _lower(self, online: bool) -> Any:
        stores = self._offline, self.experience.store
        if not online:
            return run_block.lower(self.agent, *stores, np.int32(0))
        return run_chunk.lower(self.agent, *stores, Packed.of(Chunk.empty(self.agent.shapes)), self._config.utd_ratio)

    def update(self, steps: int, calendar: Schedule) -> None:
        started = time.perf_counter()
        self.agent, losses = run_block(self.agent, self._offline, self.experience.store, np.int32(steps))
        self._advance(steps, 1, *outcome_of(jax.device_get(losses).unpack(), steps), started)

    def interact(self, steps: int, calendar: Schedule, updates_a_step: int) -> None:
        choose = partial(self._explore, uniformly=self._acts_uniformly(calendar, self.step))
        fresh = self.experience.collect(choose, steps)
        steps, observation, started = int(fresh.size), self.experience.observe(), time.perf_counter()
        updates, uniformly = steps * updates_a_step, np.bool_(self._acts_uniformly(calendar, self.step + steps))
        losses, _ = self._send(Chunk(fresh, np.int32(updates), observation, np.int32(self.step + steps), uniformly))
        self._advance(steps, updates_a_step, *outcome_of(losses, updates), started)

    def _choose(self, observation: np.ndarray, uniformly: bool) -> np.ndarray:
        if self._chosen and self._chosen[0] == (self.step, len(self.experience.store.rows)):
            return self._chosen[1]
        empty = Chunk.empty(self.agent.shapes)
        return self._send(
            empty._replace(observation=observation, step=np.int32(self.step), uniformly=np.bool_(uniformly))
        )[1]

    def _send(self, chunk: Chunk) -> tuple[dict[str, np.ndarray], np.ndarray]:
        self.agent, self.experience.store, answer = run_chunk(
            self.agent, self._offline, self.experience.store, jax.device_put(Packed.of(chunk)), self._config.utd_ratio
        )
        losses, actions = jax.device_get(answer).unpack()
        self._chosen = (int(chunk.step), len(self.experience.store.rows)), actions
        return losses, actions


def trainee_class() -> type[Trainee]:
    return BlockTrainee if uses_blocks() else Trainee
