"""The env that `gym.make` builds. Its step converts to and from `EnvCore.step` in core.py."""

from typing import Any

import gymnasium
from numpy.typing import ArrayLike

from mfgym.compat.call_stack import time_limit_around
from mfgym.envs.actions import shaped
from mfgym.envs.core import METADATA, EnvCore, JsonSafeSpec, checked_seed
from mfgym.envs.layout import Observations
from mfgym.problem import ProblemLike


class MeanFieldEnv(gymnasium.Env):
    """A team of n agents in a mean-field coupled LQG problem, as one decision maker.

    Arguments: `problem` (a task's name, a file, a dict or a Problem), any problem key to
        override, and the options of `Batch`.
    Observation: the agents' observations, flattened; `obs.reshape(n, -1)` recovers them, and
        `layout.fields` names the columns. By default they are scaled to order one.
    Action: the agents' actions, flattened or as (n, du). By default [-1, 1] stands for plus or
        minus `layout.action_scale`. Actions outside the space are applied as given.
    Reward: minus the team's cost in the problem's own units, times `reward_scale`, not discounted.
    Start: states are drawn from `init_mean`, `Sigma_X` and `Sigma_X_common`, unless
        `reset(options={"state": x})` gives them, as (n, dx) in physical units.
    End: `terminated` at a finite horizon; otherwise `truncated` after `episode_steps`.
    Info: "cost"; "diverged" once a state has blown up, though the episode goes on regardless;
        with `track_regret`, the step's "regret".
    """

    metadata = METADATA
    spec: Any = JsonSafeSpec()

    def __init__(
        self, problem: ProblemLike | None = None, render_mode: str | None = None, **keywords: Any
    ) -> None:
        self._core = core = EnvCore(problem, 1, render_mode, keywords)
        self.problem, self.layout = core.problem, core.layout
        self.render_mode = render_mode
        self.episode_steps, self.episode_log = core.episode_steps, core.episode_log
        n, du = self.problem.n_agents, self.problem.du
        self.observation_space = core.observation_space(n)
        self.action_space = core.action_space(n)
        self._action_shapes = (n * du,), (n, du), self.action_space.shape or ()
        self._batch_shape = (1, n, du)

    def step(self, action: ArrayLike) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        actions = shaped(action, *self._action_shapes).reshape(self._batch_shape)
        step = self._core.step(actions)
        info = self._core.first_info(step)
        reward = -info["cost"] * self._core.reward_scale
        return step.rows.ravel(), reward, step.terminated.item(), step.truncated.item(), info

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        core = self._core
        super().reset(seed=checked_seed(seed))
        core.limit_to(time_limit_around(self))
        self.episode_steps, self.episode_log = core.episode_steps, core.episode_log
        # The noise comes from `np_random`, also when the caller has assigned a generator to it.
        in_use = core.simulator.noise.generators.get(0) is self.np_random
        observations = core.begin(None if in_use else [self.np_random], None, options)
        return observations.ravel(), core.first_info(None)

    def render(self) -> Any:
        return self._core.frame(0)
