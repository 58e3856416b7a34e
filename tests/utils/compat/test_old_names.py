"""Programs written against a release keep working."""

import importlib
import inspect
import operator
import re
import sys

import jax
import numpy as np
import pytest

from tests.helpers import ROOT, as_argv, assert_same_result, run, train
from tests.utils.compute.short_episodes import ShortEpisodes
from utils.checks.contract import SHAPES, Contract
from utils.compute.learner import Learner
from utils.policies.export import snapshot
from utils.settings.agent_file import load_agent

# A line for each module of each release: its public names, with their arguments. An = marks one that has a default.
RELEASED = {
    (file.stem.rpartition("_")[2], line.split()[0]): line.split()[1:]
    for file in sorted((ROOT / "tests/fixtures").glob("released_names_*.txt"))
    for line in file.read_text().splitlines()
}
# The insides of the second release's two loops, which no longer exist. Of Trainee and Supervisor, just enough is kept
# to build a Trainer, as the second program below does.
GONE = {
    "envs.host.old_paths",
    "utils.compute.packing",
    *(f"utils.compute.blocks.{name}" for name in ("BLOCK", "SMALL", "Chunk", "run_block", "run_chunk", "outcome_of")),
    *(f"utils.training.checkpoint_layout.{name}" for name in ("capture", "restore")),
    "utils.training.block_trainee.BlockTrainee",
    "utils.training.supervisor.Supervisor",
    "utils.training.trainee.Trainee",
    # The backlog, which only a sweep's jobs used. Those of a released sweep have it in their own copy of the code.
    "utils.sweeps.backlog",
    *(f"utils.sweeps.slurm.{name}" for name in ("take_next", "requeue")),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("release", "path"), [key for key in RELEASED if key[1] not in GONE])
def test_released_names_import_and_take_their_arguments(release, path):
    module = importlib.import_module(path)
    for entry in RELEASED[release, path]:
        name, is_called, listed = entry.rstrip(")").partition("(")
        if f"{path}.{name.partition('.')[0]}" in GONE:
            continue
        found = operator.attrgetter(name)(module)
        if is_called:
            signature, theirs = inspect.signature(found), list(filter(None, listed.split(",")))
            instance = ["self"] * ("self" in signature.parameters)
            names = instance + [argument.rstrip("=") for argument in theirs]
            assert list(signature.parameters)[: len(names)] == names, entry
            signature.bind(*instance, *(argument for argument in theirs if not argument.endswith("=")))


def test_an_old_path_warns_its_importer_and_is_the_same_module(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import utils.config\n"
        "from envs import datasets\n"
        "from utils.training import Trainer\n"
        "import envs.data.dataset_file, utils.settings.resolve\n"
        "assert utils.config is utils.settings.resolve and datasets is envs.data.dataset_file\n"
        "assert utils.config.__spec__.name == 'utils.settings.resolve'\n"
    )
    said = run(sys.executable, tmp_path / "mine.py").stderr
    for line, old in enumerate(("utils.config", "envs.datasets", "utils.training.Trainer"), start=1):
        assert f"mine.py:{line}: DeprecationWarning: {old} has moved to" in said


def test_a_path_that_never_was_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("utils.confg")
    with pytest.raises(ImportError):
        from utils.training import Trainr  # noqa: F401


RELEASED_PROGRAM = """
from agents.parts.types import Shapes
from envs.environment import Environment
from envs.names import parse_task
from utils.agent_files import load_agent
from utils.background import StopRequest
from utils.config import resolve
from utils.experience import Experience
from utils.flags import parse_flags
from utils.journal import Journal
from utils.run import find_data
from utils.run_folder import RunFolder, agent_sources
from utils.saving import Saver
from utils.schedule import phases
from utils.starts import Starts
from utils.training import Trainer

config = resolve(parse_flags(ARGV))
file, task, shapes = load_agent(config.agent_name), parse_task(config.env), Shapes(3, 1, 3)
env = Environment(task)
data = find_data(config, task, env, "")
with RunFolder(config, file, agent_sources(config, file), data.describe()) as folder:
    starts = Starts(config, file, shapes, data.open(statistics=True)[1])
    journal, saver = Journal(folder, config), Saver(folder, config.offline_steps, 10)
    trainer = Trainer(config, starts, data, Experience(env, shapes, 0), None, journal, saver, StopRequest())
    trainer.begin(None)
    for phase in phases(config):
        trainer.train(phase)
    trainer.finish()
"""


FIRST_TRAINER = """
    trainer = Trainer(config, starts, data, Experience(env, shapes, 0), None, journal, saver, StopRequest())
    trainer.begin(None)
"""
SECOND_TRAINER = """
    from utils.training.supervisor import Supervisor
    from utils.training.trainee import Trainee
    from utils.training.trainer import Trainer
    trainee = Trainee(config, starts, data, Experience(env, shapes, 0))
    supervisor = Supervisor(trainee, None, journal, saver, StopRequest())
    trainer = Trainer(config, trainee, supervisor)
    supervisor.begin(None)
"""
THROUGH_RUN = """
    from utils.run import Run
    with Run(config, file, data, folder).training(task, env, StopRequest()) as trainer:
        for phase in phases(config):
            trainer.train(phase)
"""
PROGRAMS = {
    "the first release's Trainer": RELEASED_PROGRAM,
    "the second release's Trainer": RELEASED_PROGRAM.replace(FIRST_TRAINER, SECOND_TRAINER),
    "Run.training": RELEASED_PROGRAM.partition("    starts = ")[0] + THROUGH_RUN,
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_that_builds_the_released_trainer_trains_as_main_does(name, pendulum):
    assert len(set(PROGRAMS.values())) == 3
    program = {"ARGV": as_argv(pendulum | {"run_group": "mine", "eval_episodes": 0})}
    exec(PROGRAMS[name], program)
    assert (program["trainer"].step, program["trainer"].agent.step) == (200, 180)
    assert_same_result(program["folder"].path, train(pendulum, eval_episodes=0), logs=["train"])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_loop_built_from_the_released_functions_learns_as_the_learner_does():
    from utils.experience import Experience
    from utils.updates import run_updates

    contract = Contract(load_agent("rebrac"), offline_share=0.5)
    old, new = (Experience(ShortEpisodes(np.random.default_rng(0)), SHAPES, 0) for _ in range(2))
    agent, learner = (
        snapshot(contract._agent),
        Learner(snapshot(contract._agent), contract._offline, new.copy_to_device()),
    )
    actions = np.linspace(-1, 1, SHAPES.chunk_dim, dtype=np.float32)
    while old.size < 12:
        fresh = old.collect_while_learning(lambda _: actions, 2, lambda fresh: fresh)
        agent, old.store, outcome = run_updates(agent, old.store, contract._offline, fresh, 3 * fresh.size, True)
        new.observe()
        new.start_chunk(actions)
        while not new.needs_actions:
            learner.learn_from(new.step(), updates=3)
    assert learner.take_losses()[0] == pytest.approx(jax.tree.map(float, outcome.losses), rel=1e-4)
    assert agent.step == 3 * old.size
    jax.tree.map(np.testing.assert_array_equal, old.store, learner.online)


def test_only_init_files_import_the_old_names():
    sources = [ROOT / "main.py", ROOT / "qam.py"]
    sources += [
        path for name in ("agents", "configs", "envs", "scripts", "utils") for path in (ROOT / name).rglob("*.py")
    ]
    importers = [path for path in sources if re.search(r"import compat|utils\.compat", path.read_text())]
    assert {path.name for path in importers if path.parent.name != "compat"} == {"__init__.py"}
