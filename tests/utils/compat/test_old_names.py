"""Programs written against a release keep working."""

import importlib
import inspect
import operator
import sys

import pytest

from tests.helpers import ROOT, as_argv, assert_same_result, run, train

# A line for each module of each release: its public names, with their arguments. An = marks one that has a default.
RELEASED = {
    (file.stem.rpartition("_")[2], line.split()[0]): line.split()[1:]
    for file in sorted((ROOT / "tests/fixtures").glob("released_names_*.txt"))
    for line in file.read_text().splitlines()
}
# Internal parts that no longer exist in any form, and so have no stand-in.
GONE = ("envs.host.old_paths",)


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


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_program_that_builds_the_released_trainer_trains_as_main_does(pendulum):
    program = {"ARGV": as_argv(pendulum | {"run_group": "mine"})}
    exec(RELEASED_PROGRAM, program)
    assert (program["trainer"].step, program["trainer"].agent.step) == (200, 180)
    assert_same_result(program["folder"].path, train(pendulum, eval_episodes=0), logs=["train"])
