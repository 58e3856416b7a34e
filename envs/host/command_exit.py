"""How a command ends: its message and its exit status."""

import argparse
import io
import os
import shutil
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import filelock

from envs.host.errors import UserError, command, suggest
from envs.host.files import DISK_FULL

EXIT_CODES = {"finished": 0, "failed": 1, "refused": 2, "diverged": 3, "stopped": 75}
BACKGROUND = "background"  # The name of every thread that `in_background` starts.


class CommandExit(BaseException):
    """An exception that ends a command with a message and no traceback. Its `state` is a key of EXIT_CODES."""

    def __init__(self, state: str, message: str) -> None:
        super().__init__(message)
        self.state = state


class Stopped(CommandExit):
    """The exit of a command that a signal or the user stopped."""

    def __init__(self) -> None:
        super().__init__("stopped", "Stopped. Run the same command to go on.")


class Failed(CommandExit):
    """The exit of a command that could not finish its work."""

    def __init__(self, message: str) -> None:
        super().__init__("failed", message)


class Diverged(CommandExit):
    """The exit of a run whose training diverged. `what` describes the values that went wrong."""

    def __init__(self, step: int, what: str) -> None:
        super().__init__("diverged", f"Diverged at step {step:,}: {what}. See docs/diagnostics.md for what to change.")
        self.step = step


def run_command(main: Callable[[Sequence[str]], int | None]) -> NoReturn:
    """Call `main` with the command-line arguments, report any error, and exit with the matching status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A cluster's locale may be plain ASCII.
    try:
        code = main(sys.argv[1:]) or 0
        sys.stdout.flush()
    except (UserError, CommandExit) as error:
        print(error, file=sys.stderr)
        code = EXIT_CODES[error.state if isinstance(error, CommandExit) else "refused"]
    except KeyboardInterrupt:
        code = EXIT_CODES["stopped"]
    except BrokenPipeError:  # The reader of the output has gone, as happens with `| head`.
        os._exit(EXIT_CODES["failed"])
    except Exception as error:
        code = _report(error)
    if any(thread.name == BACKGROUND for thread in threading.enumerate()):
        # Python's shutdown can crash a thread that is inside XLA, so skip it. No thread has anything left to save.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    sys.exit(code)


def _report(error: Exception) -> int:
    """Print a plain message if the machine or a path caused the error, and a traceback if not. Return the status."""
    error = _full_disk_in_copy(error) or error
    if isinstance(error, OSError) and error.errno in DISK_FULL:
        place = error.filename2 or error.filename or "the output"
        print(f"Can't write {place}: {error.strerror}. Make room, and run it again.", file=sys.stderr, flush=True)
        try:
            sys.stdout.flush()
        except OSError:  # The output itself is on the full disk, and Python would fail to flush it again at exit.
            os._exit(EXIT_CODES["failed"])
        return EXIT_CODES["failed"]
    if isinstance(error, MemoryError) or str(error).startswith("RESOURCE_EXHAUSTED"):  # The second is XLA's.
        reason = str(error).partition("\n")[0] or "no size is given"
        print(f"Memory ran out ({reason}). Use smaller batches, networks or data, or ask for more.", file=sys.stderr)
        return EXIT_CODES["failed"]
    if isinstance(error, FileNotFoundError) and not _has_working_folder():
        print("The working folder was deleted. Change to another, and run it again.", file=sys.stderr)
        return EXIT_CODES["refused"]
    is_bad_path = isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError | NotADirectoryError)
    if isinstance(error, OSError) and is_bad_path and _raised_by_us(error):
        print(f"Can't use {error.filename2 or error.filename}: {error.strerror}. Check the path.", file=sys.stderr)
        return EXIT_CODES["refused"]
    traceback.print_exception(error)
    return EXIT_CODES["failed"]


def _full_disk_in_copy(error: Exception) -> OSError | None:
    """Return the error of a full disk that `shutil.copytree` met, if it met one. It keeps its errors only as text."""
    if isinstance(error, shutil.Error) and isinstance(error.args[0], list):
        for _, destination, reason in error.args[0]:
            for number in DISK_FULL:
                if reason.startswith(f"[Errno {number}]"):
                    return OSError(number, os.strerror(number), destination)
    return None


def _has_working_folder() -> bool:
    try:
        return bool(os.getcwd())
    except FileNotFoundError:
        return False


def _raised_by_us(error: OSError) -> bool:
    """Return whether the traceback lies wholly in QAM's own code, Python's library and filelock.

    An error in an agent's or an environment's own code does not, so its author gets to see the traceback.
    """
    files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    root = Path(__file__).resolve().parents[2]
    python_library = Path(os.__file__).parent
    known = (
        root / "main.py",
        root / "envs",
        root / "scripts",
        root / "utils",
        python_library,
        Path(filelock.__file__).parent,
    )
    for file in files:
        if file.name.startswith("<"):  # Code with no file, such as <frozen os>.
            continue
        if not any(file.resolve().is_relative_to(path) for path in known):
            return False
    return True


class Parser(argparse.ArgumentParser):
    """The argument parser of scripts/. It reports a mistake in one line, with the nearest valid name."""

    def __init__(self, name: str = "", **options: Any) -> None:
        options.setdefault("prog", command(name))
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        # A shell doesn't expand the ~ in --flag=~/path.
        self.register("type", Path, lambda text: Path(os.path.expanduser(text)))

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help")

    def flags(self) -> list[str]:
        """Return the flags of this parser and of all its subcommands."""
        flags = list(self._option_string_actions)
        for action in self._actions:
            if isinstance(action.choices, dict):
                for subcommand in action.choices.values():
                    flags += subcommand.flags()
        return flags

    def parse(self, argv: Sequence[str]) -> argparse.Namespace:
        """Return the parsed arguments. Raise UserError, with a suggestion, if one is unknown."""
        options, unknown = self.parse_known_args(argv)
        if unknown:
            flag = unknown[0].partition("=")[0]
            others = set(self.flags()) - {flag}
            raise UserError(f"Unknown argument {flag} here. {suggest(flag, sorted(others)) or 'See --help.'}")
        return options
