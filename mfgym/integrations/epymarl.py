"""The Gymnasium env with Tuple spaces, which EPyMARL makes from an id."""

from typing import Any

import gymnasium
from gymnasium.spaces import Tuple

from mfgym.compat.call_stack import time_limit_around
from mfgym.envs.core import METADATA, JsonSafeSpec, checked_seed
from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError
from mfgym.integrations.agent_lists import AgentListEnv
from mfgym.problem import ProblemLike

ACTION_LEVELS = 21


class TupleEnv(AgentListEnv, gymnasium.Env):
    """Observations, actions and rewards have an entry for each agent. The flags are the team's.

    It takes the keywords of `mfgym.parallel_env`. By default it has neutral units, scaled rewards
    and 21 action levels, and tracks regret. EPyMARL's state is the observations joined, so for a
    mixer pass `bounded_observations=True`.

    Only an episode's last info holds anything: "episode_limit" if a time limit has ended it,
    "diverged", and for a whole finite horizon its "relative_regret".
    """

    metadata = METADATA
    spec: Any = JsonSafeSpec()

    def __init__(
        self, problem: ProblemLike | None = None, render_mode: str | None = None, **keywords: Any
    ) -> None:
        if "bounded_state" in keywords:
            raise MfgymError(
                "bounded_state: this env has no state of its own, since EPyMARL joins the "
                "observations. Use bounded_observations=True."
            )
        super().__init__(problem, render_mode, {"action_levels": ACTION_LEVELS} | keywords)
        self.observation_space = Tuple(self._for_each_agent(self._core.row_space))
        self.action_space = Tuple(self._action_spaces())

    def step(  # type: ignore[override]
        self, action: Any
    ) -> tuple[tuple[Observations, ...], list[float], bool, bool, dict[str, Any]]:
        step = self._step(action)
        rewards = self._core.agent_rewards(step)[0].tolist()
        truncated, info = step.truncated.item(), self._episode_info(step)
        if truncated:  # or EPyMARL would not bootstrap
            info["episode_limit"] = True
        return tuple(step.rows[0]), rewards, step.terminated.item(), truncated, info

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[tuple[Observations, ...], dict[str, Any]]:
        super().reset(seed=checked_seed(seed))
        limit = time_limit_around(self)
        if limit is not None and limit < self.episode_steps:
            raise MfgymError(
                f"time_limit: expected at least the episodes' {self.episode_steps} steps, got "
                f"{limit}. Give EPyMARL env_args.time_limit={self.episode_steps}, or shorten the "
                "episodes with the env's own episode_steps."
            )
        return tuple(self._core.begin([seed], None, options)[0]), {}
