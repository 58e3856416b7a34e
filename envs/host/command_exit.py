"""How a command ends: its message and its exit status."""

import argparse
import io
import os
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from envs.host.errors import UserError, command, suggest

EXIT_CODES = {"finished": 0, "failed": 1, "refused": 2, "diverged": 3, "stopped": 75}
BACKGROUND = "background"  # the name of our own threads


class CommandExit(BaseException):
    """Ends a command with a message and no traceback."""

    def __init__(self, state: str, message: str) -> None:
        super().__init__(message)
        self.state = state


class Stopped(CommandExit):
    def __init__(self) -> None:
        super().__init__("stopped", "Stopped. Run the same command to go on.")


class Failed(CommandExit):
    def __init__(self, message: str) -> None:
        super().__init__("failed", message)


class Diverged(CommandExit):
    def __init__(self, step: int, what: str) -> None:
        super().__init__("diverged", f"Diverged at step {step:,}: {what}. See docs/diagnostics.md for what to change.")
        self.step = step


def run_command(main: Callable[[Sequence[str]], int | None]) -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a cluster's locale may be plain ASCII
    try:
        code = main(sys.argv[1:]) or 0
        sys.stdout.flush()
    except (UserError, CommandExit) as error:
        print(error, file=sys.stderr)
        code = EXIT_CODES[error.state if isinstance(error, CommandExit) else "refused"]
    except KeyboardInterrupt:
        code = EXIT_CODES["stopped"]
    except BrokenPipeError:  # as after `| head`
        os._exit(EXIT_CODES["failed"])
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        if not _raised_by_us(error):
            raise
        print(f"Can't use {error.filename2 or error.filename}: {error.strerror}. Check the path.", file=sys.stderr)
        code = EXIT_CODES["refused"]
    except Exception:
        traceback.print_exc()
        code = EXIT_CODES["failed"]
    if any(thread.name == BACKGROUND for thread in threading.enumerate()):
        # Python's shutdown can crash a thread that is inside XLA, and none has anything left to save.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)


def _raised_by_us(error: OSError) -> bool:
    """An error in an agent's or an environment's own code keeps its traceback."""
    frames = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    ours = Path(__file__).resolve().parents[2]
    known = (ours / "main.py", ours / "envs", ours / "scripts", ours / "utils", Path(os.__file__).parent)
    return all(frame.name.startswith("<") or any(map(frame.resolve().is_relative_to, known)) for frame in frames)


class Parser(argparse.ArgumentParser):
    """For the commands in scripts/: a mistake gets one line, with the nearest valid name."""

    def __init__(self, name: str = "", **options: Any) -> None:
        options.setdefault("prog", command(name))
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self.register("type", Path, lambda text: Path(os.path.expanduser(text)))  # a shell leaves ~ after = alone

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help")

    def flags(self) -> list[str]:
        children = [action.choices for action in self._actions if isinstance(action.choices, dict)]
        own = list(self._option_string_actions)
        return own + [flag for choices in children for child in choices.values() for flag in child.flags()]

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        options, unknown = self.parse_known_args(argv)
        if unknown:
            flag = unknown[0].partition("=")[0]
            others = set(self.flags()) - {flag}
            raise UserError(f"Unknown argument {flag} here. {suggest(flag, sorted(others)) or 'See --help.'}")
        return options
