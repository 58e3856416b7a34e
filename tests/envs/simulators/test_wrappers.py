"""Wrapped environments, and the wrappers that a Minari dataset was recorded through."""

import json

import gymnasium
import h5py
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.classic_control import PendulumEnv

from envs.data.dataset_file import DatasetFile
from envs.data.recorded_mismatch import mismatch_warnings, wrapper_warning
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.task import Task, parse_task
from envs.simulators.trial import can_run_side_by_side, try_environment
from utils.policies.environment_fit import in_place_of_own
from utils.settings.task_setup import from_dataset, with_setup


class Mirror(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return -observation


class ResetsAtOnce(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        if truncated:
            info = {"final_obs": observation, "final_info": {"success": True}}
            observation, _ = self.env.reset()
        return observation, reward, terminated, truncated, info


@pytest.fixture
def registered(monkeypatch):
    """Return a function that registers an entry point for one test, and gives its id."""

    def register(entry_point, **options):
        spec = gymnasium.envs.registration.EnvSpec("Wrapped-v0", entry_point, **{"max_episode_steps": 12} | options)
        monkeypatch.setitem(gymnasium.registry, spec.id, spec)
        return spec.id

    return register


def pendulum():
    return gymnasium.make("Pendulum-v1", max_episode_steps=12)


def record(env, folder, **metadata):
    """Write one episode as Minari does. Return the file, and the episode's actions, observations and rewards."""
    actions = np.random.default_rng(0).uniform(0.1, 0.9, (3, 1)).astype(np.float32)
    first, _ = env.reset(seed=0)
    seen, rewards, terminations, truncations, _ = zip(*map(env.step, actions), strict=True)
    observations = np.array([first, *seen]).reshape(4, -1)
    with h5py.File(folder / "main_data.hdf5", "w") as file:
        episode = file.create_group("episode_0")
        episode.update(observations=observations, actions=actions, rewards=rewards)
        episode.update(terminations=terminations, truncations=truncations)
    if "env_spec" not in metadata:
        metadata["env_spec"] = env.spec.to_json()
    (folder / "metadata.json").write_text(json.dumps(metadata))
    return folder / "main_data.hdf5", actions, observations, rewards


def environment_for(path, **flags):
    settings = from_dataset({"dataset": str(path), **flags})
    return Environment(with_setup(parse_task(settings["env"]), settings))


def spec_with(*entries):
    return json.dumps(json.loads(pendulum().spec.to_json()) | {"additional_wrappers": list(entries)})


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: wrappers.RescaleObservation(env, 0, 1),
        lambda env: wrappers.RescaleAction(env, 0, 1),
        lambda env: wrappers.ClipAction(wrappers.ClipReward(env, -0.5, 0)),
        lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(wrappers.TimeAwareObservation(env), 2)),
        lambda env: wrappers.ReshapeObservation(wrappers.DelayObservation(wrappers.RepeatAction(env, 2), 1), (3, 1)),
    ],
)
def test_the_environment_repeats_an_episode_that_was_recorded_through_gymnasiums_wrappers(wrap, tmp_path):
    path, actions, observations, rewards = record(wrap(pendulum()), tmp_path)
    env = environment_for(path)
    first, steps = env.reset(0), [env.step(env.spaces.from_units(action)) for action in actions]
    np.testing.assert_allclose([first, *(step.observation for step in steps)], observations, atol=1e-6)
    np.testing.assert_allclose([step.reward for step in steps], rewards, atol=1e-6)
    assert wrapper_warning(env, path) == "" and try_environment(env) == []
    assert "is not applied" in wrapper_warning(environment_for(path, env_kwargs='{"additional_wrappers": []}'), path)


def test_a_stack_of_states_loads_as_the_environment_gives_it(tmp_path):
    path, _, observations, _ = record(wrappers.FrameStackObservation(pendulum(), 3), tmp_path)
    with h5py.File(path, "a") as file:
        del file["episode_0/observations"]
        file["episode_0/observations"] = observations.reshape(4, 3, 3)
    env = environment_for(path)
    np.testing.assert_array_equal(DatasetFile(path, env).load().observations, observations)
    np.testing.assert_array_equal(env.reset(0), observations[0])


