import pytest

from envs.host.errors import UserError

HUMAN, CLONED, PLAY = "D4RL/pen/human-v2", "D4RL/pen/cloned-v2", "D4RL/antmaze/large-play-v1"


def scores(normalized):
    return {"success": 0.25, "return": 30 * normalized + 100, "normalized_return": normalized, "highest_reward": 1.5}


@pytest.fixture
def runs(add_minari_run, tmp_path):
    for dataset, normalized in ((CLONED, -10), (HUMAN, 120)):
        add_minari_run(dataset, 0, scores(normalized))
    return tmp_path / "many"


def test_normalized_return_is_the_headline(runs, printed, drawn):
    lines = ["agent,domain,normalized_return,low,high", f"iql,{CLONED},-10,,", f"iql,{HUMAN},120,,", "iql,all,55,,"]
    assert printed(runs, "--format=csv").splitlines() == lines
    assert printed(runs).startswith("Normalized return (0 is random, 100 is expert) at the end of offline")
    axes = drawn(runs, "curves").axes
    assert [axis.get_title() for axis in axes] == [CLONED, HUMAN, "all tasks"]
    assert axes[0].get_ylabel() == "normalized return" and list(axes[2].lines[-1].get_ydata()) == [55]
    (axis,) = drawn(runs, "bars").axes
    assert axis.get_xlabel() == "normalized return" and axis.patches[0].get_width() == 55
    assert drawn(runs, "profiles").axes[0].get_xlim() == (-10, 120)


@pytest.mark.parametrize(
    ("column", "expected"), [("return", [-200, 3700]), ("success", [25, 25, 25]), ("highest_reward", [1.5, 1.5])]
)
def test_score_chooses_the_column(column, expected, runs, printed, drawn):
    header, *lines = printed(runs, "--format=csv", f"--score={column}").splitlines()
    assert header == f"agent,domain,{column},low,high" and [float(line.split(",")[2]) for line in lines] == expected
    assert printed(runs, f"--score={column}").lower().startswith(column)
    assert drawn(runs, "curves", f"--score={column}").axes[0].get_ylabel() == column


def test_a_score_that_cannot_be_shown_is_refused(runs, printed, drawn):
    with pytest.raises(UserError, match=r"columns are: highest_reward, normalized_return, return, success\.$"):
        printed(runs, "--score=reward")
    with pytest.raises(UserError, match="scored by return, which can't be averaged"):
        drawn(runs, "bars", "--score=return")
    with pytest.raises(UserError, match="success rates"):
        printed(runs, "--score=return", "--against-paper")


def test_tasks_with_different_scores_have_no_overall_one(runs, add_minari_run, printed):
    add_minari_run(PLAY, 0, {"success": 0.5, "return": 7})
    assert printed(runs, "--format=csv").splitlines() == [
        "agent,domain,score,low,high,metric",
        f"iql,{PLAY},50,,,success",
        f"iql,{CLONED},-10,,,normalized_return",
        f"iql,{HUMAN},120,,,normalized_return",
    ]
    assert printed(runs).startswith("Normalized return (success in percent where there is none)")
    assert f"iql,{PLAY},,," in printed(runs, "--format=csv", "--score=highest_reward")


@pytest.mark.parametrize("state", ["finished", "diverged"])
def test_a_run_that_lacks_the_headline_is_left_out_with_a_note(state, runs, add_minari_run, printed, drawn):
    add_minari_run(HUMAN, 1, {"success": 1, "return": 1700}, state=state)
    assert f"iql,{HUMAN},120,," in printed(runs, "--format=csv")
    assert "1 without normalized_return" in printed(runs) and "--score=return" in printed(runs)
    assert f"iql,{HUMAN},2700," in printed(runs, "--format=csv", "--score=return")
    assert drawn(runs, "curves").axes[1].lines[-1].get_xydata().tolist() == [[100, 120]]


def test_a_run_that_diverged_at_once_scores_no_better_than_random(runs, add_minari_run, printed):
    for dataset in (HUMAN, CLONED, PLAY):
        add_minari_run(dataset, 0, None, "fql", "diverged", config={"reference_returns": [100, 3100]})
    lines = printed(runs, "--format=csv").splitlines()
    assert {f"fql,{HUMAN},0,,", f"fql,{CLONED},-10,,", f"fql,{PLAY},0,,"} < set(lines)


def test_returns_that_were_normalized_differently_are_not_pooled(add_minari_run, printed, tmp_path):
    for seed, high in enumerate((100, 200)):
        add_minari_run(HUMAN, seed, scores(5000 / high), config={"reference_returns": [0, high]})
    text = printed(tmp_path / "many", "--format=csv")
    assert f'(reference_returns=0,100)",{HUMAN},50,' in text and f'(reference_returns=0,200)",{HUMAN},25,' in text
    assert len(printed(tmp_path / "many", "--format=csv", "--score=success").splitlines()) == 2


def test_a_run_that_never_reported_success_failed(add_minari_run, printed, tmp_path):
    add_minari_run(HUMAN, 0, {"success": 0.8, "return": 5}), add_minari_run(HUMAN, 1, {"return": 1})
    assert f"iql,{HUMAN},40," in printed(tmp_path / "many", "--format=csv")
