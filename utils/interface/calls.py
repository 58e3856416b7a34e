"""From keyword arguments to what the commands take, and from the commands' endings to exceptions."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.config import PositiveCount
from agents.parts.types import Shapes
from configs.run import SETTINGS
from envs.host.background import StopRequest, in_background, wait_awake
from envs.host.command_exit import CommandExit
from envs.host.errors import RunError, UserError
from envs.host.progress import say
from envs.host.values import read_value, show
from envs.simulators.environment import Spaces
from envs.simulators.seeds import keeping_global_seed
from envs.simulators.task import parse_task
from utils.compute.jax_setup import DETERMINISTIC, configure_jax, is_deterministic
from utils.interface.live_agents import current_agent
from utils.interface.scaled_agent import ScaledAgent
from utils.settings.agent_file import AgentFile
from utils.settings.flags import parse_flags
from utils.settings.resolve import read_key, read_setting, resolve
from utils.storage.run_records import read_record
from utils.training.run import data_source

RERUN = "qam.train, with the keyword for"  # how a remedy's command starts


def _agent_file(name: Any) -> AgentFile:
    if not isinstance(name, str | os.PathLike):
        raise UserError("Give an agent's name, or the path of its file. A run keeps a copy of that file.")
    return current_agent(os.fspath(name))


def config_of(keywords: Mapping[str, Any]) -> Any:
    """An agent's key may stand alone, as `inv_temp`, or as its flag does, as `agent.inv_temp`."""
    flags = {name: value for name, value in keywords.items() if value is not None or name not in SETTINGS}
    earlier = flags.get("resume") or flags.get("init_from")
    inherited = read_record(Path(earlier).expanduser())["config"]["agent_name"] if earlier else None
    file = _agent_file(flags.get("agent") or inherited or SETTINGS["agent"].default)
    flags |= {"agent": file.reference}
    names = {name: f"agent.{name}" if name in file.key_kinds and name not in SETTINGS else name for name in flags}
    return resolve(parse_flags([f"--{names[name]}={show(value)}" for name, value in flags.items()]))


def run_training(train: Callable[[Any, StopRequest, str], Path], config: Any) -> Path:
    """`train` is main.py's. It runs on a thread, so an interrupt can ask it to save with no signal handler of ours."""
    if config.deterministic and not is_deterministic():
        raise UserError(f"From Python, deterministic=True takes XLA_FLAGS={DETERMINISTIC}, set before JAX starts.")
    data_source(config, parse_task(config.env)).files(RERUN)  # here, where an interrupt ends it at once
    stop, jit_was_off = StopRequest(), jax.config.values["jax_disable_jit"]
    try:
        with keeping_global_seed():
            if config.disable_jit:  # a breakpoint in the loss needs the main thread
                return train(config, stop, RERUN)
            training = in_background(train, config, stop, RERUN)
            try:
                return wait_awake(training)
            except KeyboardInterrupt:
                stop.request()
                say("Saving before it stops.")
                wait_awake(training)
                raise  # the run finished first, but a loop around this call must still end
    except CommandExit as ending:
        raise (KeyboardInterrupt if ending.state == "stopped" else RunError)(str(ending)) from None
    finally:
        stop.request()  # no training outlives the call, wherever an interrupt lands
        jax.config.update("jax_disable_jit", jit_was_off)


def new_agent(
    name: Any, observation_dim: int, action_dim: int, horizon: int, seed: int, offline_steps: int, keys: dict[str, Any]
) -> Agent:
    file = _agent_file(name)
    config = file.config_class(**{key: read_key(file, key, value) for key, value in keys.items()})
    sizes = {"observation_dim": observation_dim, "action_dim": action_dim, "horizon_length": horizon}
    shapes = Shapes(*(read_value(name, size, PositiveCount) for name, size in sizes.items()))
    configure_jax(disable_jit=jax.config.values["jax_disable_jit"])
    agent = file.agent_class.create(jax.random.PRNGKey(read_setting("seed", seed)), shapes, config)
    return agent.replace(offline_steps=read_setting("offline_steps", offline_steps))


def with_bounds(agent: Agent, low_and_high: tuple[Any, Any]) -> ScaledAgent:
    try:
        low, high = np.broadcast_arrays(*(np.ravel(np.float64(x)) for x in low_and_high))
    except (ValueError, TypeError):
        raise UserError("Give action_bounds=(low, high), each a number or one for each dimension.") from None
    bounds = [*low.tolist(), *high.tolist()]
    return ScaledAgent(agent, Spaces.within(bounds, agent.shapes.observation_dim, agent.shapes.action_dim))
