"""Scores, films or exports a run's checkpoint, under the agent code that it was trained with. It needs no dataset."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from configs.run import SETTINGS
from envs.host.command_exit import Failed, Parser, run_command
from envs.host.errors import UserError
from envs.host.files import atomic_write
from envs.host.progress import say
from envs.host.values import reader, to_json
from envs.simulators.task import parse_task
from utils.storage.run_records import read_record

if TYPE_CHECKING:
    from utils.policies.stored_policy import StoredPolicy


def make_parser() -> Parser:
    count = SETTINGS["eval_episodes"].kind
    parser = Parser("evaluate", description=__doc__, epilog="--agent.KEY=VALUE changes a key that the sampler reads.")
    parser.add_argument("run", type=Path, metavar="RUN_FOLDER")
    parser.add_argument("--step", default="last", help="a kept checkpoint's step, `offline` or `last`")
    parser.add_argument("--env", help="another task with the same spaces; the run's by default")
    parser.add_argument("--env_kwargs", type=reader("env_kwargs", dict), help="in place of the run's")
    parser.add_argument("--task", type=reader("task", int), help="another task of the domain")
    parser.add_argument("--seed", type=reader("seed", SETTINGS["seed"].kind), help="the run's by default")
    parser.add_argument("--eval_episodes", "--episodes", type=reader("eval_episodes", count), metavar="N")
    parser.add_argument("--video_episodes", type=reader("video_episodes", count), default=0, metavar="N")
    parser.add_argument("--video_dir", type=Path, help="RUN_FOLDER/videos/ENV by default")
    parser.add_argument("--eval_workers", type=reader("eval_workers", count), default=0, metavar="N")
    parser.add_argument("--export", type=Path, metavar="FILE", help="write the policy for jax.export, and don't score")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def main(argv: Sequence[str]) -> None:
    parser = make_parser()
    for flag in {word.partition("=")[0] for word in argv if word.startswith("--agent.")}:
        parser.add_argument(flag, help=argparse.SUPPRESS)
    options = parser.parse(argv)
    options.keys = {name[6:]: text for name, text in vars(options).items() if name.startswith("agent.")}
    from utils.compute.jax_setup import configure_jax
    from utils.policies.acting_keys import with_acting_keys
    from utils.policies.export import export_policy, without_optimiser
    from utils.policies.stored_policy import load_policy

    configure_jax()
    stored = load_policy(options.run, options.step)
    stored = stored._replace(agent=with_acting_keys(without_optimiser(stored.agent), options.keys))
    if options.export:
        with atomic_write(options.export) as file:
            file.write(export_policy(stored.agent, stored.spaces))
        say(f"Wrote the policy of step {stored.step:,} to {options.export}")
    else:
        score(stored, options)


def score(stored: "StoredPolicy", options: argparse.Namespace) -> None:
    from utils.policies.environment_fit import check_fit, in_place_of_own
    from utils.policies.evaluator import Evaluator, NonFiniteActions, describe_score

    config, record = stored.config, read_record(options.run)
    own = parse_task(config["env"])
    task = parse_task(options.env or own.data_name, options.task) if options.env or options.task else own
    if not task.has_simulator:
        raise UserError(f"{options.run} was trained with no environment. Name one with --env, or use --export.")
    task = in_place_of_own(record, task, options.env_kwargs)
    for warning in check_fit(record, task):
        say(warning, to_stderr=True)
    episodes = max(options.eval_episodes or config["eval_episodes"] or 50, options.video_episodes)
    seed = config["seed"] if options.seed is None else options.seed
    skip = config.get("video_frame_skip", SETTINGS["video_frame_skip"].default)
    evaluator = Evaluator(task, config["sparse"], seed, episodes, options.video_episodes, options.eval_workers, skip)
    try:
        result = evaluator.evaluate(stored.agent, stored.step, options.video_dir or options.run / "videos" / task.name)
    except NonFiniteActions:
        raise Failed(
            f"The policy of step {stored.step:,} gives actions that are not finite. Try another --step."
        ) from None
    finally:
        evaluator.close()
    if options.json:
        facts = {"env": task.name, "step": stored.step, "episodes": episodes, "videos": list(map(str, result.videos))}
        print(to_json(facts | result.metrics | ({"agent": options.keys} if options.keys else {})))
    else:
        keys = "".join(f", {key}={text}" for key, text in options.keys.items())
        say(f"{task.name}, step {stored.step:,}{keys}, {episodes} episodes: {describe_score(result.metrics)}")
        for video in result.videos:
            say(f"Video   {video}")


if __name__ == "__main__":
    run_command(main)
