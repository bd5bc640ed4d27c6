"""Stable-Baselines3 VecEnvs on one `Batch`: a slot for each agent, or for each team."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mfgym.envs import Batch
from mfgym.envs.batch import as_actions
from mfgym.envs.layout import Rows, row_box
from mfgym.errors import MfgymError
from mfgym.problem import ProblemLike


class _BatchVecEnv(VecEnv):
    """`seed(s)` gives team i the episodes of a Gymnasium env reset with seed s + i."""

    render_mode = None

    def __init__(self, batch: Batch, slots: int, action_space: Box, spread_starts: bool) -> None:
        self.batch, self._slots, self._spread_starts = batch, slots, spread_starts
        self._starts = np.random.default_rng()
        size = batch.problem.n_agents * batch.row_size // slots
        super().__init__(batch.num_envs * slots, row_box(size), action_space)

    def reset(self) -> Rows:
        seeds = self._seeds[: self.batch.num_envs]
        if seeds[0] is not None:
            self._starts = np.random.default_rng(np.random.SeedSequence(seeds[0]).spawn(1)[0])
        self._reset_seeds()
        self._reset_options()
        return self._start(seeds, None)

    def _start(self, seeds: Sequence[int | None] | None, mask: Any) -> Rows:
        batch = self.batch
        rows = batch.reset(seeds, mask)
        if self._spread_starts:
            # Unit normals in observation units: one for each team, one for each agent.
            layout, shape = batch.layout, batch.simulator.x.shape
            draws = self._starts.normal(size=shape) + self._starts.normal(size=(*shape[:2], 1))
            columns = layout.fields.get("mean", layout.fields["own"])
            offset, scale = (v[columns][: shape[0], None, None] for v in (layout.offset, layout.scale))
            t = self._starts.integers(batch.problem.steps, size=batch.num_envs)
            rows = batch.restart(t, offset + scale * draws, mask)
        return rows.reshape(self.num_envs, -1)

    def step_async(self, actions: np.ndarray) -> None:
        problem = self.batch.problem
        shape = (self.batch.num_envs, problem.n_agents, problem.du)
        self._actions = as_actions(actions, shape, (self.num_envs, *self.action_space.shape))

    def step_wait(self) -> VecEnvStepReturn:
        step, slots = self.batch.step(self._actions), self._slots
        observations = step.rows.reshape(self.num_envs, -1)
        rewards = np.repeat(-step.cost, slots) if step.agent_rewards is None else step.agent_rewards
        ended = step.terminated | step.truncated
        dones = np.repeat(ended, slots)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended.any():
            for slot in np.flatnonzero(dones).tolist():
                infos[slot] = {
                    "terminal_observation": observations[slot],
                    "TimeLimit.truncated": bool(step.truncated[slot // slots]),
                    "diverged": bool(step.diverged[slot // slots]),
                }
            observations = self._start(None, ended)
        return observations, rewards.ravel(), dones, infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise MfgymError(f"Cannot set {attr_name}: all slots share one batch. Build a new VecEnv.")

    def env_method(self, method_name: str, *args: Any, **kwargs: Any) -> list[Any]:
        raise MfgymError(f"Cannot call {method_name}: slots are not separate envs. Use `.batch`.")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class AgentVecEnv(_BatchVecEnv):
    """One slot for each agent of `teams` populations, so that one policy serves all agents.

    `options` are those of `Batch`. With `spread_starts`, episodes begin at random times and
    spread-out states; with a small `episode_steps`, an unstable system then cannot run away.
    """

    def __init__(
        self, problem: ProblemLike, teams: int = 1, *, spread_starts: bool = False, **options: Any
    ) -> None:
        batch = Batch(problem, teams, **options)
        space = batch.layout.agent_action_space
        super().__init__(batch, batch.problem.n_agents, space, spread_starts)


class TeamVecEnv(_BatchVecEnv):
    """One slot for each of `teams` populations, with the spaces of the Gymnasium env."""

    def __init__(
        self, problem: ProblemLike, teams: int = 1, *, spread_starts: bool = False, **options: Any
    ) -> None:
        if options.get("reward", "team") != "team":
            raise MfgymError(f"reward: {options['reward']!r} is per agent. Use AgentVecEnv.")
        batch = Batch(problem, teams, **options)
        super().__init__(batch, 1, batch.layout.team_action_space, spread_starts)
