import json

import jax
import numpy as np
import pytest

from agents.parts.types import Batch, Shapes
from scripts import bench
from utils.bench.counting import kernel_count, product_flops
from utils.checks.toy_problems import random_dataset
from utils.compute.learner import draw_batch
from utils.compute.replay_buffer import empty_buffer, move_to_device
from utils.settings.agent_file import load_agent


def test_counts_follow_loops_and_skip_dead_code():
    def program(steps):
        def chain(x):
            x @ x @ x
            return jax.lax.scan(lambda y, _: (y @ x, None), x, length=steps)[0]

        return jax.jit(chain).trace(np.ones((256, 256), np.float32))

    assert product_flops(program(7)) == 7 * 2 * 256**3
    few, many = (kernel_count(program(steps).lower().compile()) for steps in (7, 107))
    assert (many - few) % 100 == 0 and 100 <= many - few <= 600


def test_a_random_draw_counts_as_a_few_kernels_and_not_as_its_loop():
    draw = jax.jit(lambda key: jax.random.normal(key, (4096,)))
    assert 1 <= kernel_count(draw.lower(jax.random.PRNGKey(0)).compile()) < 20


@pytest.mark.ci
def test_the_agents_benchmark_fills_its_table(tmp_path):
    assert bench.main(["--agents=rebrac", "--preset=debug", "--seconds=0.1", f"--json={tmp_path / 'a.json'}"]) == 0
    row = json.loads((tmp_path / "a.json").read_text())["agents"]["agents"]["rebrac"]
    assert all(row[column] > 0 for column in bench.COLUMNS) and row["updates"] == 180


@pytest.mark.ci
def test_the_loop_and_simulation_benchmarks_run(tmp_path):
    flags = ["--agents=rebrac", "--preset=debug", "--seconds=0.1", "--episodes=1", f"--json={tmp_path / 'a.json'}"]
    assert bench.main(["loop", "simulation", *flags]) == 0
    results = json.loads((tmp_path / "a.json").read_text())
    assert results["loop"]["dispatch_ms"] > 0 and results["loop"]["online_step_over_update"]["median"] > 0
    assert results["simulation"]["beside_evaluation"]["update_ms"] > 0


@pytest.mark.slow
def test_the_self_check_passes(capsys):
    assert bench.main(["check"]) == 0
    assert capsys.readouterr().out.count("ok  ") == 3


@pytest.mark.parametrize("name", ["fql", "rebrac"])
def test_fields_that_an_agent_does_not_read_cost_no_kernel(name):
    file, shapes = load_agent(name), Shapes(3, 2, 2)
    config = file.config_class(actor_hidden_dims=(8,), value_hidden_dims=(8,), num_qs=2)
    agent = jax.eval_shape(lambda: file.agent_class.create(np.zeros(2, np.uint32), shapes, config))
    stores = move_to_device(random_dataset(shapes, 60, episode=7)), empty_buffer(shapes)

    def kernels(prepare):
        step = jax.jit(lambda agent, *stores: agent.update(prepare(draw_batch(agent, *stores)))[0])
        return kernel_count(step.lower(agent, *stores).compile())

    six_fields = kernels(Batch._make)
    assert kernels(lambda batch: batch) == six_fields < kernels(lambda x: x._replace(returns=x.returns_to_go))
