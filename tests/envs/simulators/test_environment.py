import sys

import numpy as np
import pytest

from envs.host.errors import UserError
from envs.host.machine import usable_cores
from envs.simulators.environment import Environment
from envs.simulators.task import DOMAINS, TASK_NUMBERS, parse_task
from tests.helpers import run


def rollout(env, seed, steps=25):
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, env.spaces.action_dim)).astype(np.float32)
    return np.array([env.reset(seed), *(env.step(action).observation for action in actions)])


def test_every_name_is_one_of_ogbenchs(cube):
    import gymnasium

    ours = {parse_task(domain, number).gym_id for domain in DOMAINS for number in TASK_NUMBERS}
    registered = {name for name in gymnasium.registry if "singletask-task" in name and not name.startswith("visual")}
    assert ours == registered
    assert all(parse_task(parse_task(domain).name) == parse_task(domain) for domain in DOMAINS)


@pytest.mark.parametrize(
    "domain",
    ["cube-double-play", "scene-play", "puzzle-3x3-play", "antmaze-teleport-navigate", "antsoccer-arena-stitch"],
)
def test_an_episode_depends_on_its_seed_alone(domain):
    env = Environment(parse_task(domain))
    first, twin = rollout(env, 1), env.clone()
    assert not np.array_equal(rollout(twin, 2)[0], first[0])
    np.testing.assert_array_equal(rollout(twin, 1), first)
    np.testing.assert_array_equal(rollout(env, 1), first)


def test_the_simulator_is_quiet_and_needs_no_jax_or_opengl():
    code = (
        "import sys, envs.data.data_source, envs.data.dataset_file;"
        "from envs.simulators import episode_pool as e, video, task as n;"
        "e.Simulators(n.parse_task('pointmaze-medium-navigate'), False).reset({0: 0});"
        "print([name for name in ('jax', 'OpenGL.GL') if name in sys.modules])"
    )
    result = run(sys.executable, "-c", code)
    assert (result.stdout, result.stderr) == ("[]\n", "")


def test_actions_are_scaled_to_a_gymnasium_environments_bounds():
    import gymnasium

    ours, theirs = Environment(parse_task("Pendulum-v1")), gymnasium.make("Pendulum-v1")
    ours.reset(3), theirs.reset(seed=3)
    np.testing.assert_array_equal(ours.step(np.float32([0.75])).observation, theirs.step(np.float32([1.5]))[0])


@pytest.mark.parametrize(
    ("name", "words"), [("CartPole-v1", "continuous"), ("Pendulm-v1", "Pendulum-v1"), ("nowhere:Thing-v0", "nowhere")]
)
def test_an_unusable_environment_is_refused(name, words):
    with pytest.raises(UserError, match=words):
        Environment(parse_task(name))


def test_workers_keep_to_the_jobs_cores(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert usable_cores() == 1
