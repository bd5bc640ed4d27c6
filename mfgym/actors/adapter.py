"""What every adapter to `Policy` shares, and what it is told about the team."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.envs import Batch
from mfgym.envs.layout import Rows
from mfgym.policies import Policy

POLICY_NOTE = "Raised by the policy being scored"
USE_TRACKING = (
    "Make the env with track_regret=True, put the same wrappers on it, run your own evaluation "
    "loop, and call mfgym.tracked_score(env)."
)


@dataclass(frozen=True)
class Setting:
    """Where an adapter plays, and what it reports to the loop that plays it."""

    batch: Batch  # one env like those scored
    agents: NDArray[np.intp]  # that it acts for
    episodes: int
    acts_for: str | None  # as the caller has it
    deterministic: bool
    width: int | None = None  # how many of an observation's columns the policy gets, if not all
    assumed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    after_episode: list[Callable[[], None]] = field(default_factory=list)

    @property
    def is_in_a_dict(self) -> bool:
        """Such a policy was copied with the others, and another copy would cut it off."""
        return len(self.agents) < self.batch.problem.n_agents


class Adapter(Policy):
    """Another kind of policy, as a `Policy`. Unless `batched`, it plays one episode at a time."""

    batched = False
    sees_team = True  # whether an action could depend on another agent's observation

    def __init__(self, setting: Setting, acts_for: str) -> None:
        self.setting, self.acts_for = setting, acts_for

    @abstractmethod
    def act(self, rows: Rows, state: Any, is_first: bool) -> tuple[NDArray[Any], Any]:
        """Observations (episodes, agents, size) to actions (episodes, agents, du), and a state."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = True,
        deterministic: Any = None,
    ) -> tuple[NDArray[Any], Any]:
        """All episodes start together, and whether it explores is fixed in its setting."""
        rows = observation.reshape(-1, len(self.setting.agents), self.setting.batch.row_size)
        actions, state = self.act(rows, state, bool(np.all(episode_start)))
        return actions.reshape(*observation.shape[:-1], -1), state


class PlayAgain(Exception):
    """An adapter has corrected an assumption, so the episodes so far do not count."""


def call_policy(function: Any, where: str, /, *arguments: Any, **keywords: Any) -> Any:
    try:
        return function(*arguments, **keywords)
    except (Exception, SystemExit) as error:
        error.add_note(POLICY_NOTE + where)
        raise


def raised_by_policy(error: BaseException | None) -> bool:
    """Whether this error came out of a call to a policy."""
    return any(note.startswith(POLICY_NOTE) for note in getattr(error, "__notes__", ()))
