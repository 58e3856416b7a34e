import jax
import numpy as np
import pytest

from agents.parts.types import Batch, Shapes
from tests.utils.compute.short_episodes import ShortEpisodes
from utils.checks.toy_problems import random_dataset
from utils.compute.replay_buffer import add_transition, draw_starts, move_to_device, read_windows
from utils.training.online_buffer import OnlineBuffer

DISCOUNT = 0.9


def plain_window(transitions, start, horizon):
    s, a, r, next_s, m, end = zip(*transitions[start : start + horizon], strict=True)
    returns = sum(DISCOUNT**i * reward for i, reward in enumerate(r))
    return s[0], np.concatenate(a), returns, next_s[-1], min(m), not any(end[:-1])


def plain_returns_to_go(transitions):
    later, found = 0.0, []
    for _, _, reward, _, mask, end in reversed(transitions):
        later = reward + DISCOUNT * mask * (not end) * later
        found.append(later)
    return found[::-1]


@pytest.mark.parametrize("horizon", [1, 2, 5])
@pytest.mark.parametrize("seed", range(5))
def test_every_window_equals_a_plain_one(horizon, seed, monkeypatch):
    monkeypatch.setattr("utils.training.online_buffer.FIRST_ROWS", 40)  # so that the store must grow
    rng, shapes, data = np.random.default_rng(seed), Shapes(3, 2, horizon), random_dataset(Shapes(3, 2), 30, episode=7)
    columns = data.observations[data.rows], data.actions, data.rewards, data.observations[data.rows + 1], data.masks
    transitions = list(zip(*columns, data.terminals, strict=True))
    offline, env = move_to_device(data, capacity=(50, 40)), ShortEpisodes(rng)
    on_host = OnlineBuffer(env, shapes, seed)
    online = on_host.copy_to_device()
    while on_host.size < 60:
        if on_host.needs_actions:
            online = on_host.copy_to_device() if on_host.grow_if_full() else online
            on_host.observe()
            on_host.start_chunk(rng.uniform(-1, 1, 2 * horizon).astype(np.float32))
        online = add_transition(online, on_host.step())
    assert len(online.rows) > 40
    transitions += env.transitions
    starts = np.arange(90 - horizon + 1)
    found = jax.jit(read_windows, static_argnums=(3, 4))(offline, online, starts, horizon, DISCOUNT)
    expected = zip(*(plain_window(transitions, start, horizon) for start in starts), strict=True)
    for ours, plain in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, np.array(plain, float), atol=1e-5)
    for name, column in (("step_observations", 0), ("rewards", 2)):
        plain = [[step[column] for step in transitions[start : start + horizon]] for start in starts]
        np.testing.assert_allclose(getattr(found, name), plain, atol=1e-6)
    ends = [[step[5] for step in transitions[start : start + horizon - 1]] + [True] for start in starts]
    np.testing.assert_array_equal(found.steps_in_episode, [flags.index(True) + 1 for flags in ends])
    np.testing.assert_array_equal(found.is_online, starts >= 30)
    np.testing.assert_allclose(found.returns_to_go, plain_returns_to_go(transitions)[: len(starts)], atol=1e-5)


@pytest.mark.parametrize("discount", [0.0, 0.9, 0.999, 1.0])
def test_returns_to_go_span_long_episodes_and_stop_at_what_has_been_seen(discount):
    data = random_dataset(Shapes(3, 2), 1000, episode=500)
    data.rewards[:], data.masks[:] = -1, 1
    offline = move_to_device(data)
    online = offline._replace(size=300)  # an episode under way, with later steps already written
    found = read_windows(offline, online, np.array([0, 499, 700, 1000, 1299]), 1, discount).returns_to_go
    expected = [-(discount ** np.arange(steps)).sum() for steps in (500, 1, 300, 300, 1)]
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_a_batch_is_still_a_tuple_of_its_first_six_fields():
    batch = Batch(*np.arange(6.0))
    _, _, returns, *_, valid = jax.jit(lambda batch: batch._replace(valid=batch.valid + 1))(batch)
    assert (returns, valid, batch[1], len(batch), batch.rewards) == (2, 6, 1, 6, None)
    assert Batch(**batch._asdict()) == batch == Batch._make(batch)


@pytest.mark.parametrize(("share", "online_size"), [(None, 10), (0.5, 10), (0.3, 10), (0.0, 10), (0.5, 2)])
def test_starts_are_uniform_in_their_part_of_the_buffer(share, online_size):
    offline = move_to_device(random_dataset(Shapes(3, 2), 30, episode=7))
    online = offline._replace(size=online_size)
    counts = np.bincount(draw_starts(offline, online, jax.random.PRNGKey(0), 100_000, 3, share), minlength=38)
    share = 1.0 if online_size < 3 else share  # no whole window is online yet
    expected = np.full(38, 1 / 38) if share is None else np.r_[[share / 28] * 28, 0, 0, [(1 - share) / 8] * 8]
    np.testing.assert_allclose(counts / 100_000, expected, rtol=0.12)


@pytest.mark.parametrize("frames", [2, 5])
def test_a_stack_never_reaches_across_an_episodes_start(frames):
    shapes = Shapes(2, 1, 2)
    parts = random_dataset(shapes, 20, episode=6), random_dataset(shapes, 9, episode=3)
    before, after = [], []
    for data in parts:
        history = []
        for index, row in enumerate(data.rows):
            history = (history or [data.observations[row]] * frames)[-frames:]
            before.append(np.concatenate(history))
            history.append(data.observations[row + 1])
            after.append(np.concatenate(history[1:]))
            history = [] if data.terminals[index] else history
    batch = read_windows(*map(move_to_device, parts), np.arange(28), 2, 0.9, frames)
    np.testing.assert_array_equal(batch.observations, before[:-1])
    np.testing.assert_array_equal(batch.step_observations[:, 1], before[1:])
    np.testing.assert_array_equal(batch.next_observations, after[1:])
