"""Checks your installation: trains an agent briefly, and compares its score with those of the paper's authors.

It trains for 50,000 steps on task 2 of scene-play, with the paper's networks and settings. That is where the paper's
learning curves begin. From the speed that the paper reports, we estimate five minutes on a GPU. A CPU takes hours.

Other flags of main.py go to the run: use --dataset=generated if the official data can't be downloaded. Running the
command again resumes the run. The exit status is 1 if the run diverges, or if the scores are too far from the authors'
to be put down to chance.
"""

import shlex
from collections.abc import Sequence
from pathlib import Path

from configs.published import FIRST_POINT, FIRST_POINT_ENV, FIRST_POINT_STEP
from configs.sweeps import PAPER_SEEDS
from envs.host.background import StopRequest
from envs.host.command_exit import CommandExit, Parser, run_command
from envs.host.errors import UserError, command
from envs.host.progress import say
from utils.reports.first_point import first_point_table, runs_at_first_point, verdict_of
from utils.reports.formats import as_terminal
from utils.reports.result_reader import read_results
from utils.reports.results import Result, offline_settings, with_diverged_counted, with_each_seed_once
from utils.reports.rows import Row
from utils.settings.agent_file import load_agent
from utils.settings.flags import parse_flags
from utils.settings.resolve import resolve

# These flags would move the run away from the published point.
FIXED_FLAGS = ("env", "task", "preset", "offline_steps", "online_steps", "resume", "init_from")


def flags_of_run(agent: str, given: dict[str, str]) -> dict[str, str]:
    """Return the flags of main.py that train the agent to the published point."""
    fixed = [f"--{name}" for name in FIXED_FLAGS if name in given]
    if fixed:
        raise UserError(f"This check always trains to step 50,000 of scene-play task 2. Drop {', '.join(fixed)}.")
    agent_class = load_agent(agent).agent_class
    if agent_class.tuned_as not in FIRST_POINT:
        raise UserError(f"The paper has no curve for {agent}. Choose --agent from: {', '.join(FIRST_POINT)}.")
    offline_steps = FIRST_POINT_STEP if agent_class.trains_offline else 0
    defaults = {"seed": str(PAPER_SEEDS[0]), "run_group": "first_point"}
    point = {"offline_steps": str(offline_steps), "online_steps": str(FIRST_POINT_STEP - offline_steps)}
    return defaults | given | point | {"agent": agent, "env": FIRST_POINT_ENV}


def other_seeds_too(folder: Path) -> list[Result]:
    """Return the run in `folder`, and one run for each other seed that was trained in the same way beside it."""
    (run,) = read_results([folder], None, [])
    neighbours = with_diverged_counted(read_results([folder.parent], None, []))
    alike = [other for other in neighbours if offline_settings(other) == offline_settings(run)]
    return with_each_seed_once(runs_at_first_point(alike))


def main(argv: Sequence[str]) -> int:
    import main as training

    stop = StopRequest()
    stop.listen()
    parser = Parser("reproduce", description=__doc__)
    parser.add_argument(
        "--agent", default="qam", help="one of the paper's 17 agents, or a file that subclasses or copies one"
    )
    options, training_flags = parser.parse_known_args(argv)
    config = resolve(flags_of_run(options.agent, parse_flags(training_flags, also=parser.flags())))
    if not config.eval_episodes:
        raise UserError("This check needs a score. Drop --eval_episodes=0.")

    try:
        folder = training.train(config, stop, rerun=f"{command('reproduce')} {shlex.join(argv)}")
    except CommandExit as ending:
        if ending.state != "diverged":
            raise
        say(str(ending), to_stderr=True)
        say(f"\n{load_agent(options.agent).name}: FAULT. The run diverged. docs/reproducing.md says what to check.")
        return 1
    runs = other_seeds_too(folder)
    say("\n" + as_terminal(first_point_table([Row(runs[0].agent, runs)])))
    return 1 if verdict_of(runs) == "fault" else 0


if __name__ == "__main__":
    run_command(main)
