"""Implements the functions of qam.py: turns keyword arguments into settings, and a command's exit into an exception."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from agents.parts.base import Agent
from agents.parts.config import Count, PositiveCount
from agents.parts.types import Shapes
from configs.run import SETTINGS
from envs.host.background import StopRequest, in_background, wait_awake
from envs.host.command_exit import CommandExit
from envs.host.errors import RunError, UserError
from envs.host.progress import say
from envs.host.values import read_value, show
from envs.simulators.cameras import Cameras
from envs.simulators.environment import Spaces
from envs.simulators.task import parse_task
from utils.compute.executed_steps import require_chunk_in_window
from utils.compute.jax_setup import DETERMINISTIC, configure_jax, is_deterministic
from utils.compute.memory import require_room_to_train
from utils.interface.live_agents import current_agent
from utils.interface.one_at_a_time import one_at_a_time
from utils.interface.scaled_agent import ScaledAgent
from utils.settings.agent_file import AgentFile
from utils.settings.flags import parse_flags
from utils.settings.resolve import read_key, read_setting, resolve
from utils.storage.run_records import read_record
from utils.training.run import data_sources

# An error message that suggests a command starts that command with these words, and continues with a flag.
RERUN = "qam.train, with the keyword for"


def _agent_file(name: Any) -> AgentFile:
    if not isinstance(name, str | os.PathLike):
        raise UserError("Give an agent's name, or the path of its file. A run keeps a copy of that file.")
    return current_agent(os.fspath(name))


@one_at_a_time()
def config_of(keywords: Mapping[str, Any]) -> Any:
    """Return the config for the keyword arguments of `qam.train`.

    An agent's key may be given by its own name, such as `inv_temp`, or by its flag's, such as `agent.inv_temp`.
    """
    flags = {name: value for name, value in keywords.items() if value is not None or name not in SETTINGS}
    earlier_run = flags.get("resume") or flags.get("init_from")
    earlier_agent = None
    if earlier_run:
        earlier_agent = read_record(Path(earlier_run).expanduser())["config"]["agent_name"]
    file = _agent_file(flags.get("agent") or earlier_agent or SETTINGS["agent"].default)
    flags["agent"] = file.reference
    arguments = []
    for name, value in flags.items():
        is_agent_key = name in file.key_kinds and name not in SETTINGS
        flag = f"agent.{name}" if is_agent_key else name
        arguments.append(f"--{flag}={show(value)}")
    return resolve(parse_flags(arguments))


@one_at_a_time()
def run_training(train: Callable[[Any, StopRequest, str], Path], config: Any) -> Path:
    """Call `train`, which is main.py's function, and return the run's folder.

    The training runs on another thread. An interrupt can then ask it to save, and we need no signal handler.
    """
    if config.deterministic and not is_deterministic():
        raise UserError(f"From Python, deterministic=True takes XLA_FLAGS={DETERMINISTIC}, set before JAX starts.")
    # Any download happens on this thread, where an interrupt ends it at once.
    for source in data_sources(config, parse_task(config.env)):
        source.files(RERUN)
    stop, jit_was_off = StopRequest(), jax.config.values["jax_disable_jit"]
    try:
        if config.disable_jit:  # A breakpoint in the loss needs the main thread.
            return train(config, stop, RERUN)
        training = in_background(train, config, stop, RERUN)
        try:
            return wait_awake(training)
        except KeyboardInterrupt:
            stop.request()
            say("Saving before it stops.")
            wait_awake(training)
            raise  # The run finished before it could stop, but a loop around this call must still end.
    except CommandExit as ending:
        if ending.state == "stopped":
            raise KeyboardInterrupt(str(ending)) from None
        raise RunError(str(ending)) from None
    finally:
        stop.request()  # The training must not outlive this call, wherever an interrupt lands.
        jax.config.update("jax_disable_jit", jit_was_off)


def new_agent(
    name: Any,
    observation_dim: int,
    action_dim: int,
    horizon: int,
    seed: int,
    offline_steps: int,
    keys: dict[str, Any],
    online_updates: int = 0,
    frame_stack: int = 1,
    images: Any = None,
    p_aug: float = 0.5,
) -> Agent:
    """Check the arguments of `qam.make_agent`, and return an untrained agent."""
    file = _agent_file(name)
    config = file.config_class(**{key: read_key(file, key, value) for key, value in keys.items()})
    cameras = _cameras(images, observation_dim)
    sizes = {"action_dim": action_dim, "horizon_length": horizon, "frame_stack": frame_stack}
    state_dim = read_value("observation_dim", observation_dim, Count if cameras else PositiveCount)
    actions, steps, frames = (read_value(name, size, PositiveCount) for name, size in sizes.items())
    shapes = Shapes.of_frames(state_dim, actions, steps, frames, cameras)
    require_chunk_in_window(file.agent_class, config, shapes.horizon)
    configure_jax(disable_jit=jax.config.values["jax_disable_jit"])
    require_room_to_train(config)
    agent = file.agent_class.create(jax.random.PRNGKey(read_setting("seed", seed)), shapes, config)
    if cameras:
        agent = agent.replace(p_aug=read_setting("p_aug", p_aug))
    return agent.replace(
        offline_steps=read_setting("offline_steps", offline_steps),
        online_updates=read_value("online_updates", online_updates, Count),
    )


def _cameras(images: Any, state_dim: int) -> Cameras:
    """Return the cameras that the `images` of `qam.make_agent` describe."""
    by_name = images if isinstance(images, dict) else {"": images} if images else {}
    cameras = tuple((name, read_value("images", shape, tuple[PositiveCount, ...])) for name, shape in by_name.items())
    if any(len(shape) != 3 for _, shape in cameras) or ("" in by_name and state_dim):
        raise UserError(
            "Give images=(height, width, channels) with observation_dim=0, or a dict of such shapes by name."
        )
    return cameras


def with_bounds(agent: Agent, low_and_high: tuple[Any, Any]) -> ScaledAgent:
    """Return the agent wrapped so that it takes and gives actions between these bounds."""
    try:
        flat_bounds = [np.ravel(np.float64(bound)) for bound in low_and_high]
        low, high = np.broadcast_arrays(*flat_bounds)
    except (ValueError, TypeError):
        raise UserError("Give action_bounds=(low, high), each a number or one for each dimension.") from None
    bounds = [*low.tolist(), *high.tolist()]
    shapes = agent.shapes
    spaces = Spaces.within(bounds, shapes.state_dim if shapes.cameras else shapes.frame_dim, shapes.action_dim)
    return ScaledAgent(agent, replace(spaces, cameras=shapes.cameras))
