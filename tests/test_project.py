"""The layout's rules, and docs that stay true."""

import ast
import re
from dataclasses import fields

import pytest

from configs.run import SETTINGS
from tests.agents.names import ALL_AGENTS
from tests.helpers import ROOT
from utils.agent_files import load_agent


@pytest.mark.parametrize(
    ("folder", "banned"),
    [
        ("agents", r"envs|utils|configs|scripts|os$|pathlib"),
        ("envs", r"jax|flax|optax|agents|utils|configs|scripts"),
        ("utils", r"scripts|main$|agents(?!\.parts)"),
    ],
)
def test_imports_point_one_way(folder, banned):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not re.match(banned, getattr(node, "module", None) or node.names[0].name), path


def test_the_docs_name_every_flag_and_key():
    config, agents = ((ROOT / "docs" / page).read_text() for page in ("config.md", "agents.md"))
    assert [name for name in SETTINGS if f"`--{name}`" not in config] == []
    for name in ALL_AGENTS:
        assert f"`{name}`" in agents
        assert [key.name for key in fields(load_agent(name).config_class) if f"`{key.name}`" not in agents] == []


def test_the_docs_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"]\((?!https?:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
