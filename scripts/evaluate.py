"""Evaluates the policy in a run's checkpoint, records videos of it, or exports it to a file.

It uses the run's own copy of the agent's code, and needs no dataset.
"""

import argparse
import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from configs.run import SETTINGS
from envs.host.command_exit import Failed, Parser, run_command
from envs.host.errors import UserError
from envs.host.files import atomic_write
from envs.host.progress import say
from envs.host.values import reader, to_json
from envs.simulators.robot import RobotFault
from envs.simulators.task import Task, parse_task
from utils.storage.run_records import read_record

if TYPE_CHECKING:
    from utils.policies.stored_policy import StoredPolicy

# A file with one of these endings would be taken for another library's format.
OTHER_FORMATS = (
    *(".onnx", ".ort", ".engine", ".plan", ".trt", ".pt", ".pt2", ".pte", ".pth", ".torchscript", ".ckpt"),
    *(".pb", ".tflite", ".h5", ".hdf5", ".keras", ".mlmodel", ".mlpackage", ".safetensors", ".gguf"),
    *(".pkl", ".pickle", ".npy", ".npz", ".msgpack", ".json", ".zip"),
)


def make_parser() -> Parser:
    """Return the parser for all options but --agent.KEY, which `main` adds because each agent has its own keys."""
    count = SETTINGS["eval_episodes"].kind
    parser = Parser(
        "evaluate",
        description=__doc__,
        epilog="--agent.KEY=VALUE changes a setting that affects how the agent acts, as in --agent.best_of_n=8.",
    )
    add = parser.add_argument
    add("run", type=Path, metavar="RUN_FOLDER", help="the folder of a training run")
    add(
        "--step",
        default="last",
        help="the checkpoint to load: its step, `offline` for the end of offline training, or `last` (default: last)",
    )
    add(
        "--env",
        help="the environment to score in; it must have the run's observations and actions (default: the run's)",
    )
    add(
        "--env_kwargs",
        type=reader("env_kwargs", dict),
        help="arguments for gymnasium.make to use in place of the run's, as a=1,b=text or JSON",
    )
    add(
        "--robot",
        type=reader("robot", bool),
        metavar="true|false",
        help="whether the environment is a physical machine; a plain --robot means true (default: as in the run)",
    )
    add("--task", type=reader("task", int), help="which of the OGBench environment's five tasks to score on")
    add(
        "--seed",
        type=reader("seed", SETTINGS["seed"].kind),
        help="the random seed of the evaluation episodes (default: the run's)",
    )
    add(
        "--eval_episodes",
        "--episodes",
        type=reader("eval_episodes", count),
        metavar="N",
        help="the number of episodes to score (default: as many as the run did, or 50 if it did none)",
    )
    add(
        "--video_episodes",
        type=reader("video_episodes", count),
        default=0,
        metavar="N",
        help="the number of episodes to film (default: 0)",
    )
    add("--video_dir", type=Path, help="the folder to write videos to (default: RUN_FOLDER/videos/ENV)")
    add(
        "--eval_workers",
        type=reader("eval_workers", count),
        default=0,
        metavar="N",
        help="the number of processes that simulate episodes; 0 means one for each core (default: 0)",
    )
    add(
        "--export",
        type=Path,
        metavar="FILE",
        help="write the policy to FILE in jax.export's format, and don't score it",
    )
    add("--json", action="store_true", help="print the scores as one JSON object")
    return parser


def _parse_options(argv: Sequence[str]) -> argparse.Namespace:
    """Return the options on the command line. Their `keys` holds the text of each --agent.KEY=VALUE, by KEY."""
    parser = make_parser()
    agent_flags = {word.partition("=")[0] for word in argv if word.startswith("--agent.")}
    for flag in agent_flags:
        parser.add_argument(flag, help=argparse.SUPPRESS)
    options = parser.parse(["--robot=true" if word == "--robot" else word for word in argv])
    if options.export and options.export.suffix.lower() in OTHER_FORMATS:
        raise UserError(
            f"QAM can't write the {options.export.suffix[1:].upper()} format, but only jax.export's. "
            f"Write --export={options.export.with_suffix('.jaxexport')}, and see docs/runs.md for how to call it."
        )
    options.keys = {
        name.removeprefix("agent."): text for name, text in vars(options).items() if name.startswith("agent.")
    }
    return options


