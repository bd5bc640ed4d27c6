"""What every adapter to `Policy` shares, and what it is told about the team."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.envs import Batch, Layout
from mfgym.envs.layout import Observations
from mfgym.envs.space_info import SpaceInfo
from mfgym.errors import MfgymError, has_note
from mfgym.policies import Policy
from mfgym.policies.generators import Generators
from mfgym.problem import Problem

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
    generators: Generators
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
    can_reset = False  # whether the policy's own reset() is called before each episode

    def __init__(self, setting: Setting, acts_for: str, owner: Any = None) -> None:
        """`owner` is the user's object, which may have a reset()."""
        self.setting = setting
        self.acts_for = acts_for
        self._owner = owner

    def reset(self) -> None:
        if self.can_reset:
            call_policy(self._owner.reset, ", in its reset().")

    @abstractmethod
    def act(
        self, observations: Observations, state: Any, is_first: bool
    ) -> tuple[NDArray[Any], Any]:
        """Observations (episodes, agents, size) to actions (episodes, agents, du), and a state."""

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = True,
        deterministic: Any = None,
    ) -> tuple[NDArray[Any], Any]:
        """All episodes start together, and whether it explores is fixed in its setting."""
        observations = observation.reshape(
            -1, len(self.setting.agents), self.setting.batch.row_size
        )
        is_first = bool(np.all(episode_start))
        if is_first:
            self.reset()
        actions, state = self.act(observations, state, is_first)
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
    return has_note(error, POLICY_NOTE)


def with_trained_options(options: dict[str, Any], space_info: SpaceInfo) -> dict[str, Any]:
    """The caller's env options, completed by those of training, which they must not contradict."""
    for key, trained in space_info.options.items():
        # Consensus changes how well the mean is known, and not what a column means.
        if key != "consensus" and options.get(key, trained) != trained:
            raise MfgymError(
                f"{key}: the model was trained with {key}={trained!r}, got {options[key]!r}. "
                "Leave the option out."
            )
    return {**space_info.options, **options}


def with_trained_scales(
    options: dict[str, Any], space_info: SpaceInfo, problem: Problem
) -> dict[str, Any]:
    """Other numbers of agents get the scales of training. Another problem must have them."""
    units, trained = space_info.options["units"], space_info.problem
    if "scaled_for" not in options and trained.is_resized(problem):
        return {**options, "scaled_for": trained}
    if not Layout(trained, units).matches(Layout(problem, units, None, options.get("scaled_for"))):
        raise MfgymError(
            "policy: it was trained on a problem with other observations or units (it differs in "
            f"{', '.join(trained.differences(problem)) or 'scaled_for'}). Score it on that "
            "problem, or try it on this one with scaled_for=that problem."
        )
    return options


def view_of_spaces(holder: Any, batch: Batch) -> str | None:
    """Whom it acts for, after checking that its spaces are the env's; None if it has none."""
    shape = getattr(getattr(holder, "observation_space", None), "shape", None)
    if shape is None:
        return None
    n, size = batch.problem.n_agents, batch.row_size
    if shape not in ((size,), (n * size,)):
        raise MfgymError(
            f"policy: expected a model for observations of shape ({size},) (one agent) or "
            f"({n * size},) (a team of {n}), got {shape}. Score it on the problem, and with the "
            "env options, that it was trained with. If it was trained under wrappers, evaluate it "
            "under them, in an env made with track_regret=True."
        )
    expected = batch.action_space(shape[0] // size)
    space = getattr(holder, "action_space", expected)
    if space != expected:
        raise MfgymError(
            f"policy: expected a model with the action space {expected}, got {space}. "
            "Score it on the problem, and with the units, that it was trained with."
        )
    return "agent" if shape == (size,) else "team"
