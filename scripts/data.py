"""Lists, downloads, generates and inspects datasets."""

import argparse
import os
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from agents.parts.config import AgentConfig
from configs.domains import PAPER_DOMAINS, protocol_of, sizes_of
from configs.run import SETTINGS
from envs.data.data_source import KINDS, NO_STANDARD_FILE, DataSource, check_kind
from envs.data.dataset_file import describe_reading, no_success_warning, open_files
from envs.data.datasets import Dataset
from envs.data.download import DownloadError, download_all
from envs.data.generate import generate
from envs.data.robomimic_files import fitted_to
from envs.host.command_exit import Parser, run_command
from envs.host.errors import UserError, command
from envs.host.progress import say
from envs.host.values import reader, to_json
from envs.simulators.environment import Environment, is_installed
from envs.simulators.oracles import has_oracle
from envs.simulators.task import DOMAINS, NO_ENVIRONMENT, ROBOMIMIC, Task, TaskSetup, parse_task
from utils.reports.formats import aligned
from utils.runs.plots import count_in_thousands, figure_path, new_figure, plain, save_figure
from utils.settings.task_setup import from_dataset, with_setup

COUNT = SETTINGS["eval_workers"].kind


def make_parser() -> Parser:
    parser = Parser("data", description=__doc__)
    actions = parser.add_subparsers(dest="action", required=True)
    listing = actions.add_parser("list", help="show every domain's sizes and protocol, and whether its data is here")
    fetch = actions.add_parser("download", help="fetch all that some domains or a sweep need")
    fetch.add_argument("--env", default="", help="domains, separated by commas, or `paper` for the paper's ten")
    fetch.add_argument("--sweep", type=Path, help="a sweep folder")
    fetch.add_argument("--dataset", choices=KINDS[:2], default="official", help="standard: not the 100M sets")
    fetch.add_argument("--dry_run", action="store_true", help="only say what is missing, and its size")
    make = actions.add_parser("generate", help="make data with a scripted oracle")
    make.add_argument("--env", required=True, help="a domain that `list` says can be generated, or Pendulum-v1")
    make.add_argument("--seed", type=reader("seed", SETTINGS["seed"].kind), default=0)
    make.add_argument("--shards", type=reader("shards", COUNT), default=0, help="write a folder of this many files")
    make.add_argument("--workers", type=reader("workers", COUNT), default=0, help="0 is one for each core")
    look = actions.add_parser("inspect", help="print a dataset's shapes, episodes, rewards and successes")
    look.add_argument("--env", help="as in training; none for no environment; by default the dataset's own, or none")
    look.add_argument("--task", type=reader("task", int))
    look.add_argument("--dataset", default="official", help=SETTINGS["dataset"].help)
    look.add_argument("--sparse", action=argparse.BooleanOptionalAction, help="the domain's protocol by default")
    for name in ("horizon_length", *(key.name for key in fields(TaskSetup))):
        look.add_argument(f"--{name}", type=reader(name, SETTINGS[name].kind), help=SETTINGS[name].help)
    look.add_argument("--json", action="store_true", help="print one JSON object")
    look.add_argument("--plot", type=figure_path, metavar="FILE", help="draw rewards, episodes and actions")
    episodes = SETTINGS["generate_episodes"]
    for action in (make, look):
        kind = reader("generate_episodes", episodes.kind)
        action.add_argument("--generate_episodes", "--episodes", type=kind, default=episodes.default, metavar="N")
    for action in (listing, fetch, make, look):
        default = os.environ.get("QAM_DATA_DIR") or SETTINGS["data_dir"].default
        action.add_argument("--data_dir", type=Path, default=default)
    return parser


def wanted_sources(options: argparse.Namespace) -> list[DataSource]:
    if options.sweep:
        from utils.sweeps.sweep_folder import SweepFolder

        return SweepFolder(options.sweep).sources()
    names = PAPER_DOMAINS if options.env == "paper" else list(filter(None, options.env.split(",")))
    tasks = [parse_task(name) for name in names]
    if not tasks or not all(task.domain or task.is_robomimic for task in tasks):
        raise UserError("Name OGBench domains, as in --env=cube-triple-play,scene-play, or give --sweep=FOLDER.")
    return [DataSource(task, options.dataset, options.data_dir) for task in tasks]


def fetch_all(sources: list[DataSource], dry_run: bool) -> None:
    """One dataset that can't be had keeps none of the others from being fetched."""
    wanted: dict[tuple[str, Path], None] = {}
    problems = []
    for source in (source for source in sources if source.kind in KINDS[:2]):
        try:
            source.require_obtainable()
            wanted |= {(x.relative_to(source.data_dir).as_posix(), source.data_dir): None for x in source.missing()}
        except UserError as error:
            problems.append(str(error))
    try:
        download_all(list(wanted), dry_run)
    except DownloadError as error:
        problems.append(str(error))
    for source in sources:
        if source.kind == "generated" and not dry_run:
            source.fetch()
    if problems:
        raise UserError("\n".join(problems))


