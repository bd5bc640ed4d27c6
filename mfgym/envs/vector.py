"""The native Gymnasium vector env: one batch, not a loop over envs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray

from mfgym.envs.actions import shaped
from mfgym.envs.clock import Mask
from mfgym.envs.core import METADATA, EnvCore, JsonSafeSpec
from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError
from mfgym.problem import Array, ProblemLike

Info = dict[str, NDArray[Any]]
SPACES = ("observation_space", "action_space")


class MeanFieldVectorEnv(VectorEnv):
    """`num_envs` copies of `MeanFieldEnv`, which step for step equal a `SyncVectorEnv` of them.

    `autoreset_mode` is an `AutoresetMode` or its value: "NextStep", "SameStep" or "Disabled".
    `max_episode_steps`, Gymnasium's name, truncates like `episode_steps`.
    """

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}
    spec: Any = JsonSafeSpec()

    def __init__(
        self,
        num_envs: int = 1,
        problem: ProblemLike | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        try:
            self.autoreset_mode = AutoresetMode(autoreset_mode)
        except ValueError:
            raise MfgymError(
                f"autoreset_mode must be one of {', '.join(mode.value for mode in AutoresetMode)}; "
                f"got {autoreset_mode!r}."
            ) from None
        self.metadata = {**METADATA, "autoreset_mode": self.autoreset_mode}
        keywords["max_episode_steps"] = max_episode_steps
        self._core = core = EnvCore(problem, num_envs, render_mode, keywords)
        self.problem, self.layout = core.problem, core.layout
        self.render_mode = render_mode
        self.num_envs, self.episode_steps = core.num_envs, core.episode_steps
        self.episode_log = core.episode_log
        n, du = self.problem.n_agents, self.problem.du
        self.single_observation_space = core.observation_space(n)
        self.single_action_space = core.action_space(n)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._batch_shape = (self.num_envs, n, du)
        flat_shape = (self.num_envs, n * du)
        self._action_shapes = flat_shape, self._batch_shape, self.action_space.shape or ()
        self._ended = np.zeros(self.num_envs, dtype=bool)

    def step(self, actions: ArrayLike) -> tuple[Observations, Array, Mask, Mask, dict[str, Any]]:
        actions = shaped(actions, *self._action_shapes).reshape(self._batch_shape)
        core = self._core
        all_envs = np.ones(self.num_envs, dtype=bool)
        if self.autoreset_mode is AutoresetMode.NEXT_STEP and self._ended.any():
            active = ~self._ended
            info = core.info(None)
            terminated, truncated = np.zeros((2, self.num_envs), dtype=bool)
            if active.any():
                step = core.step(np.where(active[:, None, None], actions, 0), active)
                info = _masked(core.info(step), active)
                terminated, truncated = step.terminated & active, step.truncated & active
            observations = core.reset(mask=self._ended)
        else:
            step = core.step(actions)
            observations, info = step.rows, core.info(step)
            terminated, truncated = step.terminated, step.truncated
        self._ended = ended = terminated | truncated

        if self.autoreset_mode is AutoresetMode.SAME_STEP and ended.any():
            final = np.full(self.num_envs, None, dtype=object)
            for env in np.flatnonzero(ended):
                final[env] = observations[env].ravel()
            infos = _infos(_masked(info, ~ended), all_envs)
            infos.update(final_obs=final, _final_obs=ended.copy(), _final_info=ended.copy())
            infos["final_info"] = _infos(_masked(info, ended), ended)
            observations = core.reset(mask=ended)
        else:
            infos = _infos(info, all_envs)
        rewards = 0.0 - info["cost"] * core.reward_scale  # a cost of 0 gives 0, not -0
        return observations.reshape(self.num_envs, -1), rewards, terminated, truncated, infos

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observations, dict[str, Any]]:
        """An integer seed gives env i the seed + i. `options["reset_mask"]` selects envs."""
        seeds: Any = seed
        if seed is not None and np.ndim(seeds) == 0:
            is_integer = isinstance(seed, int | np.integer)
            seeds = [int(seeds) + i if is_integer else seed for i in range(self.num_envs)]
        options = dict(options or {})
        mask = options.pop("reset_mask", None)
        observations = self._core.begin(seeds, mask, options)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
        chosen = np.ones(self.num_envs, dtype=bool) if mask is None else np.asarray(mask)
        self._ended[chosen] = False
        return observations.reshape(self.num_envs, -1), _infos(self._core.info(None), chosen)

    def render(self) -> Any:
        return tuple(self._core.frame(env) for env in range(self.num_envs))

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """As in a `SyncVectorEnv`: what each env's method returns, or each env's attribute."""
        if name == "render":
            return self.render(*args, **kwargs)
        if name in ("reset", "step"):
            raise MfgymError(f"call: all envs {name} together. Use the vector env's own {name}().")
        if name == "np_random":
            raise MfgymError("call: the envs share one simulator. Seed them with reset(seed=...).")
        value = getattr(self, f"single_{name}" if name in SPACES else name)
        return (value(*args, **kwargs) if callable(value) else value,) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        raise MfgymError(f"Cannot set {name!r} on one env: build a new env with that setting.")


def _masked(info: Info, kept: Mask) -> Info:
    """`info` with zeros, as after a reset, in the other envs."""
    return {key: np.where(kept, values, values.dtype.type(0)) for key, values in info.items()}


def _infos(info: Info, present: Mask) -> dict[str, Any]:
    """Infos in Gymnasium's vector form, in which "_key" tells which envs have "key".

    `info` must be zero in the others.
    """
    return info | {f"_{key}": present.copy() for key in info}
