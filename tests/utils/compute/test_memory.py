import jax
import numpy as np
import pytest

import qam
from envs.host.errors import UserError
from utils.compute.learner import training_step
from utils.compute.memory import least_bytes_to_train
from utils.compute.replay_buffer import empty_buffer
from utils.settings.resolve import resolve


@pytest.mark.parametrize("name", ["agent.batch_size", "agent.flow_steps", "eval_episodes", "utd_ratio"])
def test_a_vast_size_is_refused_with_its_limit(name):
    with pytest.raises(UserError, match=f"--{name}=10000000000 is too large. Give at most 1,000,000"):
        resolve({"preset": "debug", name: 10**10})


@pytest.mark.parametrize("keys", [{"batch_size": 10**6, "num_qs": 1000}, {"value_hidden_dims": (10**6, 10**6)}])
def test_an_update_that_cannot_fit_is_refused_before_it_is_built(keys):
    with pytest.raises(UserError, match=r"takes at least [\d.]+ TB.*--agent.batch_size"):
        qam.make_agent("fql", 3, 1, **keys)


@pytest.mark.ci
@pytest.mark.parametrize("name", ["iql", "rebrac"])
def test_the_lower_bound_is_below_what_xla_needs(name):
    agent = qam.make_agent(name, 3, 1, batch_size=50_000, actor_hidden_dims=(64, 64), value_hidden_dims=(64, 64))
    buffer = empty_buffer(agent.shapes)
    needed = training_step.lower(agent, buffer, buffer).compile().memory_analysis().temp_size_in_bytes
    needed += sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(agent))
    assert needed / 20 < least_bytes_to_train(agent.config) < needed
