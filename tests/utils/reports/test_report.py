import csv
import shutil

import numpy as np
import pytest
from scipy import stats

from configs.published import SCORES
from envs.host.errors import UserError
from scripts import report
from tests.helpers import record, reference, train
from utils.reports.best_values import best_values
from utils.reports.curves import plot_curves
from utils.reports.result_reader import read_results
from utils.reports.results import Result, with_diverged_counted
from utils.reports.rows import make_rows
from utils.reports.selection import select
from utils.reports.statistics import estimate
from utils.runs.overview import describe_run
from utils.settings.agent_file import load_agent
from utils.settings.resolve import resolve
from utils.sweeps.plan import read_values

CUBE, SCENE = "cube-double-play", "scene-play"


def cells(text):
    return {(row["agent"], row["domain"]): row for row in csv.DictReader(text.splitlines())}


def means(text):
    return {key: float(row["success"] or "nan") for key, row in cells(text).items()}


def test_the_published_curves_give_the_published_table(printed):
    ours = cells(printed(reference("paper/curves_main.csv.gz"), "--format=csv"))
    theirs = cells(reference("paper/offline_table.csv").read_text())
    assert ours.keys() == theirs.keys() == SCORES.keys()
    for key, row in theirs.items():
        published, found = (np.float64([x[name] for name in ("success", "low", "high")]) for x in (row, ours[key]))
        assert tuple(published) == SCORES[key]
        assert key[0] == "qsm" or (np.abs(found - published) <= [0.5, 5, 5]).all(), key  # its curves predate a fix


def test_intervals_agree_with_scipys_stratified_bootstrap():
    tasks = [np.random.default_rng(n).random(n) + n for n in (8, 12, 20)]
    theirs = stats.bootstrap(tasks, lambda *x, axis: np.mean([a.mean(axis) for a in x], 0), method="percentile", rng=0)
    assert estimate(tasks)[1:] == pytest.approx(tuple(theirs.confidence_interval), abs=0.006)


LINES = [["agent", "env", "run", "step", "success"]]
LINES += [["é", f"{CUBE}-singletask-task1-v0", str(run), "1000000", f"0.{run}5"] for run in range(1, 4)]


def as_csv(lines, separator=",", end="\n"):
    return "".join(separator.join(line) + end for line in lines)


SPREADSHEETS = {
    "BOM and CRLF": as_csv(LINES, end="\r\n").encode("utf-8-sig"),
    "German": as_csv(LINES, ";").replace(".", ",").replace("1000000", "1.000.000").encode("cp1252"),
    "UTF-16 tabs": as_csv(LINES, "\t").encode("utf-16"),
    "formatted": as_csv(LINES).replace("1000000", "1.00E+06").replace(",0.", ",").replace("5\n", "5%\n").encode(),
    "thousands": (as_csv(LINES).replace("1000000", '"1,000,000"').replace("agent", " Agent ") + ",,,,\n").encode(),
    "titled": ("sep=;\nResults, by me\n\n" + as_csv(LINES, ";")).encode(),
    "rearranged": as_csv([["note", *line[::-1]] for line in (LINES[0], *LINES[:0:-1])]).encode(),
}


@pytest.mark.parametrize("form", SPREADSHEETS)
def test_a_spreadsheets_csv_reads_the_same(form, printed, tmp_path):
    (tmp_path / "clean.csv").write_text(as_csv(LINES))
    (tmp_path / "saved.csv").write_bytes(SPREADSHEETS[form])
    clean, saved = (printed(tmp_path / f"{name}.csv", "--format=csv") for name in ("clean", "saved"))
    assert saved == clean and means(clean) == {("é", CUBE): 25}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("agent,env\n", "`run` column"),
        (as_csv(LINES).replace("0.15", "15"), "line 2.*0 to 1"),
        (as_csv([*LINES, [*LINES[1][:4], "0.9"]]), "line 5: a second score"),
        (as_csv(LINES)[:-14], "line 4"),
        (as_csv(LINES[:1]), "No run"),
    ],
)
def test_a_bad_csv_is_refused(text, words, printed, tmp_path):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(UserError, match=words):
        printed(tmp_path / "bad.csv")


def test_names_stay_text(printed, tmp_path):
    (tmp_path / "x.csv").write_text(as_csv(LINES).replace("é", r"=<b>a_|$\x$%&"))
    page = tmp_path / "page.html"
    assert "\n'=<b>" in printed(tmp_path / "x.csv", "--format=csv", f"--html={page}")
    assert "=&lt;b&gt;a_" in page.read_text() and "<b>" not in page.read_text() and "http" not in page.read_text()[:900]
    assert r"| =\<b\>a\_\|\$\\x\$%\& |" in printed(tmp_path / "x.csv", "--format=markdown")
    assert r"a\_$|$\$\textbackslash{}x\$\%\& & 25" in printed(tmp_path / "x.csv", "--format=latex")


