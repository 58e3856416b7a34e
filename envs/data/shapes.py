"""Checks that a `RawDataset` has the columns that training needs, in the shapes that its environment has."""

from envs.data.episode_ends import FLAGS
from envs.data.formats.raw_dataset import Column, RawDataset, UnreadableFile
from envs.simulators.cameras import describe_cameras
from envs.simulators.environment import Environment

_SCALARS = (*FLAGS, "rewards", "masks")  # The columns that hold one number per row.


def require_columns(table: RawDataset, states: dict[str, int]) -> None:
    """Raise `UnreadableFile` if a column that training needs is missing.

    `states` names the columns from which the task can compute rewards. It is empty if the task can't.
    """
    names = set(table.columns)
    arrays = ", ".join(sorted([*names, *table.ignored])) or "no arrays"
    found = f"It has {arrays}; docs/formats.md gives the format."
    for name in ("observations", "actions"):
        if name not in names:
            raise UnreadableFile(f"no `{name}` array. {found}")
    if not names & set(FLAGS):
        raise UnreadableFile(f"no `terminals` array to mark where episodes end. {found}")
    if "rewards" in names:
        return
    if not states:
        raise UnreadableFile(f"no `rewards` array, which only an OGBench task can compute. {found}")
    if missing := states.keys() - names:
        raise UnreadableFile(f"no `rewards`, and no `{min(missing)}` to compute them from. {found}")


def check_shapes(table: RawDataset, env: Environment | None, states: dict[str, int]) -> None:
    """Raise `UnreadableFile` unless the columns in use are flat, numeric, equally long and as wide as `env` expects.

    `states` gives the width of each column from which the task will compute rewards or masks.
    """
    used = table.columns.keys() & {"observations", "next_observations", "actions", *_SCALARS, *states}
    columns = {name: table.columns[name] for name in sorted(used)}
    observations = columns["observations"]
    if observations.shape[:1] == (0,):
        raise UnreadableFile("no transitions: its arrays are empty. Fetch or record it again.")
    required_widths = dict.fromkeys(_SCALARS, 1) | {"next_observations": observations.width}
    for name, column in columns.items():
        if column.dtype.kind not in "biuf":  # These kinds are booleans, signed and unsigned integers, and floats.
            raise UnreadableFile(f"`{name}` holds {column.dtype.name}, not numbers. Save it as a numeric array.")
        if name in required_widths:
            has_right_width = column.width == required_widths[name]
        else:
            has_right_width = column.width > 0
        if len(column.shape) not in (1, 2) or not has_right_width:
            remedy = "Give it one flat row a step (docs/formats.md)."
            if len(column.shape) == 4 and name == "observations":
                remedy = "If it holds images, save them as uint8, with values from 0 to 255."
            elif len(column.shape) == 3:
                remedy += " If an axis counts environments or episodes, keep the rows of each one together."
            raise UnreadableFile(f"`{name}` has shape {column.shape}. {remedy}")
    for name, column in columns.items():
        if column.shape[0] != observations.shape[0]:
            raise UnreadableFile(
                f"`{name}` has {column.shape[0]:,} rows but `observations` has {observations.shape[0]:,}. "
                "Give every array the same length."
            )
    if env:
        _check_cameras(table, env)
        _check_widths(columns, env, states)


def _check_cameras(table: RawDataset, env: Environment) -> None:
    """Raise `UnreadableFile` unless the file and the environment have the same images, and states beside them."""
    if not (table.cameras or env.spaces.cameras):
        return
    state_dim = table.state_dim if table.cameras else table.columns["observations"].width
    sides = (state_dim, table.cameras), (env.spaces.observation_dim, env.spaces.cameras)
    ours, theirs = ((size, [shape for _, shape in cameras]) for size, cameras in sides)
    if ours != theirs:
        in_file, in_env = (f"a state of {size} with {describe_cameras(cameras)}" for size, cameras in sides)
        raise UnreadableFile(
            f"its observation is {in_file}, but that of {env.task.name} is {in_env}. Check --env and --env_kwargs, or "
            "choose the same parts of both with --observation_keys."
        )


def _check_widths(columns: dict[str, Column], env: Environment, states: dict[str, int]) -> None:
    """Raise `UnreadableFile` if the observations, actions or states are not as wide as the environment's."""
    expected = {"observations": env.spaces.row_size, "actions": env.spaces.action_dim} | states
    for name, width in expected.items():
        if columns[name].width != width:
            raise UnreadableFile(
                f"`{name}` has {columns[name].width} values a row, but {env.task.name} has {width}. "
                "The data is from another environment: check --env and --dataset."
            )
