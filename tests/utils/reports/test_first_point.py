"""The comparison with the first point of the authors' curves, and with the whole curves from a file."""

import csv
import gzip
import json
import sys
from collections import defaultdict
from unittest.mock import Mock

import numpy as np
import pytest

from configs.published import FIRST_POINT, FIRST_POINT_ENV, SeedRange
from configs.tuned import PAPER_AGENTS
from envs.host.command_exit import CommandExit, Diverged, Stopped
from envs.host.errors import UserError
from scripts import reproduce
from tests.helpers import reference, run
from utils.reports.curves import published_range
from utils.reports.first_point import judge
from utils.reports.result_reader import read_results
from utils.reports.results import Result
from utils.settings.departures import departures
from utils.settings.resolve import resolve

SCENE = "scene-play"


@pytest.fixture(scope="module")
def authors_scores():
    """The 12 seeds' scores in percent, by agent and step, read without any code of ours."""
    scores = defaultdict(list)
    with gzip.open(reference("paper/curves_main.csv.gz"), "rt") as file:
        for agent, env, _, step, success in csv.reader(file):
            if env == FIRST_POINT_ENV:
                scores[agent, int(step)].append(round(100 * float(success)))
    return scores


def seed_range(scores):
    return SeedRange(round(np.mean(scores)), min(scores), max(scores))


def test_the_built_in_figures_are_those_of_the_authors_curves(authors_scores):
    assert tuple(FIRST_POINT) == PAPER_AGENTS
    for agent, (mean, least, most) in FIRST_POINT.items():
        seeds = authors_scores[agent, 50_000]
        assert (len(seeds), least, most) == (12, min(seeds), max(seeds)) and abs(mean - np.mean(seeds)) <= 0.5


def test_the_authors_own_runs_are_rarely_called_faults(authors_scores):
    """Each seed is judged against the other 11, whose range is narrower than that of 12."""
    verdicts = []
    for agent in PAPER_AGENTS:
        seeds = authors_scores[agent, 50_000]
        verdicts += [judge([seeds[i]], seed_range(seeds[:i] + seeds[i + 1 :])) for i in range(12)]
    print({verdict: verdicts.count(verdict) for verdict in set(verdicts)})
    assert verdicts.count("fault") <= 0.02 * len(verdicts) < verdicts.count("near miss") <= len(verdicts) / 6


def test_an_agent_that_learns_as_slowly_as_fql_is_a_fault_of_qam(authors_scores):
    assert {judge([score], FIRST_POINT["qam"]) for score in authors_scores["fql", 50_000]} == {"fault"}


@pytest.mark.parametrize(
    ("agent", "scores", "verdict"),
    [
        *(("qam", [score], "agrees") for score in (52, 80, 96)),
        *(("qam", [score], "near miss") for score in (30, 50, 100)),
        ("qam", [28], "fault"),
        ("qam", [48, 50], "fault"),
        ("qam", [40, 60], "near miss"),
        ("qam", [48, 90], "agrees"),
        ("ifql", [76], "near miss"),  # Its seeds agree more closely than 50 episodes can measure.
        ("ifql", [70], "fault"),
        ("fql", [60], "fault"),
    ],
)
def test_a_near_miss_is_told_from_a_fault(agent, scores, verdict):
    assert judge(scores, FIRST_POINT[agent]) == verdict


@pytest.fixture
def add_point(add_run):
    def add(seed, success, state="finished", offline_steps=50_000, step=50_000, domain=SCENE, config=(), **options):
        folder = add_run(domain, seed, 0, state, **options)
        record = json.loads((folder / "config.json").read_text())
        record["config"] |= {"offline_steps": offline_steps, **dict(config)}
        (folder / "config.json").write_text(json.dumps(record))
        (folder / "eval.csv").write_text(f"step,phase,success\n{step},offline,{success}\n")
        return folder

    return add


@pytest.mark.parametrize("options", [[], ["--by=task"], ["--phase=online"], ["--format=markdown"]])
def test_a_report_judges_any_run_that_has_the_point(options, add_point, printed):
    text = printed(add_point(0, 0.3, "running", offline_steps=1_000_000), "--against-paper", *options)
    assert "rebrac: agrees. Its score of 30" in text and "64 [30, 84]" in text


def test_a_report_by_task_has_the_three_figures_in_its_csv(add_point, printed):
    lines = printed(add_point(0, 0.56), "--against-paper", "--by=task", "--format=csv").splitlines()
    assert lines[-2:] == [
        "rebrac,scene-play-task2 at step 50000,56,,",
        "rebrac (published),scene-play-task2 at step 50000,64,30,84",
    ]


def test_a_verdict_names_what_limits_it(add_point, printed):
    assert "near miss" in printed(add_point(0, 0.28), "--against-paper")
    assert "FAULT. A run diverged" in printed(add_point(0, 0.6, "diverged", step=25_000), "--against-paper")
    changed = printed(add_point(0, 0, alpha=0.5, paper=0.01, generated={"episodes": 1000}), "--against-paper")
    assert "probably a FAULT" in changed and "may move its score: alpha_actor=0.5." in changed
    assert "not on the official file" in changed
    small = printed(add_point(0, 0.6, generated={"episodes": 10}), "--against-paper")
    assert "may move its score: dataset=generated-10." in small
    with pytest.raises(UserError, match="none of these runs has"):
        printed(add_point(0, 0.6, domain="cube-double-play"), "--against-paper", "--by=task")