def test_what_differs_is_never_pooled(add_run, printed, tmp_path):
    add_run(CUBE, 0, 0.1), add_run(CUBE, 1, 0.3)
    shutil.copytree(add_run(CUBE, 2, 0.8), tmp_path / "many/a copy")
    add_run(CUBE, 0, 0.5, alpha=0.5, paper=0.01)
    add_run(CUBE, 0, 0.6, generated={"episodes": 7}, data="other")
    add_run(CUBE, 0, 0.7, code={"rebrac.py": "edited"})
    add_run(CUBE, 3, 0.9, utd_ratio=4)  # as if a default had changed
    found = {round(mean): label for (label, _), mean in means(printed(tmp_path / "many", "--format=csv")).items()}
    assert sorted(found) == [40, 50, 60, 70, 90]
    assert "alpha_actor=0.5" in found[50] and "dataset=generated-7" in found[60] and "utd_ratio=4" in found[90]
    assert "code=" in found[70]


def test_missing_runs_are_shown(add_run, printed, tmp_path):
    add_run(CUBE, 0, 0.4), add_run(CUBE, 1, 0, "diverged"), add_run(CUBE, 2, 1, "stopped"), add_run(SCENE, 0, 0.8)
    (add_run(SCENE, 1, 1) / "config.json").write_text("{")
    text = printed(tmp_path / "many", "--against-paper", "--drop_diverged", f"--curves={tmp_path / 'curves.png'}")
    assert all(words in text for words in ("40*", "1 diverged, 1 unfinished", "2 missing (seeds 1, 2)", "Left out"))
    assert all(words in text for words in ("rebrac (published)", "65 [61, 69]", "only 1 of the 5 tasks"))


def test_a_diverged_run_counts_at_its_last_score(add_run, printed, tmp_path):
    add_run(CUBE, 0, 0.9), add_run(CUBE, 1, 0.3, "diverged")
    (add_run(CUBE, 2, 1, "diverged") / "eval.csv").write_text("step,phase\n")
    assert means(printed(tmp_path / "many", "--format=csv")) == {("rebrac", CUBE): 40}
    assert means(printed(tmp_path / "many", "--format=csv", "--drop_diverged")) == {("rebrac", CUBE): 90}
    assert "counts 2 diverged, each at its last evaluation's score, or with none at 0" in printed(tmp_path / "many")
    rows = make_rows(with_diverged_counted(read_results([tmp_path / "many"], None, [])), "online")
    assert plot_curves(rows, "domain").axes[0].lines[1].get_xydata()[-1] == pytest.approx([100, 0.4])


def test_a_run_that_diverged_with_no_return_does_not_get_the_best_one():
    ends = {"offline": 100, "online": 100}
    runs = [Result("a", "Pendulum-v1", "0", {50: -900, 100: -200}, ends, "return")]
    runs.append(Result("a", "Pendulum-v1", "1", {}, ends, "return", "diverged"))
    assert with_diverged_counted(runs)[1].scores == {50: -900, 100: -900}


def test_a_grid_lines_up_by_value_and_gives_its_best(add_run, printed, tmp_path):
    for domain, paper, scores in ((CUBE, 0.01, (0.2, 0.9)), (SCENE, 0.03, (0.7, 0.1))):
        for alpha, success in zip((0.01, 0.03), scores, strict=True):
            add_run(domain, 0, success, alpha=alpha, paper=paper)
    assert means(printed(tmp_path / "many", "--format=csv"))["rebrac (alpha_actor=0.01)", "all"] == 45
    (tmp_path / "best.csv").write_text(printed(tmp_path / "many", "--best"))
    best = {("rebrac", CUBE): {"agent.alpha_actor": "0.03"}, ("rebrac", SCENE): {"agent.alpha_actor": "0.01"}}
    assert read_values(tmp_path / "best.csv") == best


def test_a_sensitivity_study_lines_up_by_ratio(add_run, printed, tmp_path):
    for domain, paper in ((CUBE, 0.01), (SCENE, 0.03)):
        add_run(domain, 0, 0.2, alpha=paper, paper=paper), add_run(domain, 0, 0.6, alpha=10 * paper, paper=paper)
    found = means(printed(tmp_path / "many", "--format=csv"))
    assert [found[f"rebrac (alpha_actor={ratio}×tuned)", "all"] for ratio in (1, 10)] == [20, 60]


def test_best_shows_its_scores_and_marks_a_tie(add_run, tmp_path, capsys):
    for alpha, success in ((0.01, 0.4), (0.03, 0.7), (0.1, 0.7)):
        add_run(CUBE, 0, success, alpha=alpha, paper=0.01)
    report.main([str(tmp_path / "many"), "--best"])
    lines = ["  alpha_actor=0.03: 70.0  chosen", "  alpha_actor=0.1: 70.0  a tie", "  alpha_actor=0.01: 40.0"]
    assert capsys.readouterr().err.splitlines()[-3:] == lines


