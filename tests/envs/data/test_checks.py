"""Episodes from Gymnasium's real Pendulum, saved with each common mistake, must load right or get a warning."""

import functools
import re

import gymnasium
import numpy as np
import pytest

from envs.data.dataset_file import DatasetFile
from envs.host.errors import UserError
from envs.simulators.environment import Environment
from envs.simulators.task import Task, TaskSetup, parse_task
from scripts import data as data_command
from tests.envs.data.test_formats import hdf5, npz, without
from tests.helpers import reference, transitions

LIMIT = 40
NAMES = ("observations", "actions", "rewards", "next_observations", "terminals", "timeouts")


@functools.cache
def pendulum():
    return Environment(Task("Pendulum-v1", setup=TaskSetup(env_kwargs=f'{{"max_episode_steps": {LIMIT}}}')))


@functools.cache
def vector_steps(count=1, mode="NextStep", steps=5 * LIMIT + 4, seed=0):
    """Return what a vector environment gives, as arrays of [step, environment]."""
    envs = gymnasium.make_vec("Pendulum-v1", count, "sync", {"autoreset_mode": mode}, max_episode_steps=LIMIT)
    envs.action_space.seed(seed)
    observation, rows = envs.reset(seed=100 * seed)[0], []
    for _ in range(steps):
        action = envs.action_space.sample()
        following, reward, terminated, truncated, _ = envs.step(action)
        rows.append((observation, action, reward, following, terminated, truncated))
        observation = following
    return {name: np.stack(column) for name, column in zip(NAMES, zip(*rows, strict=True), strict=True)}


def in_turn(steps):
    return {name: np.concatenate(column) for name, column in steps.items()}


def take(arrays, rows):
    return {name: column[rows] for name, column in arrays.items()}


def real_steps(seed=0):
    """Return five whole episodes, without the rows on which the vector environment only reset."""
    return take(in_turn(vector_steps(seed=seed)), np.arange(5 * LIMIT + 4) % (LIMIT + 1) != LIMIT)


def falls():
    """Return five episodes, of which the first four have a true end after 10, 17, 24 and 31 steps."""
    steps, lengths = np.arange(5 * LIMIT) % LIMIT, np.repeat([10, 17, 24, 31, LIMIT + 1], LIMIT)
    return take(real_steps() | {"terminals": steps == lengths - 1}, steps < lengths)


def episodes_of(arrays):
    ends = np.flatnonzero(arrays["terminals"] | arrays["timeouts"]) + 1
    return [take(arrays, slice(start, end)) for start, end in zip([0, *ends[:-1]], ends, strict=True)]


def end_to_end(episodes):
    return {name: np.concatenate([episode[name] for episode in episodes]) for name in episodes[0]}


def load(path, env=None, horizon=1, **setup):
    file = DatasetFile(path, env, task=Task("none", setup=TaskSetup(**{"action_bounds": (-2, 2)} | setup)))
    return transitions(file.load_for_training(False, horizon)), " ".join(file.warnings)


def assert_same_steps(found, expected):
    """The next observation of a step with mask 0 is never used, so it may be anything."""
    np.testing.assert_array_equal(found["masks"], ~expected["terminals"])
    np.testing.assert_array_equal(found["observations"], expected["observations"])
    np.testing.assert_allclose(2 * found["actions"], expected["actions"], atol=1e-4)
    np.testing.assert_allclose(found["rewards"], expected["rewards"], rtol=1e-6)
    goes_on = ~expected["terminals"]
    np.testing.assert_array_equal(found["next_observations"][goes_on], expected["next_observations"][goes_on])


# Rows that are not real steps


def padded(arrays, filler, flag_comes_last=False):
    """Return the episodes, each padded to the time limit with the row that `filler` makes of its last."""
    episodes = []
    for episode in episodes_of(arrays):
        missing = LIMIT - len(episode["actions"])
        row = filler(take(episode, [-1]))
        episode = end_to_end([episode, take(row, [0] * missing)])
        if flag_comes_last:
            episode |= {"terminals": np.zeros(LIMIT, bool), "timeouts": np.arange(LIMIT) == LIMIT - 1}
        episodes.append(episode)
    return end_to_end(episodes)


def zeros(row):
    return {name: np.zeros_like(column) for name, column in row.items()}


