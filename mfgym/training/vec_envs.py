"""Stable-Baselines3 VecEnvs on one batched simulator."""

import pickle
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from mfgym.envs import Batch
from mfgym.envs.actions import shaped
from mfgym.envs.core import METADATA, EnvCore
from mfgym.envs.layout import Observations
from mfgym.errors import MfgymError, check_integer
from mfgym.problem import Array, ProblemLike
from mfgym.problem.split import common_covariance_of


class PopulationVecEnv(VecEnv):
    """`populations` teams whose episodes begin and end together.

    copies:    this many neighbouring populations get the same noise, so that they differ by
               their actions alone. See `PairedRolloutBuffer`.
    pieces:    episodes are segments of this many steps, from a random time and spread-out states.
    bootstrap: False leaves "TimeLimit.truncated" off, for a learner that has no critic to ask.
    keywords:  the options of `Batch`, and problem keys.

    After `seed(s)`, population i plays the episode of a Gymnasium env reset with s + i // copies.
    """

    per_agent: bool

    def __init__(
        self,
        problem: ProblemLike,
        populations: int = 1,
        *,
        copies: int = 1,
        pieces: int | None = None,
        bootstrap: bool = True,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        self.populations = check_integer("populations", populations, 1)
        self.copies = check_integer("copies", copies, 1)
        if populations % copies:
            raise MfgymError(
                f"populations: expected a multiple of copies ({copies}), got {populations}."
            )
        if pieces is not None:
            if "episode_steps" in keywords:
                raise MfgymError("pieces and episode_steps both set the length: give only one.")
            keywords["episode_steps"] = check_integer("pieces", pieces, 1)
        self.batch = EnvCore(problem, populations, render_mode, keywords, self.per_agent)
        self.problem, self.layout = self.batch.problem, self.batch.layout
        self.episode_log = self.batch.episode_log
        self.render_mode = render_mode
        self.pieces = pieces
        self._bootstrap = bootstrap
        self._generators: list[np.random.Generator] = []  # for the starts of segments
        self.slots_per_team = self.problem.n_agents if self.per_agent else 1
        agents_per_slot = self.problem.n_agents // self.slots_per_team
        super().__init__(
            populations * self.slots_per_team,
            self.batch.observation_space(agents_per_slot),
            self.batch.action_space(agents_per_slot),
        )
        self.metadata = dict(METADATA)

    def reset(self) -> Observations:
        seed = self._seeds[0]
        if seed is None and not self._generators:
            seed = int(np.random.default_rng().integers(2**62))
        seeds = None
        if seed is not None:
            seeds = [seed + i // self.copies for i in range(self.populations)]
            self._generators = [np.random.default_rng([each, 1]) for each in seeds]
        options = self._options
        if any(pickle.dumps(each) != pickle.dumps(options[0]) for each in options[1:]):
            raise MfgymError(
                "set_options: expected one dict for all slots, got different ones. To start each "
                'population elsewhere, give "state" the shape (populations, n, dx).'
            )
        self._reset_seeds()
        self._reset_options()
        return self._begin(seeds, options[0])

    def _begin(
        self, seeds: Sequence[int] | None, options: dict[str, Any] | None = None
    ) -> Observations:
        observations = self.batch.begin(seeds, None, options)
        if self.pieces is not None and "state" not in (options or {}):
            observations = self.batch.restart(*_segment_starts(self.batch, self._generators))
        return observations.reshape(self.num_envs, -1)

    def step_async(self, actions: NDArray[Any]) -> None:
        n, du = self.problem.n_agents, self.problem.du
        by_slot = (self.num_envs, n * du // self.slots_per_team)
        by_space = (self.num_envs, *(self.action_space.shape or ()))
        self._actions = shaped(actions, by_slot, by_space).reshape(self.populations, n, du)

    def step_wait(self) -> VecEnvStepReturn:
        step = self.batch.step(self._actions)
        slots = self.slots_per_team
        rewards = self.batch.agent_rewards(step)[:, :slots]
        observations = step.rows.reshape(self.num_envs, -1)
        dones = np.repeat(step.terminated | step.truncated, slots)
        columns = {key: values.tolist() for key, values in self.batch.info(step).items()}
        by_team = [{key: columns[key][i] for key in columns} for i in range(self.populations)]
        # A dict for each slot: wrappers such as VecNormalize write into them.
        infos = [info.copy() for info in by_team for _ in range(slots)]
        if dones.any():
            truncated = np.repeat(step.truncated & self._bootstrap, slots).tolist()
            for info, last, cut in zip(infos, observations, truncated, strict=True):
                info["terminal_observation"] = last
                info["TimeLimit.truncated"] = cut
            observations = self._begin(None)
        with np.errstate(over="ignore"):  # only in an episode already flagged as diverged
            return observations, rewards.reshape(-1).astype(np.float32), dones, infos

    def get_images(self) -> Sequence[NDArray[Any] | None]:
        """One frame for each population."""
        return [self.batch.frame(i) for i in range(self.populations)]

    def close(self) -> None:
        """There is nothing to release."""

    # No env objects stand behind the slots, so each slot answers with this object's attributes.
    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise MfgymError(f"Cannot set {attr_name!r} on a slot: build a new env with that setting.")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise MfgymError(f"Cannot call {method_name!r} on a slot: all slots share `env.batch`.")

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class AgentVecEnv(PopulationVecEnv):
    """One slot for each agent, so that all agents share one network. Slot = population * n + i."""

    per_agent = True


class TeamVecEnv(PopulationVecEnv):
    """One slot for each population, with the Gymnasium env's flat observation and action."""

    per_agent = False


def _segment_starts(
    batch: Batch, generators: Sequence[np.random.Generator]
) -> tuple[NDArray[np.int64], Array]:
    """A random step (envs,) and spread-out states (dx, envs, n) for a batch that was just reset.

    All agents of an env are moved by one draw as large as a single agent's noise. An ordinary
    start has nearly the same mean-field every time, which teaches nothing about bringing it back.
    """
    problem = batch.problem
    covariance = np.mean(
        [agent_type.Sigma_X + agent_type.Sigma_W for agent_type in problem.types], axis=0
    )
    for key in ("Sigma_X_common", "Sigma_W_common"):
        by_type = [common_covariance_of(problem, key, k) for k in range(problem.n_types)]
        covariance += np.mean(by_type, axis=0)
    shifts = [rng.multivariate_normal(np.zeros(problem.dx), covariance) for rng in generators]
    latest = max(problem.stages - batch.episode_steps, 0)
    times = [rng.integers(latest + 1) for rng in generators]
    return np.array(times), batch.simulator.x + np.transpose(shifts)[:, :, None]
