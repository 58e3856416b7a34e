"""The installed `qam` command. It puts the package's private folders first on this process's path, and no other's."""

import difflib
import importlib
import os
import sys
from pathlib import Path

COMMANDS = {
    "train": ("main", "train an agent offline, then online"),
    "data": ("scripts.data", "list, download, generate or inspect datasets"),
    "evaluate": ("scripts.evaluate", "score, film or export a run's checkpoint"),
    "sweep": ("scripts.sweep", "write, submit and follow many runs"),
    "report": ("scripts.report", "make tables and curves from runs"),
    "bench": ("scripts.bench", "measure speed, or check a new machine"),
    "pendulum": ("scripts.pendulum", "see in a minute whether an agent learns"),
    "check": ("scripts.check", "run the contract test on an agent"),
}


def main() -> None:
    name = sys.argv[1] if sys.argv[1:] else "--help"
    if name in ("-h", "--help"):
        print(
            "usage: qam COMMAND [--help]\n",
            *(f"  {name:<10}{words}" for name, (_, words) in COMMANDS.items()),
            sep="\n",
        )
        return
    if name not in COMMANDS:
        nearest = difflib.get_close_matches(name, COMMANDS, n=1) or ["train"]
        print(f"Unknown command {name!r}. Did you mean qam {nearest[0]}?", file=sys.stderr)
        sys.exit(2)
    sys.path.insert(0, str(Path(__file__).with_name("_tree")))
    sys.path.append(os.getcwd())  # for --env=module:Name-v0, as in a checkout
    os.environ["QAM_INSTALLED"] = "1"
    del sys.argv[1]
    importlib.import_module("envs.host.command_exit").run_command(importlib.import_module(COMMANDS[name][0]).main)
