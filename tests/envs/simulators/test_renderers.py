import os
import sys

import pytest

from envs.host.errors import UserError
from envs.simulators.graphics import working_backend
from tests.helpers import run

# It closes one renderer just as another builds its OpenGL objects, as the garbage collector may.
CLOSED_MEANWHILE = """
import mujoco
from mujoco import _render
from envs.simulators.graphics import start_graphics_when_needed
start_graphics_when_needed()
model = mujoco.MjModel.from_xml_string('<mujoco><worldbody><light pos="0 0 3"/><geom size="1"/></worldbody></mujoco>')
data = mujoco.MjData(model)
mujoco.mj_forward(model, data)

def picture(renderer):
    renderer.update_scene(data)
    return renderer.render()

forgotten, build = mujoco.Renderer(model, 16, 16), _render.MjrContext
alone = picture(forgotten)
_render.MjrContext = lambda *arguments: forgotten.close() or build(*arguments)
print(alone.std() > 10 and (picture(mujoco.Renderer(model, 16, 16)) == alone).all())
"""


@pytest.mark.ci
def test_a_renderer_that_is_closed_while_another_starts_leaves_that_one_working():
    assert run(sys.executable, "-c", CLOSED_MEANWHILE, env=os.environ | {"MUJOCO_GL": "osmesa"}).stdout == "True\n"


@pytest.mark.ci
def test_a_program_that_imported_mujoco_first_can_still_draw_without_a_display():
    without_display = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    assert run(sys.executable, "-c", CLOSED_MEANWHILE, env=without_display).stdout == "True\n"


def test_a_pyopengl_platform_that_rules_out_the_chosen_backend_is_named(monkeypatch):
    monkeypatch.delenv("QAM_GRAPHICS", raising=False)
    monkeypatch.setenv("MUJOCO_GL", "osmesa")
    monkeypatch.setenv("PYOPENGL_PLATFORM", "egl")
    with pytest.raises(UserError, match=r"MUJOCO_GL=osmesa does not work here while PYOPENGL_PLATFORM=egl .* Unset it"):
        working_backend()
