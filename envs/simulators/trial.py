"""Takes a few steps in a user's environment, so that its faults show in seconds and not after the offline phase."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from envs.host.errors import UserError
from envs.host.progress import say
from envs.simulators.environment import SET_A_LIMIT, Environment, Step

STEPS = 1000  # A trial episode stops after this many steps.
SECONDS = 2.0  # A trial episode also stops after this many seconds.
COMPARED_STEPS = 30  # The number of steps over which two runs of an episode are compared.


def _run_trial_episode(
    env: Environment, steps: int, seconds: float = np.inf, beside: Sequence[Environment] = ()
) -> list[Step]:
    """Run an episode whose seed and random actions are always the same. Return its start and then its steps.

    The environments in `beside` run other episodes between its steps, which shows whether they disturb it.
    """
    rng = np.random.default_rng(0)
    deadline = time.monotonic() + seconds
    taken = [Step(env.reset(0), reward=0.0, terminated=False, truncated=False, success=None)]
    for other in beside:
        other.reset(1)
    while len(taken) <= steps and not taken[-1].done and time.monotonic() < deadline:
        action = rng.uniform(-1, 1, env.spaces.action_dim).astype(np.float32)
        for other in beside:
            if other.step(-action).done:
                other.reset(len(taken))
        taken.append(env.step(action))
    return taken


def _are_alike(left: list[Step], right: list[Step]) -> bool:
    """Return whether two episodes are the same for as many steps as the shorter one has."""
    return all(_is_same_step(one, other) for one, other in zip(left, right, strict=False))


def _is_same_step(one: Step, other: Step) -> bool:
    """Return whether two steps are equal but for rounding. PushT, for one, sums its reward in a varying order."""
    return (
        np.allclose(one.observation, other.observation, rtol=1e-6, atol=1e-12)
        and math.isclose(one.reward, other.reward, rel_tol=1e-6, abs_tol=1e-12)
        and one.terminated == other.terminated
        and one.truncated == other.truncated
        and one.success == other.success
    )


def try_environment(env: Environment) -> list[str]:
    """Run a short trial of the environment. Raise at a fault that would stop a run later, and return any warnings.

    A robot gets no trial. If an episode doesn't repeat, `env.task` says so from then on, and none is ever replayed.
    """
    env.has_had_trial = True
    warnings = [env.statistics_warning] if env.statistics_warning else []
    if env.task.setup.robot or (env.is_known and env.time_limit):
        return warnings
    say(
        f"Sending {env.task.name} random actions for a few seconds, as a trial. If it is a physical machine, press "
        "Ctrl-C, and pass --robot.",
        to_stderr=True,
    )
    try:
        first = _run_trial_episode(env, STEPS, SECONDS)
    except ValueError as error:
        if "values to unpack" not in str(error):
            raise
        raise UserError(
            f"The environment {env.task.name} doesn't follow Gymnasium ({error}). Return (observation, info) from "
            "reset, and (observation, reward, terminated, truncated, info) from step."
        ) from None
    if not env.time_limit and not first[-1].truncated:
        warnings.append(f"Warning: {env.task.name} has no time limit, so an episode may never end. {SET_A_LIMIT}.")
    if env.task.repeats and not _are_alike(first, _run_trial_episode(env, COMPARED_STEPS, SECONDS)):
        env.task = replace(env.task, repeats=False)
        warnings.append(
            f"Warning: {env.task.name} doesn't repeat an episode from its seed, so scores and resumed runs won't "
            "repeat either. Draw all its randomness from self.np_random. If it is a physical machine, pass --robot."
        )
    return warnings


def can_run_side_by_side(env: Environment) -> bool:
    """Return whether two instances in one process leave each other alone. If they don't, this may spoil `env`."""
    if env.is_known:
        return True
    if not env.task.repeats:  # Only an episode that repeats can show that nothing disturbed it.
        return False
    alone = _run_trial_episode(env, COMPARED_STEPS)
    try:
        return _are_alike(alone, _run_trial_episode(env, COMPARED_STEPS, beside=[env.clone()]))
    except Exception:  # A simulator that allows only one connection, for example, may raise anything.
        return False
