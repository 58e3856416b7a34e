"""When things happen in a run.

A run's step counts its offline updates, and then goes on counting its environment steps. Pre-training has negative
steps, and ends at step 0.
"""

from typing import NamedTuple, Protocol


class PhaseSettings(Protocol):
    """The settings that give the length of each phase."""

    pretrain_steps: int
    offline_steps: int
    online_steps: int


class ScheduleSettings(Protocol):
    """The settings that `Schedule` reads."""

    start_training: int
    log_interval: int
    eval_interval: int
    save_interval: int


class Phase(NamedTuple):
    """A phase of a run, which takes the step count from `start` to `end`. It is empty if the two are equal."""

    name: str
    start: int
    end: int


def phases(config: PhaseSettings) -> tuple[Phase, Phase, Phase]:
    offline = config.offline_steps
    return (
        Phase("pretrain", -config.pretrain_steps, 0),
        Phase("offline", 0, offline),
        Phase("online", offline, offline + config.online_steps),
    )


def phase_name(config: PhaseSettings, step: int) -> str:
    """Return the name of the phase whose work brought the count to `step`."""
    for phase in phases(config):
        if phase.start < step <= phase.end:
            return phase.name
    return "online" if step > 0 else "offline"


def is_due(step: int, interval: int) -> bool:
    return interval > 0 and step % interval == 0


def next_due(step: int, intervals: list[int], end: int) -> int:
    """Return the first multiple of any interval after `step`, or `end` if that comes sooner."""
    multiples = [(step // interval + 1) * interval for interval in intervals if interval > 0]
    return min([end, *multiples])


class Schedule:
    """Says at which steps of a phase to log, evaluate and save. All three happen at the phase's last step."""

    def __init__(self, config: ScheduleSettings, phase: Phase, shard_interval: int) -> None:
        self._config, self.phase, self._shard_interval = config, phase, shard_interval
        self._warm_up_end = phase.start + (config.start_training if phase.name == "online" else 0)

    def is_warming_up(self, step: int) -> bool:
        """Return whether the online phase is still only collecting data, as --start_training asks."""
        return step < self._warm_up_end

    def logs(self, step: int) -> bool:
        return step == self.phase.end or is_due(step, self._config.log_interval)

    def evaluates(self, step: int) -> bool:
        return step == self.phase.end or (step > 0 and is_due(step, self._config.eval_interval))

    def saves(self, step: int) -> bool:
        return step == self.phase.end or is_due(step, self._config.save_interval)

    def next_due(self, step: int) -> int:
        """Return the next step at which something is due: a log row, an evaluation, a checkpoint or a new shard."""
        config, end = self._config, self.phase.end
        intervals = [config.log_interval, config.eval_interval, config.save_interval, self._shard_interval]
        if self.is_warming_up(step):
            end = min(end, self._warm_up_end)
        return next_due(step, intervals, end)
