"""Lists, downloads, generates and inspects datasets.

A domain is an environment of the OGBench benchmark with one kind of dataset, such as cube-triple-play.
"""

import argparse
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from agents.parts.config import AgentConfig
from configs.domains import PAPER_DOMAINS, protocol_of, sizes_of
from configs.run import SETTINGS
from envs.data.data_source import NO_STANDARD_FILE, DataSource, check_kind, sources_in
from envs.data.dataset_file import describe_reading, warnings_of
from envs.data.download import DownloadError, download_all
from envs.data.formats.recognise import with_default_keys
from envs.data.generate import generate
from envs.data.lerobot_hub import is_hub_id
from envs.data.minari_hub import is_minari_id
from envs.data.mixture import open_mixture
from envs.data.robomimic_files import fitted_to_mixture
from envs.host.command_exit import Parser, run_command
from envs.host.errors import UserError, command
from envs.host.progress import say
from envs.host.values import reader, to_json
from envs.simulators.d4rl_names import d4rl_advice
from envs.simulators.environment import Environment, is_installed
from envs.simulators.oracles import has_oracle
from envs.simulators.task import DOMAINS, NO_ENVIRONMENT, ROBOMIMIC, Task, TaskSetup, parse_task
from utils.reports.data_plot import plot
from utils.reports.formats import aligned
from utils.runs.plots import figure_path
from utils.settings.flags import warn_if_replaced
from utils.settings.task_setup import default_data_dir, from_dataset, with_setup

COUNT = SETTINGS["eval_workers"].kind  # The type of an option that takes a whole number from 0 up.
_DOWNLOADED_KINDS = ("official", "standard")  # The values of --dataset whose files come from a host.


class _StoreDataset(argparse.Action):
    """Stores --dataset, and warns if it replaces an earlier --dataset."""

    def __call__(self, parser: Any, options: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        warn_if_replaced(getattr(options, "given_dataset", None), value)
        options.dataset = options.given_dataset = value


def make_parser() -> Parser:
    """Return the parser for the actions list, download, generate and inspect."""
    parser = Parser("data", description=__doc__)
    actions = parser.add_subparsers(dest="action", required=True)
    list_parser = actions.add_parser("list", help="show each domain's sizes and settings, and whether its data is here")
    download_parser = actions.add_parser("download", help="download all the data that some domains or a sweep need")
    generate_parser = actions.add_parser("generate", help="make a dataset with a scripted policy (an oracle)")
    inspect_parser = actions.add_parser("inspect", help="print a dataset's shapes, episodes, rewards and successes")
    _add_download_options(download_parser)
    _add_generate_options(generate_parser)
    _add_inspect_options(inspect_parser)
    episodes = SETTINGS["generate_episodes"]
    for action in (generate_parser, inspect_parser):
        action.add_argument(
            "--generate_episodes",
            "--episodes",
            type=reader("generate_episodes", episodes.kind),
            default=episodes.default,
            metavar="N",
            help=f"the number of episodes in a generated dataset (default: {episodes.default})",
        )
    usual_data_dir = SETTINGS["data_dir"].default
    for action in (list_parser, download_parser, generate_parser, inspect_parser):
        action.add_argument(
            "--data_dir",
            type=Path,
            default=default_data_dir(),
            help=f"the folder where datasets are kept (default: $QAM_DATA_DIR, or else {usual_data_dir})",
        )
    return parser


def _add_download_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--env", default="", help="the domains to download, separated by commas, or `paper` for the paper's ten")
    add(
        "--sweep",
        type=Path,
        help="a folder made by `sweep write`; get the data that its runs need, and ignore --env and --dataset",
    )
    add(
        "--dataset",
        default="official",
        help="`official` is the paper's data, which on some domains is a set of 100M transitions; "
        "`standard` is always OGBench's ordinary, smaller file. The id of a Minari dataset (such as "
        "D4RL/pen/cloned-v2) or of a LeRobot dataset on Hugging Face (such as lerobot/pusht) downloads that "
        "dataset, and needs no --env (default: official)",
    )
    add("--dry_run", action="store_true", help="list the missing files and their size, but download nothing")


def _add_generate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--env", required=True, help="a domain that `list` says can be generated, or Pendulum-v1")
    add(
        "--seed",
        type=reader("seed", SETTINGS["seed"].kind),
        default=0,
        help="the random seed of the generated episodes (default: 0)",
    )
    add(
        "--shards",
        type=reader("shards", COUNT),
        default=0,
        help="split the dataset into a folder of this many files; 0 writes a single file (default: 0)",
    )
    add(
        "--workers",
        type=reader("workers", COUNT),
        default=0,
        help="the number of processes that simulate episodes; 0 means one for each core (default: 0)",
    )


def _add_inspect_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--env",
        help="the dataset's environment, named as for training, or `none` "
        "(default: the one that the dataset records, if any)",
    )
    add(
        "--task",
        type=reader("task", int),
        help="the number of the domain's task, which decides the rewards (default: the domain's default task)",
    )
    add("--dataset", default="official", action=_StoreDataset, help=SETTINGS["dataset"].help)
    add(
        "--sparse",
        action=argparse.BooleanOptionalAction,
        help="turn every reward other than 0 into -1 (default: as the paper does on this domain)",
    )
    setup_names = [field.name for field in fields(TaskSetup)]
    for name in ("horizon_length", *setup_names):
        setting = SETTINGS[name]
        alone_means_true: dict[str, Any] = {"nargs": "?", "const": True} if setting.kind is bool else {}
        add(f"--{name}", type=reader(name, setting.kind), help=setting.help, **alone_means_true)
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("--plot", type=figure_path, metavar="FILE", help="draw histograms of rewards, successes and actions in FILE")


