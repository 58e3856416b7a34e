"""The installed `qam` command. It loads our modules as `import qam` does, so a user's own `utils` is not hidden."""

import difflib
import importlib
import os
import sys

COMMANDS = {
    "train": ("main", "train an agent offline, then online"),
    "data": ("scripts.data", "list, download, generate or inspect datasets"),
    "evaluate": ("scripts.evaluate", "score, film or export a run's checkpoint"),
    "sweep": ("scripts.sweep", "write, submit and follow many runs"),
    "report": ("scripts.report", "make tables and curves from runs"),
    "bench": ("scripts.bench", "measure speed, or check a new machine"),
    "reproduce": ("scripts.reproduce", "check in minutes that an agent scores as in the paper"),
    "pendulum": ("scripts.pendulum", "see in a minute whether an agent learns"),
    "check": ("scripts.check", "run the contract test on an agent"),
}


def main() -> None:
    name = sys.argv[1] if sys.argv[1:] else "--help"
    if name in ("-h", "--help"):
        print("usage: qam COMMAND [--help]\n")
        for command, (_, description) in COMMANDS.items():
            print(f"  {command:<11}{description}")
        return
    if name not in COMMANDS:
        nearest = difflib.get_close_matches(name, COMMANDS, n=1) or ["train"]
        print(f"Unknown command {name!r}. Did you mean qam {nearest[0]}?", file=sys.stderr)
        sys.exit(2)
    sys.path.append(os.getcwd())  # This lets --env=module:Name-v0 find the user's module, as it does in a checkout.
    os.environ["QAM_INSTALLED"] = "1"
    del sys.argv[1]
    command_exit = importlib.import_module("qam._tree.envs.host.command_exit")
    script = importlib.import_module(f"qam._tree.{COMMANDS[name][0]}")
    command_exit.run_command(script.main)
