"""The scores of one run, and the rules for which runs a report counts."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from configs.published import PAPER_EVAL_EPISODES
from envs.host.errors import UserError
from envs.simulators.task import parse_task
from utils.reports.metrics import has_common_scale
from utils.settings.identity import digest


@dataclass
class Result:
    """The scores of one run, and what a report needs to know to group it with others."""

    agent: str
    env: str
    seed: str
    scores: dict[int, float]  # The score at each step at which the run was evaluated.
    ends: dict[str, int]  # The last step of the "offline" and "online" phases. With no offline phase, the first is 0.
    metric: str = "success"  # What the scores measure: "success" (from 0 to 1), or another logged column.
    state: str = "unfinished"  # The reason to give if the run lacks a score.
    settings: dict[str, Any] = field(default_factory=dict)  # All that can change its learning, except seed and task.
    paper: dict[str, Any] = field(default_factory=dict)  # The paper's value of each setting in which the run differs.
    tuned_as: str = ""  # The agent whose tuned values the run takes, and whose published scores it is compared with.
    repeat: int = 0  # How many times --fresh has started the run over.
    folder: Path | None = field(default=None, kw_only=True)  # It is None for a run from a CSV file.
    carried: frozenset[int] = frozenset()  # The steps that a diverged run never reached, which have stand-in scores.
    dataset_id: str = field(default="", kw_only=True)  # Its dataset's Minari id, unless the task is OGBench's.
    # Each column that could be its score, by name and then by step.
    logged: dict[str, dict[int, float]] = field(default_factory=dict, kw_only=True, repr=False)
    reference_returns: list[float] = field(default_factory=list, kw_only=True)  # What counts as 0 and as 100.
    eval_episodes: int = field(default=PAPER_EVAL_EPISODES, kw_only=True)  # The number of episodes behind each score.

    @property
    def task(self) -> str:
        """What the run is scored on. Several Minari datasets can share an environment, and each is its own task."""
        return self.dataset_id or self.env

    @property
    def lacks_metric(self) -> bool:
        """Whether the run has been evaluated, but without the column that the report shows."""
        return any(self.logged.values()) and not self.scores

    @property
    def has_generated_data(self) -> bool:
        return str(self.settings.get("dataset")).startswith("generated")

    @property
    def domain(self) -> str:
        return self.dataset_id or split_env(self.env)[0]


@cache
def split_env(env: str) -> tuple[str, str]:
    """Return an environment's domain and its task's short name. If it has no domain, both are its own name."""
    try:
        task = parse_task(env)
    except UserError:
        return env, env
    if not task.domain:
        return env, env
    return task.domain, f"{task.domain}-task{task.number}"


def offline_settings(run: Result) -> dict[str, Any]:
    """Return the run's settings without the length of the online phase, which comes too late to change its start."""
    return {name: value for name, value in run.settings.items() if name != "online_steps"}


def with_each_seed_once(runs: list[Result]) -> list[Result]:
    """Return the runs, keeping only one of any that differ in nothing but the length of their online phase.

    Such runs have the same offline phase, so they are a single sample of it. One that has its final score is preferred.
    """

    def completeness(run: Result) -> tuple[bool, bool, int, int]:
        end, measured_steps = run.ends["offline"], run.scores.keys() - run.carried
        return end in measured_steps, end in run.scores, len(measured_steps), run.ends["online"]

    repeats = defaultdict(list)
    for run in runs:
        repeats[run.agent, run.task, run.seed, digest(offline_settings(run))].append(run)
    return [max(same_seed, key=completeness) for same_seed in repeats.values()]


def repeated_seeds_note(subject: str, count: int) -> str:
    """Return the note that says how many runs `with_each_seed_once` has left out."""
    return f"{subject} leaves out runs ({count}) that differ from another only in online_steps, so a seed counts once."


def with_diverged_counted(results: list[Result]) -> list[Result]:
    """Return the runs, with each diverged run's last score repeated up to the step at which it should have ended.

    Leaving such a run out would flatter an unstable method. A run that diverged before its first evaluation takes the
    lowest score seen on its task. For success and normalized return, where 0 means no skill, it takes at most 0.
    """
    steps_by_agent: dict[str, set[int]] = defaultdict(set)
    lowest_by_task: dict[str, float] = {}
    for run in results:
        steps_by_agent[run.agent] |= run.scores.keys()
        if run.scores:
            lowest = min(run.scores.values())
            if has_common_scale(run.metric):
                lowest = min(0.0, lowest)
            lowest_by_task[run.task] = min(lowest, lowest_by_task.get(run.task, lowest))

    def with_score_carried(run: Result) -> Result:
        last_step = max(run.scores, default=0)
        if run.scores:
            score = run.scores[last_step]
        elif run.task in lowest_by_task:
            score = lowest_by_task[run.task]
        elif has_common_scale(run.metric):
            score = 0.0
        else:
            return run  # No run has a return on this task, so there is none to give it.
        steps = steps_by_agent[run.agent] | set(run.ends.values())
        missed_steps = {step for step in steps if last_step < step <= run.ends["online"]}
        return replace(run, scores=run.scores | dict.fromkeys(missed_steps, score), carried=frozenset(missed_steps))

    return [with_score_carried(run) if run.state == "diverged" else run for run in results]