def final_state(row):
    return zeros(row) | {"observations": row["next_observations"], "next_observations": row["next_observations"]}


PADDING = {
    "an unfilled buffer": (lambda: end_to_end([falls(), zeros(real_steps())]), "rows are all zeros, from row 122"),
    "zeros": (lambda: padded(falls(), zeros), "78 rows are all zeros, from row 10 "),
    "flagged zeros": (lambda: padded(falls(), lambda row: zeros(row) | {"terminals": np.ones(1, bool)}), "78 rows"),
    "the last row": (lambda: padded(falls(), lambda row: row), "78 rows only repeat"),
    "the flagged final state": (
        lambda: padded(falls(), lambda row: final_state(row) | {"terminals": row["terminals"]}),
        "78 rows only repeat",
    ),
    "the final state": (lambda: padded(falls(), final_state), "78 rows only repeat"),
}


@pytest.mark.parametrize("write", [npz, hdf5])
@pytest.mark.parametrize("has_next", [True, False])
@pytest.mark.parametrize("kind", PADDING)
def test_padding_is_dropped(kind, has_next, write, tmp_path):
    make, words = PADDING[kind]
    arrays, expected = make(), falls()
    if not has_next:
        arrays, expected = without(arrays, "next_observations"), take(expected, ~expected["timeouts"])
    assert_same_steps(load(write(tmp_path / "x", arrays), pendulum())[0], expected)
    found, warnings = load(tmp_path / "x", terminals="true_end")
    assert_same_steps(found, expected)
    assert words in warnings and warnings.count("Warning") == 1 and found["terminals"].sum() == 5


def test_a_buffer_that_stops_within_an_episode_loses_the_step_into_the_zeros(tmp_path):
    arrays = end_to_end([take(real_steps(), slice(30)), zeros(real_steps())])
    found, _ = load(npz(tmp_path / "x", without(arrays, "next_observations")))
    assert_same_steps(found, take(real_steps(), slice(29)))


def test_padding_before_the_flag_is_named(tmp_path):
    _, warnings = load(npz(tmp_path / "x", padded(falls(), final_state, flag_comes_last=True)))
    assert "end in 74 rows that repeat" in warnings


def test_a_robot_that_rests_at_both_ends_of_a_timed_recording_is_not_taken_for_padding(tmp_path):
    def resting(episode, wait):
        rows = np.clip(np.arange(LIMIT) - wait, 0, 25)
        return episode | {name: episode[name][rows] for name in ("observations", "actions", "rewards")}

    episodes = [resting(episode, 2 + index) for index, episode in enumerate(episodes_of(real_steps()))]
    found, warnings = load(npz(tmp_path / "x", without(end_to_end(episodes), "next_observations")))
    assert len(found["actions"]) == 5 * (LIMIT - 1) and not warnings


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shift", [0, -1])
@pytest.mark.parametrize("form", ["whole", "no next observations", "sparse rewards"])
def test_a_vector_environments_reset_rows_are_dropped(form, shift, seed, tmp_path):
    arrays, expected = in_turn(vector_steps(seed=seed)), real_steps(seed)
    if form == "no next observations":
        arrays, expected = without(arrays, "next_observations"), take(expected, ~expected["timeouts"])
    if form == "sparse rewards":
        arrays, expected = (x | {"rewards": 1.0 * x["timeouts"]} for x in (arrays, expected))
    arrays, expected = (x | {"rewards": x["rewards"] + shift} for x in (arrays, expected))
    found, warnings = load(npz(tmp_path / "x", arrays))
    assert_same_steps(found, expected)
    assert "4 rows lead from an episode's final state" in warnings and warnings.count("Warning") == 1


@pytest.mark.parametrize("seed", range(3))
def test_steps_into_a_reset_are_dropped(seed, tmp_path):
    arrays = in_turn(vector_steps(mode="SameStep", steps=5 * LIMIT, seed=seed))
    found, warnings = load(hdf5(tmp_path / "x", arrays))
    assert_same_steps(found, take(arrays, ~arrays["timeouts"]))
    assert "5 episodes' last steps have the state after a reset" in warnings and found["terminals"].sum() == 5


def test_a_reset_state_behind_a_mask_of_0_does_no_harm(tmp_path):
    arrays = falls()
    arrays["next_observations"][:-1] = arrays["observations"][1:]
    found, warnings = load(npz(tmp_path / "x", arrays))
    assert_same_steps(found, falls())
    assert not warnings


