import html
import io
import re
import shutil

import matplotlib
import numpy as np
import pytest

from configs.domains import PAPER_DOMAINS
from envs.host.errors import UserError
from tests.agents.names import ALL_AGENTS
from tests.helpers import rows, run, train
from utils.reports.style import lines_of

SCORES = {"fql": 0.2, "qam": 0.5, "qam_edit": 0.8}


@pytest.fixture
def scores(tmp_path):
    lines = [
        f"{agent},{domain}-singletask-task1-v0,{seed},{step},{(score + 0.1 * seed - 0.1) * step / 100:.3f}\n"
        for agent, score in SCORES.items()
        for domain in PAPER_DOMAINS[:6]
        for seed in range(3)
        for step in (50, 100)
    ]
    (tmp_path / "scores.csv").write_text("agent,env,run,step,success\n" + "".join(lines))
    return tmp_path / "scores.csv"


def legend(figure):
    found = figure.legends[0]
    return {text.get_text(): line for text, line in zip(found.texts, found.legend_handles, strict=True)}


def test_the_ending_decides_the_format(scores, printed, tmp_path):
    files = {"curves": "a.pdf", "bars": "b.SVG", "profiles": "c.png", "improvement": "d.pdf"}
    said = printed(scores, "--by=all", "--width=column", *(f"--{name}={tmp_path / x}" for name, x in files.items()))
    pdf, svg, png, _ = ((tmp_path / name).read_bytes() for name in files.values())
    assert pdf.startswith(b"%PDF") and b"/FontFile2" in pdf and b"/Type3" not in pdf and b"/Subtype /Image" not in pdf
    assert float(re.findall(rb"/MediaBox \[ 0 0 (\S+)", pdf)[0]) == 3.25 * 72
    assert b'width="234pt"' in svg and b"<image" not in svg and b"<text" not in svg and png.startswith(b"\x89PNG")
    assert "The probability that fql beats qam is 0.000" in said
    with pytest.raises(UserError, match="End it in .pdf"):
        printed(scores, "--curves=x.docx")


def test_agents_are_chosen_ordered_renamed_and_highlighted_and_keep_their_colours(scores, drawn):
    everyone = legend(drawn(scores, "curves", "--by=all"))
    figure = drawn(scores, "curves", "--by=all", "--agents=QAM-E,fql", "--rename=qam_edit=Ours $1", "--highlight=QAM-E")
    ours, fql = legend(figure).values()
    assert list(everyone) == ["FQL", "QAM", "QAM-E"] and list(legend(figure)) == [r"Ours \$1", "FQL"]
    assert (ours.get_color(), fql.get_color()) == (everyone["QAM-E"].get_color(), everyone["FQL"].get_color())
    assert ours.get_linewidth() > 2 * fql.get_linewidth()
    assert not figure.legends[0].get_window_extent().overlaps(figure.axes[0].get_tightbbox())
    assert len(set(lines_of(ALL_AGENTS).values())) == len(ALL_AGENTS)


def test_bars_are_the_overall_scores_best_first(scores, drawn):
    (axis,) = drawn(scores, "bars").axes
    assert [label.get_text() for label in axis.get_yticklabels()] == ["QAM-E", "QAM", "FQL"]
    assert [bar.get_width() for bar in axis.patches] == pytest.approx([80, 50, 20])


def test_a_score_against_one_key(add_run, drawn, tmp_path):
    for alpha, success in ((10.0, 0.1), (0.01, 0.4), (2.0, 0.7)):
        add_run("scene-play", 0, success, alpha=alpha, paper=0.01)
    (axis,) = drawn(tmp_path / "many", "sensitivity", "--key=alpha_actor").axes
    assert [label.get_text() for label in axis.get_xticklabels()] == ["0.01", "2", "10"]
    assert axis.lines[0].get_ydata() == pytest.approx([40, 70, 10])
    with pytest.raises(UserError, match="Choose --key from: alpha_actor"):
        drawn(tmp_path / "many", "sensitivity", "--key=lr")


@pytest.mark.parametrize("other_agents", [[], ["fql,other-maze,0,100,0.5"]])
def test_a_score_against_one_key_covers_the_tasks_that_its_rows_share(other_agents, drawn, tmp_path):
    lines = ["qam (T=1),maze,0,100,0.4", "qam (T=1),cube,0,100,0.9", "qam (T=3),maze,0,100,0.7", *other_agents]
    (tmp_path / "scores.csv").write_text("\n".join(["agent,env,run,step,success", *lines]))
    figure = drawn(tmp_path / "scores.csv", "sensitivity", "--key=T")
    (axis,) = figure.axes
    assert axis.lines[0].get_ydata() == pytest.approx([40, 70])
    assert f"Tasks that only some values of T have ({1 + len(other_agents)})" in figure.get_suptitle()


def ticks(axis):
    return [label.get_text() for label in axis.get_xticklabels()]


def test_a_keys_values_may_hold_commas_and_brackets(add_run, drawn, tmp_path):
    values = ['{"g": 1, "size": [1, 2]}', '{"g": 2, "size": [1, 2]}', "a (b), c"]
    for value, success in zip(values, (0.1, 0.4, 0.7), strict=True):
        add_run("scene-play", 0, success, env_kwargs=value)
    figure = drawn(tmp_path / "many", "sensitivity", "--key=env_kwargs")
    assert ticks(figure.axes[0]) == sorted(values) and list(legend(figure)) == ["ReBRAC"]
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx([70, 10, 40])


