"""The PettingZoo env. Only `mfgym.parallel_env` imports this, as PettingZoo is an extra."""

import copy
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from mfgym.envs.actions import stacked
from mfgym.envs.batch import Step
from mfgym.envs.bounding import bounded, must_bound_state
from mfgym.envs.core import METADATA, EnvCore
from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError
from mfgym.problem import ProblemLike

Infos = dict[str, dict[str, Any]]


class MeanFieldParallelEnv(ParallelEnv):
    """`MeanFieldEnv` with an entry for each agent. Agents are named by type, as in "heater_0".

    It also takes `reward`: "team", "local" or "difference". `info["cost"]` is always the team's.
    `state()` is all observations, flattened: if they are noisy, it too hides the true states. With
    `bounded_state`, it is tanh(all observations / 4).
    """

    metadata = {**METADATA, "name": "mfgym_v0", "is_parallelizable": True}
    _bounds_state = False  # in older pickles

    def __init__(
        self,
        problem: ProblemLike | None = None,
        render_mode: str | None = None,
        *,
        bounded_state: bool = False,
        **keywords: Any,
    ) -> None:
        self._core = core = EnvCore(problem, 1, render_mode, keywords, per_agent=True)
        core.serves_pettingzoo = True
        self.np_random = np.random.default_rng()  # for wrappers; the noise has its own
        self.problem, self.layout = core.problem, core.layout
        self.render_mode = render_mode
        self.episode_steps, self.episode_log = core.episode_steps, core.episode_log
        self.possible_agents = self.problem.agent_names
        self.agents: list[str] = []
        # A space holds a generator, so each agent has its own: seeding one leaves the others.
        action_space = core.action_space(1)
        self.observation_spaces = {a: copy.copy(core.row_space) for a in self.possible_agents}
        self.action_spaces = {a: copy.copy(action_space) for a in self.possible_agents}
        self._bounds_state = must_bound_state(bounded_state, core.options)
        self.state_space = core.state_space(self._bounds_state)
        self._state: Observations | None = None

    def step(
        self, actions: dict[str, ArrayLike]
    ) -> tuple[dict[str, Observations], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not self.agents:
            when = "before the first reset" if self._state is None else "after the episode's end"
            raise MfgymError(f"step() came {when}: call reset() first.")
        names = self.possible_agents
        step = self._core.step(stacked(actions, names, self.problem.du)[None])
        terminated, truncated = step.terminated.item(), step.truncated.item()
        rewards = dict(zip(names, self._core.agent_rewards(step)[0].tolist(), strict=True))
        if terminated or truncated:
            self.agents = []
        return (
            self._observe(step.rows),
            rewards,
            dict.fromkeys(names, terminated),
            dict.fromkeys(names, truncated),
            self._infos(step),
        )

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observations], Infos]:
        observations = self._core.begin([seed], None, options)
        if seed is not None:
            self.np_random = np.random.default_rng([seed, 1])
        self.agents = list(self.possible_agents)
        return self._observe(observations), self._infos(None)

    def state(self) -> Observations:
        if self._state is None:
            raise MfgymError("state() came before the first reset: call reset() first.")
        return bounded(self._state) if self._bounds_state else self._state.copy()

    def render(self) -> Any:
        return self._core.frame(0)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def _observe(self, observations: Observations) -> dict[str, Observations]:
        self._state = observations.flatten()
        return dict(zip(self.possible_agents, observations[0], strict=True))

    def _infos(self, step: Step | None) -> Infos:
        info = self._core.first_info(step)
        return {name: dict(info) for name in self.possible_agents}
