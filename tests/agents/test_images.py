"""Every agent learns from images, with an encoder for each network that runs once in an update."""

import math

import flax.linen as nn
import jax
import numpy as np
import pytest

from agents import fql
from agents.parts.encoders import Impala
from agents.parts.images import ENCODER, placeholders, randomly_shifted
from agents.parts.types import Batch, Shapes, total
from tests.agents.names import ALL_AGENTS, by_default, slow_except
from tests.agents.test_known_answers import GREEDY, learner
from tests.helpers import ROOT
from utils.bench.counting import product_flops
from utils.checks.contract import TINY, Contract, ContractViolation
from utils.checks.toy_problems import bandit, random_dataset
from utils.checks.unsupported import require_image_support
from utils.compute.learner import draw_batch, explore, training_step
from utils.compute.replay_buffer import move_to_device
from utils.settings.agent_file import AgentFile, load_agent

KEY = np.zeros(2, np.uint32)


def test_impala_has_the_published_size():
    images = np.zeros((1, 64, 64, 9), np.float32)
    params = jax.eval_shape(Impala().init, KEY, images)
    assert sum(math.prod(x.shape) for x in jax.tree.leaves(params)) == 1_105_920
    assert round(product_flops(jax.jit(Impala().apply).trace(params, images)) / 1e6) == 48


class Wide(nn.Module):
    """One product, which dwarfs all others. Its gradient is one more product of the same size."""

    @nn.compact
    def __call__(self, images):
        return nn.Dense(10**6)(images.reshape(len(images), -1))[:, :4]


# Each encoder that is trained runs forward and backward on s. The others run forward only.
@pytest.mark.parametrize(("name", "passes"), [("fql", 3 * 2 + 2), ("ifql", 3 * 2 + 2), ("qam", 3 * 2 + 4)])
def test_an_image_is_encoded_once_for_each_encoder_that_needs_it(name, passes):
    file, shapes = load_agent(name), Shapes.of_frames(0, 2, 2, 1, (("", (10, 10, 1)),))
    agent_class = type("WideAgent", (file.agent_class,), {"image_encoder": classmethod(lambda cls, config: Wide())})
    config = file.config_class(**{key: x for key, x in TINY.items() if key in file.key_kinds} | {"flow_steps": 10})
    agent = jax.eval_shape(lambda: agent_class.create(KEY, shapes, config))
    data = move_to_device(random_dataset(shapes, 20, episode=5))
    assert product_flops(training_step.trace(agent, data, data)) / (2 * 16 * 100 * 10**6) == pytest.approx(passes, 1e-3)


@pytest.mark.parametrize("name", by_default(["qam"], ("qam", "dac", "ifql", "rql", "dqc")))
def test_with_an_encoder_that_only_flattens_an_agent_trains_and_acts_as_on_states(name):
    class Flatten(nn.Module):
        def __call__(self, images):
            return images.reshape(len(images), -1)

    file, shapes = load_agent(name), Shapes.of_frames(2, 2, 2, 1, (("camera", (2, 2, 1)),))
    agent_class = type("Flat", (file.agent_class,), {"image_encoder": classmethod(lambda cls, config: Flatten())})
    config = file.config_class(**{key: x for key, x in TINY.items() if key in file.key_kinds})
    seeing, plain = agent_class.create(KEY, shapes, config), file.agent_class.create(KEY, Shapes(6, 2, 2), config)
    data = move_to_device(random_dataset(shapes, 20, episode=5))
    batch = draw_batch(seeing, data, data)

    def flat(x):
        return np.concatenate([x["camera"].reshape(*x["state"].shape[:-1], 4) / 255, x["state"]], axis=-1)

    flat_batch = batch._replace(**{key: flat(x) for key, x in batch._asdict().items() if key.endswith("observations")})
    (seeing, ours), (plain, theirs) = seeing.update(batch), plain.update(flat_batch)
    assert jax.tree.map(float, ours) == pytest.approx(jax.tree.map(float, theirs), rel=1e-3)
    actions = seeing.sample_actions(batch.observations, KEY)
    np.testing.assert_allclose(actions, plain.sample_actions(flat_batch.observations, KEY), atol=5e-3)


