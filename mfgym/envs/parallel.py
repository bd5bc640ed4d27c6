"""The PettingZoo env. Only `mfgym.parallel_env` imports this, as PettingZoo is an extra."""

import copy
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray
from pettingzoo import ParallelEnv

from mfgym.envs.batch import shaped
from mfgym.envs.layout import Rows, row_box
from mfgym.envs.session import METADATA, Session
from mfgym.errors import MfgymError
from mfgym.problem import ProblemLike

Infos = dict[str, dict[str, Any]]


class MeanFieldParallelEnv(ParallelEnv):
    """`MeanFieldEnv` with one entry an agent. Agents are named by type, as in "heater_0".

    It also takes `reward`: "team", "local" or "difference". `info["cost"]` is always the team's.
    `state()` is all rows, flattened: under noisy observation it too hides the true states.
    """

    metadata = {**METADATA, "name": "mfgym_v0", "is_parallelizable": True}

    def __init__(
        self, problem: ProblemLike | None = None, render_mode: str | None = None, **keywords: Any
    ) -> None:
        self._session = session = Session(problem, 1, render_mode, keywords, per_agent=True)
        self.problem, self.layout, self.render_mode = session.problem, session.layout, render_mode
        self.episode_steps = session.episode_steps
        self.possible_agents = [
            f"{kind.name}_{i}" for kind in self.problem.types for i in range(kind.n_agents)
        ]
        self.agents: list[str] = []
        # A space holds a generator, so each agent has its own: seeding one leaves the others.
        action_space = self.layout.agent_action_space
        self.observation_spaces = {a: copy.copy(session.row_space) for a in self.possible_agents}
        self.action_spaces = {a: copy.copy(action_space) for a in self.possible_agents}
        self.state_space = row_box(self.problem.n_agents * session.row_size)
        self._rows: Rows | None = None

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Rows], Infos]:
        rows = self._session.reset([seed])
        self.agents = list(self.possible_agents)
        return self._observe(rows), self._infos(0.0, False)

    def step(
        self, actions: dict[str, ArrayLike]
    ) -> tuple[dict[str, Rows], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not self.agents:
            when = "before the first reset" if self._rows is None else "after the episode's end"
            raise MfgymError(f"step() came {when}: call reset() first.")
        names = self.possible_agents
        step = self._session.step(self._stacked(actions))
        cost, terminated, truncated = (
            step.cost.item(),
            step.terminated.item(),
            step.truncated.item(),
        )
        if step.agent_rewards is None:
            rewards = dict.fromkeys(names, -cost)
        else:
            rewards = dict(zip(names, step.agent_rewards[0].tolist(), strict=True))
        if terminated or truncated:
            self.agents = []
        return (
            self._observe(step.rows),
            rewards,
            dict.fromkeys(names, terminated),
            dict.fromkeys(names, truncated),
            self._infos(cost, step.diverged.item()),
        )

    def _stacked(self, actions: dict[str, ArrayLike]) -> NDArray[np.float64]:
        if not hasattr(actions, "keys"):
            raise MfgymError(f"Actions must be a dict by agent; got {type(actions).__name__}.")
        if actions.keys() != self.action_spaces.keys():
            missing = [name for name in self.possible_agents if name not in actions]
            unknown = [name for name in actions if name not in self.action_spaces]
            raise MfgymError(
                f"Give one action for each agent. Missing: {missing[:5]}; unknown: {unknown[:5]}."
            )
        du = self.problem.du
        shapes = [(du,), ()] if du == 1 else [(du,)]
        stacked = np.empty((1, self.problem.n_agents, du))
        for i, name in enumerate(self.possible_agents):
            try:
                stacked[0, i] = shaped(actions[name], *shapes)
            except MfgymError as error:
                raise MfgymError(f"{name}: {error}") from None
        return stacked

    def _observe(self, rows: Rows) -> dict[str, Rows]:
        self._rows = rows.flatten()
        return dict(zip(self.possible_agents, rows[0], strict=True))

    def _infos(self, cost: float, diverged: bool) -> Infos:
        return {name: {"cost": cost, "diverged": diverged} for name in self.possible_agents}

    def state(self) -> Rows:
        if self._rows is None:
            raise MfgymError("state() came before the first reset: call reset() first.")
        return self._rows.copy()

    def render(self) -> Any:
        return self._session.frame(0)
