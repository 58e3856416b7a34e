import colorsys

import pytest
from matplotlib.colors import to_rgb

from tests.agents.names import ALL_AGENTS
from utils.reports.style import lines_of


def have_one_hue(one, other):
    (hue, saturation, _), (other_hue, other_saturation, _) = (colorsys.rgb_to_hsv(*to_rgb(x)) for x in (one, other))
    return one == other or (min(saturation, other_saturation) > 0 and abs(hue - other_hue) < 30 / 360)


@pytest.mark.parametrize("agent", [*ALL_AGENTS, "mine"])
def test_two_variants_differ_in_hue_and_in_dashes(agent):
    for value in range(20):
        one, other = lines_of([agent, f"{agent} (alpha={value})"]).values()
        assert not have_one_hue(one.colour, other.colour) and one.dashes != other.dashes


def test_a_variant_does_not_take_another_agents_colour_while_one_is_free():
    for value in range(20):
        styles = lines_of(["fql", "qam_edit", "dsrl", "qam", f"qam (alpha={value})"])
        assert len({style.colour for style in styles.values()}) == 5


def test_a_large_grid_has_no_style_twice():
    assert len(set(lines_of(["fql", *(f"qam (alpha={value})" for value in range(24))]).values())) == 25