def wanted_sources(options: argparse.Namespace) -> list[DataSource]:
    """Return the data sources that `download` was asked for, through --sweep or else through --env."""
    if options.sweep:
        from utils.sweeps.sweep_folder import SweepFolder

        return SweepFolder(options.sweep).sources()
    names = PAPER_DOMAINS if options.env == "paper" else [name for name in options.env.split(",") if name]
    if options.dataset not in _DOWNLOADED_KINDS:
        sources = sources_in(parse_task(NO_ENVIRONMENT), options.dataset, options.data_dir)
        if not all(is_minari_id(source.dataset) or is_hub_id(source.dataset) for source in sources):
            raise UserError(
                d4rl_advice(options.dataset)
                or f"--dataset={options.dataset} can't be downloaded. Give official, standard, or a Minari or hub id."
            )
        return sources
    tasks = [parse_task(name) for name in names]
    if not tasks or not all(task.domain or task.is_robomimic for task in tasks):
        raise UserError("Name OGBench domains, as in --env=cube-triple-play,scene-play, or give --sweep=FOLDER.")
    return [source for task in tasks for source in sources_in(task, options.dataset, options.data_dir)]


def fetch_all(sources: list[DataSource], dry_run: bool) -> None:
    """Download or generate whatever is missing of these sources.

    A dataset that can't be downloaded doesn't stop the others. All such problems are raised together at the end.
    """
    downloads: list[tuple[str, Path]] = []  # Each is a file's name, and the data folder that the name is relative to.
    problems = []
    for source in sources:
        if source.kind not in _DOWNLOADED_KINDS:
            continue
        try:
            source.require_obtainable()
            for path in source.missing():
                downloads.append((path.relative_to(source.data_dir).as_posix(), source.data_dir))
        except UserError as error:
            problems.append(str(error))
    by_id = [source for source in sources if source.kind in ("hub", "minari")]
    try:
        if downloads or not by_id:
            download_all(list(dict.fromkeys(downloads)), dry_run)
    except DownloadError as error:
        problems.append(str(error))
    for source in by_id:
        try:
            say(f"{source.dataset} would be downloaded." if dry_run and source.missing() else source.dataset)
            if not dry_run:
                source.fetch()
        except UserError as error:
            problems.append(str(error))
    for source in sources:
        if source.kind == "generated" and not dry_run:
            source.fetch()
    if problems:
        raise UserError("\n".join(problems))


def list_domains(data_dir: Path) -> None:
    """Print a table of every domain's sizes and settings, and of which of its datasets are in `data_dir`."""
    rows = [["domain", "observation", "action", "steps", "chunk", "reward", "discount", "official data", "generated"]]
    for name in (*DOMAINS, *ROBOMIMIC):
        task = parse_task(name)
        protocol = protocol_of(task)
        cells = [
            f"{name}*" if name in PAPER_DOMAINS else name,
            *sizes_of(name),
            protocol.get("horizon_length", 1),
            _describe_reward(protocol),
            protocol.get("agent.discount", AgentConfig.discount),
            _describe_official_data(name, task, data_dir),
            _describe_generated_data(name, task, data_dir),
        ]
        rows.append([str(cell) for cell in cells])
    print(f"{aligned(rows)}\n\n* One of the paper's ten. Data is kept in {data_dir}.")


def _describe_reward(protocol: dict[str, Any]) -> str:
    """Return the table cell that says how training changes a domain's rewards."""
    if protocol.get("sparse"):
        return "sparse"
    if "reward_shift" in protocol:
        return "minus 1"
    return "as it is"