def main(argv: Sequence[str]) -> None:
    """Load the checkpoint that the command line names, and then export or score its policy."""
    options = _parse_options(argv)
    # These imports are slow, so --help and mistakes in the options don't wait for them.
    from utils.compute.jax_setup import configure_jax
    from utils.policies.acting_keys import with_acting_keys
    from utils.policies.export import export_policy, without_optimiser
    from utils.policies.stored_policy import load_policy

    configure_jax()
    stored = load_policy(options.run, options.step)
    agent = with_acting_keys(without_optimiser(stored.agent), options.keys)
    stored = stored._replace(agent=agent)
    if options.export:
        with atomic_write(options.export) as file:
            file.write(export_policy(stored.agent, stored.spaces))
        say(f"Wrote the policy of step {stored.step:,} to {options.export}")
    else:
        score(stored, options)


def _choose_task(config: dict[str, Any], options: argparse.Namespace) -> Task:
    """Return the task that --env and --task name, or else the run's own. Raise UserError if it has no simulator."""
    task = parse_task(config["env"])
    if options.env or options.task:
        task = parse_task(options.env or task.data_name, options.task)
    if not task.has_simulator:
        raise UserError(f"{options.run} was trained with no environment. Name one with --env, or use --export.")
    return task


def score(stored: "StoredPolicy", options: argparse.Namespace) -> None:
    """Run the policy for some episodes, film as many as were asked for, and print its scores."""
    from utils.policies.environment_fit import in_place_of_own, open_fit
    from utils.policies.evaluator import Evaluator, NonFiniteActions, describe_score
    from utils.policies.robot_evaluator import RobotEvaluator

    config = stored.config
    record = read_record(options.run)
    task = in_place_of_own(record, _choose_task(config, options), options.env_kwargs)
    if getattr(options, "robot", None) is not None:
        task = replace(task, setup=replace(task.setup, robot=options.robot))

    episodes = options.eval_episodes or config["eval_episodes"] or 50
    episodes = max(episodes, options.video_episodes)  # The filmed episodes are among those that are scored.
    seed = config["seed"] if options.seed is None else options.seed
    frame_skip = config.get("video_frame_skip", SETTINGS["video_frame_skip"].default)
    video_dir = options.video_dir or options.run / "videos" / task.name
    videos, workers = options.video_episodes, options.eval_workers
    try:
        with open_fit(record, task) as fit:
            for warning in fit.warnings:
                say(warning, to_stderr=True)
            evaluator: Evaluator
            if fit.robot:
                evaluator = RobotEvaluator(fit.robot, seed, episodes, videos)
            else:
                evaluator = Evaluator(fit.task, config["sparse"], seed, episodes, videos, workers, frame_skip)
            with contextlib.closing(evaluator):
                result = evaluator.evaluate(stored.agent, stored.step, video_dir)
    except NonFiniteActions:
        raise Failed(
            f"The policy of step {stored.step:,} gives actions that are not finite. Try another --step."
        ) from None
    except RobotFault as fault:
        raise Failed(str(fault)) from None

    if options.json:
        videos = [str(video) for video in result.videos]
        facts = {"env": task.name, "step": stored.step, "episodes": episodes, "videos": videos} | result.metrics
        if options.keys:
            facts["agent"] = options.keys
        print(to_json(facts))
    else:
        changed_keys = "".join(f", {key}={text}" for key, text in options.keys.items())
        say(f"{task.name}, step {stored.step:,}{changed_keys}, {episodes} episodes: {describe_score(result.metrics)}")
        for video in result.videos:
            say(f"Video   {video}")


if __name__ == "__main__":
    run_command(main)