def test_agents_in_a_csv_ignore_case(printed, tmp_path):
    lines = [
        LINES[0],
        *([name, *line[1:]] for name, line in zip(("QAM-E", "qam_edit", "Qam_Edit"), LINES[1:], strict=True)),
    ]
    (tmp_path / "x.csv").write_text(as_csv(lines))
    assert means(printed(tmp_path / "x.csv", "--format=csv")) == {("qam_edit", CUBE): 25}


def test_rows_that_are_one_algorithm_are_said_to_be():
    def notes(edit_scale):
        env, ends = f"{CUBE}-singletask-task2-v0", {"offline": 1, "online": 1}
        runs = [
            Result("qam", env, "0", {1: 0.5}, ends, settings={"agent.inv_temp": 1}),
            Result(
                "qam_edit", env, "0", {1: 0.5}, ends, settings={"agent.inv_temp": 1, "agent.edit_scale": edit_scale}
            ),
        ]
        return report.table_of(runs, "offline", "domain", False).notes

    assert notes(0.0) == [f"qam and qam_edit are the same algorithm on {CUBE}, where qam_edit has edit_scale=0."]
    assert notes(0.1) == []


def test_an_agent_that_only_imports_from_another_is_not_given_its_keys(pendulum, printed):
    folder = train(pendulum, agent="iql", offline_steps=0, online_steps=0, eval_episodes=0)
    (folder / "eval.csv").write_text("step,phase,return\n0,offline,-5\n")
    assert "rebrac.py" in record(folder)["identity"]["code"]
    table = printed(folder)
    assert "iql" in table and "delay_policy" not in table


@pytest.mark.parametrize(
    ("scores", "warning"),
    [
        ((0.1, 0.2, 0.3, 0.9), "alpha_actor=1 is the largest value compared"),
        ((0.1, 0.9, 0.3, 0.2), None),
        ((0.9, 0.2, 0.3, 0.1), None),  # Nothing lies below 0.
        ((None, 0.9, 0.3, 0.1), "alpha_actor=0.01 is the smallest value compared"),
    ],
)
def test_best_warns_of_a_choice_at_the_edge_of_the_grid(scores, warning, add_run, tmp_path, capsys):
    for alpha, success in zip((0.0, 0.01, 0.1, 1.0), scores, strict=True):
        if success is not None:
            add_run(CUBE, 0, success, alpha=alpha, paper=0.01)
    report.main([str(tmp_path / "many"), "--best"])
    notes = capsys.readouterr().err
    assert warning in notes if warning else "Warning" not in notes


def test_an_agents_only_row_says_that_its_keys_are_not_the_papers(add_run, printed):
    ours = add_run(CUBE, 0, 0.5, paper=1.0, alpha=30.0)
    assert "Not the paper's rebrac" not in printed(ours.parent) and "has alpha_actor=30" in printed(ours.parent)
    other = add_run(CUBE, 0, 0.4)
    (other / "config.json").write_text((other / "config.json").read_text().replace('"rebrac"', '"fql"'))
    text = printed(ours.parent)
    assert "Not the paper's rebrac: each of its runs has alpha_actor=30." in text and "paper's fql" not in text


def test_only_a_task_of_the_paper_is_told_how_it_departs(add_run, printed):
    def overview(env):
        config = resolve({"env": env, "agent": "rebrac", "utd_ratio": "7"})
        return describe_run(config, load_agent("rebrac"))

    assert all("Departs from the paper in: utd_ratio=7" in overview(env) for env in (CUBE, "scene-noisy"))
    assert "utd_ratio" not in overview("cube-single-play") and "no results" in overview("cube-single-play")
    assert "every run has alpha_actor=0.5" in printed(add_run(CUBE, 0, 0.5, alpha=0.5, paper=0.01))
    elsewhere = printed(add_run("cube-single-play", 0, 0.5, alpha=0.5, paper=0.01, generated={"episodes": 7}))
    assert "alpha_actor" not in elsewhere and "dataset=generated-7" in elsewhere