def test_actions_beyond_the_bounds_are_accepted_only_if_a_wrapper_clipped_them(tmp_path):
    def actions_loaded(env):
        path, *_ = record(env, tmp_path)
        with h5py.File(path, "a") as file:
            file["episode_0/actions"][:] = [[-5], [1], [5]]
        return DatasetFile(path, environment_for(path)).load().actions[:, 0]

    np.testing.assert_allclose(actions_loaded(wrappers.ClipAction(pendulum())), [-1, 0.5, 1], atol=1e-4)
    with pytest.raises(UserError, match="beyond its bounds"):
        actions_loaded(pendulum())


def test_a_changed_environment_is_named_if_it_is_scored_by_the_datasets_references(tmp_path, monkeypatch):
    path, *_ = record(pendulum(), tmp_path, ref_min_score=-90, ref_max_score=-10)
    longer = environment_for(path, env_kwargs='{"max_episode_steps": 50}')
    assert mismatch_warnings(environment_for(path), path, (-90, -10)) == mismatch_warnings(longer, path, (0, 1)) == []
    assert "--env_kwargs changes max_episode_steps" in mismatch_warnings(longer, path, (-90, -10))[0]
    later = gymnasium.envs.registration.EnvSpec("Pendulum-v2", PendulumEnv, max_episode_steps=200)
    monkeypatch.setitem(gymnasium.registry, later.id, later)
    (warning,) = mismatch_warnings(environment_for(path, env=later.id), path, ())
    assert "Pendulum-v2 is not given its recorded max_episode_steps" in warning


def test_a_run_that_goes_on_has_the_wrappers_that_it_began_with(tmp_path):
    path, *_ = record(wrappers.RescaleObservation(pendulum(), 0, 1), tmp_path)
    wrapped = from_dataset({"dataset": str(path)})
    unwrapped = wrapped | {"env_kwargs": '{"max_episode_steps": 12}'}
    for flags in ({}, {"env_kwargs": '{"g": 5}'}):
        assert "RescaleObservation" in from_dataset(flags, wrapped)["env_kwargs"]
        assert "RescaleObservation" not in from_dataset(flags, unwrapped)["env_kwargs"]


@pytest.mark.parametrize(("value", "is_robot"), [(True, True), ("panda", False)])
def test_a_simulator_that_names_its_arm_is_no_robot(value, is_robot, registered):
    named = type("Named", (PendulumEnv,), {"metadata": PendulumEnv.metadata | {"robot": value}})
    assert Environment(Task(registered(named))).task.setup.robot == is_robot


def test_a_wrapper_that_the_environment_comes_with_is_not_applied_twice(registered, tmp_path):
    name = registered(lambda: wrappers.TimeAwareObservation(pendulum()))
    listed = {"name": "TimeAwareObservation", "entry_point": "gymnasium.wrappers:TimeAwareObservation", "kwargs": {}}
    path, *_ = record(gymnasium.make(name), tmp_path, env_spec=spec_with(listed).replace("Pendulum-v1", name))
    assert environment_for(path).spaces.observation_dim == 4


@pytest.mark.parametrize(
    ("entry_point", "is_named"),
    [
        ("no_such_module:Mirror", True),
        ("no_such_module:RescaleObservation", True),
        ("gymnasium.wrappers.frame_stack:FrameStack", True),  # Gymnasium no longer has it.
        ("stable_baselines3.common.monitor:Monitor", False),
        ("gymnasium.wrappers.rendering:RecordVideo", False),
    ],
)
def test_any_other_wrapper_is_named_unless_it_only_watches(entry_point, is_named, tmp_path):
    name = entry_point.partition(":")[2]
    spec = spec_with({"name": name, "entry_point": entry_point, "kwargs": {}})
    path, *_ = record(pendulum(), tmp_path, env_spec=spec)
    env = environment_for(path)
    assert env.wrappers == [] and json.loads(env.task.setup.env_kwargs) == {"max_episode_steps": 12}
    (file := DatasetFile(path, None)).load()
    assert (name in wrapper_warning(env, path)) == (name in str(file.reading["notes"])) == is_named


