"""Checks a dataset file, in any format of docs/formats.md, and loads it as the arrays that training keeps."""

import math
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

# OVERSHOOT and no_success_warning are imported because a release offered them from this module.
from envs.data.action_scale import OVERSHOOT, spaces_of  # noqa: F401
from envs.data.checks import Finding, no_success_warning, run_checks  # noqa: F401
from envs.data.datasets import ACTION_LIMIT, Dataset
from envs.data.formats.raw_dataset import RawDataset
from envs.data.formats.recognise import is_robomimic_file, open_raw_dataset
from envs.data.generate import FORMAT_VERSION
from envs.data.shapes import check_shapes, require_columns
from envs.data.thumbnails import thumbnails
from envs.data.transition_reader import TransitionReader
from envs.host.errors import UserError, human_size
from envs.host.files import require_format
from envs.host.machine import usable_memory
from envs.simulators.environment import Environment, sparse_reward
from envs.simulators.observations import KeyPair
from envs.simulators.spaces import Spaces
from envs.simulators.task import NO_ENVIRONMENT, Task

# A transition's row is a 32-bit number, and a file with next observations may need two rows for each of its own.
MOST_ROWS = 1_000_000_000
_SHORT_EPISODE = 5000  # A single episode of more steps than this is a fair shard by itself.
_FLAG_BYTES_PER_ROW = 8  # Every row's flags are read, however small a proportion of the file is loaded.
IMAGE_COPIES_WHILE_LOADING = 1.2  # Loading a file of images takes at most this many times the memory that they fill.


def describe_reading(reading: dict[str, Any]) -> str:
    """Return a sentence that tells the user how a file was read, given its `DatasetFile.reading`."""
    facts = [reading["format"]]
    if reading["keys"]:
        facts.append(f"joined from {', '.join(reading['keys'])}")
    facts.append(reading["ends"])
    facts.extend(reading["notes"])
    if reading["dropped"]:
        facts.append(f"last rows dropped because they have no next observation: {reading['dropped']:,}")
    if reading["ignored"]:
        facts.append(f"not read: {', '.join(reading['ignored'])}")
    return f"Read as {'; '.join(facts)}."