def test_a_flag_that_is_a_row_late_is_named(tmp_path):
    arrays = without(real_steps(), "next_observations") | {"timeouts": np.roll(real_steps()["timeouts"], 1)}
    assert "not the next one's first" in load(npz(tmp_path / "x", arrays))[1]


@pytest.mark.parametrize("count", [2, 7])
def test_environments_that_take_turns_are_named(count, tmp_path):
    arrays, words = in_turn(vector_steps(count, "SameStep", 2 * LIMIT)), f"{count} environments probably take turns"
    assert words in load(npz(tmp_path / "x", without(arrays, "next_observations")))[1]
    assert words in load(npz(tmp_path / "x", arrays))[1]
    with pytest.raises(UserError, match=words):
        load(tmp_path / "x", horizon=5)


def test_resets_that_no_flag_marks_are_named_in_flat_files_and_in_episodes(tmp_path):
    steps = real_steps()
    arrays = without(steps, "next_observations") | {"timeouts": np.arange(5 * LIMIT) == 5 * LIMIT - 1}
    demo = {"data/demo_0/obs": steps["observations"]} | {f"data/demo_0/{name}": steps[name] for name in NAMES[1:3]}
    for path in (npz(tmp_path / "flat", arrays), hdf5(tmp_path / "demo", demo)):
        assert re.search("longer than the time limit.*199 steps against 40.*resets", load(path, pendulum())[1])


def test_time_limits_that_are_saved_as_true_ends_are_named(tmp_path):
    arrays = without(real_steps(), "terminals", "timeouts") | {"terminated": real_steps()["timeouts"]}
    assert "all 5 episodes that reach the time limit" in load(npz(tmp_path / "x", arrays), pendulum())[1]


# Other libraries' conventions


def with_final_rows(arrays, late=(), last_row=0):
    """Return the episodes with a row for each final state. The arrays in `late` get their filler first, not last."""
    episodes = []
    for episode in episodes_of(arrays):
        steps = np.arange(len(episode["actions"]) + 1)
        rows = {"observation": np.concatenate([episode["observations"], episode["next_observations"][-1:]])}
        for name in ("action", "reward"):
            column = episode[f"{name}s"]
            filler = np.zeros_like(column[:1])
            rows[name] = np.concatenate([filler, column] if name in late else [column, filler + last_row])
        is_last = steps == steps[-1]
        episodes.append(
            rows | {"is_first": steps == 0, "is_last": is_last, "is_terminal": is_last & episode["terminals"][-1]}
        )
    return end_to_end(episodes)


def early_d3rlpy(arrays):
    rows = with_final_rows(arrays, ["reward"])
    names = {"terminals": "is_terminal", "episode_terminals": "is_last"}
    names |= {f"{name}s": name for name in ("observation", "action", "reward")}
    return {ours: rows[theirs] for ours, theirs in names.items()} | {"discrete_action": False}


def only_discounts(arrays):
    rows = with_final_rows(arrays, ["action", "reward"])
    return without(rows, "is_terminal", "is_last") | {"discount": 1.0 - rows["is_terminal"]}


FINAL_ROWS = {
    "RLDS": with_final_rows,
    "RLDS, with last rows of NaN": lambda arrays: with_final_rows(arrays, last_row=np.nan),
    "RLDS, with last rows of junk": lambda arrays: with_final_rows(arrays, last_row=99),
    "DreamerV2": lambda arrays: with_final_rows(arrays, ["action", "reward"]),
    "DreamerV2, with only discounts": only_discounts,
    "DreamerV3": lambda arrays: with_final_rows(arrays, ["reward"]),
    "d3rlpy (1.0 or earlier)": early_d3rlpy,
}


@pytest.mark.parametrize("write", [npz, hdf5])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("layout", FINAL_ROWS)
def test_a_final_row_is_read_by_its_librarys_rule(layout, is_sparse, write, tmp_path):
    expected = falls() | ({"rewards": 1.0 * falls()["terminals"]} if is_sparse else {})
    file = DatasetFile(write(tmp_path / "x", FINAL_ROWS[layout](expected)), pendulum())
    found = transitions(file.load())
    assert_same_steps(found, expected)
    np.testing.assert_array_equal(found["terminals"], expected["terminals"] | expected["timeouts"])
    assert file.reading["format"] == layout.partition(",")[0] and not file.warnings


