"""Changes the config keys that decide how a trained agent acts, without training it again."""

import dataclasses
from collections.abc import Mapping
from typing import Any, get_type_hints

import jax

from agents.parts.base import Agent
from agents.parts.config import PositiveCount
from envs.host.errors import UserError, suggest
from envs.host.values import read_value, show
from utils.compute.executed_steps import require_steps_in_chunk

LEARNT_BY_THE_NETWORK = ("diffusion_steps",)  # A denoiser knows only the steps that it was trained on.


def with_acting_keys(agent: Agent, keys: Mapping[str, str]) -> Agent:
    """Return the agent with these config keys changed.

    A key is accepted if it changes the sampler's program, and leaves the networks' shapes as they are. Both are found
    by tracing, so this works for any agent file.
    """
    if "executed_steps" in keys:
        agent = _with_executed_steps(agent, keys["executed_steps"])
        keys = {key: text for key, text in keys.items() if key != "executed_steps"}
    kinds = get_type_hints(type(agent.config), include_extras=True)
    for key in keys:
        if key not in kinds:
            raise UserError(f"This run's agent has no key {key}. {suggest(key, kinds, '--agent.')}")
    values = {key: read_value(f"agent.{key}", text, kinds[key]) for key, text in keys.items()}
    values = {key: value for key, value in values.items() if value != getattr(agent.config, key)}
    changed = _with_keys(agent, values)
    for key, value in values.items():
        with_this_key = _with_keys(agent, {key: value})
        if key in LEARNT_BY_THE_NETWORK or _parameter_shapes(with_this_key) != _parameter_shapes(agent):
            raise UserError(f"--agent.{key}={show(value)} doesn't fit the trained networks. Train another run with it.")
    for key, value in values.items():
        without_this_key = _with_keys(changed, {key: getattr(agent.config, key)})
        if _sampler_program(changed) == _sampler_program(without_this_key):
            raise UserError(f"--agent.{key}={show(value)} changes training, not acting. Train another run with it.")
    return changed


def _with_executed_steps(agent: Agent, text: str) -> Agent:
    """Return the agent with this value of `executed_steps`. The loop applies that key, so it suits any agent."""
    steps = read_value("agent.executed_steps", text, PositiveCount | None)
    require_steps_in_chunk(steps, agent.shapes.chunk_length)
    # The config of an older stored run lacks the key, so a subclass declares it.
    declaration = {"__annotations__": {"executed_steps": PositiveCount | None}, "executed_steps": None}
    config_class = type("Config", (type(agent.config),), declaration)
    return agent.replace(config=config_class(**vars(agent.config) | {"executed_steps": steps}))


def _with_keys(agent: Agent, values: Mapping[str, Any]) -> Agent:
    return agent.replace(config=dataclasses.replace(agent.config, **values))


def _parameter_shapes(agent: Agent) -> Any:
    return jax.eval_shape(lambda: type(agent).create(agent.key, agent.shapes, agent.config)).params


def _sampler_program(agent: Agent) -> str:
    observations = agent.shapes.blank_observations(1)
    return jax.jit(type(agent).sample_actions).lower(agent, observations, agent.key).as_text()