@pytest.mark.parametrize(
    ("rename", "name"), [("rebrac=Ours (new)", "Ours (new)"), ("rebrac (alpha_actor=2)=The best", "ReBRAC")]
)
def test_renamed_rows_stay_in_a_sensitivity_figure(rename, name, add_run, drawn, tmp_path):
    for alpha in (10.0, 0.01, 2.0):
        add_run("scene-play", 0, 0.5, alpha=alpha, paper=0.01)
    figure = drawn(tmp_path / "many", "sensitivity", "--key=alpha_actor", f"--rename={rename}")
    assert ticks(figure.axes[0]) == ["0.01", "2", "10"] and list(legend(figure)) == [name]


def test_ratios_to_the_tuned_value_are_said_to_be(add_run, drawn, tmp_path):
    for domain, paper in (("cube-double-play", 0.01), ("scene-play", 0.03)):
        for ratio in (10, 1, 3):
            add_run(domain, 0, 0.5, alpha=ratio * paper, paper=paper)
    (axis,) = drawn(tmp_path / "many", "sensitivity", "--key=alpha_actor", "--by=all").axes
    assert ticks(axis) == ["1×", "3×", "10×"] and axis.get_xlabel() == "alpha_actor, over its tuned value"


@pytest.mark.parametrize(("key", "values"), [("tau", ["3x", "10x"]), ("T", ["3", "20"])])
def test_the_names_in_a_csv_give_keys_and_values(key, values, drawn, tmp_path):
    lines = [f"qam_edit ({setting}),maze,0,100,0.5\n" for setting in ("10x tau", "3x tau", "T=20", "T=3")]
    (tmp_path / "scores.csv").write_text("agent,env,run,step,success\n" + "".join(lines))
    figure = drawn(tmp_path / "scores.csv", "sensitivity", f"--key={key}")
    assert ticks(figure.axes[0]) == values and figure.axes[0].get_xlabel() == key and list(legend(figure)) == ["QAM-E"]


def test_any_logged_column_can_be_drawn(pendulum, drawn):
    folder = train(pendulum, online_steps=0, eval_episodes=2)
    logged = [(int(row["step"]), float(row["loss/critic"])) for row in rows(folder, "train")]
    np.testing.assert_allclose(drawn(folder, "curves", "--column=loss/critic").axes[0].lines[-1].get_xydata(), logged)
    with pytest.raises(UserError, match="Did you mean loss/critic"):
        drawn(folder, "curves", "--column=loss/critc")


@pytest.mark.parametrize("by", ["domain", "all"])
def test_latex_has_the_best_in_bold_and_compiles(by, scores, printed, tmp_path):
    table = printed(scores, "--format=latex", f"--by={by}", r"--rename=fql=[τ] 5% a_b & $\x^2 ×#")
    assert set(re.findall(r"\\textbf\{(\w+)\}", table)) == {"80"} and r"\toprule" in table
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}\noindent {table}\end{{document}}"
    (tmp_path / "table.tex").write_text(document)
    assert "Overfull" not in run("pdflatex", "-interaction=nonstopmode", "table.tex", cwd=tmp_path).stdout


@pytest.mark.parametrize("name", ["curves", "bars", "profiles"])
def test_the_note_on_generated_data_can_be_left_off_a_figure(name, add_run, drawn, printed, tmp_path):
    add_run("scene-play", 0, 0.5, generated={"episodes": 7})
    add_run("scene-play", 1, 0.5, "diverged", generated={"episodes": 7})
    assert "generated data" in drawn(tmp_path / "many", name).get_suptitle()
    assert drawn(tmp_path / "many", name, "--no_generated_note").get_suptitle().startswith("Diverged runs (1)")
    assert "(2) trained on generated data" in printed(tmp_path / "many", "--no_generated_note")


@pytest.mark.parametrize("name", ["curves", "bars", "profiles", "improvement"])
def test_a_new_name_is_mathematics_in_a_figure_only_on_request(name, scores, drawn):
    def letters_drawn(*argv):
        """Return the figure as an SVG that holds its letters as text."""
        figure = drawn(scores, name, "--by=all", r"--rename=qam=Ours ($\tau=3$)", *argv)
        picture = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(picture, format="svg")
        return html.unescape(re.sub(r"<!--.*?-->", "", picture.getvalue()))

    as_text, as_mathematics = letters_drawn(), letters_drawn("--math")
    assert r"$\tau=3$" in as_text and "τ" not in as_text
    assert "τ" in as_mathematics and r"\tau" not in as_mathematics


def test_only_a_new_names_formulas_are_mathematics_in_latex(scores, printed, tmp_path):
    scores.write_text(scores.read_text().replace("fql", "a$b_c$"))
    renames = [r"--rename=qam=Ours_1 $\tau_{i}^2$ \$5", "--rename=qam_edit=$λx$"]
    assert r"\$\textbackslash{}tau" in printed(scores, "--format=latex", *renames)
    table = printed(scores, "--format=latex", "--by=all", "--math", *renames)
    assert all(f"\n{name} &" in table for name in (r"Ours\_1 $\tau_{i}^2$ \$5", r"$\lambda x$", r"a\$b\_c\$"))
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{table}\end{{document}}"
    (tmp_path / "table.tex").write_text(document)
    run("pdflatex", "-interaction=nonstopmode", "table.tex", cwd=tmp_path)


@pytest.mark.parametrize("name", [r"$\tua$", r"$\frac{1$", r"$\tau", "$a&b$", "$5%$", "$$", "$a_b_c$"])
def test_invalid_mathematics_gets_one_line(name, scores, printed):
    with pytest.raises(UserError, match=r"^--rename: [^\n]*$"):
        printed(scores, "--math", f"--rename=qam={name}")
