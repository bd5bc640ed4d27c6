"""The env with shared observations, as MAPPO's own code (on-policy) and HARL step it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.envs.bounding import bounded, must_bound_state
from mfgym.envs.core import checked_seed
from mfgym.envs.layout import Observations
from mfgym.integrations.agent_lists import AgentListEnv
from mfgym.problem import Array, ProblemLike

Available = NDArray[np.float32] | None  # (n, actions), all ones; None for continuous actions


class ShareEnv(AgentListEnv):
    """What `mfgym.share_env` returns. Its three spaces are lists by agent.

    Every agent's shared observation is the state: all the observations, flattened.
    """

    def __init__(
        self,
        problem: ProblemLike | None = None,
        render_mode: str | None = None,
        *,
        bounded_state: bool = False,
        **keywords: Any,
    ) -> None:
        super().__init__(problem, render_mode, keywords)
        core = self._core
        self._bounds_state = must_bound_state(bounded_state, core.options)
        self.observation_space = self._for_each_agent(core.row_space)
        self.share_observation_space = self._for_each_agent(core.state_space(self._bounds_state))
        self.action_space = self._action_spaces()
        self._seed: int | None = None  # for the next reset

    def seed(self, seed: int | None = None) -> None:
        self._seed = checked_seed(seed)

    def reset(self) -> tuple[Observations, Observations, Available]:
        observations = self._core.reset([self._seed])[0]
        self._seed = None
        return observations, self._shared(observations), self._available()

    def step(
        self, actions: Any
    ) -> tuple[
        Observations, Observations, Array, NDArray[np.bool_], list[dict[str, Any]], Available
    ]:
        """Observations, shared ones, rewards (n, 1), dones (n,), infos and available actions."""
        step = self._step(actions)
        observations, truncated = step.rows[0], step.truncated.item()
        info = {"bad_transition": truncated, **self._episode_info(step)}
        return (
            observations,
            self._shared(observations),
            self._core.agent_rewards(step).reshape(-1, 1),
            np.full(self.n_agents, truncated or step.terminated.item()),
            [info.copy() for _ in range(self.n_agents)],
            self._available(),
        )

    def close(self) -> None:
        """There is nothing to release, but both codebases call this."""

    def _shared(self, observations: Observations) -> Observations:
        state = observations.reshape(1, -1)
        return (bounded(state) if self._bounds_state else state).repeat(self.n_agents, axis=0)

    def _available(self) -> Available:
        return np.ones((self.n_agents, self._n_actions), np.float32) if self._n_actions else None