def test_a_seed_is_judged_once_however_long_its_runs_go_on_online(add_point, printed):
    folder = add_point(0, 0.28)
    add_point(0, 0.28, config={"online_steps": 500})
    text = printed(folder.parent, "--against-paper")
    assert "a near miss. Its score of 28" in text and "only in online_steps" in text
    add_point(1, 0.5, config={"online_steps": 500})
    assert [run.seed for run in reproduce.other_seeds_too(folder)] == ["0", "1"]


def test_a_score_from_few_episodes_gets_a_wider_margin(add_point, printed):
    folder = add_point(0, 0, config={"eval_episodes": 5})
    text = printed(folder, "--against-paper")
    assert "a near miss" in text and "may move its score: eval_episodes=5." in text
    assert "protocol in: eval_episodes" in text and "only 5 episodes" in text
    add_point(1, 0.2, config={"eval_episodes": 5})
    assert "a near miss. Its 2 seeds' mean of 10" in printed(folder.parent, "--against-paper")
    assert "FAULT" in printed(add_point(0, 0, config={"eval_episodes": 50}), "--against-paper")
    assert judge([60], FIRST_POINT["ifql"], episodes=5) == judge([76], FIRST_POINT["ifql"], episodes=500) == "near miss"


def test_the_command_keeps_the_papers_protocol_for_every_agent():
    for agent in PAPER_AGENTS:
        config = resolve(reproduce.flags_of_run(agent, {}))
        steps = (0, 50_000) if agent == "rlpd" else (50_000, 0)
        assert (config.env, config.seed, config.offline_steps, config.online_steps) == (FIRST_POINT_ENV, 10001, *steps)
        assert departures(config).keys() <= {"offline_steps", "online_steps"}
    for argv, words in ((["--agent=iql"], "no curve for iql"), (["--env=cube-double-play"], "Drop --env")):
        with pytest.raises(UserError, match=words):
            reproduce.main(argv)


@pytest.mark.parametrize("ending", [Diverged(7, "loss/critic is nan"), CommandExit("diverged", "It ended before.")])
def test_the_command_calls_a_diverged_run_a_fault(ending, monkeypatch, capsys):
    monkeypatch.setattr("main.train", Mock(side_effect=[ending, Stopped()]))
    assert reproduce.main(["--agent=rebrac"]) == 1
    said = capsys.readouterr()
    assert "rebrac: FAULT. The run diverged" in said.out and str(ending) in said.err
    with pytest.raises(Stopped):
        reproduce.main(["--agent=rebrac"])


@pytest.mark.ci
def test_the_command_calls_a_policy_that_cannot_learn_a_fault(tmp_path, optimised_subprocesses):
    tiny = [f"--agent.{key}" for key in ("actor_hidden_dims=2", "value_hidden_dims=2", "num_qs=1", "batch_size=2")]
    flags = ["--dataset=generated", "--generate_episodes=1", "--eval_episodes=10", f"--save_dir={tmp_path}"]
    text = run(sys.executable, "-m", "scripts.reproduce", "--agent=rebrac", *tiny, *flags, code=1).stdout
    assert "rebrac: probably a FAULT. Its score of 0 lies further below" in text and "num_qs=1" in text


def test_the_authors_band_spans_their_seeds_on_our_tasks_and_steps(authors_scores, add_point, printed, tmp_path):
    curves, figure = reference("paper/curves_main.csv.gz"), tmp_path / "curves.svg"
    with gzip.open(curves, "rt") as file:
        lines = [line for line in file if line.startswith(("agent,", "rebrac,scene", "qam,scene"))]
    (tmp_path / "authors.csv").write_text("".join(lines))
    authors = read_results([tmp_path / "authors.csv"], None, [])
    ends = {"offline": 100_000, "online": 200_000}
    ours = Result("mine", FIRST_POINT_ENV, "0", {50_000: 0.5, 200_000: 0.9}, ends, tuned_as="qam")
    seeds = {step: authors_scores["qam", step] for step in (50_000, 100_000)}  # Our later steps are online ones.
    assert published_range([ours], authors) == {
        step: pytest.approx((min(scores) / 100, max(scores) / 100)) for step, scores in seeds.items()
    }
    elsewhere = Result("mine", "cube-double-play-singletask-task2-v0", "0", {50_000: 0.5}, ends, tuned_as="qam")
    assert published_range([ours, elsewhere], authors) == {}

    options = [f"--curves={figure}", f"--paper_curves={tmp_path / 'authors.csv'}"]
    printed(add_point(0, 0.5), *options)
    assert "<pattern" in figure.read_text()  # The hatching of their band.
    with pytest.raises(UserError, match="has no score for these agents"):
        printed(add_point(0, 0.5, domain="cube-double-play"), *options)