def test_data_and_an_environment_that_differ_in_a_wrapper_are_named(registered, tmp_path):
    rescaled = wrappers.RescaleObservation(pendulum(), 0, 1)
    path, *_ = record(rescaled, tmp_path, eval_env_spec=pendulum().spec.to_json())
    assert "through the wrapper RescaleObservation" in wrapper_warning(environment_for(path), path)
    path, *_ = record(pendulum(), tmp_path)
    env = environment_for(path, env=registered(lambda: rescaled))
    assert "RescaleObservation, and the data was recorded without it" in wrapper_warning(env, path)


@pytest.mark.parametrize(
    ("listed", "words"),
    [("ClipAction", "is not valid"), ([{"name": "Clip"}], "no wrapper Clip"), ([{"name": "RescaleAction"}], "Can't")],
)
def test_a_wrapper_that_cannot_be_built_is_refused(listed, words):
    with pytest.raises(UserError, match=words):
        Environment(with_setup(Task("Pendulum-v1"), {"env_kwargs": json.dumps({"additional_wrappers": listed})}))


def test_a_stored_policy_keeps_its_wrappers_under_other_arguments():
    kwargs = {"additional_wrappers": [{"name": "ClipAction", "kwargs": {}}]}
    data = {"observation_dim": 3, "action_low": [-2], "action_high": [2], "env_kwargs": json.dumps(kwargs | {"g": 1})}
    task = in_place_of_own({"config": {"env": "Pendulum-v1"}, "data": data}, Task("Pendulum-v1"), '{"g": 5}')
    assert json.loads(task.setup.env_kwargs) == kwargs | {"g": 5}


def test_a_wrapped_environment_gets_the_trial_however_it_is_registered(registered):
    def broken(env):
        return wrappers.TransformObservation(env, lambda observation: observation * np.nan, None)

    assert Environment(Task("Pendulum-v1")).is_known
    with pytest.raises(UserError, match="NaN"):
        try_environment(Environment(Task(registered(lambda: broken(PendulumEnv())))))
    listed = (wrappers.ClipReward.wrapper_spec(min_reward=-1),)
    name = registered("gymnasium.envs.classic_control:PendulumEnv", additional_wrappers=listed)
    assert not Environment(Task(name)).is_known


@pytest.mark.parametrize("wrapper", [wrappers.NormalizeObservation, wrappers.NormalizeReward])
def test_running_statistics_are_named(wrapper, registered):
    env = Environment(Task(registered(lambda: wrapper(PendulumEnv()))))
    (warning,) = try_environment(env)
    assert f"{wrapper.__name__}, whose running statistics" in warning and not can_run_side_by_side(env)


@pytest.mark.parametrize(
    "entry_point",
    [
        lambda: wrappers.TimeLimit(PendulumEnv(), 5),
        lambda: wrappers.RepeatAction(wrappers.TimeLimit(PendulumEnv(), 10), 3),
        lambda: Mirror(gymnasium.make("Pendulum-v1")),
    ],
)
def test_the_time_limit_is_the_length_of_an_episode(entry_point, registered):
    env = Environment(Task(registered(entry_point)))
    env.reset(0)
    ends = [env.step(np.zeros(1)).truncated for _ in range(env.time_limit)]
    assert ends[-1] and not any(ends[:-1])


def test_a_wrapper_that_resets_at_once_does_not_hide_the_last_step(registered):
    def last_step(entry_point):
        (env := Environment(Task(registered(entry_point)))).reset(0)
        return [env.step(np.zeros(1)) for _ in range(12)][-1]

    ours = last_step(lambda: ResetsAtOnce(pendulum()))
    np.testing.assert_array_equal(ours.observation, last_step(pendulum).observation)
    assert ours.success == 1


def test_a_difference_in_the_last_digit_is_no_failure_to_repeat(registered):
    def rounding_differently(size):
        noise = np.random.default_rng(0)
        return lambda: wrappers.TransformReward(PendulumEnv(), lambda reward: reward * (1 + size * noise.normal()))

    env = Environment(Task(registered(rounding_differently(1e-15))))
    assert try_environment(env) == [] and can_run_side_by_side(env)
    assert "doesn't repeat" in try_environment(Environment(Task(registered(rounding_differently(1e-4)))))[0]