@pytest.mark.parametrize("step_reward", [0, -0.01])
def test_a_reward_on_a_real_last_step_is_kept_under_rldss_names(step_reward, tmp_path):
    expected = falls() | {"rewards": np.where(falls()["terminals"], 10, step_reward)}
    is_last = expected["terminals"] | expected["timeouts"]
    arrays = {name: expected[f"{name}s"] for name in ("observation", "action", "reward")}
    arrays |= {"is_first": np.roll(is_last, 1), "is_last": is_last, "is_terminal": expected["terminals"]}
    found, warnings = load(npz(tmp_path / "x", arrays))
    assert_same_steps(found, take(expected, ~expected["timeouts"]))
    assert not warnings


def test_a_file_that_fits_both_rlds_and_dreamer_is_named(tmp_path):
    arrays = with_final_rows(real_steps() | {"rewards": 1.0 * (np.arange(5 * LIMIT) % LIMIT == 7)})
    assert "DreamerV3 has the same names" in load(npz(tmp_path / "x", arrays))[1]


def test_late_actions_under_other_names_are_named(tmp_path):
    rows = with_final_rows(real_steps(), ["action", "reward"])
    arrays = without(rows, "is_first", "is_last", "is_terminal") | {"truncated": rows["is_last"]}
    assert "the action that led to its observation" in load(npz(tmp_path / "x", arrays))[1]


def d3rlpy_1(arrays):
    flags = {"episode_terminals": 1.0 * (arrays["terminals"] | arrays["timeouts"]), "discrete_action": False}
    return without(arrays, "next_observations", "timeouts") | flags | {"version": "1.0"}


def d3rlpy_2(arrays, as_tuple=False):
    file = {"num_episodes": 5, "version": "2.1"}
    for number, episode in enumerate(episodes_of(arrays)):
        seen = episode["observations"]
        parts = {"_0": seen[:, :1], "_1": seen[:, 1:]} if as_tuple else {"": seen}
        file |= {f"observations_{number}{ending}": part for ending, part in parts.items()}
        file |= {f"actions_{number}": episode["actions"], f"rewards_{number}": episode["rewards"][:, None]}
        file[f"terminated_{number}"] = episode["terminals"][-1]
    return file


@pytest.mark.parametrize("layout", [d3rlpy_1, d3rlpy_2, functools.partial(d3rlpy_2, as_tuple=True)])
def test_d3rlpys_time_limits_end_episodes_and_not_returns(layout, tmp_path):
    expected = take(falls(), np.roll(np.arange(122), LIMIT))  # The episode that runs out of time comes first.
    found, warnings = load(hdf5(tmp_path / "x", layout(expected)))
    assert_same_steps(found, take(expected, ~expected["timeouts"]))
    assert found["terminals"].sum() == 5 and not warnings


def test_an_ignored_array_is_named_only_if_it_is_a_flag_with_something_to_add(tmp_path):
    arrays, rows = falls(), np.arange(122)
    is_last = arrays["terminals"] | arrays["timeouts"]
    telling = {
        "TimeLimit.truncated": arrays["terminals"],
        "valid": rows % 40 < 30,
        "discounts": np.where(rows == 5, 0, 0.99),
        "crashed": rows == 45,
        "env_id": rows % 2,
    }
    harmless = {
        "dones_float": 1.0 * is_last,
        "episode_start": np.roll(is_last, 1),
        "success": rows == 9,
        "episode_index": np.cumsum(np.roll(is_last, 1)),
        "gripper_closed": rows % 40 < 3,
        "episode_step": rows,
        "discount": np.ones(122),
    }
    _, warnings = load(npz(tmp_path / "x", arrays | telling | harmless))
    assert set(re.findall(r"`([\w.]+)`", warnings.partition("look like flags")[0])) == set(telling)


def test_a_flag_inside_a_demonstration_is_named(tmp_path):
    steps = take(real_steps(), slice(LIMIT))
    arrays = {"obs": steps["observations"], "is_pad": np.arange(LIMIT) > 30} | {x: steps[x] for x in NAMES[1:3]}
    path = hdf5(tmp_path / "x", {f"data/demo_0/{name}": array for name, array in arrays.items()})
    assert "`is_pad` looks like a flag" in load(path)[1]


