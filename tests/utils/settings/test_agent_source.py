import ast
import gc

import pytest

from utils.settings.agent_file import find_agent
from utils.settings.agent_source import collect_sources, fingerprint, reads_online_updates


def read_qam():
    sources = collect_sources(find_agent("qam"))
    return {name: fingerprint(source) for name, source in sources.items()}, reads_online_updates(sources)


def test_an_agent_is_read_the_same_while_other_code_parses():
    """A garbage collection lets another thread run, and `np.load` there parses a header. The callback does the same."""

    def parse_a_header(phase, info):
        ast.literal_eval("{'shape': (3, 2)}")

    undisturbed = read_qam()
    gc.callbacks.append(parse_a_header)
    try:
        assert read_qam() == undisturbed
    finally:
        gc.callbacks.remove(parse_a_header)


@pytest.mark.parametrize("is_collecting", [False, True])
def test_parsing_leaves_the_garbage_collector_as_it_was(is_collecting):
    if not is_collecting:
        gc.disable()
    try:
        with pytest.raises(SyntaxError):
            fingerprint(b"def")
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()
