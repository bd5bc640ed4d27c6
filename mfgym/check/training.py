"""One training on one probe: the task that the trainer is handed, and its policy's episodes."""

import math
import os
import sys
import traceback
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from gymnasium.vector import AutoresetMode

from mfgym.benchmark.processes import Libraries
from mfgym.benchmark.trainers import SLOW_IMPORTS, UserTrainer
from mfgym.check.probe import Played, Probe
from mfgym.envs import Batch, MeanFieldVectorEnv, Step
from mfgym.envs.clock import Mask
from mfgym.envs.core import Supervisor
from mfgym.envs.scripted import ScriptedProblem
from mfgym.errors import CannotEnter, MfgymError
from mfgym.scoring.episodes import EpisodeRunner
from mfgym.suite.account import Account, BudgetSpent
from mfgym.suite.envs import TrainingEnvs
from mfgym.suite.job import model_in_training
from mfgym.suite.protocol import SCORING_SEED
from mfgym.suite.verdict import env_options_of

if TYPE_CHECKING:
    from mfgym.suite.jax_task import TaskJaxEnv

READING_EPISODES = 256
PILOT_STEPS = 256
UNIT_IN_NOISE, LEAST_UNIT, MOST_UNIT = 1.5, 0.1, 1.3
HARMLESS_OPTIONS = {"units", "copies"}  # a probe has one set of units, whatever they are called


class ProbeTask(TrainingEnvs):
    """It looks like a suite's task. Each agent is paid a reward of its own."""

    def __init__(self, probe: Probe, seed: int, budget: int) -> None:
        super().__init__(ScriptedProblem(probe), seed, budget, "local", has_conflict=False)

    @property
    def evaluation(self) -> NoReturn:
        raise MfgymError("task.evaluation: a check reads the policy itself, so return that.")

    def score(self, policy: Any) -> NoReturn:
        raise MfgymError("task.score: a probe has no regret. Leave the call out for a check.")

    def model(self) -> NoReturn:
        raise MfgymError("task.model: a probe has no matrices. Only a learner can be checked.")

    def vector_env(self, num_envs: int = 1, **options: Any) -> MeanFieldVectorEnv:
        env = super().vector_env(num_envs, **options)
        self._account.note("reset_steps", env.autoreset_mode is AutoresetMode.NEXT_STEP)
        return env

    def _keywords(self, options: dict[str, Any], per_agent: bool) -> dict[str, Any]:
        return super()._keywords(options, per_agent) | {"track_regret": False}

    def _options(
        self, options: dict[str, Any], per_agent: bool
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        keywords, unusual = super()._options(options, per_agent)
        for key, value in unusual.items():
            if key not in HARMLESS_OPTIONS and not (key == "reward" and value == "team"):
                raise MfgymError(f"{key}: a probe is played as it is. Leave that out for a check.")
        return keywords, unusual

    def _jax_class(self) -> "type[TaskJaxEnv]":
        from mfgym.check.jax_env import ProbeJaxEnv

        return ProbeJaxEnv


class PilotTask(ProbeTask):
    """It notes the size of a learner's first actions, and then stops it."""

    def _supervisor(self, unusual: dict[str, Any], per_agent: bool) -> Any:
        return partial(Pilot, account=self._account)

    def jax_env(self, steps: int | None = None, **options: Any) -> NoReturn:
        raise BudgetSpent("A compiled step shows no actions.")


class Pilot(Supervisor):
    def __init__(self, batch: Batch, account: Account) -> None:
        super().__init__(batch)
        self._account = account

    def after_step(self, step: Step, active: Mask | None) -> None:
        actions = self.batch.simulator.u.ravel()
        if self._account.steps_used < PILOT_STEPS:
            self._account.note("actions", actions.tolist())
        self._account.charge(actions.size, math.nan)
        # An error in another process could leave the trainer waiting for it for ever.
        if self._account.steps_used >= PILOT_STEPS and os.getpid() == self._account.trainers_pid:
            raise BudgetSpent("The first actions have been seen.")


class Habits(NamedTuple):
    """What the start of a training shows of a learner."""

    unit: float  # the probes' size of action that suits its exploration
    libraries: Libraries  # the slow ones that it had to import itself


def habits_of(
    probe: Probe, trainer: UserTrainer, settings: dict[str, float], seed: int, budget: int
) -> Habits:
    """Call this in a worker.

    A policy moves by a fraction of its noise in each update, so far targets take long to reach.
    Near ones are lost in the noise.
    """
    task = PilotTask(probe, seed, budget)
    lacking = [name for name in SLOW_IMPORTS if name not in sys.modules]
    try:
        with suppress(Exception, SystemExit):  # a real training will say what is wrong
            trainer.load()(task, seed, **settings)
        actions = np.array([each for step in task._account.notes("actions") for each in step])
    finally:
        task._account.discard()
    unit = UNIT_IN_NOISE * np.sqrt(np.mean(actions**2)) if actions.size else probe.unit
    libraries = tuple(name for name in lacking if name in sys.modules)
    return Habits(round(float(np.clip(unit, LEAST_UNIT, MOST_UNIT)), 2), libraries)


@dataclass(frozen=True)
class Trained:
    played: Played
    action_levels: int | None
    has_reset_steps: bool


@dataclass(frozen=True)
class Crashed:
    what: str  # in words
    traceback: str


@dataclass(frozen=True)
class NotEntered:
    reason: str


Outcome = Trained | Crashed | NotEntered


def train_on(
    probe: Probe, trainer: UserTrainer, settings: dict[str, float], seed: int, budget: int
) -> Outcome:
    """Call this in a worker. `settings` are keywords for the trainer."""
    task = ProbeTask(probe, seed, budget)
    what = "raised an error"
    try:
        try:
            policy = trainer.load()(task, seed, **settings)
        except CannotEnter as reason:
            if task._account.has_stepped:
                raise
            return NotEntered(str(reason).rstrip("."))
        except Exception as error:
            policy = model_in_training(error, task._account)
        what = "returned a policy that cannot be played"
        if policy is None:
            raise MfgymError("trainer: expected it to return its policy, got None.")
        played, levels = play(policy, probe, env_options_of(policy, task._account))
        return Trained(played, levels, any(task._account.notes("reset_steps")))
    except (Exception, SystemExit) as error:
        return Crashed(what, "".join(traceback.format_exception(error)))
    finally:
        task._account.discard()


def play(policy: Any, probe: Probe, options: dict[str, Any]) -> tuple[Played, int | None]:
    """Play it as `score` would. Returns its episodes, and its action levels."""
    problem = ScriptedProblem(probe.for_reading())
    runner = EpisodeRunner(policy, problem, READING_EPISODES, SCORING_SEED, **options)

    def record() -> Played:
        observed, taken = [], []
        for batch, observations in runner.batches(READING_EPISODES, probe.steps, track=False):
            simulator = batch.simulator
            states, actions = [simulator.x.copy()], []
            for _ in runner.steps(batch, observations):
                states.append(simulator.x.copy())
                actions.append(simulator.u[0].copy())
            observed.append(np.moveaxis(np.array(states[:-1]), 1, -1))
            taken.append(np.array(actions))
        return Played(np.concatenate(observed, axis=1), np.concatenate(taken, axis=1))

    return runner.run(record), runner.batch.layout.action_levels
