"""The training loop: clone the behaviour if asked, learn from the data, then learn while acting."""

from typing import Protocol

from agents.parts.base import Agent
from utils.runs.schedule import Phase, Schedule, ScheduleSettings
from utils.training.supervisor import Supervisor
from utils.training.trainee import Trainee, TraineeSettings


class TrainerSettings(ScheduleSettings, TraineeSettings, Protocol):
    """Those of its parts."""


class Trainer:
    def __init__(self, config: TrainerSettings, trainee: Trainee, supervisor: Supervisor) -> None:
        self._config, self._trainee, self._supervisor = config, trainee, supervisor

    def train(self, phase: Phase) -> None:
        """Runs what is left of the phase. A turn is one call to the device, or one chunk of actions."""
        trainee, supervisor = self._trainee, self._supervisor
        calendar = Schedule(self._config, phase, trainee.data.interval)
        with supervisor.turns(calendar) as turns:
            for steps in turns:
                if phase.name != "online":  # draw batches from the data, and step on the agent's loss
                    trainee.update(steps, calendar)
                elif calendar.is_warming_up(trainee.step):  # act, and add the transitions to the data
                    trainee.interact(steps, calendar, updates_a_step=0)
                else:  # act, add, and update
                    trainee.interact(steps, calendar, updates_a_step=self._config.utd_ratio)

                if calendar.logs(trainee.step):
                    supervisor.log(phase)
                if phase.name == "pretrain" and trainee.step == phase.end:
                    supervisor.keep_flow(trainee.end_pretraining())
                if calendar.evaluates(trainee.step):
                    supervisor.start_evaluation()
                if calendar.saves(trainee.step) or supervisor.is_save_overdue():
                    supervisor.save()

    def finish(self) -> None:
        self._supervisor.finish()

    @property
    def step(self) -> int:
        return self._trainee.step

    @property
    def agent(self) -> Agent:
        return self._trainee.agent

    @agent.setter
    def agent(self, agent: Agent) -> None:
        self._trainee.agent = agent
