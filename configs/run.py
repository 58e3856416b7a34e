"""The settings of a run, which are the flags of main.py. Their defaults are the paper's."""

import math
from typing import Annotated, Any, Literal, NamedTuple

from agents.parts.config import Count, Fraction, Positive, PositiveCount, PositiveFraction, Range

Seed = Annotated[int, Range("a whole number from 0 to 2147483647", lambda n: 0 <= n < 2**31)]
Steps = Annotated[int, Range("a whole number from 0 to 1e9", lambda n: 0 <= n <= 10**9)]
Finite = Annotated[float, Range("a finite number", math.isfinite)]
FolderName = Annotated[
    str, Range("a folder's name, with no slash", lambda name: name not in ("", ".", "..") and "/" not in name)
]


class Setting(NamedTuple):
    """One flag of a run: its type, its default and its text in --help."""

    kind: Any  # The type that `read_value` converts the flag's text to.
    default: Any
    help: str
    identity: bool = False  # Whether it is part of the run's identity, so that another value starts another run.


# The settings, under the headings that --help prints.
SECTIONS: dict[str, dict[str, Setting]] = {
    "What to train": {
        "agent": Setting(str, "qam", "The algorithm to train: an agent's name, or the path of an agent file."),
        "env": Setting(
            str,
            "",
            "The environment: an OGBench domain such as cube-triple-play, a full OGBench name such as "
            "cube-triple-play-singletask-task2-v0, robomimic-*, or a Gymnasium id. Leave it out if the dataset "
            "records its environment, as Minari's do. With --env=none, the run trains offline with no simulator.",
            identity=True,
        ),
        "task": Setting(
            int | None,
            None,
            "Which of the OGBench domain's tasks to learn, from 1 to 5. If it is not given, the run takes the paper's "
            "default task.",
        ),
        "preset": Setting(
            Literal["paper", "quickstart", "pendulum", "pixel_pendulum", "d4rl", "debug"],
            "paper",
            "A named group of settings: paper (the paper's protocol), quickstart (learns on a laptop's CPU), pendulum "
            "(a one-minute test that an agent learns), pixel_pendulum (the same from images, in two minutes), d4rl "
            "(the settings for D4RL's maze, Adroit and Kitchen tasks, with data from Minari) or debug (a few steps of "
            "each phase).",
        ),
        "seed": Setting(Seed, 0, "The seed of every random draw and of every episode's start.", identity=True),
        "horizon_length": Setting(
            PositiveCount,
            1,
            "H, the number of actions in a chunk, which is also the number of rewards in the critic's TD target. It "
            "is not an episode's length. The paper's protocol for the domain sets the default.",
            identity=True,
        ),
        "frame_stack": Setting(
            PositiveCount | None,
            None,
            "The number of latest observations that the agent reads, joined with the oldest first. Use it where one "
            "observation doesn't show the whole state, as when velocities are missing. If it is not given, it is 3 "
            "if there are images, and otherwise 1.",
            identity=True,
        ),
        "sparse": Setting(
            bool,
            False,
            "Make the rewards sparse, by replacing every reward other than 0 with -1. On OGBench, 0 means that the "
            "task is solved, so partial progress then earns nothing. The paper's protocol for the domain sets the "
            "default.",
            identity=True,
        ),
    },
    "Data": {
        "dataset": Setting(
            str,
            "official",
            "The offline data: official (what the paper uses, which on some domains is a set of 100M transitions), "
            "standard (OGBench's ordinary, smaller file), generated (made on this machine by a scripted policy), the "
            "path of a file or of a folder of files (shards), the id of a dataset in the Minari library (such as "
            "D4RL/pen/cloned-v2), or a LeRobot robot recording's folder or Hugging Face id (such as lerobot/pusht). "
            "Several of these, separated by commas, are mixed in every batch.",
        ),
        "dataset_weights": Setting(
            tuple[Positive, ...],
            (),
            "How often to sample each dataset, if --dataset lists several. With 1,3, a quarter of the offline samples "
            "come from the first and three quarters from the second. By default, every transition is equally likely.",
            identity=True,
        ),
        "data_dir": Setting(
            str,
            "~/.ogbench/data",
            "The folder for downloaded and generated datasets. The environment variable QAM_DATA_DIR sets the default.",
        ),
        "generate_episodes": Setting(PositiveCount, 1000, "The number of episodes that --dataset=generated makes."),
        "dataset_proportion": Setting(
            PositiveFraction,
            1.0,
            "The fraction of the data to use, taken from the start of the file or of each shard.",
            identity=True,
        ),
        "dataset_replace_interval": Setting(
            Count,
            1000,
            "The number of steps to train on one shard (one file of a dataset that has several) before the next "
            "replaces it. With 0, the run stays on the first shard.",
            identity=True,
        ),
        "standardize_observations": Setting(
            bool, False, "Standardise observations with the dataset's mean and standard deviation.", identity=True
        ),
        "standardize_actions": Setting(
            bool,
            False,
            "Fit a linear model that predicts the data's actions from the state, and let the agent learn only the "
            "difference from that prediction, scaled to fill [-1, 1]. Use it for absolute actions, such as target "
            "positions.",
            identity=True,
        ),
        "filter_key": Setting(
            str,
            "",
            "The name of a list of demonstrations in a robomimic file, such as train. Only those demonstrations are "
            "used.",
            identity=True,
        ),
        "terminals": Setting(
            Literal["auto", "true_end", "time_limit", "goal"],
            "auto",
            "What a true value in the dataset's terminals array means: true_end (the episode ends and no reward can "
            "follow, as after a fall), time_limit (the episode was only cut off), or goal (the episode goes on, but "
            "the critic counts no later rewards). With auto, the run infers it from the data.",
            identity=True,
        ),
    },
    "Images": {
        "p_aug": Setting(
            Fraction | None,
            None,
            "The chance that an update shifts its batch's images by a few pixels. If it is not given, it is 0.5 if "
            "there are images.",
            identity=True,
        ),
        "image_size": Setting(
            PositiveCount,
            128,
            "The longest side that an image may have, in pixels. A larger image is shrunk by a factor of 2, 3 or more "
            "until it fits, in datasets and in the environment.",
            identity=True,
        ),
    },
    "Your own environment": {
        "env_kwargs": Setting(
            dict, "", "Keyword arguments for gymnasium.make, written as a=1,b=text or as JSON.", identity=True
        ),
        "observation_keys": Setting(
            tuple[str, ...],
            (),
            "If an observation is a dictionary, the keys that the agent reads, in order and separated by commas. A "
            "key may hold a camera's image. Write DATA_NAME:ENV_NAME for a key that has different names in the "
            "dataset and the environment.",
            identity=True,
        ),
        "action_bounds": Setting(
            tuple[float, ...],
            (),
            "The range of the environment's actions, onto which the agent's [-1, 1] is mapped. Give LOW,HIGH for all "
            "dimensions, or each dimension's low followed by each dimension's high.",
            identity=True,
        ),
        "robot": Setting(
            bool,
            False,
            "Whether the environment is a physical machine. The run then never makes a second instance of it, and "
            "sends it only actions that the policy has just chosen. The robot gets random actions only with "
            "--uniform_warm_up=true.",
            identity=True,
        ),
        "reward_scale": Setting(
            Positive, 1.0, "Multiplies every reward that the agent trains on, offline and online.", identity=True
        ),
        "reward_shift": Setting(
            Finite, 0.0, "Added to every reward, after --reward_scale, offline and online.", identity=True
        ),
        "success": Setting(
            Literal["last", "any"],
            "last",
            "When an episode counts as a success: last (the environment reports success at the last step) or any (it "
            "does so at any step).",
            identity=True,
        ),
        "reference_returns": Setting(
            tuple[Finite, ...],
            (),
            "The returns of a random policy and of an expert, as LOW,HIGH. Evaluation then logs normalized_return, "
            "which is 0 at LOW and 100 at HIGH. A Minari dataset that has them sets the default.",
        ),
    },
    "Phases": {
        "pretrain_steps": Setting(
            Steps, 0, "The number of behaviour-cloning updates before the offline phase.", identity=True
        ),
        "pretrained": Setting(
            str,
            "",
            "The folder of a run that used --pretrain_steps. This run's flow networks start from the one that was "
            "trained there by behaviour cloning.",
        ),
        "offline_steps": Setting(
            Steps, 1_000_000, "The number of updates on the dataset, in the offline phase.", identity=True
        ),
        "init_from": Setting(
            str,
            "",
            "The folder of a run to fine-tune. This run starts where that run's offline phase ended, in the same "
            "environment or in another with the same observations and action bounds.",
        ),
        "online_steps": Setting(
            Steps, 500_000, "The number of environment steps in the online phase. Raise it to extend a finished run."
        ),
        "start_training": Setting(
            Steps, 5000, "The number of environment steps to collect before online updates start.", identity=True
        ),
        "uniform_warm_up": Setting(
            bool | None,
            None,
            "Take uniformly random actions for the first --start_training online steps. If it is not given, the "
            "agent's own default applies, except on a robot, where it is false.",
            identity=True,
        ),
        "utd_ratio": Setting(
            PositiveCount,
            1,
            "The number of updates for each environment step (the update-to-data ratio).",
            identity=True,
        ),
    },
    "Logging and evaluation": {
        "log_interval": Setting(
            Count,
            5000,
            "The number of steps between rows of train.csv. With 0, a row is written only at the end of each phase.",
        ),
        "eval_interval": Setting(
            Count,
            50_000,
            "The number of steps between evaluations. With 0, the run evaluates only at the end of each phase.",
        ),
        "eval_episodes": Setting(Count, 50, "The number of episodes in each evaluation. 0 turns evaluation off."),
        "video_episodes": Setting(Count, 0, "The number of episodes of each evaluation to record as video."),
        "video_frame_skip": Setting(PositiveCount, 2, "Videos keep one frame in this many."),
        "eval_workers": Setting(
            Count,
            0,
            "The number of processes that simulate evaluation episodes. With 0, there is one for each core that the "
            "job may use. Fewer are started if they would not fit in memory.",
        ),
        "tensorboard": Setting(bool, False, "Also write the logs for TensorBoard, in the run's folder."),
        "wandb": Setting(bool, False, "Also send the logs to Weights & Biases."),
        "wandb_project": Setting(str, "qam", "The Weights & Biases project that --wandb logs to."),
        "tags": Setting(tuple[str, ...], (), "Labels for the run, separated by commas."),
    },
    "Saving": {
        "save_dir": Setting(str, "exp", "The folder under which runs are saved."),
        "run_group": Setting(FolderName, "default", "The subfolder of --save_dir that this run is saved under."),
        "save_interval": Setting(
            Count,
            50_000,
            "The number of steps between checkpoints. With 0, only --save_minutes and the end of a phase cause one.",
        ),
        "save_minutes": Setting(Positive, 10.0, "The longest time between checkpoints, in minutes."),
        "keep": Setting(
            Literal["all", "params", "none"],
            "all",
            "What to keep of the checkpoints once the run finishes: all (the run can be extended), params (enough to "
            "evaluate and export the policy) or none.",
        ),
        "resume": Setting(str, "", "The folder of a run to continue, even if the settings or the code have changed."),
        "fresh": Setting(
            bool, False, "Start a new run, even if one with the same settings, data and agent code exists."
        ),
    },
    "Debugging": {
        "deterministic": Setting(bool, False, "Make results on a GPU repeat exactly, at some cost in speed."),
        "disable_jit": Setting(bool, False, "Run without compiling, so that a breakpoint in a loss shows values."),
    },
}
SETTINGS = {name: setting for section in SECTIONS.values() for name, setting in section.items()}
IDENTITY = tuple(name for name, setting in SETTINGS.items() if setting.identity)
# Other spellings of flags, and the setting that each one means.
ALIASES = {
    "env_name": "env",
    "standardise_observations": "standardize_observations",
    "standardise_actions": "standardize_actions",
}


def online_updates(online_steps: int, start_training: int, utd_ratio: int) -> int:
    """Return the number of updates in an online phase with these settings."""
    return max(online_steps - start_training, 0) * utd_ratio