@pytest.mark.parametrize("lacking", ["absent", "unfinished"])
def test_a_cell_that_lacks_a_task_says_so_and_is_never_bold(lacking, printed, tmp_path, capsys):
    scores = {"fql": (0.2, 0.4), "qam": (0.9, 0.1), "iql": (0.8,)}
    lines = [
        [agent, f"{CUBE}-singletask-task{task}-v0", str(seed), "100", str(score)]
        for agent in scores
        for task, score in enumerate(scores[agent], 1)
        for seed in range(2)
    ]
    if lacking == "unfinished":
        lines += [["iql", f"{CUBE}-singletask-task2-v0", str(seed), "50", "0"] for seed in range(2)]
    path, page = tmp_path / "x.csv", tmp_path / "page.html"
    path.write_text(as_csv([LINES[0], *lines]))
    latex = printed(path, "--format=latex")
    assert latex.count(r"\textbf") == 1 and r"\textbf{50}" in latex
    for text in (latex, printed(path, "--format=markdown"), printed(path, f"--html={page}"), page.read_text()):
        assert text.count("[80, 80] (1 of 2 tasks)") == 1 and f"no score on {CUBE}-task2" in text
        assert "missing (seeds" not in text
    report.main([str(path), "--format=csv"])
    assert f"no score on {CUBE}-task2" in capsys.readouterr().err


def test_a_curve_that_lacks_a_task_says_so():
    def run(agent, task):
        return Result(agent, f"{CUBE}-singletask-task{task}-v0", "0", {1: 0.5}, {"offline": 1, "online": 1})

    figure = plot_curves(make_rows([run("qam", 1), run("qam", 2), run("fql", 1)], "online"), "domain")
    assert figure.get_suptitle() == "Some tasks are missing from the curves of: FQL"


def run_with(seed, score, online_steps, **settings):
    """Return a run that has this score at the end of its offline phase, or none if `score` is None."""
    scores = {50: 0.0} if score is None else {100: score}
    ends = {"offline": 100, "online": 100 + online_steps}
    settings["online_steps"] = online_steps
    return Result("qam", f"{CUBE}-singletask-task2-v0", str(seed), scores, ends, settings=settings)


def test_a_seed_counts_once_offline_however_long_its_runs_go_on_online():
    runs = [run_with(0, 0.9, 0), run_with(0, 0.9, 500), run_with(1, 0.1, 0), run_with(1, None, 500)]
    table = report.table_of(runs, "offline", "domain", False)
    assert table.rows["qam"][CUBE].mean == 50 and table.rows["qam"][CUBE].complete
    assert any("(2) that differ from another only in online_steps" in note for note in table.notes)
    assert [len(row.runs) for row in make_rows(runs, "online")] == [2, 2]


def test_a_repeated_seed_does_not_decide_the_best_value():
    runs = [run_with(seed, score, 0, utd_ratio=1) for seed, score in enumerate((0.9, 0.1))]
    runs += [run_with(0, 0.9, 500, utd_ratio=1), run_with(0, 0.6, 0, utd_ratio=2), run_with(1, 0.6, 0, utd_ratio=2)]
    notes = []
    assert best_values(runs, "offline", notes) == [("qam", CUBE, "utd_ratio", "2")]
    assert "only in online_steps" in notes[0]


def test_an_ablation_is_one_row_where_its_value_is_the_tuned_one_on_some_domains():
    def run(domain, tuned, inv_temp, num_qs):
        settings = {"agent.inv_temp": inv_temp, "agent.num_qs": num_qs}
        paper = {name: x for name, x in zip(settings, (tuned, 10), strict=True) if x != settings[name]}
        ends = {"offline": 1, "online": 1}
        return Result("qam", f"{domain}-singletask-task2-v0", "0", {1: 0.5}, ends, settings=settings, paper=paper)

    tuned = {CUBE: 3.0, SCENE: 1.0, "puzzle-4x4-play": 30.0}
    runs = [run(domain, x, *values) for domain, x in tuned.items() for values in ((x, 10), (3.0, 2))]
    found = [(row.label, len(row.runs)) for row in make_rows(runs, "offline")]
    assert found == [("qam (inv_temp=3, num_qs=2)", 3), ("qam (inv_temp=tuned, num_qs=10)", 3)]


@pytest.mark.parametrize("agents", [[], ["qam (utd_ratio=2)"]])
def test_a_name_in_a_csv_never_hides_a_row_of_run_folders(agents):
    runs = [run_with(0, 0.5, 0, utd_ratio=ratio) for ratio in (1, 2)]
    runs.append(Result("qam (utd_ratio=2)", runs[0].env, "0", {100: 0.9}, runs[0].ends))
    with pytest.raises(UserError, match=r"Two rows are named qam \(utd_ratio=2\).*CSV file"):
        select(make_rows(runs, "offline"), agents, [], [])


def test_the_best_values_hold_no_hash_of_the_pre_training_code():
    runs = [run_with(0, 0.2, 0, pretrain_steps=0), run_with(0, 0.8, 0, pretrain_steps=9, pretrain_code="abc")]
    assert best_values(runs, "offline", []) == [("qam", CUBE, "pretrain_steps", "9")]
    notes = []
    assert not best_values([*runs, run_with(0, 0.9, 0, pretrain_steps=9, pretrain_code="edited")], "offline", notes)
    assert "differ in pretrain_code" in notes[0]
