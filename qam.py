"""QAM's Python interface. Observations and actions are in the environment's own units. docs/python.md is the manual.

run = qam.load(folder)        # or qam.train(agent="qam", preset="debug")
agent, losses = run.agent().update(run.data.sample(256, seed=0))
run.evaluate(agent, episodes=10)
"""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from agents.parts.base import Agent
    from utils.interface.open_run import OpenRun
    from utils.interface.scaled_agent import ScaledAgent
elif __package__:  # QAM is installed, and the user may have folders with the same names as ours, such as utils/.
    from .private_imports import install

    __builtins__ = install()

PathLike = str | os.PathLike[str]

# The functions import what they need when they are called, as the `qam` command and each worker import this file too.


def load(folder: PathLike, dataset: PathLike | None = None) -> "OpenRun":
    """Open the run in `folder`, whether or not it has finished. If its data has moved, give the path as `dataset`."""
    from utils.interface.open_run import OpenRun

    return OpenRun(Path(folder).expanduser(), Path(dataset).expanduser() if dataset else None)


def train(agent: PathLike | None = None, **flags: Any) -> "OpenRun":
    """Train an agent as main.py does, and return the run. Repeating the same call resumes that run.

    The keyword arguments are main.py's flags and the agent's config keys.
    """
    import main
    from utils.interface.calls import config_of, run_training

    return load(run_training(main.train, config_of(flags | {"agent": agent})))


def make_agent(
    agent: PathLike,
    observation_dim: int,
    action_dim: int,
    *,
    horizon_length: int = 1,
    frame_stack: int = 1,
    images: Any = None,
    p_aug: float = 0.5,
    seed: int = 0,
    offline_steps: int = 1_000_000,
    online_updates: int = 0,
    action_bounds: tuple[Any, Any] | None = None,
    **keys: Any,
) -> "Agent | ScaledAgent":
    """Return a new agent for a training loop of your own. Keys that you don't give take the agent file's defaults.

    Actions are in [-1, 1], unless you give `action_bounds` as (low, high). With `frame_stack`, the agent reads that
    many observations of size `observation_dim`, joined with the oldest first. `images` is the shape of one image, or a
    dict with each camera's. Then `observation_dim` is the size of the state beside them, and may be 0.
    """
    from utils.interface.calls import new_agent, with_bounds

    made = new_agent(
        agent,
        observation_dim,
        action_dim,
        horizon_length,
        seed,
        offline_steps,
        keys,
        online_updates,
        frame_stack,
        images,
        p_aug,
    )
    return made if action_bounds is None else with_bounds(made, action_bounds)


def __getattr__(name: str) -> Any:
    """Import `qam.Batch`, `qam.UserError` or `qam.RunError` when it is asked for."""
    if name == "Batch":
        from agents.parts.types import Batch

        return Batch
    if name in ("UserError", "RunError"):
        from envs.host import errors

        return getattr(errors, name)
    raise AttributeError(f"module 'qam' has no attribute {name!r}")
