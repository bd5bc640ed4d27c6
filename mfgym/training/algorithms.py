"""The learners behind the recipes: PPO on paired episodes, and TD3 with a critic of the team."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from mfgym.errors import MfgymError
from mfgym.problem import Problem
from mfgym.training.networks import SHAPE, DeepSetsPolicy, RowFeatures
from mfgym.training.recipes import Recipe, training_episode_steps, training_problem
from mfgym.training.vec_envs import AgentVecEnv, PopulationVecEnv, TeamVecEnv

MOST_STORED_NUMBERS = 250_000_000  # 1 GB of float32 observations
LONGEST_ROLLOUT = 200  # steps of each population between two PPO updates

MakeEnv = Callable[..., PopulationVecEnv]


def learner_for(
    problem: Problem,
    recipe: Recipe,
    seed: int,
    make_env: MakeEnv | None = None,
    steps_done: int = 0,
) -> "Learner":
    """The one that `recipe.learner` names."""
    learners: dict[str, type[Learner]] = {"ppo": PairedPPO, "td3": DeepSetsTD3}
    if recipe.learner not in learners:
        raise MfgymError(f"learner: expected one of {', '.join(learners)}, got {recipe.learner!r}.")
    return learners[recipe.learner](problem, recipe, seed, make_env, steps_done)


class Learner(ABC):
    """A recipe's model and envs. It learns the problem from observations and rewards alone.

    steps_done: the `num_timesteps` of a stopped model, whose weights the caller then sets.
    """

    def __init__(
        self,
        problem: Problem,
        recipe: Recipe,
        seed: int,
        make_env: MakeEnv | None = None,
        steps_done: int = 0,
    ) -> None:
        self.problem = training_problem(problem, recipe)
        self.recipe = recipe
        self._scaled_for = problem  # small teams learn in the units that they will be scored in
        if make_env is None:
            make_env = AgentVecEnv if recipe.acts_for == "agent" else TeamVecEnv
        self._make_env = make_env
        self.episode_steps = training_episode_steps(problem)
        # SB3 numbers its envs' seeds upward, so runs 0 and 1 would share most of their noise.
        entropy = [seed, steps_done] if steps_done else seed  # a resumed run gets new noise
        self._seed = int(np.random.SeedSequence(entropy).generate_state(1)[0] // 2)
        env = self._env(recipe.pieces)
        self.slots_per_team = env.slots_per_team
        self.model: BaseAlgorithm = self.make_model(env)
        self.model.set_logger(Logger(None, []))  # SB3's default leaves a temporary folder
        # A run stops within a rollout, from which it has not yet learned.
        n_steps = self.model.n_steps if isinstance(self.model, OnPolicyAlgorithm) else 1
        self.rollout_steps = recipe.populations * n_steps  # of a team, between two updates
        rollout = self.rollout_steps * self.slots_per_team
        self.model.num_timesteps = max(steps_done - 1, 0) // rollout * rollout

    @abstractmethod
    def env_options(self) -> dict[str, Any]:
        """What it needs of a `PopulationVecEnv`, beyond the recipe's options."""

    @abstractmethod
    def make_model(self, env: PopulationVecEnv) -> BaseAlgorithm:
        """On `wrapped(env)`, and with the `common_settings()`."""

    def wrapped(self, env: PopulationVecEnv) -> VecEnv:
        return env

    def common_settings(self) -> dict[str, Any]:
        return {
            "learning_rate": FallingRate(self.recipe.learning_rate),
            "gamma": min(self.recipe.gamma, self.problem.discount),
            "seed": self._seed,
            "device": "cpu",
        }

    def learn(self, callbacks: list[BaseCallback]) -> None:
        """Train on short segments first, if the recipe has `pieces`, then on whole episodes."""
        recipe = self.recipe
        total = recipe.steps * self.slots_per_team
        if recipe.pieces is not None:
            self._learn_until(math.ceil(recipe.warm_up * total), callbacks)
            if self.model.num_timesteps >= total:
                return
            env = self._env(None)
            env.seed(self._seed + recipe.populations)
            self.model.set_env(self.wrapped(env))
        self._learn_until(total, callbacks)

    def _learn_until(self, steps: int, callbacks: list[BaseCallback]) -> None:
        left = steps - self.model.num_timesteps
        if left > 0:
            self.model.learn(left, callbacks, log_interval=steps, reset_num_timesteps=False)

    def _env(self, segment_length: int | None) -> PopulationVecEnv:
        recipe = self.recipe
        length: dict[str, Any] = {"episode_steps": self.episode_steps}
        if segment_length:
            length = {"pieces": min(segment_length, self.episode_steps)}
        return self._make_env(
            problem=self.problem,
            populations=recipe.populations,
            reward=recipe.reward,
            history=recipe.history,
            units=recipe.units,
            scaled_for=self._scaled_for,
            **length,
            **self.env_options(),
        )