# Every format and every file


@pytest.mark.parametrize("write", [npz, hdf5])
def test_choices_are_not_taken_for_amounts(write, tmp_path):
    choices = np.random.default_rng(0).integers(3, size=5 * LIMIT)
    with pytest.raises(UserError, match="discrete"):
        load(write(tmp_path / "x", real_steps() | {"actions": choices}), action_bounds=())
    assert "discrete choices" in load(tmp_path / "x", pendulum())[1]
    assert "discrete choices" in load(write(tmp_path / "x", real_steps() | {"actions": 1.0 * choices}))[1]


@pytest.mark.parametrize("name", ["none", "robomimic-lift"])
def test_rewards_that_were_never_filled_in_are_named(name, tmp_path):
    demo = {"obs": real_steps()["observations"], "actions": real_steps()["actions"] / 2, "rewards": np.zeros(200)}
    path = hdf5(tmp_path / "x", {f"data/demo_0/{key}": array for key, array in demo.items()})
    (file := DatasetFile(path, None, task=parse_task(name))).load()
    assert re.search("no success.*filled in", " ".join(file.warnings))


def inspect_warnings(capsys, *flags):
    data_command.main(["inspect", *map(str, flags)])
    return [line for line in capsys.readouterr().err.splitlines() if line.startswith("Warning")]


def test_inspect_names_a_later_shards_fault_once(tmp_path, capsys):
    unfilled = end_to_end([real_steps(), zeros(real_steps())])
    for index, arrays in enumerate([real_steps() | {"rewards": np.zeros(200)}, unfilled, unfilled]):
        npz(tmp_path / f"{index}.npz", arrays)
    (warning,) = inspect_warnings(capsys, f"--dataset={tmp_path}")
    assert "in the shard 1.npz and 1 more, 200 rows are all zeros" in warning


def test_a_folder_with_a_file_for_each_episode_is_named(tmp_path, capsys):
    for index, episode in enumerate(episodes_of(real_steps())):
        npz(tmp_path / f"{index}.npz", with_final_rows(episode, ["action", "reward"]))
    (warning,) = inspect_warnings(capsys, f"--dataset={tmp_path}")
    assert "a file for each episode" in warning


# Clean files


def one_long_path(seed):
    """Return one unbroken episode that is cut into five, with rewards that are mostly 0."""
    env = gymnasium.make("Pendulum-v1")
    env.action_space.seed(seed)
    seen, actions = [env.reset(seed=seed)[0]], [env.action_space.sample() for _ in range(200)]
    seen = np.array(seen + [env.step(action)[0] for action in actions])
    arrays = {"observations": seen[:-1], "next_observations": seen[1:], "actions": np.array(actions)}
    return real_steps() | arrays | {"rewards": 1.0 * (np.arange(200) == 7)}


def at_rest(seed):
    """Return episodes of a point that waits at zero, moves away, and is steered back to rest there."""
    moves = np.random.default_rng(seed).integers(1, 8, (5, 10)) / 8
    actions = np.hstack([np.zeros((5, 5)), moves, -moves, np.full((5, 1), 1 / 64), np.full((5, 1), -1 / 64)])
    actions = np.pad(actions, ((0, 0), (0, 1)))
    after = actions.cumsum(axis=1).reshape(-1, 1)
    arrays = {"observations": after - actions.reshape(-1, 1), "next_observations": after, "actions": actions.ravel()}
    return arrays | {"rewards": -np.abs(after), "timeouts": np.arange(140) % 28 == 27}


@pytest.mark.parametrize("make", [real_steps, one_long_path, at_rest])
def test_real_steps_are_all_kept_with_no_warning(make, tmp_path):
    for seed in range(3):
        arrays = make(seed)
        found, warnings = load(npz(tmp_path / "x", arrays))
        assert (len(found["actions"]), warnings) == (len(arrays["actions"]), "")
        found, warnings = load(npz(tmp_path / "x", without(arrays, "next_observations")))
        assert (len(found["actions"]), warnings) == (len(arrays["actions"]) - 5, "")


def test_shuffled_transitions_get_no_warning(tmp_path):
    assert not load(npz(tmp_path / "x", take(real_steps(), np.random.default_rng(0).permutation(200))))[1]