class DatasetFile:
    """A dataset file whose shapes have been checked, and whose values `load` reads.

    The check is quick at any size, unless the file is stored by episode. `proportion` is the share of the transitions
    to load. If there is no environment, `task` gives the settings by which to read the file. If the file `is_mixed`
    with other datasets, --filter_key and --observation_keys may be meant for those, and apply only if they can.
    """

    def __init__(
        self,
        path: Path,
        env: Environment | None,
        proportion: float = 1.0,
        task: Task | None = None,
        is_mixed: bool = False,
    ) -> None:
        self.path = path
        self._env = env
        self._proportion = proportion
        if env:
            self._task = env.task
        else:
            self._task = task or Task(NO_ENVIRONMENT)
        env_keys = env.observation_keys if env else ()
        pairs = env.key_pairs if env and env_keys else map(KeyPair.of, self._task.setup.observation_keys)
        self._wanted_keys = tuple(pair.data for pair in pairs)
        self._filter_key = self._task.setup.filter_key
        if self._filter_key and is_mixed and not is_robomimic_file(path):
            self._filter_key = ""
        self.reading: dict[str, Any] = {}  # How the file was understood. It is empty until `load` has run.
        self.findings: list[Finding] = []  # What the checks found. It is empty until `load` has run.
        self.holds_one_short_episode = False  # It is false until `load` has run.
        self.bounds_note = ""  # Tells the user if the action bounds had to be taken from the actions themselves.
        with self._open() as raw:
            self._column_names = set(raw.columns)
            self._shapes = _shapes_of(raw)
            self.generated = raw.generated
            self.keys = raw.keys
            self.steps_per_second = raw.recorded.steps_per_second  # It is 0 if the file doesn't say.
            task_state_widths = env.state_widths if env and env.task.domain else {}
            if self.generated:
                require_format(self.generated.get("format_version"), FORMAT_VERSION, path)
            if self._task.setup.observation_keys and not (raw.keys or env_keys or is_mixed):
                self._refuse("its observation is one array, with no keys to choose from. Drop --observation_keys.")
            require_columns(raw, task_state_widths)
            self._state_widths = task_state_widths if self._is_labelled_by_task(task_state_widths) else {}
            check_shapes(raw, env, self._state_widths)
            self.rows = raw.columns["observations"].shape[0]
            self._observation_dim = raw.state_dim if raw.cameras else raw.columns["observations"].width
            self._cameras = raw.cameras
            self._action_dim = raw.columns["actions"].width
            self._require_room_to_load()
            if self.rows > MOST_ROWS:
                self._refuse(f"it has {self.rows:,} rows, and the limit is {MOST_ROWS:,}. Split it into shards.")
            self.spaces = env.spaces if env else self._spaces_without_environment(raw)

    def _open(self) -> AbstractContextManager[RawDataset]:
        return open_raw_dataset(self.path, self._wanted_keys, self._filter_key, self._task.setup.image_size)

    def _refuse(self, problem: str) -> NoReturn:
        raise UserError(f"{self.path}: {problem}")

    def _is_labelled_by_task(self, state_widths: dict[str, int]) -> bool:
        """Return whether the file leaves its rewards or masks to the task, and has the states to compute them from."""
        has_rewards = "rewards" in self._column_names
        says_where_returns_end = bool(self._column_names & {"masks", "timeouts"})
        if has_rewards and says_where_returns_end:
            return False
        return state_widths.keys() <= self._column_names

    def _spaces_without_environment(self, raw: RawDataset) -> Spaces:
        if bounds := self._task.setup.action_bounds:
            spaces = Spaces.within(bounds, self._observation_dim, self._action_dim)
        else:
            spaces, self.bounds_note = spaces_of(raw)
        return replace(spaces, observation_dim=self._observation_dim, cameras=self._cameras)

    @property
    def warnings(self) -> list[str]:
        """Return the messages for the user. Most are known only after `load` has run."""
        notes = [self.bounds_note] if self.bounds_note else []
        return notes + [f"Warning: {finding.message}" for finding in self.findings]

    @property
    def capacity(self) -> tuple[int, int]:
        """Return the greatest numbers of observations and of transitions that `load` can give."""
        transitions = int(self.rows * self._proportion)
        observations_in_file = 2 * self.rows if "next_observations" in self._column_names else self.rows
        return min(2 * transitions, observations_in_file) + 1, transitions

    @property
    def bytes_needed(self) -> int:
        """Return roughly how much memory the loaded `Dataset` takes."""
        # Beside its observation and action, a transition has a row number, a reward and a mask of 4 bytes each, and a
        # terminal flag of 1 byte.
        bytes_per_row = 4 * (self._observation_dim + self._action_dim + 3) + 1
        bytes_per_row += sum(math.prod(shape) for _, shape in self._cameras)
        return int(self._proportion * self.rows * bytes_per_row)

    def require_room(self, available: int, where: str, copies: float = 2) -> None:
        """Raise `UserError` if `copies` copies of the data exceed `available` bytes. `where` names that memory."""
        needed = max(self.bytes_needed, _FLAG_BYTES_PER_ROW * self.rows)
        if copies * needed > available:
            self._refuse(
                f"its {self.rows:,} rows take {human_size(needed)}, and up to {copies} times that while "
                f"loading, but {where} has {human_size(available)} free. Use a part (--dataset_proportion), split it "
                "into a folder of shards, or ask for more memory."
            )

    def _require_room_to_load(self) -> None:
        self.require_room(
            usable_memory(), "this job's memory", copies=IMAGE_COPIES_WHILE_LOADING if self._cameras else 2
        )

    def load(self, sparse: bool = False) -> Dataset:
        """Read and check the file's transitions. Rewards are made sparse if asked, and then scaled and shifted."""
        return self._load(sparse, horizon=None)

    def load_for_training(self, sparse: bool, horizon: int) -> Dataset:
        """Load the file, and refuse or warn about data that doesn't suit --sparse or chunks of `horizon` actions."""
        return self._load(sparse, horizon)

    def _load(self, sparse: bool, horizon: int | None) -> Dataset:
        self._require_room_to_load()
        with self._open() as raw:
            if _shapes_of(raw) != self._shapes:
                self._refuse("it changed after it was opened. Run the command again when nothing is writing to it.")
            reader = TransitionReader(
                raw=raw,
                column_names=self._column_names,
                row_count=self.rows,
                proportion=self._proportion,
                task=self._task,
                env=self._env,
                spaces=self.spaces,
                state_widths=self._state_widths,
            )
            episodes = reader.read()
            episodes.sparse, episodes.horizon = sparse, horizon
            observations = episodes.data.observations
            if self._cameras:
                episodes.data.observations = thumbnails(observations, self.spaces)
            self.findings = run_checks(episodes)
            episodes.data.observations = observations
        data = episodes.data
        self.holds_one_short_episode = data.terminals.sum() == 1 and len(data) <= _SHORT_EPISODE
        self.reading = reader.reading
        data.actions -= self.spaces.action_centre
        data.actions /= np.maximum(self.spaces.action_radius, 1e-12)
        np.clip(data.actions, -ACTION_LIMIT, ACTION_LIMIT, out=data.actions)
        rewards = sparse_reward(data.rewards) if sparse else data.rewards
        data.rewards = self._task.setup.training_reward(rewards)
        return data

    @property
    def reward_source(self) -> str:
        """Return "file" if the file has its own rewards, or "task" if the task computes them."""
        return "file" if "rewards" in self._column_names else "task"