def test_the_contract_catches_a_policy_that_trains_the_critics_encoder():
    class Leaky(fql.FQL):
        def loss(self, params, batch, key):
            features = {name: x for name, x in params["critic"].items() if name != "MLP_0"}
            critic = self.critic({"critic": jax.lax.stop_gradient(params["critic"]) | features})
            return total(
                super().loss(params, batch, key), one_step_leak=critic(batch.observations, batch.actions).mean()
            )

    with pytest.raises(ContractViolation, match="`one_step_leak` also trains the encoder of `critic`"):
        Contract(AgentFile(ROOT / "agents/fql.py", Leaky)).check_encoders()


def test_an_agent_that_computes_with_an_observation_is_refused_and_not_given_nonsense(tmp_path):
    (tmp_path / "bonus.py").write_text(
        "from agents import fql\nclass Bonus(fql.FQL):\n    def backup(self, batch, values):\n"
        "        return super().backup(batch, values) + batch.observations[:, 0]\n"
    )
    file = load_agent(str(tmp_path / "bonus.py"))
    with pytest.raises(Exception, match=r"bonus can't learn from images, as line 4 of bonus\.py"):
        require_image_support(file, file.config_class(**{key: x for key, x in TINY.items() if key in file.key_kinds}))


@pytest.mark.parametrize(
    "name", ["cal_ql", "annealed", "reward_model", "hl_gauss", "residual", "resets", "prioritised"]
)
def test_the_examples_take_images_too(name):
    assert Contract(load_agent(str(ROOT / f"examples/agents/{name}.py"))).problem_with_images() == ""


def test_a_window_is_shifted_as_a_whole_by_padding_and_cropping():
    rng = np.random.default_rng(0)
    before, after = (
        {"camera": rng.integers(0, 256, (300, 9, 8, 2), np.uint8), "state": rng.random((300, 2))} for _ in "ab"
    )
    batch = Batch(before, np.zeros((300, 1)), None, after, None, None)
    shifted, offsets = jax.device_get(randomly_shifted(batch, 1.0, KEY)), set()
    padded = [np.pad(x["camera"], ((0, 0), (3, 3), (3, 3), (0, 0)), "edge") for x in (before, after)]
    for row in range(300):
        crops = {(i, j): [x[row, i : i + 9, j : j + 8] for x in padded] for i in range(7) for j in range(7)}
        (offset,) = (at for at, crop in crops.items() if (crop[0] == shifted.observations["camera"][row]).all())
        np.testing.assert_array_equal(crops[offset][1], shifted.next_observations["camera"][row])
        offsets.add(offset)
    assert len(offsets) == 49 and (shifted.observations["state"] == before["state"]).all()
    keys = jax.random.split(KEY, 200)
    images = jax.jit(jax.vmap(lambda key: randomly_shifted(batch, 0.25, key).observations["camera"]))(keys)
    assert (images != before["camera"]).any(axis=(1, 2, 3, 4)).mean() == pytest.approx(0.25, abs=0.1)