class PairedPPO(Learner):
    """PPO with no critic: its advantages come from a `PairedRolloutBuffer`."""

    def env_options(self) -> dict[str, Any]:
        return {"copies": self.recipe.copies, "bootstrap": False}

    def make_model(self, env: PopulationVecEnv) -> PPO:
        recipe = self.recipe
        layout = env.batch.layout
        n_steps = min(self.episode_steps, LONGEST_ROLLOUT)
        _check_memory(env, n_steps * recipe.populations)
        whole_episodes = self.problem.finite and n_steps == self.episode_steps
        policy_kwargs = {
            "net_arch": {"pi": list(recipe.hidden), "vf": []},
            "activation_fn": getattr(torch.nn, recipe.activation),
            "log_std_init": math.log(recipe.exploration * layout.action_bound.mean()),
        }
        if env.per_agent and layout.units != "physical":
            policy_kwargs["features_extractor_class"] = RowFeatures
            policy_kwargs["features_extractor_kwargs"] = {
                "fields": layout.fields,
                "horizon": env.problem.stages,
                "noisy": env.problem.noisy,
                **SHAPE,
            }
        model = PPO(
            "MlpPolicy",
            env,
            n_steps=n_steps,
            batch_size=max(math.ceil(n_steps * env.num_envs / recipe.minibatches), 2),
            clip_range=recipe.clip_range,
            n_epochs=recipe.epochs,
            normalize_advantage=False,
            rollout_buffer_class=PairedRolloutBuffer,
            rollout_buffer_kwargs={
                "copies": recipe.copies,
                "slots_per_team": env.slots_per_team,
                "tail": 0 if whole_episodes else n_steps // 4,
            },
            vf_coef=0.0,
            policy_kwargs=policy_kwargs,
            **self.common_settings(),
        )
        # Noise only ever adds cost here, so a learned level would shrink until learning stalls.
        model.policy.log_std.requires_grad_(False)
        return model


class PairedRolloutBuffer(RolloutBuffer):
    """advantage = a slot's discounted return - the mean return of that slot in the other copies.

    Copies get the same noise and explore independently. That mean therefore does not depend
    on the slot's own actions, and it removes the noise's direct effect on the return, most of
    which a critic that sees one agent's observation cannot predict.

    copies, slots_per_team: those of the env.
    tail: this many last steps of a rollout get no advantage, as their returns are cut short.
    """

    def __init__(
        self, *args: Any, copies: int, slots_per_team: int, tail: int = 0, **kwargs: Any
    ) -> None:
        if copies < 2:
            raise MfgymError(f"copies: expected at least 2 to compare, got {copies}.")
        super().__init__(*args, **kwargs)
        self.copies = copies
        self.slots_per_team = slots_per_team
        self.tail = tail

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: NDArray[Any]) -> None:
        returns = self.rewards.astype(np.float64)
        for t in reversed(range(self.buffer_size - 1)):
            returns[t] += self.gamma * (1 - self.episode_starts[t + 1]) * returns[t + 1]
        if not np.isfinite(returns).all():
            raise MfgymError(
                "Training diverged: an episode's cost overflowed. Use algo ppo-pieces, with "
                "shorter pieces or a longer warm_up if it is already in use."
            )
        grouped = returns.reshape(self.buffer_size, -1, self.copies, self.slots_per_team)
        others = (grouped.sum(axis=2, keepdims=True) - grouped) / (self.copies - 1)
        advantages = (grouped - others).reshape(returns.shape)
        advantages[self.buffer_size - self.tail :] = 0
        # Scaled here in float64, so that the problem's unit of cost cannot matter to PPO.
        self.advantages = (advantages / (advantages.std() or 1.0)).astype(np.float32)
        self.returns = self.values.copy()  # leaves the unused critic without a gradient


class DeepSetsTD3(Learner):
    """TD3 with one actor for all agents, and a permutation-invariant critic of the team."""

    def env_options(self) -> dict[str, Any]:
        return {"copies": 1, "bootstrap": True}

    def make_model(self, env: PopulationVecEnv) -> TD3:
        recipe = self.recipe
        size = self.problem.n_agents * self.problem.du
        _check_memory(env, 2 * recipe.steps)
        return TD3(
            DeepSetsPolicy,
            self.wrapped(env),
            buffer_size=max(recipe.steps, recipe.populations),
            learning_starts=min(1000, recipe.steps // 10),
            batch_size=recipe.batch_size,
            tau=0.02,
            action_noise=NormalActionNoise(np.zeros(size), np.full(size, recipe.exploration)),
            target_policy_noise=0.0,
            policy_kwargs={
                "row_size": env.batch.row_size,
                "net_arch": list(recipe.hidden),
                "activation_fn": getattr(torch.nn, recipe.activation),
            },
            **self.common_settings(),
        )

    def wrapped(self, env: PopulationVecEnv) -> VecEnv:
        """A critic needs rewards of order one. Observations keep the env's fixed scaling."""
        return VecNormalize(env, norm_obs=False, clip_reward=np.inf, gamma=self.recipe.gamma)


@dataclass(frozen=True)
class FallingRate:
    """`first` times the square of the share of the steps left: a long, low end averages out noise.

    A recipe with `pieces` learns in two calls, so its rate falls twice: nearly to 0 over the
    segments, and then again from where the share of all its steps puts it.
    """

    first: float
    least_share: float = 0.05  # of the steps left, so that the last update counts too

    def __call__(self, progress_remaining: float) -> float:
        return self.first * max(progress_remaining, self.least_share) ** 2


def _check_memory(env: PopulationVecEnv, team_steps: int) -> None:
    numbers = team_steps * env.problem.n_agents * env.batch.row_size
    if numbers > MOST_STORED_NUMBERS:
        raise MfgymError(
            f"n_agents: training with {env.problem.n_agents:,} agents would store {numbers:,} "
            f"numbers, above the limit of {MOST_STORED_NUMBERS:,}. Train with fewer agents: a "
            "shared policy can then be scored with any number."
        )
