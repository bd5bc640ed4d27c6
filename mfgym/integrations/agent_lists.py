"""What the envs for EPyMARL, MAPPO and HARL share: one team, with its agents in a list."""

import copy
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, Space
from numpy.typing import NDArray

from mfgym.envs import Step
from mfgym.envs.actions import count_joint_actions, shaped, split_joint_actions
from mfgym.envs.core import EnvCore
from mfgym.envs.statistics import regrets_of
from mfgym.errors import MfgymError
from mfgym.problem import ProblemLike

# These codebases are given their options on a command line, so the ones for learning are preset.
DEFAULTS = {"units": "neutral", "reward_scale": "auto", "track_regret": True}


class AgentListEnv:
    """On a grid, an agent's action is one index, which counts through all its components' levels.

    policy_options: what to pass to `mfgym.score` with a policy that was trained here.
    """

    def __init__(
        self, problem: ProblemLike | None, render_mode: str | None, keywords: dict[str, Any]
    ) -> None:
        self._core = core = EnvCore(problem, 1, render_mode, DEFAULTS | keywords, per_agent=True)
        self.problem, self.layout = core.problem, core.layout
        self.render_mode = render_mode
        self.episode_steps, self.episode_log = core.episode_steps, core.episode_log
        self.policy_options = core.policy_options
        self.n_agents = core.problem.n_agents
        self._n_actions = count_joint_actions(core.layout) if core.layout.action_levels else None
        indices = np.arange(self._n_actions or 0)
        levels = split_joint_actions(indices, core.layout).tolist() if self._n_actions else []
        self._levels = dict(enumerate(levels))  # of each component, by an action's index

    def render(self, mode: str = "rgb_array") -> Any:
        return self._core.frame(0)

    def _for_each_agent(self, space: Space[Any]) -> list[Any]:
        """A space holds a generator, so each agent has its own."""
        return [copy.copy(space) for _ in range(self.n_agents)]

    def _action_spaces(self) -> list[Any]:
        space = Discrete(self._n_actions) if self._n_actions else self._core.action_space(1)
        return self._for_each_agent(space)

    def _step(self, actions: Any) -> Step:
        n, du = self.n_agents, self.problem.du
        if self._n_actions is None:
            actions = shaped(actions, (n, du), (n,) if du == 1 else (n, du))
        else:
            actions = self._levels_of(shaped(actions, (n,), (n, 1)).ravel().tolist())
        return self._core.step(actions.reshape(1, n, du))

    def _levels_of(self, indices: list[int]) -> NDArray[np.int64]:
        try:
            return np.array([self._levels[index] for index in indices])
        except KeyError as error:
            raise MfgymError(
                f"Actions must be whole numbers from 0 to {len(self._levels) - 1}, one for each "
                f"agent; got {error}."
            ) from None

    def _episode_info(self, step: Step) -> dict[str, float]:
        """An episode's figures, at its last step.

        EPyMARL logs that step's info as the episode's, so a single step's regret is left out.
        """
        core, log = self._core, self.episode_log
        if not (step.terminated.item() or step.truncated.item()):
            return {}
        info: dict[str, float] = {"diverged": step.diverged.item()}
        if log is None or core.hides_regret or not log.window.whole or log.last_ended is None:
            return info
        solution = log.solution
        cost = solution.lower_bound + regrets_of(log.last_ended).item()
        if solution.lower_bound > 0:
            info["relative_regret"] = cost / solution.lower_bound - 1
        if solution.team_lower_bound > max(solution.lower_bound, 0):
            info["relative_team_regret"] = cost / solution.team_lower_bound - 1
        return info