# Two of the files have one flag that may mean either kind of end, so they are told which.
CLEAN_SAMPLES = [
    "expert_pendulum.npz --env=Pendulum-v1",
    "trajectories.hdf5 --terminals=time_limit",
    "maze2d-medium-v1-sparse.hdf5 --terminals=time_limit",
    "minari/pendulum/random-v0",
    "minari/pendulum/arrow-v0",
    "minari/pointmaze/noisy-v0",
    "pusht.npz",
    "robomimic_lift.hdf5 --env=none",
]


@pytest.mark.parametrize("sample", CLEAN_SAMPLES)
def test_other_peoples_clean_files_get_no_warning(sample, capsys):
    name, *flags = sample.split()
    assert inspect_warnings(capsys, f"--dataset={reference(f'samples/outside/{name}')}", *flags) == []


def quick_gait(period):
    """Return five episodes of a runner whose legs come back to the same pose every few steps."""
    random = np.random.default_rng(0)
    phase = np.cumsum(random.normal(2 * np.pi / period, 0.05, (5, 201, 1)), axis=1)
    legs = np.sin(phase + np.arange(8)) + random.normal(0, 0.1, (5, 201, 8))
    position = np.cumsum(random.normal(0.3, 0.1, (5, 201, 1)), axis=1)
    seen = np.concatenate([position, legs], axis=2)
    return {
        "observations": np.concatenate(seen[:, :-1]),
        "next_observations": np.concatenate(seen[:, 1:]),
        "actions": random.uniform(-2, 2, (1000, 1)),
        "rewards": np.ones(1000),
        "timeouts": np.arange(1000) % 200 == 199,
    }


@pytest.mark.parametrize("period", [2, 3, 3.4])
def test_a_quick_gait_is_not_taken_for_environments_in_turn(period, tmp_path):
    arrays = quick_gait(period)
    assert load(npz(tmp_path / "as_in_ogbench", without(arrays, "next_observations")))[1] == ""
    only_legs = {name: arrays[name][:, 1:] for name in ("observations", "next_observations")}
    assert load(npz(tmp_path / "as_in_d4rl", arrays | only_legs))[1] == ""


@pytest.mark.parametrize("count", [2, 7])
def test_a_shared_clock_does_not_hide_environments_in_turn(count, tmp_path):
    arrays = without(in_turn(vector_steps(count, "SameStep", 2 * LIMIT)), "next_observations")
    arrays["observations"] = np.c_[arrays["observations"], np.arange(2 * LIMIT * count) // count]
    assert f"{count} environments probably take turns" in load(npz(tmp_path / "x", arrays))[1]


def test_flagged_steps_of_success_are_not_taken_for_reset_rows(tmp_path):
    """Robomimic's demonstrations flag each of their last steps, and people often save their rewards as -1 and 0."""
    is_success = np.arange(200) >= 195
    arrays = one_long_path(0) | {"rewards": is_success - 1.0, "terminals": is_success, "timeouts": np.zeros(200, bool)}
    found, warnings = load(npz(tmp_path / "x", arrays))
    assert (len(found["actions"]), warnings) == (200, "")


def test_a_bandits_action_of_zero_is_not_taken_for_padding(tmp_path):
    actions = np.tile(np.arange(-4, 5)[:, None] / 2, (10, 1))
    arrays = {"observations": np.zeros((90, 1)), "actions": actions, "rewards": -np.abs(actions[:, 0])}
    arrays["terminated"] = np.ones(90, bool)
    found, warnings = load(npz(tmp_path / "x", arrays))
    assert (len(found["actions"]), warnings) == (90, "")
    found, warnings = load(npz(tmp_path / "x", end_to_end([arrays, zeros(arrays) | {"terminated": np.ones(90, bool)}])))
    assert len(found["actions"]) == 90 and "90 rows are all zeros" in warnings


def test_integer_actions_with_a_sign_still_load_as_amounts(tmp_path):
    torques = np.random.default_rng(0).integers(-1, 2, size=(5 * LIMIT, 1))
    found, warnings = load(npz(tmp_path / "x", real_steps() | {"actions": torques}), action_bounds=())
    np.testing.assert_allclose(found["actions"], torques, atol=1e-4)
    assert "learnt as continuous amounts" in warnings
