"""What is left of the released sweep code, in which each job had its own lines of commands.txt."""

from utils.sweeps.sweep_folder import SweepFolder


def last_line(folder: SweepFolder) -> int:
    """Return the number of the last line of commands.txt that the sweep's jobs will run."""
    if not folder.is_format_1:
        return max((run.line for run in folder.commands), default=0)
    array = folder.manifest["arrays"][-1]
    return int(array["first_line"] + array["jobs"] * folder.manifest["runs_per_job"] - 1)