@pytest.mark.parametrize("name", slow_except(("fql",), ALL_AGENTS))
def test_it_acts_toward_the_side_that_the_picture_shows(name):
    """Four in five of the data's actions do, and only those are rewarded. A blind policy is right half of the time."""
    rng, pictures = np.random.default_rng(0), np.zeros((3, 8, 8, 1), np.uint8)
    pictures[0, :, :4] = pictures[1, :, 4:] = 255
    sides, is_right = rng.integers(0, 2, 4000), rng.random(4000) < 0.8
    actions = np.where((sides == 1) == is_right, 0.5, -0.5) + rng.normal(0, 0.1, 4000)
    scale = 10 if name in ("dsrl", "rlpd", "fedit") else 1  # so that the reward outweighs the entropy
    data = bandit(actions[:, None], scale * is_right)
    data.observations, data.rows = pictures.reshape(3, -1), np.int32(sides)
    keys = {"encoder": "small_conv", "lr": 1e-3} | GREEDY.get(name, {})
    trained = learner(name, data, cameras=(("", (8, 8, 1)),), **keys)
    trained.train(4500 if name == "rql" else 1500)  # Few of RQL's rows train its critic on finished actions.
    chosen = trained.agent.sample_actions(pictures[sides[:400]], KEY)[:, 0]
    share = np.mean((chosen > 0) == (sides[:400] == 1))
    print(f"{name}: {share:.2f}")
    assert share > 0.75 and ENCODER in trained.agent.params["critic"]
    values = trained.agent.predict_value(pictures[[0, 0, 1, 1]], np.float32([[-0.5], [0.5], [-0.5], [0.5]]))
    np.testing.assert_allclose(values / scale, [1, 0, 0, 1], atol=0.3)


def test_an_agents_own_standardise_applies_to_training_as_it_does_to_acting():
    class Blind(fql.FQL):
        def standardise(self, observations):
            return 0 * observations

    shapes, config = (
        Shapes(3, 2),
        load_agent("fql").config_class(actor_hidden_dims=(8,), value_hidden_dims=(8,), batch_size=4),
    )
    agent, data = Blind.create(KEY, shapes, config), move_to_device(random_dataset(shapes, 30, episode=3))
    batch = draw_batch(agent, data, data)
    moved = batch._replace(observations=batch.observations + 5)
    assert agent.update(batch)[1] == agent.update(moved)[1]


def test_an_agents_own_standardise_applies_once_when_it_acts_online():
    class Shrinks(fql.FQL):
        def standardise(self, observations):
            return observations / 10

        def act(self, params, observations, key):
            return observations[..., :2]

    config = load_agent("fql").config_class(actor_hidden_dims=(8,), value_hidden_dims=(8,))
    agent, observation = Shrinks.create(KEY, Shapes(3, 2), config), np.float32([5, -3, 0])
    np.testing.assert_allclose(explore(agent, observation, 0, False), [0.5, -0.3], rtol=1e-6)
    np.testing.assert_allclose(agent.sample_actions(observation, KEY), [0.5, -0.3], rtol=1e-6)


def test_choosing_between_two_fields_images_is_an_error_and_not_the_wrong_image():
    shapes, frames = Shapes.of_frames(0, 2, 1, 1, (("", (8, 8, 1)),)), np.zeros((4, 8, 8, 1), np.uint8)
    now, later = (placeholders(field, frames, shapes) for field in ("observations", "next_observations"))
    with pytest.raises((TypeError, ValueError)):
        jax.numpy.where(np.eye(4, 1, dtype=bool), now, later)


NATURE = """
import flax.linen as nn
from agents import fql

class Nature(nn.Module):
    @nn.compact
    def __call__(self, images):
        for size, stride in ((8, 4), (4, 2), (3, 1)):
            images = nn.relu(nn.Conv(4, (size, size), stride, padding="VALID")(images))
        return nn.Dense(8)(images.reshape(len(images), -1))

class WithNature(fql.FQL):
    @classmethod
    def image_encoder(cls, config):
        return Nature()
"""


def test_the_check_before_a_run_uses_that_runs_own_images_and_horizon(tmp_path):
    (tmp_path / "nature.py").write_text(NATURE)
    shapes = Shapes.of_frames(0, 2, 5, 1, (("", (64, 64, 3)),))
    nature, dqc = load_agent(str(tmp_path / "nature.py")), load_agent("dqc")
    assert (
        Contract(nature).problem_with_images(shapes) == Contract(dqc, policy_chunk=3).problem_with_images(shapes) == ""
    )
    Contract(nature).check_encoders()