def _describe_official_data(domain: str, task: Task, data_dir: Path) -> str:
    """Return the table cell that says how much of a domain's official dataset is on disk."""
    source = DataSource(task, "official", data_dir)
    file_count = len(source.official_names())
    missing_count = len(source.missing())
    if missing_count == 0:
        return "here"
    if missing_count < file_count:
        return f"{file_count - missing_count} of {file_count} shards"
    if domain in NO_STANDARD_FILE and file_count == 1:
        return "none published"
    return "not here"


def _describe_generated_data(domain: str, task: Task, data_dir: Path) -> str:
    """Return the table cell that counts a domain's generated datasets, or says that one can be generated."""
    count = len(list(data_dir.glob(f"generated/{domain}-*ep-*")))
    if count:
        return f"{count} here"
    return "can be" if has_oracle(task) else ""


def inspect(task: Task, options: argparse.Namespace) -> None:
    """Read a dataset as training would, and print its summary and any warnings. With --plot, draw its first file."""
    check_kind(task, options.dataset)
    sources = sources_in(task, options.dataset, options.data_dir, options.generate_episodes)
    datasets = [source.files(rerun=f"{command('data')} inspect --env={task.name}") for source in sources]
    settings = protocol_of(task) | _options_with_values(options)
    task = fitted_to_mixture(with_setup(task, settings), [paths[0] for paths in datasets])
    for paths in datasets:
        task = with_default_keys(task, paths[0])
    sparse = settings.get("sparse", False)
    environment = Environment(task) if task.has_simulator else None
    files = [file for dataset in open_mixture(datasets, environment, 1.0, task) for file in dataset]
    first_file = files[0]

    # Shards are loaded one at a time, and only a few numbers are kept from each.
    summaries = []
    length_extremes = []
    reward_extremes = []
    for file in files:
        dataset = file.load_for_training(sparse, settings.get("horizon_length", 1))
        summaries.append(dataset.summary())
        length_extremes += [dataset.episode_lengths.min(), dataset.episode_lengths.max()]
        reward_extremes += [dataset.rewards.min(), dataset.rewards.max()]
        if options.plot and file is first_file:
            plot(dataset, f"{task.name}: {file.path.name}", options.plot)

    locations = [str(paths[0].parent if len(paths) > 1 else paths[0]) for paths in datasets]
    facts: dict[str, Any] = {"env": task.name, "path": ",".join(locations)}
    for name in summaries[0]:
        facts[name] = sum(summary[name] for summary in summaries)
    facts |= {
        "shards": len(files),
        "observation_dim": first_file.spaces.observation_dim,
        "action_dim": first_file.spaces.action_dim,
        "episode_length_range": [int(min(length_extremes)), int(max(length_extremes))],
        "reward_range": [float(min(reward_extremes)), float(max(reward_extremes))],
        "rewards_from": first_file.reward_source,
        "sparse": sparse,
        "generated": first_file.generated,
        "action_bounds": first_file.spaces.bounds,
    }
    if first_file.spaces.cameras:
        facts["cameras"] = dict(first_file.spaces.cameras)
    lines = [f"{name:<22}{value}" for name, value in facts.items()]
    lines.append(describe_reading(first_file.reading))
    print(to_json(facts | first_file.reading) if options.json else "\n".join(lines))
    for warning in warnings_of(files, is_mixed=len(datasets) > 1).values():
        say(warning, to_stderr=True)


def _options_with_values(options: argparse.Namespace) -> dict[str, Any]:
    """Return the options that were given or have a default, by name."""
    return {name: value for name, value in vars(options).items() if value is not None}


def _choose_task_and_inspect(options: argparse.Namespace) -> None:
    """Inspect the dataset with the environment in --env, or else with the one that it records, if that is installed."""
    settings = from_dataset(_options_with_values(options))
    env_is_from_dataset = "env" in settings and settings["env"] != options.env
    if env_is_from_dataset and not is_installed(parse_task(settings["env"])):
        env = settings.pop("env")
        say(f"Note: the dataset's environment, {env}, is not installed, so it is read without one.", to_stderr=True)
    task = parse_task(settings.get("env", NO_ENVIRONMENT), options.task)
    inspect(task, argparse.Namespace(**(vars(options) | settings)))


def main(argv: Sequence[str]) -> None:
    """Do the action that the command line names."""
    options = make_parser().parse(argv)
    if options.action == "list":
        list_domains(options.data_dir)
    elif options.action == "download":
        fetch_all(wanted_sources(options), options.dry_run)
    elif options.action == "generate":
        task = parse_task(options.env)
        path = generate(
            task, options.data_dir, options.generate_episodes, options.seed, options.shards, options.workers
        )
        print(path)
    else:
        _choose_task_and_inspect(options)


if __name__ == "__main__":
    run_command(main)
