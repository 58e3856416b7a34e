import pytest

from envs.host.errors import UserError
from utils.reports.csv_scores import read_csv_scores

STEPS = [0, 500, 1000, 250_500, 500_000, 1_000_000]
SWAP_MARKS = str.maketrans(".,", ",.")


@pytest.fixture
def steps_read(tmp_path):
    def read(steps, success="0.5"):
        lines = [f"a;maze;0;{step};{success}" for step in steps]
        (tmp_path / "scores.csv").write_text("\n".join(["agent;env;run;step;success", *lines]))
        return list(read_csv_scores(tmp_path / "scores.csv")["a", "maze", "0"])

    return read


@pytest.mark.parametrize("form", ["d", ".1f", ".2f", ".3f", ".6f", ",d", ",.2f", ",.3f", "_d", ".3E", ".6e"])
def test_steps_read_back_as_python_formatted_them(form, steps_read):
    written = [format(step, form) for step in STEPS]
    assert steps_read(written) == STEPS
    assert steps_read([text.translate(SWAP_MARKS) for text in written], "0,5") == STEPS


@pytest.mark.parametrize("text", ["1 000 000", "1\u202f000\u202f000", "1'000'000", "10,00,000", "1e6", "1000000."])
def test_other_ways_to_write_a_million(text, steps_read):
    assert steps_read([text]) == [1_000_000]


@pytest.mark.parametrize(
    ("step", "success"), [("50,000", "0.5"), ("50.000", "0,5"), ("50,000", "50%"), ("50.000", "1")]
)
def test_a_mark_that_the_scores_dont_use_separates_thousands(step, success, steps_read):
    assert steps_read([step], success) == [50_000]


@pytest.mark.parametrize(
    ("steps", "success"),
    [(["500.000"], "0.500"), (["500,000"], "0,5"), (["500.000", "1000.000", "2.000.000"], "0.5")],
)
def test_a_step_with_two_meanings_is_refused(steps, success, steps_read):
    with pytest.raises(UserError, match="line 2: step '500[.,]000' may have decimals"):
        steps_read(steps, success)


@pytest.mark.parametrize("text", ["1000.500", "1.5", "1,0,0", "1.000,000.000", "inf", "1e999", ""])
def test_a_step_that_is_not_a_whole_number_is_refused(text, steps_read):
    with pytest.raises(UserError, match="line 2: step .* is not valid"):
        steps_read([text])
