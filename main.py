"""Trains an agent offline, then online: python main.py --agent=qam --env=cube-triple-play"""

import shlex
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ml_collections import ConfigDict

from envs.host.background import StopRequest
from envs.host.command_exit import run_command
from envs.host.errors import command
from envs.host.progress import say
from envs.host.values import to_json
from envs.simulators.task import parse_task
from utils.settings.agent_file import load_agent
from utils.settings.authors_flags import read_command
from utils.settings.flags import help_text
from utils.settings.resolve import resolve
from utils.settings.task_setup import agent_shapes, with_setup


def main(argv: Sequence[str]) -> None:
    stop = StopRequest()
    stop.listen()
    # The flags of the paper's original code are accepted too. `translation` says which of ours they became.
    flags, translation = read_command(argv)
    if translation:
        say(translation, to_stderr="print_config" in flags)
    if "help" in flags:
        agent = load_agent(flags["agent"]) if "agent" in flags else None
        print(help_text(agent.name, agent.config_class) if agent else help_text())
    elif "print_config" in flags:
        print_config(resolve(flags))
    else:
        train(resolve(flags), stop, rerun=f"{command('train')} {shlex.join(argv)}")


def print_config(config: ConfigDict) -> None:
    """Print the config as JSON. Notes about the config go to stderr, so that stdout holds only the JSON."""
    from utils.checks.unsupported import refuse_ignored_keys
    from utils.runs.overview import config_notes

    agent = load_agent(config.agent_name)
    refuse_ignored_keys(agent, agent.keys(config))
    for note in config_notes(config, agent):
        say(note, to_stderr=True)
    print(to_json(config.to_dict()))


def train(config: ConfigDict, stop: StopRequest, rerun: str) -> Path:
    """Train or resume the run that the config describes, and return its folder.

    `stop` catches Ctrl-C and Slurm's signals, so that the run can save before it exits. `rerun` is the user's command,
    which error messages quote.
    """
    # These are imported here, so that --help and a mistyped flag don't wait for JAX and the simulator.
    from envs.simulators.robot import releasing_robot
    from utils.checks.unsupported import refuse_ignored_keys, require_image_support
    from utils.compute.jax_setup import configure_jax, require_given_gpu
    from utils.compute.memory import require_room_to_train
    from utils.runs.agent_factory import check_move, check_start
    from utils.runs.overview import describe_run
    from utils.runs.run_folder import RunFolder, agent_sources
    from utils.runs.schedule import phases
    from utils.training.run import Run, find_data, open_environment, settle_image_settings, try_if_needed
    from utils.training.training_loop import TrainingLoop

    # Load the agent, and set JAX up for it.
    agent = load_agent(config.agent_name)
    code = agent_sources(config, agent)  # The run's folder keeps a copy of these source files.
    configure_jax(config.deterministic, config.disable_jit, config.agent)
    require_given_gpu()  # Stop if the job was given a GPU but JAX fell back to the CPU.
    require_room_to_train(agent.keys(config))
    check_start(config)  # Check the run that --pretrained or --init_from names.
    # Stop if the user changed a setting that this agent inherits but never uses.
    refuse_ignored_keys(agent, agent.keys(config))  # `keys` returns the --agent.KEY settings, not random keys.
    say(describe_run(config, agent))

    # Open the environment, and find its data.
    task = with_setup(parse_task(config.env), config)  # The setup is flags such as --env_kwargs and --reward_scale.
    env = open_environment(config, task, rerun)
    with releasing_robot(env):  # If the environment is a physical robot, it is closed when this block ends.
        check_move(config, env)  # If --init_from names a run of another environment, its policy must fit this one.
        data = find_data(config, task, env, rerun)
        # The defaults of --frame_stack and --p_aug depend on whether the data has images, so they are filled in here.
        settle_image_settings(config, data.spaces, agent)
        if data.spaces.cameras:
            require_image_support(agent, agent.keys(config), agent_shapes(config, data.spaces))
        # The trial takes a few steps in a user's own environment, to find its faults before the run's folder is made.
        trial = partial(try_if_needed, config, env)

        # The same settings, data and agent code lead to the same folder, so running a command again resumes its run.
        with RunFolder(config, agent, code, data.describe(), before_making=trial) as folder:
            run = Run(config, agent, data, folder)
            if run.is_finished():
                say(run.finished_note())
            else:
                say(f"Folder  {folder.path}")
                pretrain, offline, online = phases(config)
                with run:
                    loop: TrainingLoop = run.start(task, env, stop)
                    loop.train(pretrain)
                    loop.train(offline)
                    loop.train(online)
                    run.finish(loop)
            run.conclude()  # Delete what --keep doesn't keep, and print the score.
    return folder.path


if __name__ == "__main__":
    run_command(main)
