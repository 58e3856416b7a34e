"""In a real Jupyter kernel."""

import ctypes.util
import json
import os

import nbformat
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient

from tests.helpers import ROOT, assert_same_result, train, wait_for

pytestmark = pytest.mark.ci


@pytest.fixture(autouse=True)
def own_jupyter_folders(tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "jupyter"))


@pytest.mark.skipif(not (ctypes.util.find_library("OSMesa") or ctypes.util.find_library("EGL")), reason="no OpenGL")
def test_the_example_notebook_runs(tmp_path, optimised_subprocesses):
    notebook = nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 3
    assert any("offline: 100%|" in output.get("text", "") for output in outputs)


def test_an_interrupt_saves_and_the_kernel_lives_on(pendulum, tmp_path):
    flags = json.dumps(pendulum | {"online_steps": 2000, "eval_episodes": 0, "save_interval": 0}, default=os.fspath)
    handlers = "[signal.getsignal(x) for x in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]"
    kernel, client = start_new_kernel(cwd=tmp_path)

    def error_of(code):
        return client.execute_interactive(code, timeout=300, output_hook=lambda _: None)["content"].get("ename")

    try:
        assert not error_of(f"import json, qam, signal; flags = json.loads({flags!r}); before = {handlers}")
        assert error_of("qam.train(**flags, sede=1)") == "UserError"
        client.execute("qam.train(**flags)")
        log = wait_for(lambda: [x for x in tmp_path.rglob("train.csv") if "\n150," in x.read_text()])[0]
        kernel.interrupt_kernel()
        assert client.get_shell_msg(timeout=300)["content"]["ename"] == "KeyboardInterrupt"
        status = json.loads(log.with_name("status.json").read_text())
        assert status["state"] == "stopped" and 150 <= status["checkpoint"] < 2100
        assert not error_of(f"qam.train(**flags); assert {handlers} == before")
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
    assert_same_result(log.parent, train(json.loads(flags), run_group="whole"), logs=["train"])