def list_domains(data_dir: Path) -> None:
    lines = [["domain", "observation", "action", "steps", "chunk", "reward", "discount", "official data", "generated"]]
    for name in (*DOMAINS, *ROBOMIMIC):
        task = parse_task(name)
        rules, source = protocol_of(task), DataSource(task, "official", data_dir)
        files, missing = len(source.official_names()), len(source.missing())
        none = "none published" if name in NO_STANDARD_FILE and files == 1 else "not here"
        official = "here" if not missing else none if missing == files else f"{files - missing} of {files} shards"
        made = len(list(data_dir.glob(f"generated/{name}-*ep-*")))
        reward = "sparse" if rules.get("sparse") else "less 1" if "reward_shift" in rules else "as it is"
        facts = [
            *sizes_of(name),
            rules.get("horizon_length", 1),
            reward,
            rules.get("agent.discount", AgentConfig.discount),
        ]
        generated = f"{made} here" if made else "can be" if has_oracle(task) else ""
        lines.append([name + "*" * (name in PAPER_DOMAINS), *map(str, facts), official, generated])
    print(f"{aligned(lines)}\n\n* One of the paper's ten. Data is kept in {data_dir}.")


def inspect(task: Task, options: argparse.Namespace) -> None:
    check_kind(task, options.dataset)
    source = DataSource(task, options.dataset, options.data_dir, options.generate_episodes)
    paths = source.files(rerun=f"{command('data')} inspect --env={task.name}")
    settings = protocol_of(task) | {name: value for name, value in vars(options).items() if value is not None}
    task, sparse = fitted_to(with_setup(task, settings), paths[0]), settings.get("sparse", False)
    files = open_files(paths, Environment(task) if task.has_simulator else None, 1.0, task)
    summaries, lengths, rewards = [], [], []
    for file in files:
        data = file.load_for_training(sparse, settings.get("horizon_length", 1))
        summaries.append(data.summary())
        lengths += [data.episode_lengths.min(), data.episode_lengths.max()]
        rewards += [data.rewards.min(), data.rewards.max()]
        if options.plot and file is files[0]:
            plot(data, f"{task.name}: {file.path.name}", options.plot)
    facts: dict[str, Any] = {"env": task.name, "path": str(paths[0].parent if paths[1:] else paths[0])}
    facts |= {name: sum(summary[name] for summary in summaries) for name in summaries[0]}
    facts |= {
        "shards": len(files),
        "observation_dim": files[0].spaces.observation_dim,
        "action_dim": files[0].spaces.action_dim,
        "episode_length_range": [int(min(lengths)), int(max(lengths))],
        "reward_range": [float(min(rewards)), float(max(rewards))],
        "rewards_from": files[0].reward_source,
        "sparse": sparse,
        "generated": files[0].generated,
        "action_bounds": files[0].spaces.bounds,
    }
    lines = [*(f"{name:<22}{value}" for name, value in facts.items()), describe_reading(files[0].reading)]
    print(to_json(facts | files[0].reading) if options.json else "\n".join(lines))
    for warning in filter(None, [*files[0].warnings, no_success_warning(facts, task)]):
        say(warning, to_stderr=True)


def plot(data: Dataset, title: str, path: Path) -> None:
    figure, axes = new_figure(1, 3)
    figure.suptitle(plain(title), size=11)
    axes[0].hist(data.rewards, bins=30, log=True)
    axes[0].set(xlabel="reward", ylabel="transitions")
    starts = np.r_[0, np.flatnonzero(data.terminals)[:-1] + 1]
    axes[1].hist(np.add.reduceat((data.masks == 0).astype(int), starts), bins=30)
    axes[1].set(xlabel="successes in an episode", ylabel="episodes")
    count_in_thousands(axes[1])
    for index, column in enumerate(data.actions[:: 1 + len(data) // 100_000].T):
        axes[2].hist(column, bins=40, range=(-1, 1), histtype="step", density=True, label=str(index))
    axes[2].set(xlabel="action, scaled to [-1, 1]", ylabel="density")
    axes[2].legend(title="dimension", frameon=False, fontsize=7, ncols=1 + data.actions.shape[1] // 8)
    save_figure(figure, path)


def main(argv: Sequence[str]) -> None:
    options = make_parser().parse(argv)
    if options.action == "list":
        list_domains(options.data_dir)
    elif options.action == "download":
        fetch_all(wanted_sources(options), options.dry_run)
    elif options.action == "generate":
        sizes = options.generate_episodes, options.seed, options.shards, options.workers
        print(generate(parse_task(options.env), options.data_dir, *sizes))
    else:
        given = from_dataset({name: value for name, value in vars(options).items() if value is not None})
        if "env" in given and not options.env and not is_installed(parse_task(given["env"])):
            say(f"Note: its environment, {given.pop('env')}, is not installed, so it is read with none.", True)
        inspect(parse_task(given.get("env", NO_ENVIRONMENT), options.task), argparse.Namespace(**vars(options) | given))


if __name__ == "__main__":
    run_command(main)
