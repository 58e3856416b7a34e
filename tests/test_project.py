"""Docs that stay true."""

import re
from dataclasses import fields

from configs.run import SETTINGS
from tests.agents.names import ALL_AGENTS
from tests.helpers import ROOT
from utils.settings.agent_file import load_agent


def test_the_docs_name_every_flag_and_key():
    config, agents = ((ROOT / "docs" / page).read_text() for page in ("config.md", "agents.md"))
    assert [name for name in SETTINGS if f"`--{name}`" not in config] == []
    for name in ALL_AGENTS:
        assert f"`{name}`" in agents
        assert [key.name for key in fields(load_agent(name).config_class) if f"`{key.name}`" not in agents] == []


def test_the_docs_links_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target, anchor in re.findall(r"]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                titles = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles], (page, anchor)


def test_the_files_that_the_docs_name_exist():
    for page in (ROOT / "docs").glob("*.md"):
        for name in re.findall(r"`((?:agents|configs|envs|utils|tests|scripts)/[\w/]+\.(?:py|sh))", page.read_text()):
            assert (ROOT / name).exists(), (page, name)
