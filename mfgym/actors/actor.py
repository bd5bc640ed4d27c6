"""What scoring asks of a policy, and what an adapter is told about the team."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfgym.envs import Batch
from mfgym.envs.layout import Rows
from mfgym.policies import RowPolicy

POLICY_NOTE = "Raised by the policy being scored"
CARRIED_OVER = (
    "the policy changes as it runs and has no reset() without arguments, so each episode began "
    "with what the one before had left in it"
)
USE_TRACKING = (
    "Make the env with track_regret=True, put the same wrappers on it, run your own evaluation "
    "loop, and call mfgym.tracked_score(env)."
)
REHEARSAL_STEPS = 200
REHEARSAL_NUMBERS = 2**22
RUNAWAY = 100.0  # a rehearsal ends when a row has grown this much from the first steps


class Actor(ABC):
    """A policy, ready to act for some agents."""

    acts_for = "agent"  # or "team", if it is bound to this number of agents
    side_by_side = False  # whether `act` may be given several episodes at once
    sees_team = False  # whether an action could depend on another agent's row
    carries_over = False  # whether the policy is called itself, with no way to reset it
    notes: tuple[str, ...] = ()  # what the reader of a score must know about how it was played

    @abstractmethod
    def reset(self) -> None:
        """Begin new episodes."""

    @abstractmethod
    def act(self, rows: Rows) -> NDArray[Any]:
        """One step: rows (episodes, agents, row_size) to actions (episodes, agents, du)."""


@dataclass(frozen=True)
class Stage:
    """Where an actor plays: one env like those scored, and the agents that it acts for."""

    batch: Batch
    agents: NDArray[np.intp]
    acts_for: str | None  # as the caller has it
    deterministic: bool
    width: int | None = None  # how many of a row's columns the policy gets, if not all

    def rehearsal(self, seed: int = 0) -> Rows:
        """These agents' rows (steps, 1, agents, row_size) in an episode of random actions."""
        batch, problem = self.batch, self.batch.problem
        steps = min(REHEARSAL_STEPS, REHEARSAL_NUMBERS // (problem.n_agents * batch.row_size))
        steps = min(max(steps, 3), batch.episode_steps)
        space = batch.action_space(problem.n_agents)
        space.seed(seed)
        episode = [batch.reset([seed])]
        while len(episode) < steps:
            rows = batch.step(space.sample().reshape(1, problem.n_agents, problem.du)).rows
            if len(episode) > 2 and abs(rows).max() > RUNAWAY * np.abs(episode[:3]).max():
                break
            episode.append(rows)
        return np.array(episode)[:, :, self.agents, : self.width]


class Prepared(NamedTuple):
    """A policy whose env options are known, so that the stage for it can be built."""

    options: dict[str, Any]
    actor: Callable[[Stage], Actor]
    analytic: RowPolicy | None = None  # the policy, if it is one of mfgym's own


def raised_by_policy(error: BaseException | None) -> bool:
    """Whether this error came out of a call to a policy."""
    return any(note.startswith(POLICY_NOTE) for note in getattr(error, "__notes__", ()))