def _shapes_of(raw: RawDataset) -> dict[str, tuple[int, ...]]:
    return {name: column.shape for name, column in raw.columns.items()}


def open_files(
    paths: list[Path], env: Environment | None, proportion: float, task: Task | None, is_mixed: bool = False
) -> list[DatasetFile]:
    """Check one file, or all the shards of a dataset. Every shard uses the action bounds of the first."""
    first = DatasetFile(paths[0], env, proportion, task, is_mixed)
    task = task or Task(NO_ENVIRONMENT)
    task = replace(task, setup=replace(task.setup, action_bounds=first.spaces.bounds))
    files = [first, *(DatasetFile(path, env, proportion, task, is_mixed) for path in paths[1:])]
    for file in files:
        if file.spaces != first.spaces or file.keys != first.keys:
            raise UserError(f"{file.path} has other widths or keys than {paths[0].name}. Keep one dataset in a folder.")
    return files


def warnings_of(files: list[DatasetFile], is_mixed: bool = False) -> dict[str, str]:
    """Return one message for each check that some loaded file of a dataset or a mixture fails, by the check's name."""
    messages = {"action bounds": files[0].bounds_note} if files[0].bounds_note else {}
    loaded = [file for file in files if file.reading]
    failures: dict[str, list[tuple[DatasetFile, Finding]]] = {}
    for file in loaded:
        for finding in file.findings:
            failures.setdefault(finding.check.name, []).append((file, finding))
    for name, failed in failures.items():
        file, finding = failed[0]
        if finding.check.needs_every_file and len(failed) < len(loaded):
            continue
        place = ""
        if len(files) > 1:
            others = f" and {len(failed) - 1:,} more" if len(failed) > 1 else ""
            name_of_file = file.path if is_mixed else f"the shard {file.path.name}"
            place = f"in {name_of_file}{others}, "
        messages[name] = f"Warning: {place}{finding.message}"
    rates = sorted({file.steps_per_second for file in files} - {0})
    if len(rates) > 1:
        messages["rates"] = (
            f"Warning: the datasets were recorded at {rates[0]:g} and at {rates[-1]:g} steps a second, so a step "
            "means something else in each. Mix only recordings at the environment's own rate."
        )
    has_shards = len(files) > 1 and not is_mixed
    if has_shards and all(file.holds_one_short_episode for file in loaded) and not files[0].generated:
        messages["episodes as shards"] = (
            "Warning: the folder seems to have a file for each episode, but a run trains on one file at a time. "
            "Join the episodes into one file."
        )
    return messages
